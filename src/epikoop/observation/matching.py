"""Which of the data's streams a model has a place for."""

from itertools import product

from epikoop.data.observations import Observations, Stream, is_imports
from epikoop.errors import InputError, listed
from epikoop.model.groups import plain_name
from epikoop.model.system import System


def usable(streams: list[Stream], system: System) -> list[Stream]:
    """Those streams, under the model's own names: headings come in any letter case."""
    kinds = [*product(system.readouts, [False]), *product(system.counted, [True])]
    names = {(name.casefold(), is_count): name for name, is_count in kinds}
    exact = {kind: kind[0] for kind in kinds}
    matches = [
        (s, exact.get((s.name, s.is_count)) or names.get((s.name.casefold(), s.is_count))) for s in streams
    ]
    return [stream.model_copy(update={"name": name}) for stream, name in matches if name]


def to_fit(observations: Observations, system: System) -> Observations:
    """With only the usable streams, of which there must be one."""
    if streams := usable(observations.streams, system):
        return observations.model_copy(update={"streams": streams})
    known = [*system.base.readouts, *system.base.counted]
    raise InputError(
        f"the data hold {_plain_names(observations.streams)}, but the model knows {', '.join(known)}. "
        f"Match them with --data.columns.{_on_the_dead(observations.streams, system)}"
    )


def left_out(given: Observations, fitted: Observations, system: System) -> list[str]:
    """A warning if a stream has no place."""
    names = {stream.name.casefold() for stream in fitted.streams}
    unused = [s for s in given.streams if s.name.casefold() not in names and not is_imports(s.name)]
    warning = f"The model has no place for {_plain_names(unused)}, so it was not fitted."
    return [warning + _on_the_dead(unused, system)] if unused else []


def _on_the_dead(unused: list[Stream], system: System) -> str:
    """Deaths are those who enter a compartment of the dead, and only `d` is one by its name."""
    model = system.model
    final = [name for name in model.compartments if all(flow.source != name for flow in model.flows)]
    if model.dead or len(final) < 2 or all(plain_name(stream.name) != "deaths" for stream in unused):
        return ""
    return f" If one of {listed(final)} holds the dead, name it as in --model.dynamics.dead '[{final[-1]}]'."


def _plain_names(streams: list[Stream]) -> str:
    return ", ".join(dict.fromkeys(plain_name(stream.name) for stream in streams))
