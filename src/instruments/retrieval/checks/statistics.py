"""A residual at every scale: its sums over bins of 1, 2, 4 and more channels, in sigmas."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from instruments.sensor.selection import sum_covariance
from rtcore.arrays import Elementwise

_FEWEST_BINS = 8


class Scale(NamedTuple):
    size: int  # of a bin, in channels
    sigmas: Float[np.ndarray, " bin"]  # 0 for a bin without a channel
    is_filled: Bool[np.ndarray, " bin"]
    peak: float  # the largest size of the sigmas


def scales(residual: Float[np.ndarray, " channel"], lag_correlations: Float[np.ndarray, " lag"]) -> list[Scale]:
    """Up to an eighth of the band. `residual` is in sigmas, and NaN where there is none."""
    is_good = np.isfinite(residual)
    sums, counts, size = np.where(is_good, residual, 0.0), is_good.astype(np.float32), 1
    found = [Scale(size, sums, is_good, max(sums.max(), -sums.min()))]
    while 2 * size <= len(residual) / _FEWEST_BINS:
        sums, counts, size = _paired(sums), _paired(counts), 2 * size
        inflation = sum_covariance(lag_correlations, size) / size if lag_correlations[1] else 1.0
        sigmas = sums / np.sqrt(inflation * np.maximum(counts, 1))
        found.append(Scale(size, sigmas, counts > 0, max(sigmas.max(), -sigmas.min())))
    return found


def _paired(values: Float[np.ndarray, " bin"]) -> Float[np.ndarray, " pair"]:
    sums = values[::2].copy()
    sums[: len(values) // 2] += values[1::2]
    return sums


def chi2_sigmas(mean_square: Elementwise, freedom: Elementwise) -> Elementwise:
    """How improbably large a χ² for each degree of freedom is, in sigmas (Wilson and Hilferty 1931)."""
    variance = 2 / (9 * freedom)
    return (mean_square ** (1 / 3) - 1 + variance) / variance**0.5


def runs_of(mask: Bool[np.ndarray, " channel"], touching: Bool[np.ndarray, " channel"] | None = None) -> list[slice]:
    """The stretches in which it is True. With `touching`, a part of the mask, only those that hold some of that."""
    if not mask.any():
        return []
    bounds = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    if touching is not None:
        bounds = bounds[np.unique(np.searchsorted(bounds[:, 1], np.flatnonzero(touching), "right"))]
    return [slice(start, stop) for start, stop in bounds.tolist()]
