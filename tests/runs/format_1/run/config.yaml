# The settings of this epikoop run, with every default written out.
format: 1
seed_everything: 0
model:
  class_path: epikoop.PINN
  init_args:
    dynamics:
      compartments:
      - s
      - e
      - i
      - r
      - d
      flows:
      - source: s
        target: e
        rate: beta
        infectors:
        - i
        counted_as: null
      - source: e
        target: i
        rate: sigma
        infectors: []
        counted_as: null
      - source: i
        target: r
        rate: gamma
        infectors: []
        counted_as: null
      - source: i
        target: d
        rate: mu
        infectors: []
        counted_as: null
      dead:
      - d
      name: SEIRD
    rates: {}
    initial_state: {}
    noise:
      levels: lognormal
      dispersion: {}
      outliers: 2.0
    loss: standardised
    weights:
      data: 1.0
      physics: 1.0
      koopman: 1.0
      constraint: 1.0
      initial: 1.0
      conservation: 1.0
      regularisation: 1.0
    schedule:
      pretrain:
        steps: 3
        tolerance: 0.0001
        patience: 200
        learning_rate: 0.001
        decay: 1.0
      joint:
        steps: 3
        tolerance: 0.0001
        patience: 200
        learning_rate: 0.001
        decay: 0.1
      lbfgs:
        steps: 2
        tolerance: 0.0001
        patience: 25
      levenberg_marquardt:
        steps: 100
        tolerance: 0.01
        physics_weights: []
        all_weights: false
    resolution: 8.0
    hidden: []
    warm_start: true
data:
  location: null
  columns: {}
  where: {}
  sum_over: []
  as_of: null
  flows: []
  stream: null
  cumulative: null
  period: null
  date_marks: null
  date_order: null
  weeks: null
  decimal: null
  missing: []
  sheet: null
  encoding: null
  path: null
  simulation:
    dynamics:
      compartments:
      - s
      - e
      - i
      - r
      - d
      flows:
      - source: s
        target: e
        rate: beta
        infectors:
        - i
        counted_as: null
      - source: e
        target: i
        rate: sigma
        infectors: []
        counted_as: null
      - source: i
        target: r
        rate: gamma
        infectors: []
        counted_as: null
      - source: i
        target: d
        rate: mu
        infectors: []
        counted_as: null
      dead:
      - d
      name: SEIRD
    rates:
      beta: 0.25
      sigma: 0.13
      gamma: 0.052
      mu: 0.005
    initial_state:
      s: 0.989
      e: 0.006
      i: 0.004
      r: 0.0009
      d: 0.0001
    alpha: 1.0
    solver: reference
    step: null
    eta: 0.0
    days: 30.0
    every: 1.0
    keep: 1.0
    hidden: []
    noise: 0.02
    seed: null
  population: null
  start: null
  end: null
  window: null
  horizon: 7.0
  streams: null
  bin_days: 7
  as_compartments: false
  collocation_step: null
intervals:
  method: laplace
  samples: 200
  workers: null
  scheduler: null
trainer:
  accelerator: cpu
  devices: 1
  num_nodes: 1
  strategy: auto
  precision: 64-true
  threads: 1
  checkpoint_seconds: 60.0
  enable_progress_bar: false
