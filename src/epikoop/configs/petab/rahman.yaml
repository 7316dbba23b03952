# HIV in South Africa (Rahman, Vaidya and Zou, 2016), as the PEtab benchmark collection states it. Time is in
# years. Give its measurementData file with --data.path. The guesses are the collection's parameters.
model:
  class_path: epikoop.LeastSquares
  init_args:
    dynamics:
      quantities: [S, I1, I2, I3, T1, T2, T3]  # untreated and treated, by falling CD4 count
      define:
        infected: I1 + I2 + I3 + T1 + T2 + T3
        infectivity: m1 * I1 + I2 + m3 * I3 + 0.04 * (T1 + T2 + T3)
        lambda: beta * infectivity / (S + infected) * exp(-alpha * infected)
      flows:
        - {target: S, size: 1032672}
        - {source: S, target: I1, rate: lambda}
        - {source: I1, target: I2, rate: delta1}
        - {source: I2, target: I3, rate: delta2}
        - {source: I3, target: T3, rate: tau}
        - {source: T3, target: T2, rate: rho3}
        - {source: T2, target: T1, rate: rho2}
        - {source: S, rate: 0.0288}
        - {source: I1, rate: 0.0888}
        - {source: I2, rate: 0.1368}
        - {source: I3, rate: 0.3108}
        - {source: T1, rate: 0.0408}
        - {source: T2, rate: 0.0528}
        - {source: T3, rate: 0.1752}
      infected: [I1, I2, I3, T1, T2, T3]
      observed: {prevalence: 100 * infected / (S + infected)}
    initial_state: {S: 17940000, I1: 16300, I2: 9000, I3: 11000, T1: 0, T2: 0, T3: 0}
    rates:
      beta: {guess: 0.0029273, lower: 1.0e-4, upper: 1, prior_sd: 1000}
      m1: {guess: 427.47, lower: 0.1, upper: 1000, prior_sd: 1000}
      m3: {guess: 992.96, lower: 0.1, upper: 1000, prior_sd: 1000}
      alpha: {guess: 1.338e-7, lower: 1.0e-9, upper: 1.0e-5, prior_sd: 1000}
      delta1: {guess: 0.66545, lower: 1.0e-4, upper: 1, prior_sd: 1000}
      delta2: {guess: 0.0079757, lower: 1.0e-4, upper: 1, prior_sd: 1000}
      tau: {guess: 1.0e-4, lower: 1.0e-4, upper: 1, prior_sd: 1000}
      rho2: {guess: 0.13636, lower: 1.0e-4, upper: 1, prior_sd: 1000}
      rho3: {guess: 0.77557, lower: 1.0e-4, upper: 1, prior_sd: 1000}
    noise:
      streams:
        prevalence: {kind: gaussian, sd: 1}
data:
  columns: {prevalence: observable_prevalence}
  horizon: 0
