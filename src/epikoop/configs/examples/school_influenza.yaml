# Influenza in an English boarding school, 1978 (BMJ 1:578). Give the file with --data.path.
model:
  class_path: epikoop.KPINN
  init_args:
    dynamics: SIR
    rates:
      beta: {guess: 1.0}
      gamma: {guess: 0.3}
    initial_state: {i: 0.0013106, r: 0}  # one boy in 763, on the day before the first row
    noise: {levels: gaussian}
data:
  columns: {i: in_bed}
  population: 763
  start: 1978-01-21
  horizon: 7
