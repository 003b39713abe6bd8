"""What a field changes in the absorption, apart from its direction.

With φ₋, φ₀ and φ₊ the complex profiles of a line's three groups of components, and φ that of the unsplit line, the
propagation matrix needs three sums: the isotropic (φ₋ + φ₊)/2 − φ, the linear (φ₋ + φ₊)/4 − φ₀/2, and the circular
(φ₋ − φ₊)/2. All vanish with the field, and the first is added to the scalar absorption, so nothing counts twice.
"""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from rtcore.absorption.coefficients import (
    Absorber,
    Frequencies,
    SpectralGrid,
    frequencies_in_air_hz,
    frequencies_of,
    self_broadening_vmr,
)
from rtcore.arrays import Array, computed_once, namespace
from rtcore.atmosphere import Atmosphere
from rtcore.constants import BOLTZMANN_J_K
from rtcore.errors import InputError
from rtcore.lines.cross_sections import line_states, prefactor
from rtcore.lines.faddeeva import SQRT_PI, faddeeva_parts
from rtcore.lines.shapes import SQRT_LN2
from rtcore.zeeman.components import LineFrequencyPairs, Patterns, SplitGrid, Splitting

SPLIT_TERMS = 5  # the isotropic sum's real part, and both parts of the linear and the circular sum
_ByPair: TypeAlias = Float[Array, "pair point"]
_Sums: TypeAlias = Complex[Array, "pair sums point"]
_NUMPY_BLOCK_VALUES = 20_000


def split_grid(splitting: Splitting, frequency_hz: Frequencies) -> SplitGrid:
    """The plan's grid for the split lines. Without a plan, every component is computed at every frequency."""
    if not isinstance(frequency_hz, SpectralGrid):
        everywhere = np.ones((len(splitting.lines), len(frequencies_of(frequency_hz))), bool)
        return SplitGrid(
            columns=np.arange(everywhere.shape[1]),
            others=np.arange(0),
            core=LineFrequencyPairs.where(everywhere),
            wing=LineFrequencyPairs.where(~everywhere),
        )
    if frequency_hz.split is None:
        raise InputError("this grid was planned without the Zeeman effect. Plan it for the sky that has it.")
    return frequency_hz.split


def split_absorption_per_m(
    absorber: Absorber,
    air: Atmosphere,
    strength_t: Float[Array, " point"],
    frequency_hz: Frequencies,
    broadening_vmr: Mapping[str, Float[Array, " point"]],
) -> Float[Array, "point parts"]:
    """The `SPLIT_TERMS`, one after another, each at all polarised frequencies. The absorber must have a splitting."""
    xp = namespace(absorber, air, strength_t, frequency_hz)
    splitting = absorber.splitting
    assert splitting is not None
    grid = split_grid(splitting, frequency_hz)
    at_hz = xp.asarray(frequencies_of(frequency_hz))[grid.columns]
    if isinstance(frequency_hz, SpectralGrid):
        at_hz = xp.concatenate([at_hz, frequency_hz.coarse_hz])
    felt_hz = frequencies_in_air_hz(air, at_hz).T

    lines = {name: xp.asarray(values)[splitting.lines] for name, values in absorber.lines.items()}
    states = line_states(lines, air, xp.stack(self_broadening_vmr(absorber, air, broadening_vmr)))
    vmr = xp.stack([air.vmr[name] for name in absorber.species])[lines["species"]]
    area_hz_m = vmr * air.pressure_pa / (BOLTZMANN_J_K * air.temperature_k) * states["strength_m2hz"]
    per_hz = SQRT_LN2 / states["doppler_hz"]
    height = area_hz_m * per_hz / SQRT_PI / prefactor(absorber.shape.prefactor, states["centre_hz"], air.temperature_k)
    if "mixing" in states:
        height = height * (1 - 1j * states["mixing"])

    def summed(pairs: LineFrequencyPairs, patterns: Patterns) -> _Sums:
        """At each frequency."""
        offset_hz = felt_hz[pairs.place] - states["centre_hz"][pairs.line] - states["shift_hz"][pairs.line]
        sums = (_numpy_sums if xp is np else _sums)(
            offset_hz * per_hz[pairs.line],
            (states["lorentz_hz"] * per_hz)[pairs.line],
            (strength_t * per_hz)[pairs.line],
            xp.asarray(patterns.shift_hz_t)[pairs.line, : pairs.components],
            xp.asarray(patterns.weight)[pairs.line, :, : pairs.components],
        )
        is_inside = abs(offset_hz) < (absorber.shape.cutoff_hz or np.inf)
        return _sum_by_place(sums * (height[pairs.line] * is_inside)[:, None], pairs.place, len(at_hz))

    total = xp.zeros((len(at_hz), 3, len(strength_t)), complex)
    for pairs, patterns in ((grid.core, splitting.core), (grid.wing, splitting.wing)):
        if len(pairs.line):
            total = total + summed(pairs, patterns)
    isotropic, linear, circular = total.transpose(1, 2, 0) * prefactor(
        absorber.shape.prefactor, felt_hz.T, air.temperature_k[:, None]
    )
    parts = xp.stack([isotropic.real, linear.real, linear.imag, circular.real, circular.imag], axis=1)
    if isinstance(frequency_hz, SpectralGrid):
        near, smooth = xp.split(parts, [len(grid.columns)], axis=2)
        parts = near + smooth @ xp.asarray(frequency_hz.coarse_to_fine)[:, grid.columns]
    return parts.reshape(len(strength_t), -1)


