"""`epikoop scenario`."""

import math
from argparse import ArgumentParser, Namespace
from datetime import date, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from epikoop.cli.arguments import add_user_code
from epikoop.cli.screen import show_table
from epikoop.errors import InputError

if TYPE_CHECKING:
    from epikoop.data.observations import Observations
    from epikoop.inference.changes import Change, Move

_LABELS = {"peak": "infectious at the peak", "peak_day": "day of the peak"}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN", help="a run folder")
    parser.add_argument(
        "--change",
        nargs="+",
        action="append",
        default=[],
        metavar=("RATE FACTOR", "FROM"),
        help="multiply a rate from a date or day on, by default from the day after the cut-off; "
        "`--change beta 0.7 2024-05-01` is transmission down 30%%. RATE may be an effect, which 0 removes, "
        "or with groups 'beta[GROUP]', contacts or 'contacts[GROUP]'. May be repeated",
    )
    parser.add_argument(
        "--move",
        nargs="+",
        action="append",
        default=[],
        metavar=("SOURCE TARGET PEOPLE", "FROM TO"),
        help="move so many people a day between two compartments, by default from the day after the cut-off; "
        "`--move s r 5000` is 5,000 immunised a day. May be repeated",
    )
    parser.add_argument("--draws", type=int, default=200, help="paired draws behind the intervals")
    parser.add_argument("--out", type=Path, help="a new folder; by default RUN/scenario_N")
    add_user_code(parser, trains=False)


def run(arguments: Namespace) -> int:
    if not 0 <= arguments.draws <= 10_000:
        raise InputError(f"--draws: must be from 0 to 10,000, not {arguments.draws}.")
    if arguments.out and arguments.out.exists() and any(arguments.out.glob("*")):
        raise InputError(f"{arguments.out} is not empty. Choose another --out.")

    from epikoop.files import numbered_folder, write_csv, write_text
    from epikoop.inference.changes import Change, Move
    from epikoop.inference.scenario import compare
    from epikoop.report.scenario import draw_scenario
    from epikoop.runs.run import load
    from epikoop.runs.user_code import UserCode

    fit = load(arguments.run, subclass=UserCode.imported(arguments.subclass).subclass)._fit
    observations = fit.method.observations
    changes = [Change(*_parse_change(words, observations)) for words in arguments.change]
    moves = [Move(*_parse_move(words, observations)) for words in arguments.move]
    comparison = compare(fit, [*changes, *moves], arguments.draws)
    title = _describe(changes, moves, observations)

    summary = comparison.summary.astype(object)
    numbers = ["estimate", "lower", "upper"]
    is_day = summary.quantity == "peak_day"
    summary.loc[is_day, numbers] = summary.loc[is_day, numbers].map(lambda day: _day(day, observations))
    home = arguments.run if arguments.run.is_dir() else arguments.run.parent
    folder = arguments.out or numbered_folder(home, "scenario")
    write_text(folder / "changes.txt", title + "\n")
    write_csv(folder / "summary.csv", summary)
    write_csv(folder / "trajectories.csv", comparison.trajectories)
    draw_scenario(comparison, observations, title, folder / "scenario.png")

    first, last = (_day(day, observations) for day in (comparison.first_day, observations.days[-1]))
    unit = "people" if observations.population else "fractions of the population"
    unit = unit if fit.method.system.is_infectious.any() else "the units of each state"
    print(f"Scenario: {title}. From {first} to {last}, in {unit}.")
    rows = summary.replace({"quantity": _LABELS}).itertuples(index=False)
    show_table(["", "", "estimate", "95% from", "to"], rows)
    if (comparison.summary.query("quantity == 'peak_day'").estimate == observations.days[-1]).any():
        print("Warning: the peak may lie past the horizon. Fit again with a longer --data.horizon.")
    if comparison.lost_draws:
        print(f"Warning: {comparison.lost_draws} draw(s) could not be solved, and are left out.")
    for warning in comparison.warnings:
        print(f"Warning: {warning}")
    for warning in fit.warnings:
        print(f"Warning, of the run: {warning}")
    print(f"Results: {folder}")
    return 0


def _describe(changes: "list[Change]", moves: "list[Move]", observations: "Observations") -> str:
    parts = [f"{one.rate} times {one.factor:g} from {_day(one.day, observations)}" for one in changes]
    for move in moves:
        days = f"from {_day(move.day, observations)}"
        if move.last_day is not None:
            days += f" to {_day(move.last_day, observations)}"
        parts.append(f"{move.people:,.10g} a day from {move.source} to {move.target}, {days}")
    return "; ".join(parts) or "no change"


def _parse_change(words: list[str], observations: "Observations") -> tuple[str, float, int]:
    try:
        rate, factor, *when = words
        (day,) = _days(when, observations)
        return rate, float(factor), day
    except ValueError:
        example = f"--change beta 0.7 {_day(observations.last_day, observations)}"
        raise InputError(f"--change {' '.join(words)}: write RATE FACTOR [FROM], as in {example}.") from None


def _parse_move(words: list[str], observations: "Observations") -> tuple[str, str, float, int, int | None]:
    try:
        source, target, people, *when = words
        first, *rest = _days(when, observations)
        if len(rest) > 1:
            raise ValueError
        return source, target, float(people), first, rest[0] if rest else None
    except ValueError:
        example = f"--move s r 5000 {_day(observations.last_day, observations)}"
        raise InputError(
            f"--move {' '.join(words)}: write SOURCE TARGET PEOPLE [FROM [TO]], as in {example}."
        ) from None


def _days(words: list[str], observations: "Observations") -> list[int]:
    """Without any, the day after the cut-off."""
    origin = observations.first_date
    days = [(date.fromisoformat(word) - origin).days if origin else int(word) for word in words]
    return days or [int(observations.last_day) + 1]


def _day(day: float, observations: "Observations") -> str:
    if math.isnan(day):  # no interval
        return ""
    origin = observations.first_date
    return str(origin + timedelta(round(day)) if origin else round(day))
