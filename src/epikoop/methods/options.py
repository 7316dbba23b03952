"""The settings that every method takes."""

from collections.abc import Collection
from typing import Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, model_validator

from epikoop.dynamics.groups import Grouped, group_of, in_group, member, plain_name
from epikoop.dynamics.model import Model
from epikoop.errors import InputError, suggest
from epikoop.observation.delays import Delay
from epikoop.observation.likelihood import NoiseOptions
from epikoop.options import Options, check_names
from epikoop.rates.by_group import ByGroup
from epikoop.rates.checks import check_rates
from epikoop.rates.defaults import with_defaults
from epikoop.rates.mixing import Mixing
from epikoop.rates.options import Demography, Rate
from epikoop.training.stages import ScheduleOptions

_MOST_COMPARTMENTS = 600  # of all groups


class Weights(Options):
    """Each multiplies the loss term of its name, in the methods that have it. Zero leaves a term out."""

    data: float = Field(1.0, gt=0)
    physics: NonNegativeFloat = 1.0
    koopman: NonNegativeFloat = 1.0
    constraint: NonNegativeFloat = 1.0
    initial: NonNegativeFloat = 1.0
    conservation: NonNegativeFloat = 1.0
    regularisation: NonNegativeFloat = 1.0


class MethodOptions(Options):
    dynamics: Model = Model.named("SEIRD")
    rates: dict[str, Rate] = {}
    initial_state: dict[str, NonNegativeFloat] = {}  # the fractions that are known; the rest is learned
    imports: NonNegativeFloat = 0.0  # imported cases a day, unless the data have a column of them
    demography: Demography | None = None
    delays: dict[str, Delay] = {}  # from the counted flow to the date in the file
    mixing: Mixing | None = None  # between the groups of `data.group_by`; without it they do not meet
    by_group: dict[str, ByGroup] = {}  # the rates that differ between those groups
    noise: NoiseOptions = NoiseOptions()
    loss: Literal["standardised", "printed"] = "standardised"
    weights: Weights = Weights()
    schedule: ScheduleOptions = ScheduleOptions()

    def all_rates(self) -> dict[str, Rate]:
        """Every parameter: the model's rates in its order, then the shares between it and the data."""
        return with_defaults(self.dynamics, self.rates, self.initial_state)

    @property
    def columns(self) -> list[str]:
        """Those of the data that drive the model."""
        of_rates = [column for rate in self.rates.values() for column in rate.columns]
        of_births = self.demography.columns if self.demography else []
        return list(dict.fromkeys(of_rates + of_births))

    def refuse_extensions(self, method: str, infers_rates: bool) -> None:
        """Stages, births and known sizes rest on ordinary derivatives, and all of it on a model of rates."""
        used = {
            "dynamics.stages": max(self.dynamics.stages.values(), default=1) > 1,
            "demography": self.demography,
            "flows of known size (drawn_from)": self.dynamics.sizes,
        }
        if not infers_rates:
            used["effects"] = any(rate.effects for rate in self.rates.values())
            used["a rate from a column"] = any(rate.column for rate in self.rates.values())
        is_fractional = "alpha" in self.all_rates()
        if any(used.values()) and (is_fractional or not infers_rates):
            names = ", ".join(name for name, is_used in used.items() if is_used)
            raise InputError(f"{method} cannot take {names}. Use --model PINN or LeastSquares.")

    def in_groups(self, model: Model, sizes: dict[str, float], from_data: Collection[str]) -> Model:
        """`model` for each of the data's groups, if any. Each has its own column of the rates `from_data`."""
        of_groups = [name for name in (*self.initial_state, *self.noise.dispersion) if group_of(name)]
        if not sizes:
            keys = [f"model.{key}" for key in ("mixing", "by_group") if getattr(self, key)] + of_groups
            if keys:
                raise InputError(f"{keys[0]} needs groups. Name their column with --data.group_by.")
            return model
        for name in of_groups:
            if (group := group_of(name)) not in sizes:
                raise InputError(f"{name}: there is no group {group!r}. {suggest(group, sizes)}")
        if (count := len(sizes) * len(model.compartments)) > _MOST_COMPARTMENTS:
            raise InputError(
                f"data.group_by: {len(sizes)} groups make {count:,} compartments, past the limit of "
                f"{_MOST_COMPARTMENTS}. Merge some, or choose some with a mapping in --data.population."
            )
        matrix = self.mixing.matrix(list(sizes)) if self.mixing else np.eye(len(sizes))
        return Grouped.of(model, sizes, matrix, own_sizes=(*self.by_group, *from_data))

    def delays_in(self, groups: Collection[str]) -> dict[str, Delay]:
        """A stream has the same delay in every group."""
        return self.delays | {member(name, g): delay for name, delay in self.delays.items() for g in groups}

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_names("rates", self.rates, self.all_rates())
        check_names("by_group", self.by_group, [*self.dynamics.rate_names, "reporting"])
        check_names("initial_state", map(plain_name, self.initial_state), self.dynamics.compartments)
        streams = [*self.dynamics.counted, *self.dynamics.compartments]
        check_names("noise.dispersion", map(plain_name, self.noise.dispersion), streams)
        check_names("delays", self.delays, self.dynamics.counted)
        check_rates(self.dynamics, self.all_rates())
        for group in {group_of(name) for name in self.initial_state}:
            if sum(in_group(self.initial_state, group).values()) > 1 + 1e-9:
                raise ValueError("initial_state sums to more than 1. Give fractions of the population.")
        return self
