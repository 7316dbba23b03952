# The settings of this epikoop run, with every default written out.
format: 2
seed_everything: 0
disease: null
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
        out_of: null
        drawn_from: []
        factor: 1.0
      - source: e
        target: i
        rate: sigma
        infectors: []
        counted_as: null
        out_of: null
        drawn_from: []
        factor: 1.0
      - source: i
        target: r
        rate: gamma
        infectors: []
        counted_as: null
        out_of: null
        drawn_from: []
        factor: 1.0
      - source: i
        target: d
        rate: mu
        infectors: []
        counted_as: null
        out_of: null
        drawn_from: []
        factor: 1.0
      dead:
      - d
      stages: {}
      name: SEIRD
    rates: {}
    initial_state: {}
    imports: 0.0
    demography: null
    delays: {}
    mixing: null
    by_group: {}
    noise:
      levels: auto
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
        steps: 80
        tolerance: 0.0001
        patience: 200
        precondition: true
        learning_rate: 0.03
        decay: 0.1
      joint:
        steps: 150
        tolerance: 0.0001
        patience: 200
        precondition: true
        learning_rate: 0.03
        decay: 0.1
      lbfgs: null
      levenberg_marquardt:
        steps: 100
        tolerance: 0.01
        physics_weights: []
        all_weights: false
    resolution: 8.0
    hidden:
    - 6
    - 40
    warm_start: true
    basis: auto
learner: null
data:
  location: null
  columns: {}
  where: {}
  sum_over: []
  as_of: null
  max_delay: null
  line_list: null
  per: null
  flows: []
  inputs: []
  stream: null
  cumulative: null
  period: null
  absent: null
  date_marks: null
  date_order: null
  weeks: null
  decimal: null
  missing: []
  sheet: null
  encoding: null
  path: null
  history: []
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
        out_of: null
        drawn_from: []
        factor: 1.0
      - source: e
        target: i
        rate: sigma
        infectors: []
        counted_as: null
        out_of: null
        drawn_from: []
        factor: 1.0
      - source: i
        target: r
        rate: gamma
        infectors: []
        counted_as: null
        out_of: null
        drawn_from: []
        factor: 1.0
      - source: i
        target: d
        rate: mu
        infectors: []
        counted_as: null
        out_of: null
        drawn_from: []
        factor: 1.0
      dead:
      - d
      stages: {}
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
    population: null
    births: 0.0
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
  group_by: null
  group_sizes: {}
  start: null
  end: null
  window: null
  horizon: 7.0
  streams: null
  known_ahead: []
  bin_days: 7
  as_compartments: false
  collocation_step: null
intervals:
  method: laplace
  samples: 200
  workers: null
  scheduler: null
trainer:
  accelerator: auto
  devices: 1
  num_nodes: 1
  strategy: auto
  precision: 64-true
  threads: 1
  checkpoint_seconds: 60.0
  enable_progress_bar: false
