"""Erlang periods, by the linear chain trick: k stages in a row, each left k times as fast.

The mean time in the compartment and the share that takes each exit stay the same, while the time's
coefficient of variation falls from 1 to 1 / √k.
"""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import TYPE_CHECKING

from epikoop.dynamics.flows import Flow

if TYPE_CHECKING:
    from epikoop.dynamics.model import Model

_MARK = "."  # no name of the user's can hold it


def level_of(compartment: str) -> str:
    """The user's name for a compartment or one of its stages: `e` for `e.2`."""
    return compartment.partition(_MARK)[0]


def staged(model: "Model") -> "Model":
    """The model with a compartment for each stage, named `e.1`, `e.2` and so on."""
    chains = {name: _chain(name, model.stages.get(name, 1)) for name in model.compartments}

    def all_stages(names: Iterable[str]) -> tuple[str, ...]:
        return tuple(stage for name in names for stage in chains[name])

    def copies(flow: Flow) -> Iterator[dict]:
        chain = chains[flow.source]
        entry = chains[flow.target][0]
        if not flow.is_progression:  # infection and doses reach people at any stage
            sums = {"infectors": all_stages(flow.infectors), "drawn_from": all_stages(flow.drawn_from)}
            yield from ({"source": stage, "target": entry, **sums} for stage in chain)
            return
        factor = flow.factor * len(chain)
        for stage, following in pairwise(chain):
            yield {"source": stage, "target": following, "factor": factor, "counted_as": None}
        yield {"source": chain[-1], "target": entry, "factor": factor}

    flows = tuple(flow.model_copy(update=changes) for flow in model.flows for changes in copies(flow))
    return model.model_copy(
        update={"compartments": all_stages(model.compartments), "flows": flows, "stages": {}}
    )


def _chain(name: str, stages: int) -> list[str]:
    return [name] if stages == 1 else [f"{name}{_MARK}{stage + 1}" for stage in range(stages)]
