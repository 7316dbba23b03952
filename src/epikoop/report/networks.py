"""The model's unknown functions, drawn and in words."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epikoop.errors import listed
from epikoop.inference import networks
from epikoop.inference.fit import Fit
from epikoop.parameters.network import FittedNetwork
from epikoop.report import style
from epikoop.report.wording import Finding, number, with_interval

_MARGIN = 0.15  # of the visited range, that is drawn beyond it
_SEEN = 0.02  # of it: anything less is not marked
_SQUEEZED = 6  # times that range: a wider axis is logarithmic beyond it


def findings(fit: Fit) -> list[Finding]:
    """Two for each network: what it does, and which law would do as much."""
    found = []
    for name, table in fit.networks.items():
        network = fit.method.networks[name]
        pairs = zip(network.inputs, network.parts.reference, strict=True)
        reference = " and ".join(f"{own} = {value:g}" for own, value in pairs)
        ranges = listed(f"{own} from {_range(table[own].min(), table[own].max())}" for own in network.inputs)
        text = f"It is 1 at {reference}, where the parameters have the values shown. The data cover {ranges}."
        found += [(_headline(fit, network), text), *_law(fit, network)]
    return found


def draw(fits: dict[str, Fit]) -> dict[str, Figure]:
    """A panel for each input of each network. Fits share it if they use the same names."""
    panels: dict[str, list[tuple[Fit, FittedNetwork, int, dict]]] = {}
    for at, (run, fit) in enumerate(fits.items()):
        look = {**style.line(at), "label": style.plain(f"{at + 1}. {run}")} if len(fits) > 1 else {}
        for network in (fit.method.networks[name] for name in fit.networks):
            for place, own in enumerate(network.inputs):
                panels.setdefault(f"{network.name} against {own}", []).append((fit, network, place, look))
    if not panels:
        return {}
    figure, frames = style.new_figure(list(panels), columns=2, height=2.9)
    for axes, members in zip(frames, panels.values(), strict=True):
        axes.set_ylim(0, 1.08 * max(_plot(axes, *member) for member in members))
        axes.margins(x=0)
        axes.xaxis.set_major_formatter(style.tick)
    style.legend(figure)
    return {"networks": figure}


def _plot(axes: Axes, fit: Fit, network: FittedNetwork, place: int, look: dict) -> float:
    """Returns the height that the frame needs. Without a `look`, the fit is alone in its figure."""
    assert fit.regimes
    own, reference = network.inputs[place], network.parts.reference[place]
    seen, ahead, _ = networks.reaches(fit.method, network)[place]
    margin = _MARGIN * np.ptp(seen)
    lowest = min(ahead[0], reference, seen[0] - margin if seen[0] < 0 else max(seen[0] - margin, 0))
    values = network.spread(place, [lowest, max(ahead[1], reference, seen[1] + margin)], 200)
    rows = networks.band(fit.regimes, network.name, network.along(place, values))
    colour = look.get("color", style.BLUE)
    axes.plot(values, rows.estimate, linewidth=1.8, zorder=3, **look or {"color": colour, "label": "network"})
    if rows.upper.notna().any():
        label = None if look else "95% interval"
        axes.fill_between(values, rows.lower, rows.upper, color=colour, alpha=0.18, linewidth=0, label=label)
    axes.plot(reference, 1, "o", color=style.INK, markersize=4, zorder=4, clip_on=False, label="reference")
    axes.set_xlabel(style.plain(own), fontsize=8.5, labelpad=1)
    for side in (0, -1) if not look else ():
        if abs(values[side] - seen[side]) > _SEEN * np.ptp(seen):
            axes.axvspan(seen[side], values[side], color=style.PALE, linewidth=0, zorder=0, label="no data")
        if abs(ahead[side] - seen[side]) > _SEEN * np.ptp(seen):
            part = rows[(values - seen[side]) * (values - ahead[side]) <= 0]
            label = "forecast beyond the data"
            axes.plot(part[own], part.estimate, color=style.VERMILION, linewidth=3, zorder=3, label=label)
    if np.ptp(values) > _SQUEEZED * np.ptp(seen) > 0:
        axes.set_xscale("symlog", linthresh=np.abs(seen).max())
    top = max(rows.estimate.max(), 1)
    return float(np.fmin(np.fmax(rows.upper.max(), top), 2 * top))


def _headline(fit: Fit, network: FittedNetwork) -> str:
    """By its value furthest from 1."""
    name, table, law = network.name, fit.networks[network.name], fit.laws[network.name]
    if law and law.formula == "1":
        ends = _range(table.lower.min(), table.upper.max())
        return f"The data show no effect of {listed(network.inputs)} on {name}, which may be {ends}."
    row = table.iloc[np.abs(np.log(table.estimate)).argmax()]
    place = " and ".join(f"{own} = {number(row[own])}" for own in network.inputs)
    value = with_interval(row["estimate"], row["lower"], row["upper"], named=True)
    return f"The function {name} {'falls' if row['estimate'] < 1 else 'rises'} to {value} at {place}."


def _law(fit: Fit, network: FittedNetwork) -> list[Finding]:
    name, law = network.name, fit.laws[network.name]
    if not fit.posterior:
        return []
    if not law:
        return [(f"No textbook law lies within the band of {name}.", "Keep the network.")]
    columns = [
        f" and {called}: {{column: {own!r}}} under model.rates"
        for place, (own, called) in enumerate(networks.names_in_formulas(network).items())
        if network.is_column(place) and called in law.formula
    ]
    return [
        (
            f"The simplest textbook law within its band is: {law.name}.",
            f"To fit with it, write {name}: {law.formula} under model.dynamics.define{''.join(columns)}, "
            "in place of the network. Other laws may fit as well, and differ beyond the data.",
        )
    ]


def _range(lowest: float, highest: float) -> str:
    return f"{number(lowest)} to {number(highest)}"
