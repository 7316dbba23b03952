"""What a report says of ages or regions: a table, findings, and the contact matrix."""

import math

import numpy as np
import pandas as pd
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from epikoop.inference.fit import Fit
from epikoop.inference.quantities import SUSCEPTIBILITY
from epikoop.model.groups import member, split
from epikoop.report import style
from epikoop.report.series import at_cut_off, weekly_forecast
from epikoop.report.wording import Finding, count_with_interval, day, number, with_blanks, with_interval

_MOST_NUMBERED, _MOST_LABELLED = 12, 60  # groups whose contacts, and whose names, fit into the figure


def table(fit: Fit) -> pd.DataFrame:
    """A row for each group: its size, its R at the cut-off, and the next week's counts."""
    observations = fit.method.observations
    heading = "people" if fit.method.model.is_epidemic else "weight"
    rows = {group: {heading: f"{size:,.0f}"} for group, size in observations.groups.items()}
    for group in rows if fit.has_r else ():
        rows[group]["R at the cut-off"] = with_interval(*at_cut_off(fit, member("r_eff", group)))
    for stream in observations.counts if fit.forecast is not None else ():
        name, owner = split(stream.name)
        if owner:
            week = weekly_forecast(fit, stream.name).iloc[0]
            rows[owner][f"{name}, week to {day(fit, week.name)}"] = count_with_interval(week)
    return with_blanks(pd.DataFrame.from_dict(rows, orient="index"))


def findings(fit: Fit) -> list[Finding]:
    groups = list(fit.method.observations.groups)
    if not (groups and fit.has_r):
        return []
    r_eff = pd.Series({group: at_cut_off(fit, member("r_eff", group))[0] for group in groups})
    mixing = (
        "R of the whole follows from the contacts between them."
        if fit.method.options.mixing
        else "With no model.mixing they do not infect each other, and R of the whole is the highest."
    )
    found = [
        (
            f"Of the {len(groups)} groups, a case in {r_eff.idxmax()} infects the most people.",
            f"That is {number(r_eff.max())}, against {number(r_eff.min())} in {r_eff.idxmin()}. {mixing}",
        )
    ]
    rows = fit.parameters.reindex([member(SUSCEPTIBILITY, group) for group in groups]).set_axis(groups)
    if (rows.verdict.notna() & (rows.verdict != "fixed")).any():
        found.append(_susceptibility(fit, rows))
    return found


def _susceptibility(fit: Fit, rows: pd.DataFrame) -> Finding:
    reference = fit.method.options.by_group[fit.method.system.transmission[0]].reference
    highest, lowest = rows.estimate.idxmax(), rows.estimate.idxmin()
    if rows.lower[highest] > rows.upper[lowest]:
        headline = f"Susceptibility is highest in {highest}."
    else:
        headline = "The groups' susceptibility may be the same."
    extremes = [
        f"{with_interval(*rows.loc[group, ['estimate', 'lower', 'upper']])} in {group}"
        for group in dict.fromkeys([highest, lowest])
        if group != reference
    ]
    return headline, (
        f"Against {reference or 'the geometric mean of the groups'}, it is {' and '.join(extremes)}. It "
        "takes up whatever else differs between groups and is not in the model, such as testing or severity."
    )


def draw_mixing(fit: Fit) -> Figure | None:
    groups = fit.method.system.groups
    if not groups or not fit.method.options.mixing:
        return None
    contacts = groups.mixing
    size = len(groups.names)
    figure, (axes,) = style.new_figure(["Contacts a day"], 1, min(2.6 + size / 6, 8.5))
    axes.set_position((0.2, 0.16, 0.7, 0.72))
    shades = PowerNorm(0.5, 0, contacts.max())
    image = axes.imshow(contacts, cmap="Blues", norm=shades, aspect="auto")
    places = range(0, size, math.ceil(size / _MOST_LABELLED))
    labels = [style.plain(groups.names[at][:20]) for at in places]
    crowded = size > _MOST_NUMBERED
    axes.set_xticks(places, labels, rotation=90 if crowded else 0, fontsize=7 if crowded else 8.5)
    axes.set_yticks(places, labels, fontsize=7 if crowded else 8.5)
    axes.grid(False)
    if crowded:
        figure.colorbar(image, cax=figure.add_axes((0.915, 0.16, 0.015, 0.72)))
        return figure
    for (row, column), value in np.ndenumerate(contacts):
        colour = "white" if shades(value) > 0.6 else style.INK
        axes.text(column, row, number(value, 2), ha="center", va="center", fontsize=8.5, color=colour)
    return figure
