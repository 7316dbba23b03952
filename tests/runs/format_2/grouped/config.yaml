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
      dead: []
      stages: {}
      name: custom
    rates:
      sigma:
        fixed: 0.5
        column: null
        per: null
        guess: null
        reproduction: null
        lower: 1.0e-10
        upper: 1000.0
        prior_sd: 3.0
        drift: null
        effects: {}
      gamma:
        fixed: 0.5
        column: null
        per: null
        guess: null
        reproduction: null
        lower: 1.0e-10
        upper: 1000.0
        prior_sd: 3.0
        drift: null
        effects: {}
      reporting:
        fixed: 0.1
        column: null
        per: null
        guess: null
        reproduction: null
        lower: 1.0e-10
        upper: 1000.0
        prior_sd: 3.0
        drift: null
        effects: {}
    initial_state: {}
    imports: 0.0
    demography: null
    delays: {}
    mixing:
      path: data/simulated_contacts.csv
      contacts:
        children:
          children: 9.0
          adults: 4.5
          seniors: 0.6
        adults:
          children: 1.5
          adults: 7.0
          seniors: 0.9
        seniors:
          children: 0.6
          adults: 2.7
          seniors: 2.2
    by_group:
      beta:
        sd: 3.0
        reference: adults
        drift: null
        factors: {}
        values: {}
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
    resolution: null
    hidden: []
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
  path: data/simulated_ages.csv
  history: []
  simulation: null
  population: null
  group_by: age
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