def _sum_by_place(values: _Sums, place: Array, count: int) -> Complex[Array, "place sums point"]:
    if namespace(values, place) is jnp:
        return jax.ops.segment_sum(values, place, count, indices_are_sorted=True)
    total = np.zeros((count, *values.shape[1:]), complex)
    np.add.at(total, place, values)
    return total


# In what follows, offsets x and widths y are in Doppler units, and `field` turns a shift in Hz/T into those.


def _one_pair(x: Array, y: Array, field: Array, shift_hz_t: Array, weight: Array) -> Array:
    """The weighted sums of w over a line's components, with one sum for each row of weights.

    It takes several pairs too.
    """
    real, imaginary = faddeeva_parts(x[..., None, :] - shift_hz_t[..., None] * field[..., None, :], y[..., None, :])
    if not isinstance(real, np.ndarray):  # XLA would else go through their common steps once for each part
        both = computed_once(jax.lax.complex(real, imaginary))
        real, imaginary = both.real, both.imag
    return weight @ real + 1j * (weight @ imaginary)


def _numpy_sums(x: _ByPair, y: _ByPair, field: _ByPair, shift_hz_t: Array, weight: Array) -> _Sums:
    size = max(1, _NUMPY_BLOCK_VALUES // (x.shape[1] * shift_hz_t.shape[1]))
    blocks = (slice(start, start + size) for start in range(0, len(x), size))
    return np.concatenate([_one_pair(x[some], y[some], field[some], shift_hz_t[some], weight[some]) for some in blocks])


def _moments(x: _ByPair, y: _ByPair, field: _ByPair, shift_hz_t: Array, weight: Array) -> Sequence[_Sums]:
    """The sums, and the same with each component weighted by its shift and by the square of that."""
    rows = jnp.concatenate([weight * shift_hz_t[:, None] ** power for power in range(3)], axis=1)
    # One pair at a time stays in the cache.
    return jnp.split(jax.lax.map(lambda pair: _one_pair(*pair), (x, y, field, shift_hz_t, rows)), 3, axis=1)


@jax.custom_jvp
def _sums(x: Array, y: Array, field: Array, shift_hz_t: Array, weight: Array) -> Array:
    return _moments(x, y, field, shift_hz_t, weight)[0]


@_sums.defjvp
def _sums_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """The derivatives of the sums. They follow from the moments, since w′ = 2i/√π − 2zw.

    The patterns are constants, and each row of their weights sums to 0.
    """
    x, y, field, shift_hz_t, weight = primals
    sums, first, second = _moments(*primals)
    z, field = (x + 1j * y)[:, None], field[:, None]
    mean_shift_hz_t = jnp.sum(weight * shift_hz_t[:, None], axis=2, keepdims=True)
    by_z = 2 * (field * first - z * sums)
    by_field = 2 * (z * first - field * second) - 2j / SQRT_PI * mean_shift_hz_t
    return sums, by_z * (tangents[0] + 1j * tangents[1])[:, None] + by_field * tangents[2][:, None]
