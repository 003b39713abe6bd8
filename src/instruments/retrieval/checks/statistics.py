"""A residual at every scale: its sums over bins of 1, 2, 4 and more channels, in sigmas."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from instruments.sensor.selection import sum_covariance

_FEWEST_BINS = 8


class Scale(NamedTuple):
    size: int  # of a bin, in channels
    sigmas: Float[np.ndarray, " bin"]  # 0 for a bin without a channel
    is_filled: Bool[np.ndarray, " bin"]
    peak: float  # the largest size of the sigmas


def scales(residual: Float[np.ndarray, " channel"], lag_correlations: Float[np.ndarray, " lag"]) -> list[Scale]:
    """The residual in bins of up to an eighth of the band. `residual` is in sigmas, and NaN at missing channels."""
    is_good = np.isfinite(residual)
    sums, counts = np.where(is_good, residual, 0.0), is_good.astype(np.float32)
    found = [Scale(1, sums, is_good, max(sums.max(), -sums.min()))]
    sizes = [2**power for power in range(1, (len(residual) // _FEWEST_BINS).bit_length())]
    if not sizes:
        return found
    # All larger bins lie in one array, since the time would else go into hundreds of calls.
    lengths = [math.ceil(len(residual) / size) for size in sizes]
    edges = np.append(0, np.cumsum(lengths)).tolist()
    spans = list(map(slice, edges, edges[1:]))
    all_sums, all_counts = np.empty(edges[-1]), np.empty(edges[-1], np.float32)
    for span in spans:
        sums, counts = _sum_pairs(sums, all_sums[span]), _sum_pairs(counts, all_counts[span])
    variances = np.maximum(all_counts, 1)
    if lag_correlations[1]:
        variances = variances * np.repeat([sum_covariance(lag_correlations, size) / size for size in sizes], lengths)
    sigmas, is_filled = all_sums / np.sqrt(variances), all_counts > 0
    peaks = np.maximum.reduceat(abs(sigmas), edges[:-1]).tolist()
    return found + [Scale(size, sigmas[at], is_filled[at], peak) for size, at, peak in zip(sizes, spans, peaks)]


def _sum_pairs(values: Float[np.ndarray, " bin"], sums: Float[np.ndarray, " pair"]) -> Float[np.ndarray, " pair"]:
    sums[-1] = values[-1]  # which may have no partner
    np.add(values[:-1:2], values[1::2], out=sums[: len(values) // 2])
    return sums


def runs_of(mask: Bool[np.ndarray, " channel"], touching: Bool[np.ndarray, " channel"] | None = None) -> list[slice]:
    """The runs of channels in which the mask is True. With `touching`, only the runs that overlap that second mask."""
    if not mask.any():
        return []
    bounds = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    if touching is not None:
        bounds = bounds[np.unique(np.searchsorted(bounds[:, 1], np.flatnonzero(touching), "right"))]
    return [slice(start, stop) for start, stop in bounds.tolist()]
