"""Rosenkranz's 2022 models of water vapour, oxygen and nitrogen. Arrays are [line, frequency, point]."""

import functools
import math

import numpy as np

from rtcore.arrays import Array, namespace, sum_of_rows
from rtcore.atmosphere import Atmosphere
from rtcore.constants import BOLTZMANN_J_K
from rtcore.lines.faddeeva import SQRT_PI, erfcx
from rtcore.models.terms import (
    Absorption,
    Coefficients,
    FeltFrequencies,
    Spectral,
    cut_off,
    lorentz_term,
    per_line,
    pressures_hpa,
    rounded_width_ghz2,
    sum_of_fractions,
    sum_over_lines,
)
from rtcore.support.built_in_data import coefficient_table

RARE_OXYGEN_GHZ = (233.9461, 401.7398, 566.8956, 731.1866, 895.071)  # its lines of ¹⁶O¹⁸O
_OXYGEN_SHARE = 0.20946  # of dry air, which the published factor holds
_SPEED_DEPENDENT_WIDTHS = 10  # from the centre


def water_coefficients() -> dict[str, Array | float]:
    table = coefficient_table("pwr22_h2o.csv")
    # The table has 0 for an exponent that is not known. A shift's follows its line's width. Of the speed dependence
    # only one line's are measured, which serve for the other too.
    for partner in ("air", "self"):
        table[f"xd_{partner}"] = np.where(table[f"xd_{partner}"], table[f"xd_{partner}"], table[f"x_{partner}"])
        table[f"x2_{partner}"] = np.where(table[f"x2_{partner}"], table[f"x2_{partner}"], table[f"x2_{partner}"].max())
    table["frequency_ghz"], table["s"] = table.pop("f_ghz"), table.pop("s296_hz_cm2")
    return {
        **table,
        "foreign_continuum": 5.9197e-10,
        "foreign_continuum_exponent": 3.0,
        "self_continuum": 1.4162e-8,
        "self_continuum_exponent": 7.5,
    }


def oxygen_coefficients() -> dict[str, Array | float]:
    table = coefficient_table("pwr22_o2.csv")
    return {
        **{name: table[name] for name in ("y0", "y1", "g0", "g1", "dnu0", "dnu1")},
        "frequency_ghz": table["f"],
        "s": table["s300"],
        "b": table["be"],
        "w": table["w300"],
        "width_exponent": table["x"][0],
        "lines": 1.0,
        "continuum": 1.584e-17,
        "continuum_width": table["wb300"][0],
    }


@functools.cache
def _speed_dependent_count() -> int:
    """Count the speed-dependent lines, which come first in the table."""
    return int(np.flatnonzero(coefficient_table("pwr22_h2o.csv")["w2_air"])[-1]) + 1


def water_vapour(coefficients: Coefficients, air: Atmosphere, frequency_hz: FeltFrequencies) -> Absorption:
    xp = namespace(coefficients, air, frequency_hz)
    line = per_line(coefficients)
    ghz, centre, offset = Spectral.of(line, frequency_hz)
    coldness = xp.log(296 / air.temperature_k)
    dry, vapour = pressures_hpa(air)

    def by_both_ghz(
        name: str, exponent: str, air_factor: Array | float = 1.0, self_factor: Array | float = 1.0
    ) -> Array:
        by_air = line[f"{name}_air"] * xp.exp(line[f"{exponent}_air"] * coldness) * dry
        by_self = line[f"{name}_self"] * xp.exp(line[f"{exponent}_self"] * coldness) * vapour
        return 1e-3 * (air_factor * by_air + self_factor * by_self)

    width = by_both_ghz("w", "x")
    shift = by_both_ghz("d", "xd", 1 - line["a_air"] * coldness, 1 - line["a_self"] * coldness)
    below, above = offset - shift, ghz + centre + shift
    by_speed = by_both_ghz("w2", "x2") - 1e-3j * (line["d2_air"] * dry + line["d2_self"] * vapour)
    strength = line["s"] / centre**2 * xp.exp(2.5 * coldness + line["b"] * (1 - xp.exp(coldness)))
    shape = cut_off(below, width, line["replaced"]) + cut_off(above, width, line["replaced"])

    first = slice(_speed_dependent_count())
    change = _speed_dependence(below[first], width[first], by_speed[first])
    lines = sum_of_rows(strength * shape) + sum_of_rows(strength[first] * (1 - line["replaced"][first]) * change)
    theta = 300 / air.temperature_k
    by_foreign = coefficients["foreign_continuum"] * theta ** coefficients["foreign_continuum_exponent"] * dry
    by_self = coefficients["self_continuum"] * theta ** coefficients["self_continuum_exponent"] * vapour
    molecules_per_m3 = 100 / BOLTZMANN_J_K * (vapour / air.temperature_k)  # an order that float32 can differentiate
    return 1e-3 * ghz**2 * (1e-10 / math.pi * molecules_per_m3 * lines + (by_foreign + by_self) * vapour)


