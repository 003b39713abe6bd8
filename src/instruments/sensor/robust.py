"""Statistics of noise and residuals. Most are robust: a few outliers do not change them."""

import math

import numpy as np
from jaxtyping import Float, Real

from rtcore.arrays import Elementwise

LEAST_CHANNELS = 32  # fewer have no robust statistics
_SIGMA_PER_MEDIAN_SIZE = 1.4826  # for a normal distribution
_CLIP_SIGMAS = 4.5  # drops so little of a normal distribution that its spread falls by 0.01 %
_MAX_SAMPLES = 4096


def thinned(values: Real[np.ndarray, " sample"]) -> Real[np.ndarray, " fewer"]:
    """Enough of the values for a median. The step is odd, so that a pattern in powers of two is not singled out."""
    return values[:: (len(values) // _MAX_SAMPLES) | 1]


def sum_of_squares(values: Float[np.ndarray, " sample"]) -> float:
    """Not by BLAS, whose threads would go on spinning on the cores that the retrieval needs next."""
    return float(np.einsum("i,i", values, values))


def rough_spread(values: Float[np.ndarray, " sample"]) -> float:
    """The sigma about zero, from the median size. Up to half of the values may be wild."""
    sizes = abs(thinned(values))
    return _SIGMA_PER_MEDIAN_SIZE * float(np.partition(sizes, len(sizes) // 2)[len(sizes) // 2])


def spread(values: Float[np.ndarray, " sample"]) -> float:
    """The rms of the values that are not wild. It is as precise as the plain rms."""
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
    """How improbably large a χ² for each degree of freedom is, in sigmas (Wilson and Hilferty 1931)."""
    variance = 2 / (9 * freedom)
    return (mean_square ** (1 / 3) - 1 + variance) / variance**0.5
