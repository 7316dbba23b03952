"""The one right-hand side, for numpy arrays and torch tensors alike.

A flow is `coefficient × contact × source`. Its coefficient is a parameter or a formula; its contact is the
infectors' share of the living, or 1; and its source is 1 if the formula gives the whole flow.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from epikoop.model.program import Program, library_of

_STEP = 1e-100  # of a complex-step derivative, which is exact: `f'(x) = Im f(x + i h) / h`
_NEGLIGIBLE = 1e-12  # a flow so small that its formula is linear in the infected


class Matrices(NamedTuple):
    """Of one group. Those that a model does not need have no rows."""

    rate_of: Any  # (rates, flows)
    formula_of: Any  # (formulas, flows)
    source_of: Any  # (states, flows), for those with a rate
    unsourced: Any  # (groups, flows), or (flows,): for those with a size, what a unit of it is of the whole
    infectors_of: Any  # (states, flows)
    spontaneous: Any  # (flows,), 1 where a flow needs no infector
    pool_of: Any  # (states, flows): where flows of known size draw from
    shares_pool: Any  # (flows,), 1 where they draw from all groups
    change: Any  # (flows, states)
    living: Any  # (states, 1)
    levels_of: Any  # (states, the states' names in formulas and then `living`)
    infected: Any  # (states,)
    carried: Any  # (flows,), 1 where the infected act through the formula
    scales: Any  # (groups, states): what a group's own unit is of the whole
    mixing: Any  # (groups, groups)


@dataclass(frozen=True)
class Equations:
    """States are `(..., states)` and rates `(..., rates)`, group after group. `time` is `(...)` or a number.

    Inside, the groups have an axis of their own, and a formula sees its group as a whole population.
    """

    matrices: Matrices
    laws: Program | None  # of the flows that have a formula
    observed: Program | None
    groups: int  # 0 without any

    def converted(self, convert: Callable[[np.ndarray], Any]) -> "Equations":
        """For tensors, as in `converted(torch.tensor)`."""
        return replace(self, matrices=Matrices(*map(convert, self.matrices)))

    def rhs(self, state: Any, rates: Any, time: Any = None) -> Any:
        return self._flat(self._flows(self._apart(state), self._apart(rates), time) @ self.matrices.change)

    def flows(self, state: Any, rates: Any, time: Any = None) -> Any:
        return self._flat(self._flows(self._apart(state), self._apart(rates), time))

    def coefficients(self, state: Any, rates: Any, time: Any = None) -> Any:
        """Each flow's rate or size, with its factor and less what is diverted from it."""
        return self._flat(self._coefficients(self._apart(state), self._apart(rates), time))

    def hazards(self, state: Any, rates: Any, time: Any = None) -> Any:
        """Each flow for a member of its source, or else its size."""
        return self._flat(self._hazards(self._apart(state), self._apart(rates), time))

    def observables(self, state: Any, rates: Any, time: Any = None) -> Any:
        """The formulas of `dynamics.observed`, in each group's own units."""
        assert self.observed
        return self.evaluated(self.observed, state, rates, time)

    def evaluated(self, program: Program, state: Any, rates: Any, time: Any = None) -> Any:
        """Any formulas of the system's names, group after group. See `compiling.program_of`."""
        return self._flat(self._evaluated(program, self._apart(state), self._apart(rates), time))

    def jacobian(self, state: np.ndarray, rates: np.ndarray, time: Any = None) -> np.ndarray:
        """`d rhs[..., a] / d state[..., b]`."""
        nudged = state[..., None, :] + 1j * _STEP * np.eye(state.shape[-1])
        return self.rhs(nudged, rates[..., None, :], one_more_axis(time)).imag.swapaxes(-1, -2) / _STEP

    def carried_by(self, infected: Any, state: Any, rates: Any, time: Any = None) -> Any:
        """The flows that so many `infected` would bring about, if each did as one of those in `state` does.

        It is linear in `infected`. Where nobody is infected in `state`, it is the derivative of the flows.
        """
        m = self.matrices
        infected, state, rates = map(self._apart, (infected, state, rates))
        per_capita = self._per_capita(state, rates, time)
        flows = per_capita * (m.spontaneous * (infected @ m.source_of))
        if len(m.infectors_of):
            flows = flows + per_capita * (self._met(infected, state) @ m.infectors_of) * self._sources(state)
        if len(m.carried):
            # A formula's slope where nobody is infected, scaled down by as much as it has saturated.
            slope, linear = (self._slope(some, state, rates, time) for some in (infected, state * m.infected))
            saturation = (per_capita * m.carried + _NEGLIGIBLE) / (linear * m.carried + _NEGLIGIBLE)
            flows = flows + m.carried * slope * saturation * self._sources(state)
        return self._flat(flows)

    def fault(self, state: np.ndarray, rates: np.ndarray, time: float) -> str | None:
        """Where a formula gives no finite number."""
        state, rates = self._apart(state), self._apart(rates)
        for program in filter(None, (self.laws, self.observed)):
            if node := program.first_fault(*self._inputs(program, state, rates, state), time=time):
                return node.fault
        return None

    def slope_of_one(
        self, rates: Callable[[float], np.ndarray] | np.ndarray, start: float
    ) -> Callable[..., np.ndarray]:
        """`rhs` of one state and its time, from `start` on, for a solver that calls it thousands of times.

        Without groups or pools, the same product takes a third of the calls to numpy.
        """
        m = self.matrices
        if callable(rates):
            rates = lru_cache(maxsize=1)(rates)  # a solver's corrector and Jacobian stay at one time
        first = rates(start) if callable(rates) else rates
        if self.groups or len(m.pool_of):
            quick = replace(self, laws=self.laws.row_by_row()) if self.groups and self.laws else self
            return lambda state, time: quick.rhs(state, rates(time) if callable(rates) else rates, time)
        living, sources, levels_of = m.living[:, 0], m.source_of.T, m.levels_of.T
        partners = (m.infectors_of + m.living * m.spontaneous).T if len(m.infectors_of) else None
        formulas = self.laws and self.laws.on_numbers(first.tolist())
        constant = first @ m.rate_of
        is_linear = not (formulas or callable(rates))
        change = m.change.T * (constant if is_linear else 1)

        def slope(state: np.ndarray, time: float) -> np.ndarray:
            flows = sources.dot(state) + m.unsourced if len(m.unsourced) else sources.dot(state)
            if partners is not None:
                flows *= partners.dot(state)
            if not is_linear:
                now = rates(time) if callable(rates) else None
                coefficients = constant if now is None else now.dot(m.rate_of)
                if formulas:
                    values = formulas(levels_of.dot(state).tolist(), time, now is not None and now.tolist())
                    coefficients = coefficients + m.formula_of.T.dot(values)
                flows *= coefficients
            return change.dot(flows) if partners is None else change.dot(flows) / living.dot(state)

        return slope

    def _flows(self, state: Any, rates: Any, time: Any) -> Any:
        return self._hazards(state, rates, time) * self._sources(state)

    def _sources(self, state: Any) -> Any:
        m = self.matrices
        return state @ m.source_of + m.unsourced if len(m.unsourced) else state @ m.source_of

    def _hazards(self, state: Any, rates: Any, time: Any) -> Any:
        m = self.matrices
        if not len(m.infectors_of):
            return self._per_capita(state, rates, time)
        contact = self._met(state, state) @ m.infectors_of
        return self._per_capita(state, rates, time) * (contact + m.spontaneous)

    def _met(self, some: Any, state: Any) -> Any:
        """`some` as shares of the living in `state`, summed over a person's contacts with each group."""
        m = self.matrices
        if not self.groups:
            return some / (state @ m.living)
        return m.mixing @ (some / m.scales / (state / m.scales @ m.living))

    def _per_capita(self, state: Any, rates: Any, time: Any) -> Any:
        """The coefficients, with a known size `q` shared out over its pool `p`.

        That is `q / √(p² + q²)`: within 0.5% of `q / p` while the pool lasts for ten more days, and never
        above 1 a day, so that a pool that runs out stays positive.
        """
        m = self.matrices
        sizes = self._coefficients(state, rates, time)
        if not len(m.pool_of):
            return sizes
        pools = state @ m.pool_of
        if self.groups:
            pools = pools * (1 - m.shares_pool) + pools.sum(-2)[..., None, :] * m.shares_pool
        is_known = m.pool_of.any(0)
        squares = pools**2 + sizes**2 + 1e-60
        return sizes / (squares * is_known + ~is_known) ** 0.5  # a `where` that numpy and torch share

    def _coefficients(self, state: Any, rates: Any, time: Any) -> Any:
        m = self.matrices
        if not self.laws:
            return rates @ m.rate_of
        return rates @ m.rate_of + self._evaluated(self.laws, state, rates, time) @ m.formula_of

    def _evaluated(self, program: Program, state: Any, rates: Any, time: Any) -> Any:
        inputs = self._inputs(program, state, rates, state)
        return program(*inputs, time=one_more_axis(time) if self.groups else time)

    def _inputs(self, program: Program, some: Any, rates: Any, state: Any) -> list[Any]:
        """The states' names, the parameters, and with groups what is met of those states."""
        m = self.matrices
        if not self.groups:
            return [some @ m.levels_of, rates]
        met = own = some / m.scales @ m.levels_of
        if "met" in program.uses:
            living = own[..., -1:] if some is state else state / m.scales @ m.living
            living = living + (living == 0)  # 1 without compartments
            met = m.mixing @ (own / living) * living
        return [own, rates, met]

    def _slope(self, infected: Any, state: Any, rates: Any, time: Any) -> Any:
        """Of the coefficients along `infected`, where nobody is infected but as many are alive."""
        assert self.laws
        m = self.matrices
        here = self._inputs(self.laws, state, rates, state)
        along = self._inputs(self.laws, infected, rates, state)
        moves = (m.infected @ m.levels_of > 0) * 1
        moves = library_of(state).concatenate([moves[:-1], 0 * moves[-1:]])
        for at in range(0, len(here), 2):
            here[at] = here[at] * (1 - moves) + _STEP**2 + 1j * _STEP * along[at] * moves
        values = self.laws(*here, time=one_more_axis(time) if self.groups else time)
        return values.imag / _STEP @ m.formula_of

    def _apart(self, array: Any) -> Any:
        if not self.groups:
            return array
        return array.reshape(*array.shape[:-1], self.groups, array.shape[-1] // self.groups)

    def _flat(self, array: Any) -> Any:
        return array.reshape(*array.shape[:-2], self.groups * array.shape[-1]) if self.groups else array


def one_more_axis(time: Any) -> Any:
    return time[..., None] if getattr(time, "ndim", 0) else time
