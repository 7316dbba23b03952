"""The simulator in whole people, against the closed forms of the Markov models."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from epikoop.cli.main import main
from epikoop.data.simulation import Simulation
from epikoop.errors import InputError
from epikoop.model.declaration import Model
from epikoop.model.groups import Groups
from epikoop.model.system import System
from epikoop.simulate import reference, stochastic

SIR = {"dynamics": "SIR", "rates": {"beta": 1.0, "gamma": 0.5}}


def simulation(people, **keys):
    keys = SIR | {"initial_state": {"i": 1 / people}, "population": people, "solver": "stochastic"} | keys
    return Simulation.parse(keys, "data.simulation")


def final_sizes(people, r0):
    """The chance that each number is left susceptible, by walking the chain of events (Bailey, 1953)."""
    chances = np.zeros((people, people + 2))
    chances[people - 1, 1] = 1
    for s in reversed(range(people)):
        infects = r0 * s / (r0 * s + people)
        for i in range(people - s, 0, -1):
            chances[s - 1, i + 1] += chances[s, i] * infects
            chances[s, i - 1] += chances[s, i] * (1 - infects)
    return chances[:, 0]


def test_the_final_size_has_its_exact_distribution():
    left = 20 * simulation(20).trajectories(np.array([45.0]), 10_000, seed=0)[:, 0, 0]
    seen = np.bincount(left.round().astype(int), minlength=20)
    assert stats.chisquare(seen, 10_000 * final_sizes(20, 2)).pvalue > 0.01


def test_a_birth_and_death_process_dies_out_as_kendall_says():
    days = np.array([1.0, 4.0, 10.0])
    infectious = simulation(10**9, initial_state={"i": 2e-9}).trajectories(days, 10_000, seed=0)[..., 1]
    growth = np.exp(0.5 * days)
    of_one = 0.5 * (growth - 1) / (growth - 0.5)
    assert (infectious == 0).mean(axis=0) == pytest.approx(of_one**2, abs=0.012)
    assert 1e9 * infectious.mean(axis=0) == pytest.approx(2 * growth, rel=0.04)


def test_arrivals_stages_and_competing_exits_make_poisson_queues():
    model = {
        "compartments": ["home", "waiting", "gone"],
        "stages": {"waiting": 3},
        "flows": [
            {"target": "waiting", "size": "arriving"},
            {"source": "waiting", "target": "home", "rate": "leaving"},
            {"source": "waiting", "target": "gone", "rate": "lost", "out_of": "leaving"},
        ],
    }
    rates = {"arriving": 0.03, "leaving": 0.5, "lost": 0.1}
    queue = simulation(100, dynamics=model, rates=rates, initial_state={"waiting": 0, "home": 1})
    home, waiting, gone = 100 * queue.trajectories(np.array([12.0]), 4000, seed=0)[:, 0].T
    for people, mean in ((waiting, 3 * 2), (home - 100, 0.8 * 30), (gone, 0.2 * 30)):
        assert people.mean() == pytest.approx(mean, rel=0.03)
        assert people.var() == pytest.approx(mean, rel=0.08)


def test_among_many_it_follows_the_equations_with_groups_quantities_and_changing_rates():
    flows = [
        {"source": "s", "target": "i", "rate": "beta * (1 + sin(t / 5) / 2)", "infectors": ["i"]},
        {"source": "s", "target": "i", "rate": "0.05 * b / (1 + b)"},
        {"source": "i", "target": "r", "rate": "gamma"},
        {"target": "b", "size": "4 * i"},
        {"source": "b", "size": "0.5 * b"},
    ]
    model = Model.parse({"compartments": list("sir"), "quantities": ["b"], "flows": flows}, "dynamics")
    system = System(model).in_groups(Groups.of({"a": 1, "b": 3}, np.array([[2, 0.3], [0.1, 0.8]]), ()))
    start, days = np.array([0.24, 0.01, 0, 0.1, 0.75, 0, 0, 0.1]), np.arange(31.0)

    def rates(time):
        return np.array([0.3, 0.2 + time / 200, 0.25, 0.2])

    daily = np.tile([rates(day) for day in days], (2, 1, 1))
    runs = stochastic.solve(system, np.tile(start, (2, 1)), daily, days, 1e11, 0.05, np.random.default_rng(0))
    exact = reference.solve(system, start, rates, days)
    assert runs.states == pytest.approx(np.array([exact, exact]), abs=1e-3)
    change = np.kron(np.eye(2), system.equations.matrices.change)
    assert np.diff(runs.states, axis=1) == pytest.approx(runs.flows @ change, abs=1e-12)


def test_a_seed_gives_one_outbreak_in_whole_people_whichever_days_are_asked_for():
    town = simulation(500, initial_state={"i": 0.0205}, days=20, every=0.5)
    times, seen = town.observe(3)["i"]
    assert seen[0] == 10 / 500
    assert 500 * seen == pytest.approx((500 * seen).round(), abs=1e-9)
    assert town.trajectory(np.arange(40.0), 3)[:21, 1] == pytest.approx(seen[times % 1 == 0])
    assert (town.observe(4)["i"][1] != seen).any()


def test_the_command_writes_many_runs(tmp_path):
    keys = ["--data.simulation.solver", "stochastic", "--data.simulation.population", "2000"]
    assert (
        main(
            [
                "simulate",
                *keys,
                "--data.simulation.days",
                "10",
                "--runs",
                "3",
                "--out",
                str(tmp_path / "a.csv"),
            ]
        )
        == 0
    )
    table = pd.read_csv(tmp_path / "a.csv", index_col=["run", "t"])
    assert table.sum(axis=1).to_numpy() == pytest.approx(np.ones(33))
    assert table.xs(10, level="t").duplicated().sum() == 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"population": None}, "Give population"),
        ({"population": 100.5}, "a whole number"),
        ({"alpha": 0.9}, "has no memory"),
        ({"initial_state": {"i": 1e-4}}, "0.01 of a person"),
        ({"dynamics": {"equations": {"i": "beta - gamma * i"}}}, "there are none"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        simulation(100, **keys)


def test_an_explosion_is_refused():
    model = {"compartments": ["n"], "flows": [{"target": "n", "size": "beta * n"}]}
    with pytest.raises(InputError, match="the simulation failed"):
        simulation(100, dynamics=model, rates={"beta": 1}, initial_state={"n": 1}).observe(0)
