# A disease that mosquitoes carry, after Ross and Macdonald. They are counted for each person, so they are
# quantities. Only the ill and the recovered are seen of the people, and only the infected of the mosquitoes.
model:
  class_path: epikoop.PINN
  init_args:
    dynamics:
      compartments: [s, i, r]
      quantities: [sv, iv]
      flows:
        - {source: s, target: i, rate: b * iv}
        - {source: i, target: r, rate: gamma}
        - {target: sv, size: m * d}
        - {source: sv, target: iv, rate: c * i}
        - {source: sv, rate: d}
        - {source: iv, rate: d}
      infected: [i, iv]
    initial_state: {sv: m}
    rates:
      m: 2  # mosquitoes for each person
      b: {guess: 0.3}
      gamma: {guess: 0.07}
      c: {guess: 0.15}
      d: {guess: 0.2}
data:
  simulation:
    rates: {m: 2, b: 0.15, gamma: 0.14, c: 0.3, d: 0.1}
    initial_state: {i: 0.001, r: 0.0005, sv: m, iv: 0.002}
    hidden: [s, sv]
    noise: 0.03
