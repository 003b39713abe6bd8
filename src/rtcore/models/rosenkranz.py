"""Rosenkranz's water-vapour (1998) and oxygen (1993, 1998) models. Arrays are [line, frequency, point]."""

import math

import numpy as np

from rtcore.arrays import Array, namespace, sum_of_rows
from rtcore.atmosphere import Atmosphere
from rtcore.models.terms import (
    Absorption,
    Coefficients,
    FeltFrequencies,
    Spectral,
    cut_off,
    per_line,
    pressures_hpa,
    rounded_width_ghz2,
    sum_of_fractions,
    sum_over_lines,
)
from rtcore.support.built_in_data import coefficient_table


def water_coefficients() -> dict[str, Array | float]:
    continuum = {"foreign_continuum": 0.543, "self_continuum": 17.96, "self_continuum_exponent": 4.5}
    return {**coefficient_table("pwr98_h2o.csv"), **continuum}


def oxygen_coefficients(year: int) -> dict[str, Array | float]:
    table = coefficient_table("pwr_o2.csv")
    frequency_ghz = table[f"frequency_{year}_ghz"]
    return {
        **{name: table[name] for name in ("b", "w", "y", "v")},
        "frequency_ghz": frequency_ghz,
        "s": table[f"s_{year}"],
        "width_exponent": np.where((abs(frequency_ghz - 118.75) < 0.01) & (year == 1998), 1.0, 0.8),
        "lines": 1.0,
        "continuum": 1.23e-10,
        "continuum_width": 0.56,
    }


def water_vapour(coefficients: Coefficients, air: Atmosphere, frequency_hz: FeltFrequencies) -> Absorption:
    xp = namespace(coefficients, air, frequency_hz)
    line = per_line(coefficients)
    ghz, centre, offset = Spectral.of(line, frequency_hz)
    theta = 300 / air.temperature_k
    dry, vapour = pressures_hpa(air)
    log_theta = xp.log(theta)
    width = line["w_air"] * xp.exp(line["x_air"] * log_theta) * dry
    width = width + line["w_self"] * xp.exp(line["x_self"] * log_theta) * vapour
    strength = line["s"] / centre**2 * xp.exp(2.5 * log_theta + line["b"] * (1 - theta))
    shape = cut_off(offset, width, line["replaced"]) + cut_off(ghz + centre, width, line["replaced"])
    lines = sum_of_rows(strength * shape)
    by_self = coefficients["self_continuum"] * theta ** coefficients["self_continuum_exponent"] * vapour
    continuum = 1e-9 * theta**3 * (coefficients["foreign_continuum"] * dry + by_self)
    return 1e-3 * ghz**2 * vapour * (0.3183e-4 * 3.335e16 * 216.67 / air.temperature_k * lines + continuum)


def oxygen(coefficients: Coefficients, air: Atmosphere, frequency_hz: FeltFrequencies) -> Absorption:
    xp = namespace(coefficients, air, frequency_hz)
    theta = 300 / air.temperature_k
    dry, vapour = pressures_hpa(air)
    log_theta = xp.log(theta)

    def of_lines(line: Coefficients) -> Array:
        ghz, centre, below = Spectral.of(line, frequency_hz)
        width = 1e-3 * line["w"] * (xp.exp(line["width_exponent"] * log_theta) * dry + 1.1 * theta * vapour)
        mixing = 1e-5 * air.pressure_pa * theta**0.8 * (line["y"] + line["v"] * (theta - 1))
        above, plain = ghz + centre, (1 - line["replaced"]) * width
        square = rounded_width_ghz2(line, centre, width)
        resonant, mirrored = (plain + below * mixing, below**2 + square), (plain - above * mixing, above**2 + square)
        return line["s"] / centre**2 * xp.exp(line["b"] * (1 - theta)) * sum_of_fractions(resonant, mirrored)

    lines = sum_over_lines(of_lines, coefficients, air, frequency_hz)
    ghz = (frequency_hz / 1e9).astype(lines.dtype)
    relaxation = coefficients["continuum_width"] * 1e-3 * (theta**0.8 * dry + 1.1 * theta * vapour)
    continuum = coefficients["continuum"] * theta**2 * relaxation / (ghz**2 + relaxation**2)
    resonant = coefficients["lines"] * 2.414322e7 / math.pi * theta**3 * lines
    return air.vmr["O2"] * air.pressure_pa * ghz**2 * (continuum + resonant)
