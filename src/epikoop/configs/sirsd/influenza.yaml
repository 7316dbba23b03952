# Seasonal influenza as the Koopman-SIRSD paper simulates it, fitted by EDMD with its default dictionary, D2.
model:
  class_path: epikoop.EDMD
  init_args:
    dynamics: SIRSD
data:
  simulation:
    rates: {beta: 0.4, gamma: 0.2, mu: 0.001, omega: 0.15}
    initial_state: {s: 0.9, i: 0.1}
    solver: nsfd
    days: 200
    every: 0.1
  horizon: 0
