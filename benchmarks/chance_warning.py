"""How often the warning that chance is left out comes, where chance matters and where it does not."""

import numpy as np
from _towns import GAMMA, SIGMA, Town
from scipy.integrate import odeint

SLOW = True
OUTBREAKS = 30


def by_chance(town, random):
    particles = np.array([town.people - town.infected, town.infected // 2, town.infected // 2])
    cases = []
    for _ in range(town.days):
        particles, new = town.advanced(particles, town.r0, 1, random)
        cases.append(new)
    return np.array(cases)


def smoothly(town, random):
    def slope(state, time):
        s, e, i, _ = state
        infections = town.r0 * GAMMA * s * i / town.people
        return -infections, infections - SIGMA * e, SIGMA * e - GAMMA * i, SIGMA * e

    start = [town.people - town.infected, town.infected / 2, town.infected / 2, 0]
    return np.diff(odeint(slope, start, np.arange(town.days + 1.0))[:, 3]).clip(min=0)


# The course, the town, and the sd of each week's reporting.
SETTINGS = [
    (by_chance, Town(2000, 2, 70), 0.0),
    (by_chance, Town(20_000, 1.4, 210), 0.0),
    (by_chance, Town(50_000, 2, 154), 0.0),
    (by_chance, Town(5_000_000, 2, 119, infected=2000), 0.1),
    (by_chance, Town(500_000, 2, 119, infected=200), 0.1),
    (by_chance, Town(50_000, 2, 119, infected=100), 0.3),
    (smoothly, Town(1_000_000, 2, 140, infected=100), 0.0),
    (smoothly, Town(20_000, 1.4, 210), 0.0),
    (smoothly, Town(2000, 2, 119), 0.0),
]


def row(course, town, noise):
    random, found = np.random.default_rng(0), []
    for _ in range(OUTBREAKS):
        factors = np.exp(noise * random.standard_normal(town.days // 7)).repeat(7)
        run = town.fit(random.poisson(town.reported * factors * course(town, random)), "none")
        is_covered = run.parameters.lower["R0"] <= town.r0 <= run.parameters.upper["R0"]
        found.append((is_covered, any("noise.process" in warning for warning in run.warnings)))
    covered, warned = np.mean(found, axis=0)
    return {
        "Course": "by chance" if course is by_chance else "exactly the equations",
        "People": town.people,
        "First infected": town.infected,
        "Noise beyond Poisson": f"{noise:.0%}",
        "R0 covered": f"{covered:.2f}",
        "Warned": f"{warned:.2f}",
    }


def measure() -> list[dict]:
    return [row(*setting) for setting in SETTINGS]
