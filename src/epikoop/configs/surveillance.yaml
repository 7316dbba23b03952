# Daily or weekly cases, deaths or both. Give --data.path, and --data.population if the file has none.
# The rates suit COVID-19; for another disease, set sigma and gamma, and beta's guess to 0.95 gamma.
model:
  class_path: epikoop.PINN
  init_args:
    dynamics:
      compartments: [s, e, i, r, h, d]  # h: no longer infectious, and going to die
      flows:
        - {source: s, target: e, rate: beta, infectors: [i]}
        - {source: e, target: i, rate: sigma}
        - {source: i, target: r, rate: gamma}
        - {source: i, target: h, rate: mu}
        - {source: h, target: d, rate: delta}
    rates:
      # R keeps its course for a while, and is drawn back to 0.95.
      beta: {guess: 0.19, prior_sd: 1.0, drift: {sd: 0.15, persistence: 0.65, momentum: 0.5}}
      sigma: 0.3333
      gamma: 0.2
      mu: {guess: 0.002, prior_sd: 2.0, drift: {sd: 0.22}}
      delta: 0.0714  # 14 days in h
      reporting: 1.0  # the share of infections that become cases; counts alone cannot tell it
    schedule:
      pretrain: null
      joint: null
      lbfgs: null
data:
  window: 70
  horizon: 28
