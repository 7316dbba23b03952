"""A fit's figures."""

from matplotlib.figure import Figure

from epikoop.inference.fit import Fit


def draw(fit: Fit) -> dict[str, Figure]:
    return {}
