"""Liquid cloud in the Rayleigh limit, with permittivities that hold for supercooled water too."""

import math

from jaxtyping import Complex

from rtcore.arrays import Array, add_up, namespace
from rtcore.atmosphere import Atmosphere
from rtcore.errors import InputError
from rtcore.models.terms import Absorption, Coefficients, FeltFrequencies
from rtcore.support.built_in_data import named_coefficients

_FREEZING_K = 273.15
# Colder than water can stay liquid. The formulas are held there, so that clear air stays finite.
_COLDEST_BAND_CELSIUS, _LEAST_ABOVE_GLASS_K = -60.0, 50.0


def liquid_water_kg_m3(air: Atmosphere) -> Array:
    if air.liquid_water_kg_m3 is None:
        raise InputError("liquid water absorbs, but has no profile. Add liquid_water_kg_m3 to the atmosphere.")
    return air.liquid_water_kg_m3


def coefficients_of(model: str) -> dict[str, float]:
    return named_coefficients("liquid_water.csv", model)


def _droplets(
    permittivity: Complex[Array, "frequency point"], air: Atmosphere, frequency_hz: FeltFrequencies
) -> Absorption:
    """The absorption of droplets. The loss is the negative imaginary part of the permittivity."""
    loss = -((permittivity - 1) / (permittivity + 2)).imag
    return 0.06286 * frequency_hz / 1e9 * loss * liquid_water_kg_m3(air)


def turner_kneifel_cadeddu(coefficients: Coefficients, air: Atmosphere, frequency_hz: FeltFrequencies) -> Absorption:
    """Two Debye relaxations (Turner et al. 2016)."""
    xp = namespace(coefficients, air, frequency_hz)
    celsius = air.temperature_k - _FREEZING_K
    permittivity = add_up(coefficients[f"s{power}"] * celsius**power for power in range(4))
    for term in (1, 2):
        strength = coefficients[f"a{term}"] * xp.exp(-coefficients[f"b{term}"] * celsius)
        relaxation_s = coefficients[f"c{term}"] * _slowing(coefficients[f"d{term}"], celsius + coefficients["tc"])
        turn = 2j * math.pi * frequency_hz * relaxation_s
        permittivity = permittivity - strength * turn / (1 + turn)
    return _droplets(permittivity, air, frequency_hz)


def rosenkranz_2015(coefficients: Coefficients, air: Atmosphere, frequency_hz: FeltFrequencies) -> Absorption:
    """A Debye relaxation and a band of faster ones (Rosenkranz 2015)."""
    xp = namespace(coefficients, air, frequency_hz)
    celsius, theta = air.temperature_k - _FREEZING_K, 300 / air.temperature_k
    at_ghz = 1j * frequency_hz / 1e9
    static = add_up(coefficients[f"static_a{k}"] * theta ** coefficients[f"static_n{k}"] for k in range(1, 5))

    debye_strength = coefficients["debye_delta"] * xp.exp(-celsius / coefficients["debye_delta_t"])
    debye_ghz = coefficients["debye_f_ghz"] / _slowing(coefficients["debye_d"], celsius + coefficients["debye_tc"])
    debye = debye_strength * at_ghz / (at_ghz + debye_ghz)

    def band_between(low_ghz: Array, high_ghz: Array) -> Array:
        return xp.log((at_ghz - high_ghz) / (at_ghz - low_ghz)) / xp.log(high_ghz / low_ghz)

    # The cubic passes through zero at −67 °C, where the band would turn over.
    fitted_celsius = xp.maximum(celsius, _COLDEST_BAND_CELSIUS)
    scale_ghz = add_up(coefficients[f"f1_{power}"] * fitted_celsius**power for power in range(4))
    low_ghz = (coefficients["z1_real"] + 1j * coefficients["z1_imag"]) * scale_ghz
    high_ghz = coefficients["z2_real"] + 1j * coefficients["z2_imag"]
    band_strength = coefficients["band_delta"] * xp.exp(-celsius / coefficients["band_delta_t"])
    band = band_strength * ((band_between(low_ghz, high_ghz) + band_between(low_ghz.conj(), high_ghz.conj())) / 2 - 1)
    return _droplets(static - debye + band, air, frequency_hz)


def _slowing(activation_k: Array, above_glass_k: Array) -> Array:
    """The factor on a relaxation time. It has a pole near 140 K, which the air may reach where there is no cloud."""
    xp = namespace(activation_k, above_glass_k)
    return xp.exp(activation_k / xp.maximum(above_glass_k, _LEAST_ABOVE_GLASS_K))
