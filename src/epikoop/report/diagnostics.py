"""Figures of how the training went, and of the Koopman spectrum."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, LogLocator, NullLocator

from epikoop.inference.fit import Fit
from epikoop.report import style
from epikoop.report.wording import when

_STAGES = {
    "pretrain": "Pretrain",
    "joint": "Joint",
    "lbfgs": "L-BFGS",
    "levenberg_marquardt": "Lev.-Marq.",
}
_RATES = (-100, -10, -1, -0.1, -0.01, 0, 0.01, 0.1, 1, 10)
_DOTS: dict[str, Any] = {"marker": ".", "markersize": 4}
_TRUSTED: dict[str, Any] = {"marker": "o", "color": style.BLUE, "ms": 6, "zorder": 3}
_SPURIOUS: dict[str, Any] = {"marker": "x", "color": style.GREY, "ms": 4}
_UNSTABLE: dict[str, Any] = {"marker": "^", "color": style.VERMILION, "ms": 12, "mfc": "none"}
_Runs = list[tuple[Fit, dict]]  # each with the look of its line, which is empty if it is alone


def draw(runs: _Runs) -> dict[str, Figure]:
    figures = {
        "losses": _losses(runs),
        "parameters": _parameters(runs),
        "spectrum": _spectrum(runs),
        "growth": _growth(runs),
    }
    for figure in filter(None, figures.values()):
        style.legend(figure)
    return {name: figure for name, figure in figures.items() if figure}


def _histories(runs: _Runs, prefix: str) -> tuple[list[str], list[tuple[pd.DataFrame, Fit, dict]]]:
    """The stages that ran, and each run's columns on an axis where every stage has the same width.

    By steps, the few of Levenberg-Marquardt would be a sliver beside Adam's hundreds.
    """
    trained = [(history, fit, look) for fit, look in runs if not (history := fit.history).empty]
    stages = [name for name in _STAGES if any((history.stage == name).any() for history, *_ in trained)]
    placed = []
    for history, fit, look in trained:
        steps = history.step.diff().fillna(history.step).groupby(history.stage)
        place = history.stage.map(stages.index) + steps.cumsum() / steps.transform("sum").clip(lower=1)
        columns = history.filter(regex=f"^{prefix}").rename(columns=lambda name: name.removeprefix(prefix))
        placed.append((columns.set_axis(place), fit, look))
    return stages, placed


def _mark(axes: Axes, stages: list[str]) -> None:
    for at in range(1, len(stages), 2):
        axes.axvspan(at, at + 1, color=style.PALE, alpha=0.45, linewidth=0)
    axes.set_xticks(np.arange(len(stages)) + 0.5, [_STAGES[name] for name in stages])
    axes.tick_params(bottom=False)
    axes.set_xlim(0, len(stages))


def _losses(runs: _Runs) -> Figure | None:
    stages, histories = _histories(runs, "loss/")
    if not histories:
        return None
    figure, (axes,) = style.new_figure(["Loss"], height=3)
    for losses, _, look in histories:
        # A term that starts at exactly its optimum would stretch the axis over thirty decades.
        losses = losses.where(losses > 1e-8 * losses.total.min()).dropna(axis=1, how="all")
        if look:  # among several runs, only the total
            axes.plot(losses.total, **_DOTS, linewidth=1.3, **look)
            continue
        for at, name in enumerate(losses):
            own = {"color": style.INK, "zorder": 1} if name == "total" else style.line(at)
            axes.plot(losses[name], **_DOTS, linewidth=1.3, label=name, **own)
    axes.set_yscale("log")
    # Minor ticks and typeset powers of ten would cost more than the rest of the figure.
    axes.yaxis.set(
        major_locator=LogLocator(numticks=7), minor_locator=NullLocator(), major_formatter=style.tick
    )
    _mark(axes, stages)
    return figure


def _parameters(runs: _Runs) -> Figure | None:
    stages, histories = _histories(runs, "parameter/")
    names = list(dict.fromkeys(name for values, *_ in histories for name in values))
    if not names:
        return None
    figure, panels = style.new_figure(names, columns=2, height=1.9)
    for name, axes in zip(names, panels, strict=True):
        for values, fit, look in (entry for entry in histories if name in entry[0]):
            axes.plot(values[name], **_DOTS, **(look or {"color": style.BLUE, "label": "estimate"}))
            if name in (truth := fit.background.true_parameters):
                axes.axhline(truth[name], **style.TRUTH)
        _mark(axes, stages)
    return figure


def _spectrum(runs: _Runs) -> Figure | None:
    spectra = [
        (modes, look) for fit, look in runs if (modes := fit.spectrum) is not None and "t" not in modes
    ]
    if not spectra:
        return None
    figure, panels = style.new_figure([look.get("label", "Koopman spectrum") for _, look in spectra], 2)
    for (modes, _), axes in zip(spectra, panels, strict=True):
        modes = modes[np.isfinite(modes.growth_rate)]
        kinds = [
            ("survives" if "share" in modes else "borne out", ~modes.spurious, _TRUSTED),
            ("spurious", modes.spurious, _SPURIOUS),
            ("unstable", modes.unstable, _UNSTABLE),
        ]
        for label, rows, marks in kinds:
            if rows.any():
                cycles = np.copysign(1 / modes.period[rows], modes.imag[rows])
                axes.plot(modes.growth_rate[rows], cycles, linestyle="", label=label, **marks)
        axes.axvline(0, color=style.GREY, linewidth=0.9)
        axes.set_xscale("asinh", linear_width=0.01)  # slow modes matter most, and fast ones lie far out
        axes.set_xlim(min(-0.02, 2 * modes.growth_rate.min()), max(0.01, 2 * modes.growth_rate.max()))
        axes.xaxis.set(
            major_locator=FixedLocator(_RATES), minor_locator=NullLocator(), major_formatter=style.tick
        )
        axes.set_xlabel("growth a day", fontsize=8.5, labelpad=1)
        axes.set_ylabel("cycles a day", fontsize=8.5, labelpad=1)
    return figure


def _growth(runs: _Runs) -> Figure | None:
    spectra = [(fit, look) for fit, look in runs if fit.spectrum is not None and "t" in fit.spectrum]
    if not spectra:
        return None
    titles = {"growth_rate": "Growth a day", "period": "Period, in days"}
    tables: list[Any] = [fit.spectrum for fit, _ in spectra]
    shown = [name for name in titles if any(np.isfinite(modes[name]).any() for modes in tables)]
    figure, panels = style.new_figure([titles[name] for name in shown], height=2.2)
    is_dated = all(fit.method.observations.first_date for fit, _ in spectra)
    for name, axes in zip(shown, panels, strict=True):
        for (fit, look), modes in zip(spectra, tables, strict=True):
            days = np.r_[modes.t, fit.method.observations.last_day]
            *times, cut_off = (when(fit, day) if is_dated else day for day in days)
            values = modes[name].where(np.isfinite(modes[name]))
            axes.plot(times, values, **_DOTS, **(look or {"color": style.BLUE, "label": "operator"}))
            if modes.spurious.any():
                axes.plot(times, values.where(modes.spurious), linestyle="", label="spurious", **_SPURIOUS)
            axes.axvline(cut_off, color=style.GREY, linestyle=":", linewidth=1.1, label="cut-off")
        axes.axhline(0, color=style.INK, linewidth=0.9)
        axes.set_xlim(panels[0].get_xlim())
        if is_dated:
            style.date_axis(axes)
        else:
            axes.set_xlabel("day", fontsize=8.5, labelpad=1)
    return figure
