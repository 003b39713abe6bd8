"""Standing waves, found in a periodogram of the residuals."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.files.datasets.netcdf import Group, open_group
from instruments.files.datasets.product import require_kind
from instruments.status import Outcome
from rtcore.errors import InputError

_MAX_BINS = 2048
_OVERSAMPLING = 4
_FALSE_ALARM = 1e-3
_MIN_CYCLES = 1.5  # a longer wave cannot be told from a polynomial
_MAX_SPECTRA = 500  # more are thinned out evenly


class Periods(NamedTuple):
    """Standing waves, the strongest first.

    Attributes:
        period_hz: [wave] their periods.
        amplitude_k: [wave] the root mean square of their amplitudes over the spectra.
    """

    period_hz: Float[np.ndarray, " wave"]
    amplitude_k: Float[np.ndarray, " wave"]

    def as_toml(self) -> str:
        """Return a `sine-baseline` entry for a setup."""
        if not len(self.period_hz):
            return "# No standing wave stands out of the noise.\n"
        periods = ", ".join(f"{period / 1e6:.5g}e6" for period in self.period_hz)
        sigmas = ", ".join(f"{amplitude:.2g}" for amplitude in self.amplitude_k)
        return f'[[retrieve]]\nkind = "sine-baseline"\nperiods_hz = [{periods}]\nsigma_k = [{sigmas}]\n'


def find_periods(level2: Any, max_count: int = 5) -> Periods:
    """Find standing waves as the peaks of the residuals' least-squares periodogram.

    Each wave is subtracted before the next is searched for. Each spectrum has its own amplitude and phase.

    Args:
        level2: a file or a dataset, retrieved with its spectra kept.
        max_count: the most periods to find.
    """
    from scipy.optimize import minimize_scalar
    from scipy.stats import chi2

    with open_group(level2) as root:
        require_kind(root.product.attrs, root.source, ["level2"], "Give level 2, retrieved with its spectra.")
        if not all(map(root.find, ("y", "yf", "f", "status"))):
            raise InputError(f"{root.source} holds no fits on one frequency axis. Retrieve without --no-spectra.")
        good = np.flatnonzero(np.isin(root.numbers("status"), (0, Outcome.POOR_FIT)))  # waves make a fit poor
        if not good.size:
            raise InputError("no spectrum converged, so there is no residual to search. Look at the reasons.")
        rows = ({"time": int(row)} for row in good[:: math.ceil(len(good) / _MAX_SPECTRA)])
        residuals_k = np.array([_unexplained_k(root, row) for row in rows])
        at_hz, residual_k = _bin_residuals(root.numbers("f"), residuals_k)
    span_hz = np.ptp(at_hz)
    along = (at_hz - at_hz[0]) / np.ptp(at_hz)
    scale_k = np.diff(residual_k, axis=0).std(axis=0) / math.sqrt(2)
    scaled = residual_k / scale_k
    spectra = residual_k.shape[1]
    trials = np.arange(_MIN_CYCLES, span_hz / np.median(np.diff(at_hz)) / 4, 1 / _OVERSAMPLING)

    def basis(cycles: list[float]) -> np.ndarray:
        phase = 2 * np.pi * np.outer(along, cycles)
        return np.c_[np.sin(phase), np.cos(phase), np.vander(2 * along - 1, 3)]

    def unexplained(cycles: list[float]) -> np.ndarray:
        orthogonal = np.linalg.qr(basis(cycles))[0]
        return scaled - orthogonal @ (orthogonal.T @ scaled)

    def refined(cycles: float, others: list[float]) -> float:
        bounds = max(cycles - 0.5, _MIN_CYCLES), cycles + 0.5
        return minimize_scalar(lambda trial: np.sum(unexplained([*others, trial]) ** 2), bounds=bounds).x

    found: list[float] = []
    waves = np.exp(2j * np.pi * np.outer(trials, along))
    while len(found) < max_count and len(trials) > _OVERSAMPLING:
        power = 2 * np.sum(abs(waves @ unexplained(found)) ** 2, axis=1) / len(along)
        # Correlated noise is not white, so the periodogram's own median sets the level.
        threshold = np.median(power) * chi2.isf(_FALSE_ALARM / len(trials), 2 * spectra) / chi2.median(2 * spectra)
        power[np.any(abs(trials[:, None] - found) < 0.75, axis=1)] = 0
        if power.max() < threshold:
            break
        found.append(trials[power.argmax()])
        for index in reversed(range(len(found))):
            found[index] = refined(found[index], found[:index] + found[index + 1 :])
    coefficients = np.linalg.lstsq(basis(found), residual_k)[0][: 2 * len(found)].reshape(2, len(found), spectra)
    amplitude_k = np.sqrt(np.sum(coefficients**2, axis=0).mean(axis=1))
    order = np.argsort(-amplitude_k)
    return Periods(span_hz / np.array(found)[order], amplitude_k[order])


def _unexplained_k(root: Group, row: dict[str, int]) -> np.ndarray:
    """Return the residual, with any fitted ripple added back. The ripple is NaN in a period that fits none."""
    ripple_k = root.numbers("y_ripple", row) if root.find("y_ripple") else np.zeros(1)
    return root.numbers("y", row) - root.numbers("yf", row) + (ripple_k if np.isfinite(ripple_k).any() else 0.0)


def _bin_residuals(frequency_hz: np.ndarray, residual_k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Average the residuals into bins, [bin, spectrum]. A bin with no good channel gets the expected residual, zero."""
    residual_k = residual_k.reshape(-1, len(frequency_hz))
    residual_k = residual_k[np.isfinite(residual_k).any(axis=1)]
    starts = np.arange(0, len(frequency_hz), math.ceil(len(frequency_hz) / _MAX_BINS))
    sums, counts = (
        np.add.reduceat(values, starts, axis=1, dtype=float)
        for values in (np.nan_to_num(residual_k), np.isfinite(residual_k))
    )
    at_hz = np.add.reduceat(frequency_hz, starts) / np.diff(starts, append=len(frequency_hz))
    used = counts.any(axis=0)
    if used.sum() < 16:
        raise InputError("there are too few channels for a periodogram. It needs 16 or more.")
    return at_hz[used], (sums / np.maximum(counts, 1)).T[used]
