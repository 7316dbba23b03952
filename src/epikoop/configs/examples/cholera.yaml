# Cholera with a reservoir, after Codeço (2001). The ill shed bacteria into the water, in cells a millilitre,
# and a dose of K infects half of those who drink it.
model:
  class_path: epikoop.PINN
  init_args:
    dynamics:
      compartments: [s, i, r]
      quantities: [bacteria]
      flows:
        - {source: s, target: i, rate: beta * bacteria / (K + bacteria)}
        - {source: i, target: r, rate: gamma}
        - {target: bacteria, size: xi * i}
        - {source: bacteria, rate: delta}
      infected: [i, bacteria]
    rates:
      beta: {guess: 0.1}
      K: {guess: 4.0e+5}
      gamma: {guess: 0.4}
      xi: {guess: 1.5e+5}
      delta: {guess: 0.2}
data:
  simulation:
    rates: {beta: 0.2, K: 2.0e+5, gamma: 0.2, xi: 3.0e+5, delta: 0.3}
    initial_state: {i: 0.0005, r: 0.0001, bacteria: 300}
    noise: 0.03
