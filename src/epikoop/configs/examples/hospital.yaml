# A model of your own: quarantine, a hospital stage and vaccination, fitted to a simulated outbreak.
# Exposure is hidden. For real data, add --data.path, and --data.columns '{h: COLUMN, ...}'.
model:
  class_path: epikoop.KPINN
  init_args:
    dynamics:
      compartments: [s, v, e, i, q, h, r, d]
      flows:
        - {source: s, target: e, rate: beta, infectors: [i]}
        - {source: s, target: v, rate: vaccination}
        - {source: e, target: i, rate: sigma}
        - {source: i, target: q, rate: isolation}
        - {source: i, target: r, rate: gamma}
        - {source: q, target: r, rate: gamma}
        - {source: q, target: h, rate: admission, counted_as: admissions}
        - {source: h, target: r, rate: discharge}
        - {source: h, target: d, rate: mu}
    rates:
      beta: {guess: 0.4}
      vaccination: {guess: 0.01}
      admission: {guess: 0.01}
data:
  simulation:
    rates: {beta: 0.6, vaccination: 0.004, sigma: 0.25, isolation: 0.1, gamma: 0.12,
            admission: 0.02, discharge: 0.09, mu: 0.015}
    initial_state: {v: 0.05, e: 0.002, i: 0.001, q: 0.0003, h: 0.00005, r: 0.001, d: 0.00001}
    hidden: [s, e]
    noise: 0.05
    days: 70
  horizon: 50
