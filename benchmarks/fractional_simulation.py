"""The fractional Mpox model solved to a given error, by epikoop and by pycaputo's fastest method."""

import time
import timeit
from functools import cache, partial

import numpy as np
from pycaputo.controller import make_fixed_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode import caputo
from pycaputo.stepping import evolve
from threadpoolctl import threadpool_limits

from epikoop.model.declaration import Model
from epikoop.model.system import System
from epikoop.simulate import fractional

SYSTEM = System(Model.named("SEIRD"))
INITIAL = np.array([0.989, 0.006, 0.004, 0.0009, 0.0001])
RATES = np.array([0.25, 0.13, 0.052, 0.005])
DAYS = np.arange(151.0)
STEPS_A_DAY = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)


def seird(_, state):
    """Written out, which is the quickest form for one state at a time."""
    (s, e, i, _, d), (beta, sigma, gamma, mu) = state.tolist(), RATES.tolist()
    infections = beta * s * i / (1 - d)
    return np.array([-infections, infections - sigma * e, sigma * e - (gamma + mu) * i, gamma * i, mu * i])


def seird_jacobian(_, state):
    (s, _, i, _, d), (beta, sigma, gamma, mu) = state.tolist(), RATES.tolist()
    infections = beta / (1 - d) * np.array([i, 0, s, 0, s * i / (1 - d)])
    onsets, infectious = np.array([0, sigma, 0, 0, 0]), np.array([0, 0, 1, 0, 0])
    leaving = (gamma + mu) * infectious
    return np.array([-infections, infections - onsets, onsets - leaving, gamma * infectious, mu * infectious])


PEERS = {
    "PECE": partial(caputo.PECE, corrector_iterations=1),
    "PECE, 2 corrections": partial(caputo.PECE, corrector_iterations=2),
    "Trapezoidal": partial(caputo.Trapezoidal, source_jac=seird_jacobian),
}


def ours(alpha, steps_a_day):
    return fractional.solve(SYSTEM, INITIAL, RATES, DAYS, alpha, 1 / steps_a_day, averaged=True)


def theirs(method, alpha, steps_a_day):
    control = make_fixed_controller(1 / steps_a_day, tfinal=DAYS[-1])
    stepper = method(ds=(CaputoDerivative(alpha),) * 5, control=control, source=seird, y0=(INITIAL,))
    states = [event.y for event in evolve(stepper, dtinit=control.dt) if isinstance(event, StepCompleted)]
    return np.array(states)[::steps_a_day][: len(DAYS)]


@cache
def timed(solver, *arguments):
    start = time.process_time()
    return solver(*arguments), time.process_time() - start


def seconds_to(error, truth, solver, *arguments):
    """The time on the coarsest grid that is accurate enough; the search ends once a run takes a second."""
    for steps_a_day in STEPS_A_DAY:
        states, seconds = timed(solver, *arguments, steps_a_day)
        if np.abs(states - truth).max() <= error:
            run, repeats = partial(solver, *arguments, steps_a_day), min(5, int(0.5 / seconds))
            return min([seconds, *timeit.repeat(run, timer=time.process_time, number=1, repeat=repeats)])
        if seconds > 1:
            break
    return np.inf


@threadpool_limits.wrap(limits=1)
def measure() -> list[dict]:
    rows = []
    for alpha in (0.8, 0.95):
        # Both solvers converge to it, or the peer would never reach the error asked for.
        truth = ours(alpha, 512)
        for error in (1e-4, 1e-5, 1e-6):
            seconds = seconds_to(error, truth, ours, alpha)
            peers = {name: seconds_to(error, truth, theirs, method, alpha) for name, method in PEERS.items()}
            best = min(peers, key=peers.get)
            rows.append(
                {
                    "alpha": alpha,
                    "error": error,
                    "seconds": seconds,
                    "pycaputo method": best,
                    "pycaputo seconds": peers[best],
                    "times faster": peers[best] / seconds,
                }
            )
    return rows


if __name__ == "__main__":
    print(*measure(), sep="\n")
