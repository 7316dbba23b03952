"""The batches of a fit: the times and the states at which the equations are enforced."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning import Trainer

from epikoop.data.observations import Observations
from epikoop.koopman.region import SPANS, Region, Regression

OUTBREAKS = 160  # in a batch
_STATES_AN_OUTBREAK = 16
_TIMES_A_STEP = 4  # from which those are picked, for each step of `Region.times`
_PATHS = 24  # outbreaks that are kept whole, for each of a few sets of rates
_SETS_A_RATE, _PROBES = 4, 150


class CollocationStates(NamedTuple):
    """Collocation states, drawn from the outbreaks of a `Region`. The last axis is the states."""

    own: torch.Tensor  # (points, ...) along the fit's own outbreak
    around: torch.Tensor  # (points, ...) from all the others
    paths: torch.Tensor  # (sets of rates, outbreaks, times, ...), at `Region.times`
    path_rates: torch.Tensor  # (sets of rates, rates)
    rates: torch.Tensor  # (sets, rates), see `Region.central_rates`
    lowest: torch.Tensor  # see `Region.lowest`
    step: float  # the first of `Region.times`
    sizes: torch.Tensor  # 1 for a compartment, and for a quantity its most in the fit's own outbreak
    other_rates: torch.Tensor  # (sets, rates), and
    probes: torch.Tensor  # (points, ...), for `expansion.around`. Every rank has all of both
    speed: float  # these two are the region's
    regression: Regression

    @classmethod
    def drawn(
        cls, region: Region, seed: Sequence[int], outbreaks: int = OUTBREAKS, device: Any = "cpu"
    ) -> "CollocationStates":
        random = np.random.default_rng(seed)
        steps, times = region.times(), region.times(_TIMES_A_STEP)
        days = region.draw_days(outbreaks, random)
        path_rates = region.draw_opposite_rates(days[:2], random)
        whole = len(path_rates) * _PATHS
        days[:whole] = np.repeat(days[:2], _PATHS)
        rates = region.draw_rates(days, random)
        rates[:whole] = np.repeat(path_rates, _PATHS, axis=0)
        first = outbreaks - int(region.switched * outbreaks)
        states = region.solve(region.draw_starts(days[:first], random), rates[:first], times)
        turns = random.integers(np.searchsorted(times, region.length / SPANS), size=outbreaks - first)
        parents = random.integers(first, size=len(turns))
        rates[first:] = region.draw_rates(days[parents] + times[turns], random)
        if len(turns):
            states = np.concatenate([states, region.solve(states[parents, turns], rates[first:], times)])

        # Evenly spaced from a random offset: gaps along an outbreak let the regression invent growing modes.
        places = (np.arange(_STATES_AN_OUTBREAK) + random.random((outbreaks, 1))) / _STATES_AN_OUTBREAK
        picks = (places * len(times)).astype(int)
        picks = np.pad(picks, ((0, 0), (1, 0)))  # and the start, through which every roll-out passes
        around = np.take_along_axis(states, picks[..., None], axis=1).reshape(picks.size, -1)
        paths = states[:whole, ::_TIMES_A_STEP].reshape(len(path_rates), _PATHS, len(steps), -1)
        sizes = np.where(region.system.is_compartment, 1, region.own.max(axis=0) + 1e-100)
        tensor = partial(torch.tensor, device=device)
        return cls(
            own=tensor(region.own),
            around=tensor(around),
            paths=tensor(paths),
            path_rates=tensor(path_rates),
            rates=tensor(region.central_rates),
            lowest=tensor(region.lowest),
            step=float(steps[1]),
            sizes=tensor(sizes),
            other_rates=tensor(rates[whole:][: _SETS_A_RATE * (len(region.rates) + 2)]),
            probes=tensor(around[:: len(around) // _PROBES]),
            speed=region.speed,
            regression=region.regressions[0],
        )

    def share(self, rank: int, ranks: int) -> "CollocationStates":
        mine = slice(rank, None, ranks)
        return self._replace(own=self.own[mine], around=self.around[mine], paths=self.paths[:, mine])


class Collocation(NamedTuple):
    """Times at which the equations are enforced, the days that each stands for, and perhaps states."""

    times: torch.Tensor
    days: torch.Tensor
    states: CollocationStates | None = None

    @classmethod
    def of(
        cls, observations: Observations, rank: int = 0, ranks: int = 1, device: Any = "cpu"
    ) -> "Collocation":
        times, days = (torch.tensor(part[rank::ranks], device=device) for part in observations.collocation())
        return cls(times, days)


class CollocationLoader:
    """An epoch is one batch: all of this rank's collocation points. A DataLoader would only add time.

    The batch holds states if the trainer's module asks for them with `wanted_region`.
    """

    def __init__(self, observations: Observations, trainer: Trainer | None, seed: int) -> None:
        self._trainer, self._seed = trainer, seed
        self._place = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        self._observations = observations
        self._batch = Collocation.of(observations, *self._place)

    def __iter__(self) -> Iterator[Collocation]:
        method: Any = self._trainer and self._trainer.lightning_module
        if method and method.observations.collocation_step != self._observations.collocation_step:
            self._observations = method.observations  # it has a grid of its own
            self._batch = Collocation.of(self._observations, *self._place)
        if method and (region := method.wanted_region()):
            # No generator's state is carried along, so a resumed run and every rank draw the same.
            states = CollocationStates.drawn(region, (self._seed, method.schedule.step))
            yield self._batch._replace(states=states.share(*self._place))
        else:
            yield self._batch

    def __len__(self) -> int:
        return 1
