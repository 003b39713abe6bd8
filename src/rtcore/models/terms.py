"""The types and terms that the complete absorption models share.

A model with lines has the coefficient `replaced`. It is 1 for each line that a catalogue's line replaces. The model
then leaves out that line's plain Van Vleck-Weisskopf shape. It keeps the line's mixing with others, and its cut-off.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rtcore.arrays import Array, T, namespace, scan_out_of_place, select_rows, sum_of_rows
from rtcore.atmosphere import Atmosphere

Coefficients: TypeAlias = dict[str, Array]  # each one number, or one for each of the model's lines
FeltFrequencies: TypeAlias = Float[Array, " frequency #point"]  # in Hz; a wind makes them differ from point to point
Absorption: TypeAlias = Float[Array, "frequency point"]  # in 1/m

_CUTOFF_GHZ = 750.0
_LEAST_FOR_A_LOOP = 8000  # values for each line
_DOPPLER_SHARE = 1e-6  # of an oxygen line's frequency


def pressures_hpa(air: Atmosphere) -> tuple[Float[Array, " point"], Float[Array, " point"]]:
    """The partial pressures of dry air and of water vapour."""
    vapour_hpa = air.pressure_pa / 100 * air.vmr.get("H2O", 0.0)
    return air.pressure_pa / 100 - vapour_hpa, vapour_hpa


def per_line(coefficients: Coefficients) -> dict[str, Float[Array, "line 1 1"]]:
    return {name: values[:, None, None] for name, values in coefficients.items() if np.ndim(values)}


def sum_over_lines(
    term: Callable[[Coefficients], T], coefficients: Coefficients, air: Atmosphere, frequency_hz: FeltFrequencies
) -> T:
    """Sum arrays [line, frequency, point] that are computed from the coefficients of the lines.

    If they are large, JAX takes one line at a time, so that its arrays stay in the processor's cache.
    """
    lines = per_line(coefficients)
    is_small = len(frequency_hz) * len(air.pressure_pa) < _LEAST_FOR_A_LOOP
    if is_small or namespace(coefficients, air, frequency_hz) is np:
        return jax.tree.map(sum_of_rows, term(lines))

    def of_one(line: Coefficients) -> T:
        return jax.tree.map(lambda values: values[0], term({name: values[None] for name, values in line.items()}))

    shapes = jax.eval_shape(of_one, select_rows(lines, 0))
    zeros = jax.tree.map(lambda one: jnp.zeros(one.shape, one.dtype), shapes)
    add_line = jax.checkpoint(lambda total, line: (jax.tree.map(jnp.add, total, of_one(line)), None))
    return scan_out_of_place(add_line, zeros, lines)[0]


class Spectral(NamedTuple):
    """A model's frequencies in GHz, in the precision of its other coefficients. The offsets are found in float64."""

    at: Float[Array, " frequency #point"]
    centre: Float[Array, "line 1 1"]
    offset: Float[Array, "line frequency #point"]

    @classmethod
    def of(cls, line: Coefficients, frequency_hz: FeltFrequencies) -> "Spectral":
        ghz, centre, precision = frequency_hz / 1e9, line["frequency_ghz"], line["s"].dtype
        return cls(*(values.astype(precision) for values in (ghz, centre, ghz - centre)))


def lorentz_term(offset_ghz: Array, width_ghz: Array) -> Array:
    """A Lorentz shape with an area of π."""
    return width_ghz / (offset_ghz**2 + width_ghz**2)


def sum_of_fractions(one: tuple[Array, Array], other: tuple[Array, Array]) -> Array:
    """Add two fractions, each a numerator and a denominator, with one division.

    Divisions take most of a model's time.
    """
    return (one[0] * other[1] + other[0] * one[1]) / (one[1] * other[1])


def rounded_width_ghz2(line: Coefficients, centre_ghz: Array, width_ghz: Array) -> Array:
    """The square of the width.

    For a replaced line it includes the Doppler width, so that its mixing has no sharp peak.
    """
    return width_ghz**2 + line["replaced"] * (_DOPPLER_SHARE * centre_ghz) ** 2


def cut_off(offset_ghz: Array, width_ghz: Array, replaced: Array) -> Array:
    """A Lorentz term of water vapour, which ends without a step. The continuum holds what lies beyond."""
    xp = namespace(offset_ghz, width_ghz)
    is_inside = xp.abs(offset_ghz) < _CUTOFF_GHZ
    floor = xp.where(is_inside, width_ghz / (_CUTOFF_GHZ**2 + width_ghz**2), 0.0)
    return (is_inside - replaced) * lorentz_term(offset_ghz, width_ghz) - floor
