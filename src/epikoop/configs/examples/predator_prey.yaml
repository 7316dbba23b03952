# Lotka and Volterra's predators and prey: plain equations, with no population and no infection.
model:
  class_path: epikoop.PINN
  init_args:
    dynamics:
      equations:
        prey: a * prey - b * prey * predators
        predators: c * prey * predators - d * predators
    rates:
      a: {guess: 1.1}
      b: {guess: 0.014}
      c: {guess: 0.012}
      d: {guess: 1.6}
data:
  horizon: 10
  simulation:
    rates: {a: 0.55, b: 0.028, c: 0.024, d: 0.8}
    initial_state: {prey: 33, predators: 6}
    days: 30
    every: 0.5
    noise: 0.03
