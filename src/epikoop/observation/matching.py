"""Which of the data's streams a model has a place for."""

from itertools import product

from epikoop.data.observations import Observations, Stream, is_imports
from epikoop.dynamics.groups import one_group, plain_name
from epikoop.dynamics.model import Model
from epikoop.errors import InputError


def usable(streams: list[Stream], model: Model) -> list[Stream]:
    """Those streams, under the model's own names: headings come in any letter case."""
    kinds = [*product(model.levels, [False]), *product(model.counted, [True])]
    names = {(name.casefold(), is_count): name for name, is_count in kinds}
    matches = [(stream, names.get((stream.name.casefold(), stream.is_count))) for stream in streams]
    return [stream.model_copy(update={"name": name}) for stream, name in matches if name]


def to_fit(observations: Observations, model: Model) -> Observations:
    """With only the usable streams, of which there must be one."""
    if streams := usable(observations.streams, model):
        return observations.model_copy(update={"streams": streams})
    known = [*one_group(model).levels, *one_group(model).counted]
    raise InputError(
        f"the data hold {_plain_names(observations.streams)}, but the model knows {', '.join(known)}. "
        "Match them with --data.columns."
    )


def left_out(given: Observations, fitted: Observations) -> list[str]:
    """A warning if a stream has no place."""
    names = {stream.name.casefold() for stream in fitted.streams}
    unused = [s for s in given.streams if s.name.casefold() not in names and not is_imports(s.name)]
    return [f"The model has no place for {_plain_names(unused)}, so it was not fitted."] if unused else []


def _plain_names(streams: list[Stream]) -> str:
    return ", ".join(dict.fromkeys(plain_name(stream.name) for stream in streams))
