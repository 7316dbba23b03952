"""The L1 scheme on any mesh and with any order at each step, at a cost that is linear in the steps.

The steps come in chunks. A chunk sums over its own steps and a few before them exactly. The rest of the past
reaches it through a few decaying exponentials, its `modes` (Jiang, Zhang, Zhang and Zhang, 2017). Their
speeds do not depend on the order, so that they serve an order that changes.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from epikoop.model.program import library_of

MARGIN = 8  # the steps before a chunk that it sums exactly
_MODES_AN_E_FOLD = 1.6  # of the lags, which gives the kernel to about 1e-6
_STEPS_AN_E_FOLD = 4  # of time, at the start of a graded mesh
_EARLY_STEPS = 36


def graded_mesh(span: float, step: float) -> np.ndarray:
    """Times from 0 past `span`. The steps grow smoothly to `step`, and the times near its multiples.

    With memory a solution starts as `t^α`, which even steps cannot follow.
    """
    places = np.arange(math.ceil(span / step - 1e-9) + _EARLY_STEPS + 1.0)
    early = math.log1p(-math.exp(-_EARLY_STEPS / _STEPS_AN_E_FOLD))
    times = step * _STEPS_AN_E_FOLD * np.logaddexp(early, (places - _EARLY_STEPS) / _STEPS_AN_E_FOLD)
    return np.r_[0, times[1:]]


def on_steps(values: Any, averaged: bool, axis: int = 0) -> Any:
    """What the scheme takes of values at the points: the mean of each step's ends, or its end."""
    before = (slice(None),) * (axis % values.ndim)
    ends = values[(*before, slice(1, None))]
    return (ends + values[(*before, slice(None, -1))]) / 2 if averaged else ends


