# The settings of this epikoop run, with every default written out.
format: 2
seed_everything: 0
disease: covid
model:
  class_path: epikoop.PINN
  init_args:
    dynamics:
      compartments:
      - s
      - e
      - i
      - r
      - h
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
        target: h
        rate: mu
        infectors: []
        counted_as: null
        out_of: gamma
        drawn_from: []
        factor: 1.0
      - source: h
        target: d
        rate: delta
        infectors: []
        counted_as: null
        out_of: null
        drawn_from: []
        factor: 1.0
      dead:
      - d
      stages: {}
      name: custom
    rates:
      beta:
        fixed: null
        column: null
        per: null
        guess: null
        reproduction: 0.95
        lower: 1.0e-10
        upper: 1000.0
        prior_sd: 0.3
        drift:
          sd: 0.15
          persistence: 0.65
          momentum: 0.5
          every: 7.0
          alternatives:
          - sd: 0.05
            persistence: 1.0
            momentum: 0.0
            weight: 0.4
            prior_sd: 1.0
          - sd: 0.2
            persistence: 0.85
            momentum: 0.5
            weight: 0.05
            prior_sd: 1.0
          switching: 0.07
        effects: {}
      mu:
        fixed: null
        column: null
        per: null
        guess: 0.002
        reproduction: null
        lower: 1.0e-10
        upper: 1000.0
        prior_sd: 2.0
        drift:
          sd: 0.22
          persistence: 1.0
          momentum: 0.0
          every: 7.0
          alternatives: []
          switching: 0.1
        effects: {}
      reporting:
        fixed: 1.0
        column: null
        per: null
        guess: null
        reproduction: null
        lower: 1.0e-10
        upper: 1000.0
        prior_sd: 3.0
        drift: null
        effects: {}
      sigma:
        fixed: 0.3333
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
        fixed: 0.2
        column: null
        per: null
        guess: null
        reproduction: null
        lower: 1.0e-10
        upper: 1000.0
        prior_sd: 3.0
        drift: null
        effects: {}
      delta:
        fixed: 0.0714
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
      pretrain: null
      joint: null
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
  path: data/simulated_counts.csv
  history: []
  simulation: null
  population: 2000000.0
  group_by: null
  group_sizes: {}
  start: null
  end: null
  window: 35
  horizon: 14.0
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
