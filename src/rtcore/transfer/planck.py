"""Planck's law, with radiance written as a Rayleigh-Jeans temperature."""

from jaxtyping import Float

from rtcore.arrays import Array, Elementwise, namespace
from rtcore.constants import KELVIN_PER_HZ


def radiance_k(frequency_hz: Elementwise, temperature_k: Elementwise) -> Float[Array, "*#elementwise"]:
    """The radiance of a black body, as a Rayleigh-Jeans temperature in K. The arguments broadcast together.

    Args:
        frequency_hz: frequencies.
        temperature_k: the body's physical temperatures. At 0 it is dark.
    """
    xp = namespace(frequency_hz, temperature_k)
    quantum_k = KELVIN_PER_HZ * frequency_hz
    lit = temperature_k != 0
    return xp.where(lit, quantum_k / xp.expm1(quantum_k / xp.where(lit, temperature_k, 1.0)), 0.0)


def planck_temperature_k(frequency_hz: Elementwise, rayleigh_jeans_k: Elementwise) -> Elementwise:
    """The temperature, in K, of the black body that has this radiance. The arguments broadcast together.

    Args:
        frequency_hz: frequencies.
        rayleigh_jeans_k: radiances, as Rayleigh-Jeans temperatures.
    """
    quantum_k = KELVIN_PER_HZ * frequency_hz
    return quantum_k / namespace(frequency_hz, rayleigh_jeans_k).log1p(quantum_k / rayleigh_jeans_k)
