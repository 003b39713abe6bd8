"""Physics as a user would write it. The values are made up. This module can be imported, as a cluster needs."""

import dataclasses

import jax.numpy as jnp

import mesoline
from mesoline import rtcore


def foreign_continuum(air, frequency_hz, c=5.43e-35, x=0.0):
    """The same as our H2O-ForeignContStandardType."""
    water = air.vmr["H2O"]
    of_air = c * (300 / air.temperature_k) ** (x + 3) * air.pressure_pa**2 * water * (1 - water)
    return of_air[:, None] * frequency_hz**2


def stray_line(air, frequency_hz, strength=0.0, centre_hz=230.549e9):
    """A narrow line of the mesosphere."""
    layer = jnp.exp(-(jnp.log(air.pressure_pa / 3.0) ** 2))[:, None]
    return 0.1 * strength * layer * rtcore.voigt(frequency_hz - centre_hz, 2e5, 2e4 * air.pressure_pa[:, None])


def stretched_voigt(line, offset_hz, stretch=1.0):
    return rtcore.voigt(offset_hz, line.doppler_hz, stretch * line.lorentz_hz)


@mesoline.record
class Warming(mesoline.Element):
    """The same as our temperature-offset."""

    sigma_k: float
    mean_k: float = 0.0
    units = "K"

    def apriori(self, scene):
        return jnp.full(1, self.mean_k)

    def covariance(self, scene):
        return jnp.full((1, 1), self.sigma_k**2)

    def apply(self, x, scene):
        air = scene.sky.air
        return scene.with_air(dataclasses.replace(air, temperature_k=air.temperature_k + x[0]))
