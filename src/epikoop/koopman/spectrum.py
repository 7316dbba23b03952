"""The eigenvalues and modes of a Koopman operator or generator, and how well the data bear them out."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eig

_ROUND_OFF = 1e-6  # per day: a conserved quantity's rate is 0 only this nearly
_SLOW = 0.01  # per day: slower modes may be as uncertain as one of this rate
_ABSENT = 1e-10  # an eigenfunction this small against the snapshots is zero on them


@dataclass(frozen=True)
class Spectrum:
    """One entry for each eigenvalue, from the fastest growth to the fastest decay."""

    eigenvalues: np.ndarray  # of the matrix as given
    growth_rates: np.ndarray  # per day
    periods: np.ndarray  # in days; infinite without oscillation
    modes: np.ndarray  # (eigenvalues, observables), each of length 1
    residuals: np.ndarray  # per day; infinite if the data do not show the eigenfunction
    spurious: np.ndarray
    unstable: np.ndarray
    shares: np.ndarray | None = None  # of a trajectory; if given, the entries are in their order
    days: np.ndarray | None = None  # if given, an entry is the leading mode of that day

    def columns(self) -> dict[str, np.ndarray]:
        return {
            **({} if self.days is None else {"t": self.days}),
            "real": self.eigenvalues.real,
            "imag": self.eigenvalues.imag,
            "growth_rate": self.growth_rates,
            "period": self.periods,
            "residual": self.residuals,
            "spurious": self.spurious,
            "unstable": self.unstable,
            **({} if self.shares is None else {"share": self.shares}),
        }


def spectrum(
    matrix: np.ndarray,
    snapshots: np.ndarray,
    images: np.ndarray,
    step: float | None = None,
    tolerance: float = 0.1,
) -> Spectrum:
    """The spectrum of `images ≈ snapshots @ matrix.T`, where both are `(T, observables)`.

    With `step`, `images` are the snapshots `step` days later. Without it, `matrix` is a generator and
    they are time derivatives. The residual of an eigenfunction `φ` is `‖φ(images) - λ φ(snapshots)‖ /
    ‖φ(snapshots)‖`, as in Colbrook and Townsend's ResDMD, restated as an error in the complex rate per day.
    An eigenpair is spurious if that exceeds `tolerance` times the rate's modulus.
    """
    values, left, right = eig(matrix, left=True)
    before, after = snapshots @ left.conj(), images @ left.conj()
    sizes = np.linalg.norm(before, axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        residuals = np.linalg.norm(after - values * before, axis=0) / sizes
        if step is None:
            growth, frequency = values.real, values.imag
        else:
            growth = np.log(np.abs(values)) / step
            frequency = np.angle(values) / step
            residuals /= np.abs(values) * step
        periods = 2 * np.pi / np.abs(frequency)
    residuals[np.isnan(residuals) | (sizes <= _ABSENT * np.linalg.norm(snapshots))] = np.inf
    trusted = residuals < tolerance * np.hypot(growth, frequency).clip(min=_SLOW)
    order = np.lexsort((-frequency, -growth))
    fields = values, growth, periods, right.T, residuals, ~trusted, growth > _ROUND_OFF
    return Spectrum(*(field[order] for field in fields))
