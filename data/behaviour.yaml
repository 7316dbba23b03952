extends: surveillance
model:
  dynamics:
    flows:
      - {source: s, target: e, rate: beta * contacts, infectors: [i]}
      - {source: e, target: i, rate: sigma}
      - {source: i, target: r, rate: gamma}
      - {source: i, target: h, rate: mu}
      - {source: h, target: d, rate: delta}
  networks:
    contacts: {inputs: [i]}
  rates:
    beta: {drift: null}
data:
  path: simulated_behaviour.csv
  population: 5000000
  end: 2024-04-28
  window: 120
  horizon: 84
