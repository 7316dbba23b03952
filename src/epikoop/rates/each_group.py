"""Each group as a population of its own, from which a fit of groups starts."""

from collections.abc import Iterator

from epikoop.data.observations import Observations, Stream
from epikoop.dynamics.groups import Grouped, in_group, split


def each_group(
    model: Grouped, observations: Observations, known: dict[str, float]
) -> Iterator[tuple[Observations, dict[str, float]]]:
    """What is seen and known of each group as a population of its own."""
    shares = dict(zip([None, *model.groups], [1.0, *model.shares], strict=True))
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
            scale = (shares[group] if stream.is_count else 1) / shares[owner]
            values = [scale * value for value in stream.values]
            streams.append(stream.model_copy(update={"name": name, "values": values}))
        seen = observations.model_copy(update={"streams": streams, "population": size, "groups": {}})
        yield seen, in_group(known, group)
