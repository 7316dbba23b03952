"""Whether `K(θ(t))` could replace the K-PINN's flow where rates drift, on the three COVID-19 configs.

The operator is given the flow's rates, and is regressed on outbreaks around the flow's trajectory.
"""

import numpy as np
import torch
from _process import jhu
from scipy.interpolate import CubicSpline

import epikoop
from epikoop.data.collocation import CollocationStates
from epikoop.koopman.region import Region
from epikoop.methods.networks.koopman import KoopmanNetwork

NEEDS_DATA = SLOW = True
OUTBREAKS, STATES_AN_OUTBREAK, UNITS = 150, 48, 280
NEARER = 0.1  # of the usual region's width: over ten months, a small change of the rates goes far


def outbreaks(region, daily_rates, random):
    """Day by day, at that day's rates. The first outbreak is the fit's own."""
    starts, factors = (
        region.draw_starts(OUTBREAKS, random),
        region.draw_rates(OUTBREAKS, random) / region.rates,
    )
    starts[0], factors[0] = region.initial, 1
    states = [starts]
    for rates in daily_rates:
        states.append(region.solve(states[-1], rates * factors**NEARER, np.arange(2.0))[:, -1])
    return np.stack(states, axis=1)


@torch.no_grad()
def by_operator(method):
    """The states on each day from the encoded start: in latent space alone, and encoded anew each day."""
    days = torch.arange(method.observations.span + 1, dtype=torch.float64)
    daily_rates, random = method.rates(days[:-1] + 0.5), np.random.default_rng(0)
    region = Region(method.system, method.initial_state().numpy(), daily_rates.mean(0).numpy(), len(days))
    paths = torch.tensor(outbreaks(region, daily_rates.numpy(), random))
    picks = random.integers(len(days), size=(OUTBREAKS, STATES_AN_OUTBREAK))
    around = paths[np.arange(OUTBREAKS)[:, None], picks].flatten(0, 1)
    states = CollocationStates.drawn(region, [0])._replace(
        own=paths[0], around=around, lowest=paths[0].amin(0)
    )
    torch.manual_seed(0)
    network = KoopmanNetwork(method.system, UNITS)
    operator = network._solve(states, method.equations, 1.0, network.units)
    latents, renewed = [operator.encode(paths[0, 0])], [paths[0, 0]]
    for rates in daily_rates:
        leap = torch.matrix_exp(operator.generator(rates))
        latents.append(leap @ latents[-1])
        renewed.append(operator.decode(leap @ operator.encode(renewed[-1])))
    return {"K(θ(t))": operator.decode(torch.stack(latents)), "K(θ(t)), encoded daily": torch.stack(renewed)}


@torch.no_grad()
def errors(method):
    """The median relative error of the weekly cases, which are the first stream."""
    misses = (method.expected(method.sampler) / method.likelihood.observed - 1).abs()
    return f"{misses[: len(method.observations.streams[0].values)].median():.1%}"


def country(name):
    method = epikoop.fit(jhu(), f"covid/{name}", overrides={"intervals.method": "none"}).method
    row = {"Country": name.title(), "Flow": errors(method)}
    for heading, states in by_operator(method).items():
        if not states.log().isfinite().all():
            row[heading] = "diverges"
            continue
        logs = CubicSpline(np.arange(len(states)), states.log())
        method.forward = lambda times, logs=logs: torch.tensor(logs(times)).exp()
        row[heading] = errors(method)
    return row


def measure() -> list[dict]:
    return [country(name) for name in ("germany", "morocco", "sweden")]


if __name__ == "__main__":
    print(*measure(), sep="\n")
