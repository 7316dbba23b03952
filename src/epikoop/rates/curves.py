"""All the parameters of a fit over time, and how they make up the model's rates."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn

from epikoop.data.observations import Observations
from epikoop.dynamics.groups import Grouped, group_of, one_group, shares_of
from epikoop.dynamics.model import Model
from epikoop.errors import InputError
from epikoop.rates.by_group import ByGroup
from epikoop.rates.curve import RateCurve
from epikoop.rates.options import Rate

_TINY = 1e-300  # stands for a rate of 0 under a logarithm


class RateCurves(nn.ModuleList):
    """Each rate of the model, and the share that is reported, is a product of powers of curves.

    Mostly it is just the curve of its name. A curve `multiplies` one rate, and has an exponent in each group.
    """

    _loadings: Tensor  # (curves, the model's rates and then each group's reporting)

    def __init__(
        self,
        model: Model,
        curves: list[RateCurve],
        by_group: Mapping[str, ByGroup],
        observations: Observations,
    ) -> None:
        self.model = model
        self.exponents = {curve.name: np.ones(len(shares_of(model))) for curve in curves}
        further = [curve for curve in curves if group_of(curve.name)]
        curves = [curve for curve in curves if curve not in further]
        if isinstance(model, Grouped):
            _per_contact(model, curves)
            from_rules = self._of_rules(model.groups, by_group, observations)
            self._give_each_its_group(further, model.groups, by_group)
            further += from_rules
        # A rate that every group replaces has nothing left to learn from.
        curves = [
            curve if self.exponents[curve.name].any() else RateCurve(curve.name, Rate(fixed=1))
            for curve in curves
        ]
        super().__init__([*curves, *further])
        self.named: dict[str, RateCurve] = {curve.name: curve for curve in (*curves, *further)}
        self.of_groups = [curve.name for curve in further]
        self._are_plain = not isinstance(model, Grouped) and all(c.multiplies == c.name for c in curves)
        self._row = {name: row for row, name in enumerate(self.named)}
        self._n_rates = len(model.rate_names)
        loadings = torch.tensor(np.array([self._loadings_of(curve) for curve in self.named.values()]))
        self.register_buffer("_loadings", loadings, persistent=False)

    def _of_rules(
        self, groups: tuple[str, ...], by_group: Mapping[str, ByGroup], observations: Observations
    ) -> list[RateCurve]:
        """The curves that `by_group` adds. It notes their exponents."""
        added = []
        for rate, rule in by_group.items():
            self.exponents[rate] = rule.sharing(groups)
            for curve, exponents in rule.curves(rate, groups, observations):
                curve.multiplies = rate
                self.exponents[curve.name] = exponents
                added.append(curve)
        return added

    def _give_each_its_group(
        self, from_data: list[RateCurve], groups: tuple[str, ...], by_group: Mapping[str, ByGroup]
    ) -> None:
        """A curve such as `doses[80+]` takes the place of the shared one in its group."""
        for curve in from_data:
            if by_group.get(curve.multiplies, ByGroup()).values:
                raise InputError(
                    f"model.by_group.{curve.multiplies}: the data give each group's. Leave out values."
                )
            self.exponents[curve.name] = np.array([group == group_of(curve.name) for group in groups], float)
            self.exponents[curve.multiplies] = np.zeros(len(groups))

    def _loadings_of(self, curve: RateCurve) -> np.ndarray:
        exponents = self.exponents[curve.name]
        is_rate = [name == curve.multiplies for name in one_group(self.model).rate_names]
        return np.r_[np.kron(exponents, is_rate), exponents * (curve.multiplies == "reporting")]

    def prior(self) -> Tensor:
        """The residuals of all priors. They are linear in the coefficients."""
        return torch.cat([self._loadings.new_empty(0), *(curve.prior() for curve in self.learned)])

    @property
    def learned(self) -> list[RateCurve]:
        return [curve for curve in self.named.values() if curve.learned]

    def loadings(self, curve: RateCurve) -> Tensor:
        """How much of a curve's logarithm each rate's logarithm holds."""
        return self._loadings[self._row[curve.name], : self._n_rates]

    def reporting_loadings(self, curve: RateCurve) -> Tensor:
        return self._loadings[self._row[curve.name], self._n_rates :]

    def rates(self, times: Tensor) -> Tensor:
        """`(times, rates)`, in the model's order."""
        if self._are_plain:
            return torch.stack([self.named[name](times) for name in self.model.rate_names], dim=1)
        return self._products(times, one_group(self.model).rate_names, slice(None, self._n_rates))

    def reporting(self, times: Tensor) -> Tensor:
        """`(times, groups)`."""
        if self._are_plain:
            return self.named["reporting"](times)[:, None]
        return self._products(times, ("reporting",), slice(self._n_rates, None))

    def _products(self, times: Tensor, rates: tuple[str, ...], columns: slice) -> Tensor:
        factors = [curve for curve in self.named.values() if curve.multiplies in rates]
        logs = torch.stack([curve(times) for curve in factors], dim=1).clamp(min=_TINY).log()
        return (logs @ self._loadings[[self._row[curve.name] for curve in factors], columns]).exp()

    def rates_from(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """As `rates`, from the values of all curves by name."""
        if self._are_plain:
            return np.stack([values[name] for name in self.model.rate_names], axis=-1)
        return self._products_from(values)[..., : self._n_rates]

    def reporting_from(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        return self._products_from(values)[..., self._n_rates :]

    def _products_from(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        logs = np.log(np.stack([values[name] for name in self.named], axis=-1).clip(min=_TINY))
        return np.exp(logs @ self._loadings.cpu().numpy())

    def parts_of(self, rate: str) -> list[RateCurve]:
        """The curve of that name, and those that make it differ between groups."""
        return [self.named[name] for name in (rate, *self.of_groups) if self.named[name].multiplies == rate]

    @property
    def guesses(self) -> dict[str, np.ndarray]:
        return {name: np.array(curve.guess) for name, curve in self.named.items()}

    @property
    def fastest_transmission(self) -> float:
        """As guessed, a day: an epidemic grows no faster."""
        contacts = self.model.contacts if isinstance(self.model, Grouped) else 1
        return contacts * max(self.named[name].guess for name in self.model.transmission)

    def start_from(self, times: np.ndarray, rates: np.ndarray) -> None:
        """Start the search where the model's rates come closest to `rates`, in their logarithms."""
        if isinstance(self.model, Grouped):
            self._start_groups_from(times, rates)
            return
        for name, values in zip(self.model.rate_names, rates.T, strict=True):
            effects = [curve for curve in self.learned if curve.multiplies == name and curve.name != name]
            for effect in effects:
                effect.start_from(times, values)
                values = values / effect(torch.tensor(times)).detach().numpy()
            self.named[name].start_from(times, values)

    def _start_groups_from(self, times: np.ndarray, rates: np.ndarray) -> None:
        """For each rate, regress the groups' departures from their guesses on the curves' exponents."""
        names = one_group(self.model).rate_names
        departures = np.log(rates.clip(min=_TINY) / self.rates_from(self.guesses).clip(min=_TINY))
        for name, by_group in zip(names, departures.reshape(len(times), -1, len(names)).T, strict=True):
            learned = [curve for curve in self.parts_of(name) if curve.learned]
            exponents = np.reshape([self.exponents[curve.name] for curve in learned], (-1, len(by_group)))
            shifts = np.linalg.lstsq(exponents.T, by_group)[0]
            for curve, shift in zip(learned, shifts, strict=True):
                curve.start_from(times, curve.guess * np.exp(shift))


def _per_contact(model: Grouped, curves: list[RateCurve]) -> None:
    """A guess of transmission that the user did not state was made for one well-mixed group."""
    for curve in curves:
        is_stated = not curve.learned or (curve.rate.guess and not curve.rate.reproduction)
        if curve.name in model.transmission and not is_stated:
            curve.guess /= model.contacts
