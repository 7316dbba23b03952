model:
  class_path: epikoop.PINN
  dynamics:
    compartments: [s, e, i, r]
    flows:
      - {source: s, target: e, rate: beta * contacts, infectors: [i]}
      - {source: e, target: i, rate: sigma}
      - {source: i, target: r, rate: gamma}
  networks:
    contacts: {inputs: [i]}
  rates: {sigma: 0.3333, gamma: 0.2}
  schedule: {pretrain: null, joint: null, lbfgs: null}
data:
  path: simulated_behaviour.csv
  population: 5000000
  end: 2024-04-28
  horizon: 84
