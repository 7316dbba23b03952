# A second strain that infects the recovered too, at a share `escape` of its usual rate.
# The data show each strain's prevalence, and a survey the percentage that has had either.
model:
  class_path: epikoop.PINN
  init_args:
    dynamics:
      compartments: [s, i1, r1, i2, r2]
      flows:
        - {source: s, target: i1, rate: beta1 * i1}
        - {source: s, target: i2, rate: beta2 * i2}
        - {source: r1, target: i2, rate: escape * beta2 * i2}
        - {source: i1, target: r1, rate: gamma}
        - {source: i2, target: r2, rate: gamma}
      infected: [i1, i2]
      observed: {seropositive: 100 * (r1 + r2)}
    initial_state: {r2: 0}
    rates:
      beta1: {guess: 0.25}
      beta2: {guess: 1.2}
      escape: {guess: 0.3}
      gamma: {guess: 0.4}
data:
  simulation:
    rates: {beta1: 0.5, beta2: 0.6, escape: 0.6, gamma: 0.2}
    initial_state: {i1: 0.002, r1: 0.001, i2: 0.000001}
    hidden: [s, r1, r2]
    noise: 0.03
