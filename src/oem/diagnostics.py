"""The errors and kernels of a linearised estimate. Equation numbers are those of Rodgers (2000)."""

import math
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
import numpy.typing as npt
from jaxtyping import Bool, Float, Real

from oem.algebra import ROUNDING, block_diagonal, cholesky, log_determinant, namespace, solve_lower
from oem.arrays import Array, State, StateMatrix
from oem.roots import Spans, safe_sqrt, whiten_information

Kernel: TypeAlias = Real[Array, "*#batch state state"]
_MOST_ROUNDING = 1e-3  # in a kernel. The estimate is about ten times the true error.
_VALLEY = 0.8  # a dip to this share of the lower of two peaks parts them into lobes


class Posterior(NamedTuple):
    covariance: StateMatrix  # 2.27
    averaging_kernel: StateMatrix  # 2.80
    noise_covariance: StateMatrix  # G Se Gᵀ, 3.19
    smoothing_covariance: StateMatrix  # (A − I) Sa (A − I)ᵀ, 3.17
    information_bits: Float[Array, ""]  # 2.73


def posterior(root: StateMatrix, information: StateMatrix, blocks: Spans = ()) -> Posterior:
    """Compute the posterior from a square root of Sa and from Kᵀ Se⁻¹ K.

    If the root has `blocks`, the covariances of noise and smoothing are computed only within them.
    """
    parts = [slice(*block) for block in blocks] or [slice(None)]
    factor = cholesky(whiten_information(information, root, blocks) + np.eye(root.shape[1]))
    half = solve_lower(factor, root.T)
    left = solve_lower(factor, half, transposed=True).T  # L (I + N)⁻¹, which is also (I − A) L
    covariance = half.T @ half
    kernel = covariance @ information
    return Posterior(
        covariance=covariance,
        averaging_kernel=kernel,
        noise_covariance=block_diagonal([kernel[part] @ covariance[:, part] for part in parts]),
        smoothing_covariance=block_diagonal([left[part] @ left[part].T for part in parts]),
        information_bits=log_determinant(factor) / math.log(4),
    )


def has_lost_digits(
    information: Float[Array, "*batch state state"],
    root: Float[Array, "*batch state whitened"],
    whitened_variances: Float[Array, "*batch whitened"],
    misfit: Float[Array, "*#batch"] | float = 0.0,
) -> Bool[Array, "*batch whitened"]:
    """For each column of the prior's root, whether rounding in the normal equations changes its posterior.

    Those equations square the condition number. Rounding grows by the factor by which a posterior variance is larger
    than the terms of the information alone would make it. It also grows with any large `misfit` at the point from
    which the state was solved for in one step.
    """
    xp = namespace(information, root)
    sensitivities = xp.sqrt(xp.abs(information.diagonal(axis1=-2, axis2=-1)))
    terms = (sensitivities[..., None] * xp.abs(root)).sum(axis=-2)
    condition = terms * xp.sqrt(xp.abs(whitened_variances))
    distance = xp.sqrt(xp.abs(misfit))[..., None]
    return ~(ROUNDING * condition * xp.maximum(condition, distance) < _MOST_ROUNDING)


def standard_deviation(covariance: Float[Array, "*batch state state"]) -> Float[Array, "*batch state"]:
    """The square root of the diagonal. A variance that rounds to just below zero gives 0, and NaN stays NaN."""
    xp = namespace(covariance)
    return safe_sqrt(xp.maximum(xp.diagonal(covariance, axis1=-2, axis2=-1), 0.0))


def kernel_width_and_offset(kernel: Real[Array, "state state"], positions: npt.ArrayLike) -> tuple[State, State]:
    """The full width at half maximum of each row, and the distance of its peak from its own position.

    The `positions` must rise. Both results are NaN for a row without one main lobe. The width is also NaN where that
    lobe does not fall to half on both sides.
    """
    xp = namespace(kernel, positions)
    positions = xp.asarray(positions, float)
    index = xp.arange(len(positions))
    peak = xp.argmax(kernel, axis=1)[:, None]
    half = kernel.max(axis=1, keepdims=True) / 2
    below = xp.where((kernel < half) & (index < peak), index, -1).max(axis=1)
    above = xp.where((kernel < half) & (index > peak), index, len(index)).min(axis=1)

    def crossing(outer: Array, inner: Array) -> Array:
        outer, inner = xp.minimum(outer, index[-1]), xp.minimum(inner, index[-1])  # such a width is NaN anyway
        rise = kernel[index, inner] - kernel[index, outer]
        share = (half[:, 0] - kernel[index, outer]) / xp.where(rise == 0, 1.0, rise)  # nor may it spoil a gradient
        return positions[outer] + share * (positions[inner] - positions[outer])

    has_main_lobe = _has_main_lobe(kernel)
    with np.errstate(divide="ignore", invalid="ignore"):
        width = crossing(above, above - 1) - crossing(below, below + 1)
    width = xp.where(has_main_lobe & (below >= 0) & (above < len(index)), width, xp.nan)
    return width, xp.where(has_main_lobe, positions[peak[:, 0]] - positions, xp.nan)


def _has_main_lobe(kernel: Real[Array, "state state"]) -> Bool[Array, " state"]:
    """Whether a row's peak is larger than its deepest trough, and no second peak of half its height stands apart."""
    xp = namespace(kernel)
    height = kernel.max(axis=1, keepdims=True)
    highest_so_far: Any = np.maximum.accumulate if isinstance(kernel, np.ndarray) else jax.lax.cummax
    lower_rim = xp.minimum(highest_so_far(kernel, axis=1), highest_so_far(kernel[:, ::-1], axis=1)[:, ::-1])
    has_rival = (lower_rim >= height / 2) & (kernel < xp.maximum(_VALLEY * lower_rim, height / 2))
    return (height[:, 0] > xp.maximum(-kernel.min(axis=1), 0)) & ~has_rival.any(axis=1)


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
