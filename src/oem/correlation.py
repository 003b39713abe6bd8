"""Covariances from standard deviations and a correlation length, and Tikhonov penalties."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Float, Real

from oem.algebra import namespace
from oem.arrays import Array, Scalar
from oem.covariance import Banded, Dense
from oem.errors import unknown

# Each is 1/e at one correlation length. The number is the distance, in lengths, beyond which it is under 1e-12.
SHAPES: dict[str, tuple[Callable[[Array], Array], float]] = {
    "exponential": (lambda r: namespace(r).exp(-r), 27.7),
    "gaussian": (lambda r: namespace(r).exp(-(r**2)), 5.26),
    "linear": (lambda r: namespace(r).maximum(0.0, 1 - (1 - 1 / math.e) * r), 1 / (1 - 1 / math.e)),
}
# A Gaussian on a fine grid is singular in float64. This share of each variance is therefore uncorrelated.
_GAUSSIAN_NUGGET = 1e-10


def correlation(
    distance: Real[Array, "*shape"] | float, length: Real[Array, "..."] | float, shape: str = "exponential"
) -> Float[Array, "*shape"]:
    xp = namespace(distance, length)
    if shape not in SHAPES:
        raise unknown(shape, SHAPES, "correlation shape")
    value = SHAPES[shape][0](xp.abs(distance) / xp.where(length > 0, length, xp.nan))
    return value * xp.where(distance == 0, 1.0, 1 - _GAUSSIAN_NUGGET) if shape == "gaussian" else value


def correlated(sigma: npt.ArrayLike, positions: npt.ArrayLike, length: Scalar, shape: str = "exponential") -> Dense:
    """The covariance σᵢ σⱼ ρ(|pᵢ − pⱼ| / length). The correlation ρ is 1/e at one length.

    Args:
        sigma: [size] or one number: the standard deviations.
        positions: [size] where the elements lie.
        length: in the unit of the positions.
        shape: "exponential", "gaussian" or "linear".
    """
    positions = jnp.asarray(positions, float)
    sigma = jnp.broadcast_to(jnp.asarray(sigma, float), positions.shape)
    return Dense(sigma[:, None] * sigma * correlation(positions[:, None] - positions, length, shape))


def band_count(length: float, shape: str) -> int:
    """How many diagonals hold a correlation above 1e-12."""
    if shape not in SHAPES:
        raise unknown(shape, SHAPES, "correlation shape")
    return math.floor(SHAPES[shape][1] * length) + 1


def banded(sigma: npt.ArrayLike, length: Scalar, shape: str = "exponential", bands: int | None = None) -> Banded:
    """The same as `correlated` for evenly spaced elements, in time and memory that are linear in their number.

    Args:
        sigma: [size] the standard deviations.
        length: the correlation length, in elements.
        shape: "exponential", "gaussian" or "linear".
        bands: how many diagonals to keep; by default, those above 1e-12. Give it if `length` is traced.
    """
    sigma = jnp.asarray(sigma, float)
    lag = np.arange(min(bands or band_count(float(length), shape), len(sigma)))[:, None]
    earlier = np.maximum(np.arange(len(sigma)) - lag, 0)
    return Banded(sigma * sigma[earlier] * correlation(1.0 * lag, length, shape))


def tikhonov(size: int, order: int = 1, strength: Real[Array, "..."] | float = 1.0) -> Float[Array, "difference size"]:
    """The operator R [size − order, size] of a penalty |R (x − xa)|².

    Args:
        size: the number of elements.
        order: of the differences: 0 penalises size, 1 slope, and 2 curvature.
        strength: a factor on the differences, in the inverse of the state's unit.
    """
    return strength * jnp.diff(jnp.eye(size), order, axis=0)
