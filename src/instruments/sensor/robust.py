"""Statistics of noise and residuals. Most are robust: a few outliers do not change them."""

import math

import numpy as np
from jaxtyping import Float, Real

from rtcore.arrays import Elementwise

LEAST_CHANNELS = 32  # fewer have no robust statistics
_SIGMA_PER_MEDIAN_SIZE = 1.4826  # for a normal distribution
_CLIP_SIGMAS = 4.5  # drops so little of a normal distribution that its spread falls by 0.01 %
_MAX_SAMPLES = 4096


def subsample(values: Real[np.ndarray, " sample"]) -> Real[np.ndarray, " fewer"]:
    """Return a subsample that is large enough for a median.

    The step is odd, so that it does not follow a pattern that repeats with a power of two.
    """
    return values[:: (len(values) // _MAX_SAMPLES) | 1]


def sum_of_squares(values: Float[np.ndarray, " sample"]) -> float:
    """Sum the squares without BLAS, whose idle threads would occupy the cores that the retrieval needs next."""
    return float(np.einsum("i,i", values, values))


def rough_spread(values: Float[np.ndarray, " sample"]) -> float:
    """Estimate the standard deviation about zero from the median absolute value. Up to half may be outliers."""
    sizes = abs(subsample(values))
    return _SIGMA_PER_MEDIAN_SIZE * float(np.partition(sizes, len(sizes) // 2)[len(sizes) // 2])


def spread(values: Float[np.ndarray, " sample"]) -> float:
    """Return the root mean square without the outliers. It is as precise as the plain root mean square."""
    # Coarsely rounded values are mostly zero, and so is their median.
    limit = _CLIP_SIGMAS * (rough_spread(values) or np.inf)
    size = abs(values)
    for _ in range(2):
        is_kept = size <= limit
        kept = size if is_kept.all() else size[is_kept]
        sigma = math.sqrt(sum_of_squares(kept) / len(kept))
        limit = _CLIP_SIGMAS * sigma
    return sigma


def chi2_sigmas(mean_square: Elementwise, freedom: Elementwise) -> Elementwise:
    """Convert a χ² per degree of freedom to standard deviations of a normal variable (Wilson and Hilferty 1931)."""
    variance = 2 / (9 * freedom)
    return (mean_square ** (1 / 3) - 1 + variance) / variance**0.5