class Memory(NamedTuple):
    """The Caputo derivative of the piecewise-linear interpolant: at each step's end, or `averaged` over it.

    It works on numpy arrays, or once `converted` on tensors. A series is `(..., steps, columns)` and holds
    the increments over the steps. Its orders are `(..., steps)`, or `(..., 1)` if they are constant.
    """

    averaged: bool
    points: Any  # (chunks, margin + steps + 1): the mesh, from the margin of each chunk to its end
    fading: Any  # (chunks, steps, modes): what is left of the modes in each step, from the margin's start
    intake: Any  # (chunks, modes, steps): what the steps from there add to the next chunk's modes
    decay: Any  # (chunks, modes, 1): and what is left of this chunk's
    log_lags: Any  # at which the exponentials are fitted to the kernel
    fit: Any  # (lags, modes) and
    axes: Any  # (modes, modes): the two factors of that regression, whose product would lose its digits

    @classmethod
    def on(cls, mesh: np.ndarray, averaged: bool, length: int = 32) -> "Memory":
        """With chunks of that `length`."""
        chunks = math.ceil((len(mesh) - 1) / length)
        before = mesh[0] + (mesh[1] - mesh[0]) * np.arange(-MARGIN, 0)
        after = mesh[-1] + (mesh[-1] - mesh[-2]) * np.arange(1, length)
        places = length * np.arange(chunks)[:, None] + np.arange(MARGIN + length + 1)
        points = np.r_[before, mesh, after][places]

        longest = points[-1, -1] - points[0, 0]
        shortest = (points[1:, MARGIN] - points[1:, 0]).min(initial=longest)
        slowest, fastest = 0.3 / longest, 8 / shortest
        count = math.ceil(_MODES_AN_E_FOLD * math.log(fastest / slowest))
        speeds = np.r_[0, np.geomspace(slowest, fastest, count)]
        lags = np.geomspace(shortest, longest, 3 * count)
        weights = lags[:, None] ** 0.6  # the error is then about even, relative to the kernel of any order
        left, sizes, axes = np.linalg.svd(weights * np.exp(-np.outer(lags, speeds)), full_matrices=False)
        inverses = sizes / (sizes**2 + (1e-12 * sizes[0]) ** 2)

        def left_after(days: np.ndarray) -> np.ndarray:
            return np.exp(-days[..., None] * speeds)

        means = special.exprel(-np.diff(points)[..., None] * speeds)  # of an exponential over each step
        since = points - points[:, :1]
        fading = left_after(since[:, MARGIN:-1]) * means[:, MARGIN:]
        return cls(
            averaged=averaged,
            points=points,
            fading=fading if averaged else left_after(since[:, MARGIN + 1 :]),
            intake=(
                left_after(since[:, length, None] - since[:, 1 : length + 1]) * means[:, :length]
            ).swapaxes(1, 2),
            decay=left_after(since[:, length])[..., None],
            log_lags=np.log(lags),
            fit=weights * left * inverses,
            axes=axes,
        )

    def converted(self, convert: Callable[[Any], Any]) -> "Memory":
        return Memory(self.averaged, *map(convert, self[1:]))

    @property
    def length(self) -> int:
        """Of a chunk, in steps."""
        return self.fading.shape[1]

    @property
    def modes(self) -> int:
        return self.fading.shape[2]

    def weights(self, chunk: int | slice, orders: Any) -> tuple[Any, Any]:
        """For each step of a chunk: those of the increments of its margin and its own, and of its modes.

        They are differences of `lag^(1-α)`, or if `averaged` second differences of `lag^(2-α)`, written as
        what they add to the difference quotient, so that they are exact at `α = 1`.
        """
        xp = library_of(self.points)
        points, power = self.points[chunk], (1 - orders)[..., None]
        past, times = points[..., None, :], points[..., MARGIN:, None]
        steps = xp.diff(past)

        def added(times: Any) -> Any:
            lags = xp.where(times > past, times - past, 1.0)
            return xp.expm1(power * xp.log(lags)) * (lags if self.averaged else 1)

        ends = times[..., 1:, :]
        if not self.averaged:
            by_point = added(ends)
        elif orders.shape[-1] == 1:
            by_point = xp.diff(added(times), 1, -2) / xp.diff(times, 1, -2)
        else:
            by_point = (added(ends) - added(times[..., :-1, :])) / xp.diff(times, 1, -2)
        gamma = xp.exp((special.gammaln if xp is np else xp.lgamma)(1 + power))
        near = ((ends == past[..., 1:]) * 1 - xp.diff(by_point)) / (steps * gamma)
        kernel = power * xp.exp((power - 1) * self.log_lags) / gamma
        return near / (1 + power) if self.averaged else near, kernel @ self.fit @ self.axes * self.fading[
            chunk
        ]

    def handed_on(self, chunk: int, modes: Any, increments: Any) -> Any:
        """The next chunk's modes, from this one's, and its `increments` with those of its margin."""
        return self.decay[chunk] * modes + self.intake[chunk] @ increments[..., : self.length, :]

    def derivative(self, increments: Any, orders: Any) -> Any:
        xp = library_of(self.points)
        own = self.chunked(increments)
        margins = xp.concatenate([xp.zeros_like(own[..., :1, -MARGIN:, :]), own[..., :-1, -MARGIN:, :]], -3)
        recent = xp.concatenate([margins, own], -2)
        # A parallel scan for the modes at the end of each chunk.
        modes, decay, lag = self.intake @ recent[..., : self.length, :], self.decay, 1
        while lag < len(decay):
            later = modes[..., lag:, :, :] + decay[lag:] * modes[..., :-lag, :, :]
            modes = xp.concatenate([modes[..., :lag, :, :], later], -3)
            decay, lag = xp.concatenate([decay[:lag], decay[lag:] * decay[:-lag]]), 2 * lag
        modes = xp.concatenate([xp.zeros_like(modes[..., :1, :, :]), modes[..., :-1, :, :]], -3)
        near, far = self.weights(slice(None), self.chunked_orders(orders))
        found = near @ recent + far @ modes
        return found.reshape(*found.shape[:-3], -1, found.shape[-1])[..., : increments.shape[-2], :]

    def increments(self, derivative: Any, orders: Any) -> Any:
        """The inverse of `derivative`."""
        xp = library_of(self.points)
        wanted, orders = self.chunked(derivative), self.chunked_orders(orders)
        margin = xp.zeros_like(wanted[..., 0, :MARGIN, :])
        modes, found = xp.zeros_like(self.decay[0] * margin[..., :1, :]), []
        for chunk in range(len(self.points)):
            near, far = self.weights(chunk, orders[..., chunk, :])
            rest = wanted[..., chunk, :, :] - near[..., :MARGIN] @ margin - far @ modes
            found.append(solve_lower(near[..., MARGIN:], rest))
            recent = xp.concatenate([margin, found[-1]], -2)
            modes, margin = self.handed_on(chunk, modes, recent), recent[..., -MARGIN:, :]
        return xp.concatenate(found, -2)[..., : derivative.shape[-2], :]

    @staticmethod
    def of_series(operator: Callable[[Any, Any], Any], series: Any, orders: Any) -> Any:
        """`derivative` or `increments`, with orders `(..., steps or 1, equal groups of the columns)`."""
        apart = series.reshape(*series.shape[:-1], orders.shape[-1], -1).swapaxes(-3, -2)
        return operator(apart, orders.swapaxes(-2, -1)).swapaxes(-3, -2).reshape(series.shape)

    def chunked(self, series: Any) -> Any:
        """`(..., chunks, steps, columns)`. The last value fills up the last chunk."""
        missing = len(self.points) * self.length - series.shape[-2]
        xp, last = library_of(self.points), series[..., -1:, :]
        filling = xp.broadcast_to(last, (*last.shape[:-2], missing, last.shape[-1]))
        return xp.concatenate([series, filling], -2).reshape(
            *last.shape[:-2], -1, self.length, last.shape[-1]
        )

    def chunked_orders(self, orders: Any) -> Any:
        """`(..., chunks, steps or 1)`."""
        if orders.shape[-1] > 1:
            return self.chunked(orders[..., None])[..., 0]
        return library_of(orders).broadcast_to(orders[..., None], (*orders.shape[:-1], len(self.points), 1))


def solve_lower(triangles: Any, right: Any) -> Any:
    if isinstance(right, np.ndarray):  # numpy has no triangular solver, and scipy's takes no batch
        return np.linalg.solve(triangles, right)
    return library_of(right).linalg.solve_triangular(triangles, right, upper=False)
