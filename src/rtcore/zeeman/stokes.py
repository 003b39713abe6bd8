"""Emission and absorption of polarised radiation along rays. Radiances are Rayleigh-Jeans temperatures.

The 4 × 4 propagation matrix is the image of a complex 2 × 2 one, (a + g·σ)/2 with σ the Pauli matrices, which acts on
the electric field. That one's exponential is exp(−a/2) (cosh s − g·σ sinh s / 2s), with s² = g·g/4. Both functions of
s are whole in s², so no field strength or direction is singular.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Complex, Float

from rtcore.arrays import Array, namespace, select_rows
from rtcore.transfer.emission import INWARD, OUTWARD, Radiance
from rtcore.zeeman.absorption import SPLIT_TERMS
from rtcore.zeeman.field import FACTORS

_Real: TypeAlias = Float[Array, "*shape"]
_Complex: TypeAlias = Complex[Array, "*shape"]
Stokes: TypeAlias = tuple[_Real, _Real, _Real, _Real]  # I, Q, U and V
_Jones: TypeAlias = list[list[_Complex]]  # the 2 × 2 matrix that acts on the electric field

_MOST_AT_ONCE = 50_000  # slabs × beams × frequencies
_SERIES_BELOW = 0.01  # in |s²|. Six terms are then exact, as are their derivatives.
_COSH = [1 / math.factorial(2 * power) for power in range(6)]
_SINH_BY_S = [1 / math.factorial(2 * power + 1) for power in range(6)]


class SplitSlabs(NamedTuple):
    """The lower and the upper slab of each segment. The last axis holds several terms, each at all frequencies."""

    depth: Float[Array, "segment 2 beam parts"]  # the `SPLIT_TERMS`
    source_k: Float[Array, "segment 2 beam frequency"]
    direction: Float[Array, "segment 2 beam factors"]  # the `FACTORS`


class PolarisedEnds(NamedTuple):
    """Space, the ground and the receiver."""

    space_k: Radiance
    emissivity: Float[Array, "beam frequency"]  # 0 for a ray that misses the ground
    surface_k: Radiance
    grounded: Float[Array, "beam frequency"]  # 1 for a ray that is reflected
    weights: tuple[Float[Array, "beam frequency"], ...]  # of I, Q, U and V


class SplitPath(NamedTuple):
    """All that the polarised radiance depends on. Each array has its own value for every beam and frequency."""

    slabs: dict[int, SplitSlabs]  # `OUTWARD`, and `INWARD` if a ray may look down
    ends: PolarisedEnds


def stokes_k(path: SplitPath) -> Stokes:
    """The Stokes vector at the sensor.

    The ground emits without polarisation. It reflects like a mirror, which reverses U and V.
    """
    ends = path.ends
    dark = namespace(path).zeros_like(ends.space_k)
    i, q, u, v = _pass_through((ends.space_k, dark, dark, dark), path.slabs[OUTWARD], downward=True)
    if INWARD not in path.slabs:
        return i, q, u, v
    kept, mirrored = 1 - ends.emissivity, 1 - 2 * ends.grounded
    lowest = (kept * i + ends.emissivity * ends.surface_k, kept * q, kept * mirrored * u, kept * mirrored * v)
    return _pass_through(lowest, path.slabs[INWARD], downward=False)


def _pass_through(stokes: Stokes, slabs: SplitSlabs, downward: bool) -> Stokes:
    xp = namespace(stokes, slabs)

    def jones_of(depth: Array, direction: Array) -> _Jones:
        isotropic, linear, linear_phase, circular, circular_phase = xp.split(depth, SPLIT_TERMS, axis=-1)
        for_i, for_q, for_u, for_v = xp.split(direction, FACTORS, axis=-1)
        by_linear, by_circular = linear - 1j * linear_phase, circular - 1j * circular_phase
        return jones_matrix(isotropic + for_i * linear, (for_q * by_linear, for_u * by_linear, for_v * by_circular))

    depth, source_k, direction = (values.reshape(-1, *values.shape[2:]) for values in slabs)
    # A few beams get the matrices of all slabs at once. Many would need too much memory for that.
    is_small = source_k.size <= _MOST_AT_ONCE
    upward = source_k, jones_of(depth, direction) if is_small else (depth, direction)

    def cross(entering: Stokes, slab: tuple[Array, Any]) -> tuple[Stokes, None]:
        source_k, given = slab
        i, q, u, v = attenuate((entering[0] - source_k, *entering[1:]), given if is_small else jones_of(*given))
        return (i + source_k, q, u, v), None

    if xp is not np:  # in the reverse pass, computing a slab again is faster than storing it
        return jax.lax.scan(jax.checkpoint(cross), stokes, upward, reverse=downward)[0]
    for slab in range(len(source_k))[:: -1 if downward else 1]:
        stokes = cross(stokes, select_rows(upward, slab))[0]
    return stokes


def jones_matrix(depth: _Real, anisotropy: tuple[_Complex, _Complex, _Complex]) -> _Jones:
    """What exp(−K) does to the electric field. `depth` is K's diagonal; `anisotropy` holds η + iρ for Q, U and V, where
    K = [[·, ηQ, ηU, ηV], [ηQ, ·, ρV, −ρU], [ηU, −ρV, ·, ρQ], [ηV, ρU, −ρQ, ·]].
    """
    for_q, for_u, for_v = anisotropy
    even, odd = _damped_cosh_and_sinh(depth / 2, (for_q**2 + for_u**2 + for_v**2) / 4)
    for_q, for_u, for_v = (odd / 2 * part for part in anisotropy)
    return [[even - for_q, -for_u + 1j * for_v], [-for_u - 1j * for_v, even + for_q]]


def attenuate(stokes: Stokes, jones: _Jones) -> Stokes:
    i, q, u, v = stokes
    # The coherence matrix C becomes J C J†.
    halfway = [[left * (i + q) + right * (u + 1j * v), left * (u - 1j * v) + right * (i - q)] for left, right in jones]

    def coherence(row: int, column: int) -> Array:
        return halfway[row][0] * jones[column][0].conj() + halfway[row][1] * jones[column][1].conj()

    along_e1, along_e2, between = coherence(0, 0).real, coherence(1, 1).real, coherence(1, 0)
    return (along_e1 + along_e2) / 2, (along_e1 - along_e2) / 2, between.real, between.imag


def _damped_cosh_and_sinh(damping: _Real, square: _Complex) -> tuple[_Complex, _Complex]:
    """cosh s and sinh s / s, each times exp(−damping). Nothing overflows, since Re s never exceeds the damping."""
    xp = namespace(damping, square)
    is_small = square.real**2 + square.imag**2 < _SERIES_BELOW**2
    small, root = xp.where(is_small, square, 0.0), xp.sqrt(xp.where(is_small, 1.0, square))
    slow, fast, damped = xp.exp(root - damping), xp.exp(-root - damping), xp.exp(-damping)
    cosh, sinh_by_s = (xp.polyval(np.array(series[::-1]), small) for series in (_COSH, _SINH_BY_S))
    return (
        xp.where(is_small, damped * cosh, (slow + fast) / 2),
        xp.where(is_small, damped * sinh_by_s, (slow - fast) / (2 * root)),
    )
