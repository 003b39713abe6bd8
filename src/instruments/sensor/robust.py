"""Statistics that a few wild values do not move."""

import numpy as np
from jaxtyping import Float

_SIGMA_PER_MEDIAN_SIZE = 1.4826  # for a normal distribution
_CLIP_SIGMAS = 4.5  # drops so little of a normal distribution that its spread falls by 0.01 %
_MAX_SAMPLES = 4096


def thinned(values: Float[np.ndarray, " sample"]) -> Float[np.ndarray, " fewer"]:
    """Enough of the values for a median. The step is odd, so that a pattern in powers of two is not singled out."""
    return values[:: (len(values) // _MAX_SAMPLES) | 1]


def rough_spread(values: Float[np.ndarray, " sample"]) -> float:
    """The sigma about zero, from the median size. Up to half of the values may be wild."""
    return _SIGMA_PER_MEDIAN_SIZE * float(np.median(abs(thinned(values))))


def spread(values: Float[np.ndarray, " sample"]) -> float:
    """The rms of the values that are not wild. It is as precise as the plain rms."""
    # Coarsely rounded values are mostly zero, and so is their median.
    limit = _CLIP_SIGMAS * (rough_spread(values) or np.inf)
    size = abs(values)
    for _ in range(2):
        kept = size[size <= limit]
        sigma = float(np.sqrt(kept @ kept / len(kept)))
        limit = _CLIP_SIGMAS * sigma
    return sigma
