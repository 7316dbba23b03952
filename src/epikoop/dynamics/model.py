"""A compartment model is a list of flows; its equations and reproduction number follow from them."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from epikoop.dynamics.built_in import BUILT_IN
from epikoop.dynamics.checks import check_model
from epikoop.dynamics.flows import Equations, Flow, Name, leading_to
from epikoop.dynamics.stages import level_of, staged
from epikoop.errors import suggest
from epikoop.options import Options


class Model(Options):
    """Compartments and the flows between them. The first compartment holds the susceptible.

    Args:
        dead: The compartments that do not count as living; by default `d`.
        stages: For a compartment, the shape of the Erlang distribution of the time spent in it.
        name: Without `compartments` and `flows`, the built-in model that gives them.

    Example:
        >>> model = Model.parse({"name": "SIR", "stages": {"i": 2}})
        >>> round(model.generation_time(np.array([0.5, 0.25])), 6)
        3.0
    """

    compartments: tuple[Name, ...] = Field(min_length=2, max_length=30)
    flows: tuple[Flow, ...] = Field(min_length=1, max_length=100)
    dead: tuple[Name, ...] = ()
    stages: dict[Name, Annotated[int, Field(ge=1, le=20)]] = {}
    name: str = "custom"

    @model_validator(mode="before")
    @classmethod
    def _look_up(cls, value: Any) -> Any:
        value = {"name": value} if isinstance(value, str) else value
        if isinstance(value, dict) and value and value.keys() <= {"name", "stages"}:
            if "name" not in value:
                raise ValueError("stages need a model. Name it beside them: {name: SEIRD, stages: {e: 2}}.")
            if (name := str(value["name"]).upper()) not in BUILT_IN:
                raise ValueError(f"unknown model {value['name']!r}. {suggest(value['name'], BUILT_IN)}")
            return {**value, "name": name, **BUILT_IN[name]}
        compartments = value.get("compartments") if isinstance(value, dict) else None
        if isinstance(compartments, list | tuple) and "d" in compartments:
            return {"dead": ("d",), **value}
        return value

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_model(self)
        return self

    @classmethod
    def named(cls, name: str) -> Self:
        return cls.model_validate(name)

    @property
    def rate_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(flow.rate for flow in self.flows))

    @property
    def transmission(self) -> tuple[str, ...]:
        """The rates of the flows of infection."""
        return tuple(dict.fromkeys(flow.rate for flow in self.flows if flow.infectors))

    @property
    def sizes(self) -> tuple[str, ...]:
        """The rates of the flows of known size, which are people a day."""
        return tuple(dict.fromkeys(flow.rate for flow in self.flows if flow.drawn_from))

    @property
    def levels(self) -> dict[str, np.ndarray]:
        """For each level that data may show and results give, a mask of the compartments that it sums."""
        owners = np.array([level_of(name) for name in self.compartments])
        return {name: (owners == name).astype(float) for name in owners.tolist()}

    @property
    def disease_free(self) -> np.ndarray:
        """The state in which everyone is susceptible."""
        return np.eye(len(self.compartments))[0]

    @property
    def infectious(self) -> tuple[str, ...]:
        return tuple(c for c in self.compartments if any(c in flow.infectors for flow in self.flows))

    @property
    def infected(self) -> tuple[str, ...]:
        """The infectious compartments, and those that lead to one without a new infection."""
        found = leading_to(self.flows, self.compartments[0], set(self.infectious))
        return tuple(name for name in self.compartments if name in found)

    @property
    def counted(self) -> dict[str, np.ndarray]:
        """For each stream of counts, a mask of the flows that it sums.

        Unless flows say otherwise, cases are those who become infectious and deaths those who die.
        """
        masks = {
            "cases": [f.target in self.infectious and f.source not in self.infectious for f in self.flows],
            "deaths": [flow.target in self.dead for flow in self.flows],
        }
        for stream in filter(None, (flow.counted_as for flow in self.flows)):
            masks[stream] = [flow.counted_as == stream for flow in self.flows]
        return {stream: np.array(mask, dtype=float) for stream, mask in masks.items() if any(mask)}

    @property
    def equations(self) -> Equations:
        def members(names: tuple[str, ...], groups: list[tuple[str, ...]]) -> np.ndarray:
            return np.array([[name in group for group in groups] for name in names], dtype=float)

        sources = members(self.compartments, [(flow.source,) for flow in self.flows])
        targets = members(self.compartments, [(flow.target,) for flow in self.flows])
        own_rate = members(self.rate_names, [(flow.rate,) for flow in self.flows])
        own_rate *= [flow.factor for flow in self.flows]
        diverts = np.array([[flow.diverts(other) for other in self.flows] for flow in self.flows])
        living = 1 - members(self.compartments, [self.dead])
        pools = members(self.compartments, [flow.drawn_from for flow in self.flows])
        return Equations(
            rate_of=own_rate - own_rate @ diverts,
            source_of=sources,
            infectors_of=members(self.compartments, [flow.infectors for flow in self.flows]),
            spontaneous=np.array([not flow.infectors for flow in self.flows], dtype=float),
            living=living,
            change=(targets - sources).T,
            peers=living,
            pool_of=pools if self.sizes else pools[:0],
        )

    def jacobian(self, state: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """`d rhs[..., a] / d state[..., b]`, by the product rule on `rate × contact × source`."""
        eq = self.equations
        per_capita = eq.per_capita(state, rates)[..., None]
        sources = (state @ eq.source_of)[..., None]
        peers = (state @ eq.peers * np.ones_like(state))[..., None, :]
        by_infector = eq.infectors_of.T / peers
        infectors = by_infector * state[..., None, :]
        contact = infectors.sum(axis=-1, keepdims=True) + eq.spontaneous[:, None]
        by_contact = by_infector - (infectors / peers) @ (eq.peers * np.ones(state.shape[-1])).T
        by_state = per_capita * (contact * eq.source_of.T + sources * by_contact)
        if len(eq.pool_of):
            pools, sizes = (state @ eq.pool_of)[..., None], (rates @ eq.rate_of)[..., None]
            by_state -= per_capita * sources * pools / (pools**2 + sizes**2 + 1e-60) * eq.pool_of.T
        return eq.change.T @ by_state

    def r_eff(self, state: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """The spectral radius of the next-generation matrix `F V⁻¹` at `state`."""
        generation = np.matmul(*self.next_generation(state, rates))
        finite = np.isfinite(generation).all(axis=(-2, -1), keepdims=True)
        radius = np.abs(np.linalg.eigvals(np.where(finite, generation, 0))).max(axis=-1)
        return radius * np.where(finite[..., 0, 0], 1, np.nan)

    def next_generation(self, state: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The new infections `F`, and the days `V⁻¹` that each spends in each infected compartment.

        These are the two factors of the next-generation matrix (van den Driessche and Watmough, 2002).
        """
        eq = self.equations
        infected = [self.compartments.index(name) for name in self.infected]
        flow_rates = eq.per_capita(state, rates)
        exposure = flow_rates * (state @ eq.source_of)
        peers = (state @ eq.peers * np.ones_like(state))[..., None, infected]
        change = eq.change[:, infected].T
        new_infections = (change.clip(min=0) * exposure[..., None, :]) @ eq.infectors_of[infected].T / peers
        transitions = -(change * (flow_rates * eq.spontaneous)[..., None, :]) @ eq.source_of[infected].T
        # With recovery rates of 0, this leak gives a huge number in place of a singular matrix.
        leak = 1e-15 * (1 + flow_rates.sum(axis=-1))[..., None, None] * np.eye(len(infected))
        return new_infections, np.linalg.inv(transitions + leak)

    def generation_time(self, rates: np.ndarray) -> float:
        """The mean days from being infected to infecting: `tr(F V⁻²) / tr(F V⁻¹)`."""
        model = staged(self) if self.stages else self
        new_infections, sojourn = model.next_generation(model.disease_free, rates)
        generation = new_infections @ sojourn
        return float(np.trace(generation @ sojourn) / (np.trace(generation) + 1e-300))

    def r0(self, rates: np.ndarray) -> np.ndarray:
        """The reproduction number when everyone is susceptible."""
        return self.r_eff(self.disease_free, rates)
