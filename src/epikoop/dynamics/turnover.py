"""People who are counted and not shared out by a rate: doses, imports and births."""

from epikoop.dynamics.flows import Flow
from epikoop.dynamics.model import Model
from epikoop.errors import InputError

BIRTHS = "births"


def with_births(model: Model) -> Model:
    """The model with the rate `births`, in people a day, and its states as shares of a changing population.

    With `B` births a day, and deaths that strike all compartments alike, the shares `x` of a population `N`
    gain `(B / N) (susceptible - x)`, whatever the deaths are. So births are a flow of known size from all the
    living to the susceptible, and the shares still sum to 1.
    """
    if BIRTHS in (*model.compartments, *model.rate_names):
        raise InputError(f"the model has a {BIRTHS!r} of its own, besides the births given. Rename it.")
    living = tuple(name for name in model.compartments if name not in model.dead)
    flows = [Flow(source=name, target=living[0], rate=BIRTHS, drawn_from=living) for name in living[1:]]
    return model.model_copy(update={"flows": (*model.flows, *flows)})


def for_population(model: Model, people: float) -> Model:
    """The model whose flows of known size are taken from so many `people`. Until then, they are shares."""
    flows = [
        flow.model_copy(update={"factor": flow.factor / people}) if flow.drawn_from else flow
        for flow in model.flows
    ]
    return model.model_copy(update={"flows": tuple(flows)})
