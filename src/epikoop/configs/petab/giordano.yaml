# SIDARTHE in Italy (Giordano et al., 2020), as the PEtab benchmark collection states it, up to day 50. Give
# its measurementData file with --data.path. The guesses are the collection's parameters.
model:
  class_path: epikoop.LeastSquares
  init_args:
    dynamics:
      compartments: [S, I, D, A, R, T, H, HD, E]  # HD: healed after a diagnosis
      dead: [E]
      define:
        alpha: alpha_0 + (alpha_4 - alpha_0) * step(t - 4) + (alpha_22 - alpha_4) * step(t - 22)
          + (alpha_28 - alpha_22) * step(t - 28)
        beta: beta_0 + (beta_4 - beta_0) * step(t - 4) + (beta_22 - beta_4) * step(t - 22)
        delta: delta_0 + (delta_4 - delta_0) * step(t - 4) + (delta_22 - delta_4) * step(t - 22)
        epsilon: epsilon_0 + (epsilon_12 - epsilon_0) * step(t - 12)
          + (epsilon_38 - epsilon_12) * step(t - 38)
        eta: eta_0 + (eta_22 - eta_0) * step(t - 22) + (eta_38 - eta_22) * step(t - 38)
        gamma: gamma_0 + (gamma_4 - gamma_0) * step(t - 4) + (gamma_22 - gamma_4) * step(t - 22)
          + (gamma_28 - gamma_22) * step(t - 28)
        kappa: kappa_0 + (kappa_22 - kappa_0) * step(t - 22) + (kappa_38 - kappa_22) * step(t - 38)
        lambda: lambda_0 + (lambda_22 - lambda_0) * step(t - 22)
        mu: mu_0 + (mu_22 - mu_0) * step(t - 22)
        nu: nu_0 + (nu_22 - nu_0) * step(t - 22)
        rho: rho_0 + (rho_22 - rho_0) * step(t - 22) + (rho_38 - rho_22) * step(t - 38)
        sigma: sigma_0 + (sigma_22 - sigma_0) * step(t - 22) + (sigma_38 - sigma_22) * step(t - 38)
        xi: xi_0 + (xi_22 - xi_0) * step(t - 22) + (xi_38 - xi_22) * step(t - 38)
        zeta: zeta_0 + (zeta_22 - zeta_0) * step(t - 22) + (zeta_38 - zeta_22) * step(t - 38)
      flows:
        - {source: S, target: I, rate: alpha * I + beta * D + gamma * A + delta * R}
        - {source: I, target: D, rate: epsilon}
        - {source: I, target: A, rate: zeta}
        - {source: I, target: H, rate: lambda}
        - {source: D, target: R, rate: eta}
        - {source: D, target: HD, rate: rho}
        - {source: A, target: R, rate: theta}
        - {source: A, target: H, rate: kappa}
        - {source: A, target: T, rate: mu}
        - {source: R, target: T, rate: nu}
        - {source: R, target: HD, rate: xi}
        - {source: T, target: E, rate: tau}
        - {source: T, target: HD, rate: sigma}
      infected: [I, D, A, R, T]
      observed:
        current: D + R + T
        total: D + R + T + HD + E
    initial_state: {I: 3.33333333e-6, D: 3.33333333e-7, A: 1.66666666e-8, R: 3.33333333e-8, T: 0, H: 0, HD: 0, E: 0}
    rates:
      alpha_0: {guess: 0.57, lower: 0.001, upper: 10, prior_sd: 1000}
      alpha_4: {guess: 0.422, lower: 0.001, upper: 10, prior_sd: 1000}
      alpha_22: {guess: 0.36, lower: 0.001, upper: 10, prior_sd: 1000}
      alpha_28: {guess: 0.21, lower: 0.001, upper: 10, prior_sd: 1000}
      beta_0: {guess: 0.011, lower: 0.001, upper: 10, prior_sd: 1000}
      beta_4: {guess: 0.0057, lower: 0.001, upper: 10, prior_sd: 1000}
      beta_22: {guess: 0.005, lower: 0.001, upper: 10, prior_sd: 1000}
      delta_0: {guess: 0.011, lower: 0.001, upper: 10, prior_sd: 1000}
      delta_4: {guess: 0.0057, lower: 0.001, upper: 10, prior_sd: 1000}
      delta_22: {guess: 0.005, lower: 0.001, upper: 10, prior_sd: 1000}
      epsilon_0: {guess: 0.171, lower: 0.001, upper: 10, prior_sd: 1000}
      epsilon_12: {guess: 0.143, lower: 0.001, upper: 10, prior_sd: 1000}
      epsilon_38: {guess: 0.2, lower: 0.001, upper: 10, prior_sd: 1000}
      eta_0: {guess: 0.125, lower: 0.001, upper: 10, prior_sd: 1000}
      eta_22: {guess: 0.034, lower: 0.001, upper: 10, prior_sd: 1000}
      eta_38: {guess: 0.025, lower: 0.001, upper: 10, prior_sd: 1000}
      gamma_0: {guess: 0.456, lower: 0.001, upper: 10, prior_sd: 1000}
      gamma_4: {guess: 0.285, lower: 0.001, upper: 10, prior_sd: 1000}
      gamma_22: {guess: 0.2, lower: 0.001, upper: 10, prior_sd: 1000}
      gamma_28: {guess: 0.11, lower: 0.001, upper: 10, prior_sd: 1000}
      kappa_0: {guess: 0.017, lower: 0.001, upper: 10, prior_sd: 1000}
      kappa_22: {guess: 0.017, lower: 0.001, upper: 10, prior_sd: 1000}
      kappa_38: {guess: 0.02, lower: 0.001, upper: 10, prior_sd: 1000}
      lambda_0: {guess: 0.034, lower: 0.001, upper: 10, prior_sd: 1000}
      lambda_22: {guess: 0.08, lower: 0.001, upper: 10, prior_sd: 1000}
      mu_0: {guess: 0.017, lower: 0.001, upper: 10, prior_sd: 1000}
      mu_22: {guess: 0.008, lower: 0.001, upper: 10, prior_sd: 1000}
      nu_0: {guess: 0.027, lower: 0.001, upper: 10, prior_sd: 1000}
      nu_22: {guess: 0.015, lower: 0.001, upper: 10, prior_sd: 1000}
      rho_0: {guess: 0.034, lower: 0.001, upper: 10, prior_sd: 1000}
      rho_22: {guess: 0.017, lower: 0.001, upper: 10, prior_sd: 1000}
      rho_38: {guess: 0.02, lower: 0.001, upper: 10, prior_sd: 1000}
      sigma_0: {guess: 0.017, lower: 0.001, upper: 10, prior_sd: 1000}
      sigma_22: {guess: 0.017, lower: 0.001, upper: 10, prior_sd: 1000}
      sigma_38: {guess: 0.01, lower: 0.001, upper: 10, prior_sd: 1000}
      tau: {guess: 0.01, lower: 0.001, upper: 10, prior_sd: 1000}
      theta: {guess: 0.371, lower: 0.001, upper: 10, prior_sd: 1000}
      xi_0: {guess: 0.017, lower: 0.001, upper: 10, prior_sd: 1000}
      xi_22: {guess: 0.017, lower: 0.001, upper: 10, prior_sd: 1000}
      xi_38: {guess: 0.02, lower: 0.001, upper: 10, prior_sd: 1000}
      zeta_0: {guess: 0.125, lower: 0.001, upper: 10, prior_sd: 1000}
      zeta_22: {guess: 0.034, lower: 0.001, upper: 10, prior_sd: 1000}
      zeta_38: {guess: 0.025, lower: 0.001, upper: 10, prior_sd: 1000}
    noise: {levels: gaussian}  # one sd for all, so that the fit is of the sum of squares
data:
  columns:
    total: observable_TotalCases
    E: observable_Deaths
    HD: observable_Recovered
    current: observable_CurrentCases
    D: observable_DiagHome
    R: observable_Hospit
    T: observable_ICU
  horizon: 0
