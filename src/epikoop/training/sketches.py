"""Pictures of the learned functions through training, for TensorBoard."""

from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from epikoop.training.objective import Sketches

_VISIBLE = 0.01  # of a curve's height: a picture costs more than a step, so smaller moves get none


def has_moved(curves: Sketches, earlier: list[dict[str, Any]]) -> bool:
    """Since the last of the `earlier` sketches."""
    if not earlier:
        return True
    for title, (places, heights) in curves.items():
        before = np.interp(places, *earlier[-1]["curves"][title])
        if np.abs(heights - before).max() > _VISIBLE * max(heights):
            return True
    return False


def pixels_of(places: list[float], heights: list[float]) -> np.ndarray:
    """`(rows, columns, colours)`."""
    canvas = FigureCanvasAgg(Figure((4, 2.6), dpi=90))
    axes = canvas.figure.add_axes((0.14, 0.12, 0.82, 0.82))
    axes.plot(places, heights)
    axes.set_ylim(0, 1.1 * max(1, *heights))
    axes.locator_params(nbins=4)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]
