"""Covariances from standard deviations and a correlation length, and Tikhonov penalties."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from oem.covariance import Array, Banded, Dense
from oem.errors import unknown

# Each is 1/e at one correlation length. The number is the distance, in lengths, beyond which it is under 1e-12.
SHAPES: dict[str, tuple[Callable[[Array], Array], float]] = {
    "exponential": (lambda r: jnp.exp(-r), 27.7),
    "gaussian": (lambda r: jnp.exp(-(r**2)), 5.26),
    "linear": (lambda r: jnp.maximum(0.0, 1 - (1 - 1 / math.e) * r), 1 / (1 - 1 / math.e)),
}
# A Gaussian on a fine grid is singular in float64. This share of each variance is therefore uncorrelated.
_GAUSSIAN_NUGGET = 1e-10


def correlation(distance: Array, length: Array, shape: str = "exponential") -> Array:
    if shape not in SHAPES:
        raise unknown(shape, SHAPES, "correlation shape")
    value = SHAPES[shape][0](jnp.abs(distance) / jnp.where(length > 0, length, jnp.nan))
    return value * jnp.where(distance == 0, 1.0, 1 - _GAUSSIAN_NUGGET) if shape == "gaussian" else value


def correlated(sigma: Array, positions: Array, length: Array, shape: str = "exponential") -> Dense:
    """σᵢ σⱼ ρ(|pᵢ − pⱼ| / length)."""
    positions = jnp.asarray(positions, float)
    sigma = jnp.broadcast_to(jnp.asarray(sigma, float), positions.shape)
    return Dense(sigma[:, None] * sigma * correlation(positions[:, None] - positions, length, shape))


def band_count(length: float, shape: str) -> int:
    """How many diagonals hold a correlation above 1e-12."""
    if shape not in SHAPES:
        raise unknown(shape, SHAPES, "correlation shape")
    return math.floor(SHAPES[shape][1] * length) + 1


def banded(sigma: Array, length: Array, shape: str = "exponential", bands: int | None = None) -> Banded:
    """The same for evenly spaced elements, with `length` in elements. Give `bands` if `length` is traced."""
    sigma = jnp.asarray(sigma, float)
    lag = np.arange(min(bands or band_count(float(length), shape), len(sigma)))[:, None]
    return Banded(sigma * sigma[np.maximum(np.arange(len(sigma)) - lag, 0)] * correlation(1.0 * lag, length, shape))


def tikhonov(size: int, order: int = 1, strength: Array = 1.0) -> Array:
    """The operator R of a penalty |R (x − xa)|²: `strength` times the differences of this order."""
    return strength * jnp.diff(jnp.eye(size), order, axis=0)
