"""epydemix's SEIR outbreaks. It prints their CPU seconds, and how many each infected, as JSON."""

import json
import sys
import time

import numpy as np
import pandas as pd
from epydemix import EpiModel
from epydemix.population import Population


def outbreaks(people, rates, days, runs, step):
    beta, sigma, gamma = rates
    model = EpiModel(compartments=list("SEIR"))
    model.add_transition(source="S", target="E", params=(beta, "I"), kind="mediated")
    model.add_transition(source="E", target="I", params=sigma, kind="spontaneous")
    model.add_transition(source="I", target="R", params=gamma, kind="spontaneous")
    population = Population()
    population.add_population([people])
    population.add_contact_matrix(np.ones((1, 1)), layer_name="all")
    model.set_population(population)
    start = {name: np.array([count]) for name, count in zip("SEIR", (people - 1, 0, 1, 0), strict=True)}
    first = pd.Timestamp("2024-01-01")
    began = time.process_time()
    results = model.run_simulations(first, first + pd.Timedelta(days=days), start, Nsim=runs, dt=step, rng=0)
    seconds = time.process_time() - began
    return seconds, [people - float(run.compartments["S_total"][-1]) for run in results.trajectories]


if __name__ == "__main__":
    people, rates, days, tasks = json.loads(sys.argv[1])
    outbreaks(people, rates, 5, 1, 1.0)  # anything that is compiled on first use
    print(json.dumps([outbreaks(people, rates, days, *task) for task in tasks]))
