# A simulated Mpox outbreak with the papers' rates, fitted by least squares on the ODE.
model:
  class_path: epikoop.LeastSquares
data:
  simulation:
    rates: {beta: 0.25, sigma: 0.13, gamma: 0.052, mu: 0.005}
    initial_state: {s: 0.989, e: 0.006, i: 0.004, r: 0.0009, d: 0.0001}
    days: 120
    noise: 0.0
  horizon: 80
