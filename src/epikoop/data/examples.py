"""What the seasonal learner trains on: each week of each series, with what came next, in minibatches."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from lightning import Trainer
from torch import Tensor

from epikoop.data.features import YEAR, Part, usual_trough, weekly_states
from epikoop.data.history import History, Panel
from epikoop.errors import InputError

_FEWEST = 20  # examples
_OWN_SHARE = 0.25  # of the draws, at least, come from `data.path`, however long the related signals are
_MOST_HELD_OUT = 4000
BATCHES_AN_EPOCH = 50


class TooLittleHistory(InputError):
    def __init__(
        self, message: str = "data: too few weeks to learn from. Add some with --data.history."
    ) -> None:
        super().__init__(message)


class Batch(NamedTuple):
    features: Tensor
    changes: Tensor  # after each of the weeks ahead
    seasons: Tensor  # of the week itself and of the last week ahead, counted back from the cut-off
    related: Tensor
    noise: Tensor  # standard normal, one for each feature


@dataclass(frozen=True)
class Examples:
    """All the examples of a `History`, and the chance with which each is drawn."""

    names: list[str]
    features: Tensor
    changes: Tensor
    seasons: Tensor
    related: Tensor
    ages: Tensor  # weeks before the cut-off
    chances: Tensor
    years: float  # of the calendar in which some series has examples
    series: int

    def drawn(self, count: int, seed: tuple[int, ...]) -> Batch:
        random = np.random.default_rng(seed)
        rows = torch.tensor(random.choice(len(self.chances), count, p=self.chances.numpy()))
        noise = torch.tensor(random.standard_normal((count, len(self.names))))
        return self._batch(rows, noise)

    def held_out(self) -> Batch:
        """For validation, the same on all ranks. Each example is for the networks that skip its season."""
        return self.drawn(min(_MOST_HELD_OUT, 4 * len(self.chances)), (0,))

    def last(self, weeks: int) -> Batch:
        """Those that start at most so many weeks before the cut-off."""
        rows = self.ages <= weeks
        return self._batch(rows, torch.zeros_like(self.features[rows]))

    def _batch(self, rows: Tensor, noise: Tensor) -> Batch:
        return Batch(self.features[rows], self.changes[rows], self.seasons[rows], self.related[rows], noise)


def examples_of(history: History, ahead: int, without: tuple[Part, ...]) -> Examples:
    """Each week of each series that has enough weeks before it, and `ahead` weeks after it."""
    own = [panel.values for panel in history.panels if not panel.related]
    if not own:
        raise TooLittleHistory
    trough = float(np.mean([usual_trough(values) for values in own]))
    locations = max(values.shape[1] for values in own)
    parts, series = [], 0
    for panel in history.panels:
        for values in _groups(panel, locations):
            found = weekly_states(values, ahead, trough if panel.related else None, without)
            whole = np.isfinite(found.features).all(axis=-1) & np.isfinite(found.changes).all(axis=-1)
            weeks_ago = (pd.Timestamp(history.cut_off) - values.index).days.to_numpy() // 7
            ages = weeks_ago[whole.nonzero()[0]]
            related = np.full(whole.sum(), panel.related)
            parts.append((found.features[whole], found.changes[whole], found.level[whole], ages, related))
            series += int(whole.any(axis=0).sum())
    features, changes, levels, ages, related = map(np.concatenate, zip(*parts, strict=True))
    if len(ages) < _FEWEST:
        raise TooLittleHistory

    # Errors at the height of a wave cost most, so those weeks are drawn more often.
    chances = np.sqrt(levels.clip(max=1.1))
    if related.any() and not related.all():
        own_odds = chances[~related].sum() / chances[related].sum()
        chances[~related] *= max(_OWN_SHARE / (1 - _OWN_SHARE) / own_odds, 1)
    weeks_a_season = min(YEAR, ages.max() // 2 + 1)  # there must be two, to hold one out
    seasons = np.column_stack([ages, (ages - ahead).clip(min=0)]) // weeks_a_season
    return Examples(
        names=found.names,
        features=torch.tensor(features),
        changes=torch.tensor(changes),
        seasons=torch.tensor(seasons),
        related=torch.tensor(related),
        ages=torch.tensor(ages),
        chances=torch.tensor(chances / chances.sum()),
        years=len(np.unique(ages)) / YEAR,
        series=series,
    )


class Minibatches:
    """This rank's share of each minibatch.

    They depend on the seed and the epoch alone, so a resumed run and one on several devices see the same.
    """

    def __init__(self, examples: Examples, size: int, trainer: Trainer, seed: int) -> None:
        self._examples, self._trainer, self._seed = examples, trainer, seed
        self._size = math.ceil(size / trainer.world_size) * trainer.world_size

    def __iter__(self) -> Iterator[Batch]:
        trainer = self._trainer
        epoch = self._examples.drawn(len(self) * self._size, (self._seed, trainer.global_step, 1))
        for start in range(0, len(epoch.features), self._size):
            rows = slice(start + trainer.global_rank, start + self._size, trainer.world_size)
            yield Batch(*(part[rows] for part in epoch))

    def __len__(self) -> int:
        return BATCHES_AN_EPOCH


def _groups(panel: Panel, locations: int) -> list[pd.DataFrame]:
    """A mean over few locations is rough. To teach that, a wider related panel is cut to the same width."""
    count = max(panel.values.shape[1] // locations, 1) if panel.related else 1
    return [panel.values.iloc[:, first::count] for first in range(count)]
