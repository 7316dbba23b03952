"""Whether a list of flows makes a model. Each check raises a `ValueError`, as a validator does."""

from typing import TYPE_CHECKING

from epikoop.dynamics.flows import Flow, leading_to
from epikoop.errors import suggest

if TYPE_CHECKING:
    from epikoop.dynamics.model import Model

# Columns of trajectory.csv and parameters of the fit that a compartment or rate must not shadow.
RESERVED_NAMES = {"t", "date", "r_eff", "R0", "alpha", "reporting", "population_share", "cases", "deaths"}
FASTEST_RATE = 1000  # per person and day


def check_model(model: "Model") -> None:
    _check_names(model)
    for flow in model.flows:
        _check_flow(model, flow)
    _check_course(model)


def _check_names(model: "Model") -> None:
    names = [*model.compartments, *model.rate_names]
    for name in names:
        if name in RESERVED_NAMES or names.count(name) > 1:
            raise ValueError(f"the name {name!r} is reserved or used twice. Choose another.")
    linked = [name for flow in model.flows for name in (flow.source, flow.target, *flow.infectors)]
    pools = [name for flow in model.flows for name in flow.drawn_from]
    for name in (*linked, *pools, *model.dead, *model.stages):
        if name not in model.compartments:
            raise ValueError(f"{name!r} is not a compartment. {suggest(name, model.compartments)}")
    for name in model.compartments:
        if name not in linked:
            raise ValueError(f"no flow touches {name!r}. Add one, or remove the compartment.")


def _check_course(model: "Model") -> None:
    """Infection must start in the first compartment, and end."""
    passing = {flow.source for flow in model.flows if flow.is_progression} - {model.compartments[0]}
    if endless := [name for name in model.stages if name not in passing]:
        raise ValueError(f"stages: {endless[0]!r} is no period that ends at a rate of its own. Leave it out.")
    if model.compartments[0] in (*model.dead, *model.infectious):
        raise ValueError(f"{model.compartments[0]!r} is not susceptible. List the susceptible first.")
    if not model.infectious:
        raise ValueError("no flow has infectors. Add them to the flow of infection: infectors: [i].")
    recovering = leading_to(model.flows, model.compartments[0], set(model.compartments) - set(model.infected))
    for name in reversed(model.infected):
        if name not in recovering:
            raise ValueError(f"nobody in {name!r} recovers or dies, so R0 is infinite. Add such a flow.")


def _check_flow(model: "Model", flow: Flow) -> None:
    if flow.source == flow.target or flow.source in model.dead:
        raise ValueError(f"no flow can go from {flow.source!r} to {flow.target!r}. Remove it.")
    if flow.out_of and (not flow.is_progression or sum(map(flow.diverts, model.flows)) != 1):
        raise ValueError(
            f"out_of {flow.out_of!r} must be the rate of one other flow that leaves {flow.source!r}, "
            "and neither may have infectors or drawn_from. Correct it."
        )
    if flow.drawn_from and (flow.infectors or flow.source not in flow.drawn_from):
        raise ValueError(
            f"the flow of {flow.rate!r} has drawn_from, so it must list its source {flow.source!r} "
            "there, and can have no infectors. Correct it."
        )
    if flow.rate in model.sizes and not flow.drawn_from:
        raise ValueError(f"{flow.rate!r} is people a day in one flow and not in another. Use two names.")
    if flow.counted_as in model.compartments:
        raise ValueError(f"counted_as {flow.counted_as!r} is a compartment. Choose another name.")
