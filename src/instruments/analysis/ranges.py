"""The levels at which a profile is measured: its response is high there, and its kernel lies at the level."""

import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from rtcore.arrays import Array, namespace

LEAST_RESPONSE = 0.8
_WIDTH_PER_SPREAD = 4 * math.sqrt(math.log(2))  # a Gaussian's full width, over the standard deviation of its square


def flag_range(
    kernel: Float[Array, "level level"], prior_sigma: Float[Array, " level"], altitude_m: Float[Array, " level"]
) -> Bool[Array, " level"]:
    """Whether each row has a high response, and both its centre and its largest value near its level.

    Centre and width are moments of the squared kernel, which exist for a kernel with several lobes too. Each column
    counts by the variation that the prior expects there, or they would depend on the unit of a steep profile.
    """
    xp = namespace(kernel, prior_sigma, altitude_m)
    thickness_m = xp.gradient(altitude_m) if len(altitude_m) > 1 else xp.ones(1)
    squared = (kernel * prior_sigma) ** 2 / thickness_m  # a row holds the kernel times the thickness of each layer
    total = squared.sum(axis=1, keepdims=True)
    weights = squared / xp.where(total > 0, total, 1.0)
    centre_m = weights @ altitude_m
    variance_m2 = (weights * ((altitude_m - centre_m[:, None]) ** 2 + thickness_m**2 / 12)).sum(axis=1)
    width_m = _WIDTH_PER_SPREAD * xp.sqrt(variance_m2)
    peak_m = altitude_m[xp.argmax(xp.abs(kernel) / thickness_m, axis=1)]
    is_centred = xp.abs(centre_m - altitude_m) <= xp.maximum(width_m / 4, thickness_m)
    has_near_peak = xp.abs(peak_m - altitude_m) <= xp.maximum(width_m / 2, thickness_m)
    return (kernel.sum(axis=1) > LEAST_RESPONSE) & is_centred & has_near_peak


def in_range(data: Any, name: str) -> Bool[np.ndarray, "*time level"]:
    """The flag of a profile in a dataset. Files of earlier releases have none, and there the response alone decides."""
    has_response = f"{name}_mr" in data.variables
    by_response = (
        np.asarray(data[f"{name}_mr"]) > LEAST_RESPONSE if has_response else np.ones(len(data[f"{name}_p"]), bool)
    )
    if f"{name}_in_range" not in data.variables:
        return by_response
    flag = np.asarray(data[f"{name}_in_range"])
    return np.where(flag >= 0, flag > 0.5, by_response)  # a mean of flags counts if most are set


def mostly_in_range(data: Any, name: str) -> Bool[np.ndarray, " level"]:
    """The levels that are in range at most times."""
    return np.atleast_2d(in_range(data, name)).mean(axis=0) >= 0.5


def describe_range(is_in_range: Bool[np.ndarray, " level"], altitude_m: Float[np.ndarray, " level"]) -> str:
    """Each unbroken run of levels, such as "19 to 55 and 60 km"."""
    levels = np.flatnonzero(is_in_range)
    if not levels.size:
        return "no level"
    runs = np.split(altitude_m[levels] / 1e3, np.flatnonzero(np.diff(levels) > 1) + 1)
    return " and ".join(" to ".join(dict.fromkeys(f"{km:.0f}" for km in run[[0, -1]])) for run in runs) + " km"
