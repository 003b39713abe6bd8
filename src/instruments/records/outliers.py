"""Spectra that fit by themselves, but not with the rest of their record."""

import numpy as np
from jaxtyping import Bool, Float

_CHANCE = 1e-7  # that a spectrum which the prior allows is called unlike its neighbours
# A lone spectrum's cost of joining is so many times the limit, the record's median, and that of both its neighbours.
# Those of a lone one have a quarter of its own, or half at the end of a stretch. Those at a step have as much.
_OVER_LIMIT, _OVER_MEDIAN, _OVER_NEIGHBOURS = 2.0, 25.0, 1.6


def joining_cost_limit(linked_size: int) -> float:
    from scipy.special import chdtri

    return float(chdtri(linked_size, _CHANCE)) - linked_size


def find_lone_steps(
    joining_costs: Float[np.ndarray, " step"], is_used: Bool[np.ndarray, " step"], *, linked_size: int
) -> Bool[np.ndarray, " step"]:
    """Find the steps that disagree strongly with all others.

    A prior that is too tight for the whole record gives no such step, and neither does a lasting change.
    """
    used = joining_costs[is_used]
    beside = np.pad(used, 1)
    least = max(_OVER_LIMIT * joining_cost_limit(linked_size), _OVER_MEDIAN * float(np.median(abs(used))))
    is_lone = np.zeros(len(joining_costs), bool)
    is_lone[is_used] = used > np.maximum(least, _OVER_NEIGHBOURS * np.maximum(beside[:-2], beside[2:]))
    return is_lone
