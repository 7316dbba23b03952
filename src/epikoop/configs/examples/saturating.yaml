# Incidence that saturates as people take care, and a share p of infections that stay without symptoms.
model:
  class_path: epikoop.PINN
  init_args:
    dynamics:
      compartments: [s, e, i, a, r]
      define:
        force: beta * (i + kappa * a) / (1 + k * i)
      flows:
        - {source: s, target: e, rate: force}
        - {source: e, target: i, rate: (1 - p) * sigma}
        - {source: e, target: a, rate: p * sigma}
        - {source: i, target: r, rate: gamma}
        - {source: a, target: r, rate: gamma}
      infected: [e, i, a]
    rates:
      beta: {guess: 0.3}
      kappa: 0.5
      k: {guess: 40}
      p: {guess: 0.2}
      sigma: {guess: 0.5}
      gamma: {guess: 0.06}
data:
  simulation:
    rates: {beta: 0.6, kappa: 0.5, k: 20, p: 0.4, sigma: 0.25, gamma: 0.12}
    initial_state: {e: 0.002, i: 0.001, a: 0.0005, r: 0.0001}
    noise: 0.03
