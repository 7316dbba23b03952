# Sweden's first large wave of COVID-19 as compartments, within the papers' ranges for the rates.
# The window ends four weeks after the peak of active cases.
model:
  class_path: epikoop.KPINN
  init_args:
    rates:
      beta: {guess: 0.3, lower: 0.2, upper: 0.4}
      sigma: {guess: 0.2, lower: 0.1, upper: 0.3}
      gamma: {guess: 0.075, lower: 0.05, upper: 0.1}
      mu: {guess: 0.003, lower: 0.001, upper: 0.01}
      # Such rates end a wave only by using up the susceptible. The guess is twice the cases at the peak.
      population_share: {guess: 0.012}
    noise: {levels: gaussian}  # the papers judge absolute errors
data:
  location: Sweden
  as_compartments: true
  start: 2020-03-15
  end: 2020-07-22
  horizon: 28
