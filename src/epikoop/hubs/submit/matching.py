"""Which of a hub's targets each of our forecasts answers, and in which units."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from epikoop.errors import InputError, listed, quoted, suggest
from epikoop.hubs.submit.folder import Forecasts
from epikoop.hubs.submit.tasks_json import ModelTask, Target
from epikoop.hubs.targets import could_count, diseases_in, other_disease
from epikoop.inference.quantile_table import stream_of


@dataclass(frozen=True)
class Match:
    """Our target, as `target` of the hub's `task`."""

    ours: str
    task: ModelTask
    target: Target
    per: float | None  # if the hub wants a rate, per how many people


def match_targets(forecasts: Forecasts, tasks: Sequence[ModelTask], wanted: Sequence[str]) -> list[Match]:
    """`wanted` holds the user's choices, each `HUB'S` or `OURS=HUB'S`. Without any, the names decide."""
    ours = list(forecasts.table["target"].unique())
    offered = [(task, target) for task in tasks for target in task.targets]
    # A hub may list a target twice, with other output types.
    offered.sort(key=lambda pair: "quantile" in pair[0].output_type)
    hub = {target.target_id: (task, target) for task, target in offered}
    pairs = [_chosen(text, ours, list(hub)) for text in wanted]
    if not wanted:
        targets = [target for _, target in hub.values()]
        pairs = [(name, found) for name in ours if (found := _by_name(name, forecasts, targets))]
    if not pairs:
        labels = [forecasts.labels.get(stream_of(name), name) for name in ours]
        raise InputError(
            f"target: the forecast is of {quoted(labels)}, but the hub takes "
            f"{quoted(hub)}. If one of these is meant, name it with --target."
        )
    if len({theirs for _, theirs in pairs}) < len(pairs):
        raise InputError(
            f"target: several forecasts would be {pairs[0][1]!r}. Choose with --target OURS=HUB."
        )
    matches = []
    for name, theirs in pairs:
        task, target = hub[theirs]
        # Data that bear the target's name are in its units, whatever those are.
        own_data = forecasts.labels.get(stream_of(name)) == theirs and forecasts.source is not None
        if problem := _why_not_ours(target, own_data):
            raise InputError(f"target: {theirs!r} {problem}, and epikoop forecasts each week's new counts.")
        per = forecasts.per(stream_of(name)) if own_data else _per(target)
        matches.append(Match(name, task, target, per))
    return matches


def _chosen(text: str, ours: list[str], theirs: list[str]) -> tuple[str, str]:
    own, _, target = ("", "", text) if text in theirs else text.rpartition("=")
    if target not in theirs:
        raise InputError(f"--target: the hub has no {target!r}. {suggest(target, theirs)}")
    fitting = [
        name for name in ours if (own in (name, stream_of(name)) if own else could_count(name, target))
    ]
    if not own and len(ours) == 1:
        return ours[0], target
    if len(fitting) != 1:
        raise InputError(f"--target: say which of {listed(ours)} it is, as in '{ours[0]}={target}'.")
    return fitting[0], target


def _by_name(ours: str, forecasts: Forecasts, targets: list[Target]) -> str | None:
    """The target that the data name, or else the only one that could be this count."""
    label = forecasts.labels.get(stream_of(ours), ours)
    for name in (label, ours):
        if name in (target.target_id for target in targets):
            return name
    possible = [
        target
        for target in targets
        if not _why_not_ours(target)
        and could_count(ours, target.target_id)
        and not other_disease(f"{target.target_id} {target.target_name}", label)
    ]
    if len(possible) > 1 and (diseases := diseases_in(label) or diseases_in(forecasts.disease)):
        possible = [target for target in possible if diseases & diseases_in(target.target_id)] or possible
    if len(possible) > 1:
        names = quoted(target.target_id for target in possible)
        raise InputError(f"target: {label!r} could be any of {names}. Choose with --target.")
    return possible[0].target_id if possible else None


def _why_not_ours(target: Target, own_data: bool = False) -> str:
    if not target.is_step_ahead:
        return "is no week ahead"
    if target.time_unit != "week":
        return f"is by the {target.time_unit}"
    if re.search(r"\bcum", target.target_id.lower()):
        return "is cumulative"
    is_share = re.search(r"proportion|percent|%|\brate", target.target_units.lower())
    if is_share and not (own_data or _per(target)):
        return f"is a {target.target_units}"
    return ""


def _per(target: Target) -> float | None:
    found = re.search(r"\bper (\d[\d, ]*)(k\b)?", target.target_units.lower())
    return float(re.sub(r"\D", "", found[1])) * (1000 if found[2] else 1) if found else None