def _speed_dependence(offset_ghz: Array, width_ghz: Array, by_speed_ghz: Array) -> Array:
    """What speed dependence adds to a Lorentz term near the centre. `by_speed_ghz` is w₂ − i d₂."""
    xp = namespace(offset_ghz, width_ghz, by_speed_ghz)
    is_near = (xp.abs(offset_ghz) < _SPEED_DEPENDENT_WIDTHS * width_ghz) & (by_speed_ghz.real > 0)
    root = xp.sqrt(xp.where(is_near, (width_ghz + 1j * offset_ghz) / xp.where(is_near, by_speed_ghz, 1.0) - 1.5, 1.0))
    term = 2 * (1 - SQRT_PI * root * erfcx(root)) / xp.where(is_near, by_speed_ghz, 1.0)
    return xp.where(is_near, term.real - lorentz_term(offset_ghz, width_ghz), 0.0)


def oxygen(coefficients: Coefficients, air: Atmosphere, frequency_hz: FeltFrequencies) -> Absorption:
    xp = namespace(coefficients, air, frequency_hz)
    theta = 300 / air.temperature_k
    dry, vapour = pressures_hpa(air)
    collisions = 1e-3 * (dry * theta ** coefficients["width_exponent"] + 1.2 * vapour * theta)

    def whole_and_replaced(line: Coefficients) -> tuple[Array, Array]:
        ghz, centre, offset = Spectral.of(line, frequency_hz)
        width = line["w"] * collisions
        mixing = collisions * (line["y0"] + line["y1"] * (theta - 1))
        gain = 1 + collisions**2 * (line["g0"] + line["g1"] * (theta - 1))
        shift = collisions**2 * (line["dnu0"] + line["dnu1"] * (theta - 1))
        strength = line["s"] / centre**2 * xp.exp(line["b"] * (1 - theta))
        below, above = offset - shift, ghz + centre + shift
        square = rounded_width_ghz2(line, centre, width)
        resonant = width * gain + below * mixing, below**2 + square
        mirrored = width * gain - above * mixing, above**2 + square
        plain = sum_of_fractions((width, offset**2 + square), (width, (ghz + centre) ** 2 + square))
        return strength * sum_of_fractions(resonant, mirrored), line["replaced"] * strength * plain

    lines, replaced = sum_over_lines(whole_and_replaced, coefficients, air, frequency_hz)
    ghz = (frequency_hz / 1e9).astype(lines.dtype)
    continuum = coefficients["continuum"] * lorentz_term(ghz, coefficients["continuum_width"] * collisions) / theta
    left = xp.maximum(continuum + coefficients["lines"] * lines, 0.0) - coefficients["lines"] * replaced
    oxygen_hpa = air.vmr["O2"] * dry / _OXYGEN_SHARE
    return 1e-3 * 1.004 * 1.6097e11 * oxygen_hpa * theta**3 * ghz**2 * left


def nitrogen(coefficients: Coefficients, air: Atmosphere, frequency_hz: FeltFrequencies) -> Absorption:
    """The absorption from all collisions of dry air. It therefore does not follow the profile of N2."""
    ghz = frequency_hz / 1e9
    roll_off = 0.5 + 0.5 / (1 + (ghz / 450) ** 2)
    warmth = (300 / air.temperature_k) ** coefficients["x"]
    return 1e-3 * coefficients["c"] * pressures_hpa(air)[0] ** 2 * ghz**2 * warmth * roll_off
