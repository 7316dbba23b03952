# The settings of this epikoop run, with every default written out.
format: 2
seed_everything: 0
disease: null
model:
  class_path: epikoop.LeastSquares
  init_args:
    dynamics:
      compartments:
      - s
      - e
      - i
      - r
      - v
      flows:
      - source: s
        target: e
        rate: lambda
        infectors:
        - i
        counted_as: null
        out_of: null
        drawn_from: []
        factor: 1.0
      - source: e
        target: i
        rate: pi
        infectors: []
        counted_as: null
        out_of: null
        drawn_from: []
        factor: 1.0
      - source: i
        target: r
        rate: step
        infectors: []
        counted_as: null
        out_of: null
        drawn_from: []
        factor: 1.0
      - source: s
        target: v
        rate: in
        infectors: []
        counted_as: null
        out_of: null
        drawn_from:
        - s
        - r
        factor: 0.9
      dead: []
      stages:
        e: 2
      name: custom
    rates:
      lambda:
        fixed: null
        column: null
        per: null
        guess: null
        reproduction: null
        lower: 1.0e-10
        upper: 1000.0
        prior_sd: 3.0
        drift: null
        effects:
          closure:
            step: 14.0
            ramp: null
            trend: null
            column: null
            harmonics: 0
            until: null
            per: 1.0
            reference: 0.0
            fixed: null
            prior_sd: 1.0
      pi:
        fixed: 0.3
        column: null
        per: null
        guess: null
        reproduction: null
        lower: 1.0e-10
        upper: 1000.0
        prior_sd: 3.0
        drift: null
        effects: {}
      step:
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
      in:
        fixed: 2000.0
        column: null
        per: null
        guess: null
        reproduction: null
        lower: 1.0e-10
        upper: 1000.0
        prior_sd: 3.0
        drift: null
        effects: {}
    initial_state:
      v: 0.0
    imports: 2.0
    demography:
      births:
        fixed: 50.0
        column: null
        per: null
      deaths: null
      population: null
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
  streams:
  - cases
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
