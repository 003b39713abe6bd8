"""A residual at every scale: its sums over bins of 1, 2, 4 and more channels, in sigmas."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from instruments.sensor.selection import sum_covariance
from rtcore.arrays import Elementwise


class Scale(NamedTuple):
    size: int  # of a bin, in channels
    sigmas: Float[np.ndarray, " bin"]  # 0 for a bin without a channel
    is_filled: Bool[np.ndarray, " bin"]


def scales(
    residual: Float[np.ndarray, " channel"], lag_correlations: Float[np.ndarray, " lag"], largest: float
) -> Iterator[Scale]:
    """`residual` is in sigmas, and NaN where there is none."""
    is_good = np.isfinite(residual)
    sums, counts, size = np.where(is_good, residual, 0.0), is_good.astype(float), 1
    yield Scale(size, sums, is_good)
    while 2 * size <= largest:
        sums, counts, size = _paired(sums), _paired(counts), 2 * size
        inflation = sum_covariance(lag_correlations, size) / size
        yield Scale(size, sums / np.sqrt(inflation * np.maximum(counts, 1)), counts > 0)


def _paired(values: Float[np.ndarray, " bin"]) -> Float[np.ndarray, " pair"]:
    sums = values[::2].copy()
    sums[: len(values) // 2] += values[1::2]
    return sums


def chi2_sigmas(mean_square: Elementwise, freedom: Elementwise) -> Elementwise:
    """How improbably large a χ² for each degree of freedom is, in sigmas (Wilson and Hilferty 1931)."""
    variance = 2 / (9 * freedom)
    return (mean_square ** (1 / 3) - 1 + variance) / variance**0.5


def runs_of(mask: Bool[np.ndarray, " channel"]) -> list[slice]:
    """The stretches in which it is True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return [slice(start, stop) for start, stop in zip(edges[::2], edges[1::2])]
