"""The figure of a scenario beside its baseline."""

from pathlib import Path
from textwrap import shorten

from epikoop.data.observations import Observations
from epikoop.inference.scenario import SIDES, Comparison
from epikoop.report import style

_DAYS_BEFORE = 28  # shown ahead of the first change


def draw_scenario(comparison: Comparison, observations: Observations, changes: str, path: Path) -> None:
    unit = "people" if observations.population else "share of the population"
    is_epidemic = (comparison.summary.quantity == "peak").any()
    titles = [f"Infectious ({unit})"] if is_epidemic else list(comparison.shown)
    titles = [f"{title}, with 95% bands" for title in titles]
    figure, panels = style.new_figure(
        titles, columns=1 + (len(titles) > 2), height=3.4 if is_epidemic else 2.4
    )
    since = min(comparison.first_day, observations.last_day) - _DAYS_BEFORE
    shown = comparison.trajectories[comparison.trajectories.t >= since]
    for axes, (value, *band) in zip(panels, comparison.shown.values(), strict=True):
        for number, (side, label) in enumerate(zip(SIDES, ("no change", shorten(changes, 80)), strict=True)):
            table = shown[shown[comparison.side] == side].set_index("t", drop=False)
            days = table.get("date", table.t)
            look = style.line(number)
            axes.plot(days, table[value], label=style.plain(label), **look)
            axes.fill_between(days, *table[band].to_numpy().T, color=look["color"], alpha=0.18, linewidth=0)
        axes.axvline(days.loc[int(observations.last_day)], color=style.GREY, linestyle=":", label="cut-off")
        axes.set_ylim(bottom=0)
        if observations.first_date:
            style.date_axis(axes)
        else:
            axes.set_xlabel("day")
    style.legend(figure)
    style.save(figure, path)
