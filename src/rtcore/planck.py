"""Planck's law, with radiance written as a Rayleigh-Jeans temperature."""

from rtcore.arrays import Array, namespace
from rtcore.constants import KELVIN_PER_HZ


def radiance_k(frequency_hz: Array, temperature_k: Array) -> Array:
    """The radiance of a black body, as a Rayleigh-Jeans temperature."""
    xp = namespace(frequency_hz, temperature_k)
    quantum_k = KELVIN_PER_HZ * frequency_hz
    lit = temperature_k != 0
    return xp.where(lit, quantum_k / xp.expm1(quantum_k / xp.where(lit, temperature_k, 1.0)), 0.0)


def planck_temperature_k(frequency_hz: Array, rayleigh_jeans_k: Array) -> Array:
    """The temperature of the black body that has this radiance."""
    quantum_k = KELVIN_PER_HZ * frequency_hz
    return quantum_k / namespace(frequency_hz, rayleigh_jeans_k).log1p(quantum_k / rayleigh_jeans_k)
