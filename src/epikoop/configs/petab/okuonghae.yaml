# COVID-19 in Lagos (Okuonghae and Omame, 2020), as the PEtab benchmark collection states it. Give its
# measurementData file with --data.path. The guesses are the collection's parameters.
model:
  class_path: epikoop.LeastSquares
  init_args:
    dynamics:
      define:
        lambda: beta * (alpha * A + I) / (S + E + A + I + R)
      equations:
        S: -lambda * S
        E: lambda * S - sigma * E
        A: nu * sigma * E - (theta + gamma_a) * A
        I: (1 - nu) * sigma * E - (psi + gamma_0 + d_0) * I
        detected: psi * I + theta * A - (gamma_i + d_D) * detected
        R: gamma_0 * I + gamma_a * A + gamma_i * detected
        ever_detected: psi * I + theta * A
    initial_state: {S: 14367982, E: E0, A: A0, I: I0, detected: 1, R: 0, ever_detected: 1}
    rates:
      beta: {guess: 0.4236, lower: 1.0e-05, upper: 1000, prior_sd: 1000}
      alpha: {guess: 0.5, lower: 1.0e-05, upper: 1000, prior_sd: 1000}
      sigma: {guess: 0.192308, lower: 1.0e-05, upper: 1000, prior_sd: 1000}
      nu: {guess: 0.5, lower: 1.0e-05, upper: 1, prior_sd: 1000}
      psi: {guess: 0.0135, lower: 1.0e-05, upper: 1000, prior_sd: 1000}
      theta: {guess: 2.0e-12, lower: 1.0e-13, upper: 1000, prior_sd: 1000}
      gamma_0: {guess: 0.13978, lower: 1.0e-05, upper: 1000, prior_sd: 1000}
      gamma_a: {guess: 0.13978, lower: 1.0e-05, upper: 1000, prior_sd: 1000}
      gamma_i: {guess: 0.0666667, lower: 1.0e-05, upper: 1000, prior_sd: 1000}
      d_0: {guess: 0.015, lower: 1.0e-05, upper: 1000, prior_sd: 1000}
      d_D: {guess: 0.015, lower: 1.0e-05, upper: 1000, prior_sd: 1000}
      E0: {guess: 441, lower: 1, upper: 1000, prior_sd: 1000}
      A0: {guess: 188, lower: 1, upper: 10000, prior_sd: 1000}
      I0: {guess: 212, lower: 1, upper: 10000, prior_sd: 1000}
    noise:
      streams: {detected: gaussian, ever_detected: gaussian}
data:
  columns: {detected: observable_ActiveCases, ever_detected: observable_Cumulative}
  horizon: 0
