"""Each group as a population of its own, from which a fit of groups starts."""

from collections.abc import Iterator

import numpy as np

from epikoop.data.observations import Observations, Stream
from epikoop.model.groups import split
from epikoop.model.system import System


def each_group(system: System, observations: Observations) -> Iterator[tuple[System, Observations]]:
    """Each group's own system, and what is seen of it. Without groups, that is just the whole."""
    if not system.groups:
        yield system, observations
        return
    shares = dict(zip([None, *system.groups.names], [1.0, *system.shares], strict=True))
    owners: dict[str, dict[str | None, Stream]] = {}
    for stream in observations.streams:
        name, owner = split(stream.name)
        owners.setdefault(name, {})[owner] = stream
    for group, size in observations.groups.items():
        streams = []
        for name, by_owner in owners.items():
            # A stream that the group lacks is borrowed, head for head, from the total or another group.
            owner = next(owner for owner in (group, None, *by_owner) if owner in by_owner)
            stream = by_owner[owner]
            scale = (shares[group] if stream.is_count else 1) / shares[owner] if system.is_people(name) else 1
            values = [scale * value for value in stream.values]
            streams.append(stream.model_copy(update={"name": name, "values": values}))
        seen = observations.model_copy(update={"streams": streams, "population": size, "groups": {}})
        yield system.of_group(group), seen


def joined(system: System, parts: list[np.ndarray]) -> np.ndarray:
    """From each group's states in its own units to the states of the whole."""
    return np.concatenate(parts, axis=-1) * system.scales
