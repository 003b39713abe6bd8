"""What a linearised estimate says about itself. Equation numbers are Rodgers (2000)'s."""

import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy.typing as npt
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Bool, Float, Int, Real

from oem.arrays import Array, State, StateMatrix
from oem.roots import Spans, cholesky, whitened

Kernel: TypeAlias = Real[Array, "*#batch state state"]
_VALLEY = 0.8  # a dip to this share of the lower of two peaks parts them into lobes


class Posterior(NamedTuple):
    covariance: StateMatrix  # 2.27
    averaging_kernel: StateMatrix  # 2.80
    noise_covariance: StateMatrix  # G Se Gᵀ, 3.19
    smoothing_covariance: StateMatrix  # (A − I) Sa (A − I)ᵀ, 3.17
    information_bits: Float[Array, ""]  # 2.73


def posterior(root: StateMatrix, information: StateMatrix, blocks: Spans = ()) -> Posterior:
    """From a square root of Sa, and Kᵀ Se⁻¹ K.

    With the root's `blocks`, the noise's and the smoothing's covariances are found only within those.
    """
    parts = [slice(*block) for block in blocks] or [slice(None)]
    factor = cholesky(whitened(information, root, blocks) + jnp.eye(root.shape[1]))
    half = solve_triangular(factor, root.T, lower=True)
    left = solve_triangular(factor, half, lower=True, trans=1).T  # L (I + N)⁻¹, which is also (I − A) L
    covariance = half.T @ half
    kernel = covariance @ information
    return Posterior(
        covariance=covariance,
        averaging_kernel=kernel,
        noise_covariance=block_diag(*(kernel[part] @ covariance[:, part] for part in parts)),
        smoothing_covariance=block_diag(*(left[part] @ left[part].T for part in parts)),
        information_bits=jnp.sum(jnp.log(jnp.diag(factor))) / math.log(2),
    )


def standard_deviation(covariance: Float[Array, "*batch state state"]) -> Float[jax.Array, "*batch state"]:
    """A variance that is zero in theory can round to just below it; NaN stays NaN."""
    return jnp.sqrt(jnp.maximum(jnp.diagonal(covariance, axis1=-2, axis2=-1), 0.0))


def kernel_width_and_offset(kernel: Real[Array, "state state"], positions: npt.ArrayLike) -> tuple[State, State]:
    """Each row's full width at half maximum, and its peak's position minus its own, for rising `positions`.

    Both are NaN for a row without one main lobe. The width is also NaN where that lobe does not fall to half on both
    sides.
    """
    kernel = jnp.asarray(kernel)
    positions = jnp.asarray(positions, float)
    index = jnp.arange(len(positions))
    peak = jnp.argmax(kernel, axis=1)[:, None]
    half = kernel.max(axis=1, keepdims=True) / 2
    below = jnp.where((kernel < half) & (index < peak), index, -1).max(axis=1)
    above = jnp.where((kernel < half) & (index > peak), index, len(index)).min(axis=1)

    def crossing(outer: Array, inner: Array) -> Array:
        share = (half[:, 0] - kernel[index, outer]) / (kernel[index, inner] - kernel[index, outer])
        return positions[outer] + share * (positions[inner] - positions[outer])

    has_main_lobe = _has_main_lobe(kernel)
    width = crossing(above, above - 1) - crossing(below, below + 1)
    width = jnp.where(has_main_lobe & (below >= 0) & (above < len(index)), width, jnp.nan)
    return width, jnp.where(has_main_lobe, positions[peak[:, 0]] - positions, jnp.nan)


def _has_main_lobe(kernel: Real[jax.Array, "state state"]) -> Bool[Array, " state"]:
    """Whether a row's peak outdoes every trough, and no rival of half its height stands beyond a valley."""
    height = kernel.max(axis=1, keepdims=True)
    lower_rim = jnp.minimum(jax.lax.cummax(kernel, axis=1), jax.lax.cummax(kernel, axis=1, reverse=True))
    has_rival = (lower_rim >= height / 2) & (kernel < jnp.maximum(_VALLEY * lower_rim, height / 2))
    return (height[:, 0] > jnp.maximum(-kernel.min(axis=1), 0)) & ~has_rival.any(axis=1)


def to_relative_kernel(kernel: Kernel, reference: Real[Array, "*#batch state"]) -> Kernel:
    """The averaging kernel of x / reference, from that of x.

    Args:
        kernel: [..., state, state] with one kernel in each row.
        reference: [..., state] in the unit of x.
    """
    return kernel * reference[..., None, :] / reference[..., :, None]


def to_absolute_kernel(kernel: Kernel, reference: Real[Array, "*#batch state"]) -> Kernel:
    """The averaging kernel of x, from that of x / reference (or of ln x, with the estimate as the reference).

    Args:
        kernel: [..., state, state] with one kernel in each row.
        reference: [..., state] in the unit of x.
    """
    return kernel * reference[..., :, None] / reference[..., None, :]


def log_evidence(
    cost: Float[Array, ""],
    information_bits: Float[Array, ""],
    noise_log_determinant: Float[Array, ""],
    count: Int[Array, ""],
) -> Float[Array, ""]:
    """ln p(y), the marginal likelihood: exact for a linear model, and Laplace's approximation otherwise."""
    return -(cost + noise_log_determinant + count * math.log(2 * math.pi)) / 2 - information_bits * math.log(2)
