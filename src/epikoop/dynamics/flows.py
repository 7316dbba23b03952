"""A flow between two compartments, and the equations of a list of flows."""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

from pydantic import Field, PositiveFloat

from epikoop.options import Options

Name = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]{0,39}$")]


class Flow(Options):
    """People move from `source` to `target` at `rate` per person and day.

    Args:
        infectors: The rate is multiplied by their share of the living population.
        counted_as: The stream of counts that this flow adds to.
        out_of: These people are diverted from the flow that leaves `source` at that rate, so that the time
            spent in `source` stays the same, and `rate / out_of` is their share.
        drawn_from: Makes it a flow of known size. The rate is a number of people a day, who are drawn
            evenly from these compartments. Those of them who are in `source` move.
        factor: A known number that multiplies the rate in this flow.

    Example:
        >>> doses = Flow(source="s", target="v", rate="doses", drawn_from=("s", "r"), factor=0.9)
    """

    source: Name
    target: Name
    rate: Name
    infectors: tuple[Name, ...] = ()
    counted_as: Name | None = None
    out_of: Name | None = None
    drawn_from: tuple[Name, ...] = ()
    factor: PositiveFloat = 1.0

    @property
    def is_progression(self) -> bool:
        """Whether its rate is one over a mean time in `source`."""
        return not self.infectors and not self.drawn_from

    def diverts(self, other: "Flow") -> bool:
        same_exit = (other.source, other.rate) == (self.source, self.out_of)
        return other is not self and same_exit and other.is_progression


def leading_to(flows: Sequence[Flow], susceptible: str, targets: set[str]) -> set[str]:
    """`targets`, and the compartments from which people reach one without a new infection."""
    # Imported infections leave the susceptible with no infector, yet they are new.
    onward = [flow for flow in flows if not flow.infectors and flow.source != susceptible]
    while sources := {flow.source for flow in onward if flow.target in targets} - targets:
        targets = targets | sources
    return targets


class Equations(NamedTuple):
    """A model's flows as matrices. They hold numpy arrays or torch tensors, and states and rates match.

    States are `(..., compartments)` fractions and rates `(..., rates)`, both in the model's order.
    """

    rate_of: Any  # (rates, flows)
    source_of: Any  # (compartments, flows)
    infectors_of: Any  # (compartments, flows)
    spontaneous: Any  # (flows,), 1 where a flow needs no infector
    living: Any  # (compartments, 1)
    change: Any  # (flows, compartments)
    peers: Any  # (compartments, 1 or compartments): the living among whom each compartment is counted
    pool_of: Any  # (compartments, flows): where flows of known size draw from; no rows if there is none

    def hazards(self, state: Any, rates: Any) -> Any:
        """Each flow per person in its source."""
        contact = (state / (state @ self.peers)) @ self.infectors_of
        return self.per_capita(state, rates) * (contact + self.spontaneous)

    def per_capita(self, state: Any, rates: Any) -> Any:
        """The rate of each flow, with a known size `q` shared out over its pool `p`.

        That is `q / √(p² + q²)`: within 0.5% of `q / p` while the pool lasts for ten more days, and never
        above 1 a day, so that a pool that runs out stays positive.
        """
        sizes = rates @ self.rate_of
        if not len(self.pool_of):
            return sizes
        is_known = self.pool_of.any(0)
        squares = (state @ self.pool_of) ** 2 + sizes**2 + 1e-60
        return sizes / (squares * is_known + ~is_known) ** 0.5  # a `where` that numpy and torch share

    def flows(self, state: Any, rates: Any) -> Any:
        return self.hazards(state, rates) * (state @ self.source_of)

    def rhs(self, state: Any, rates: Any) -> Any:
        return self.flows(state, rates) @ self.change
