"""A state element of your own: a sheet of warm air near the stratopause."""

import dataclasses

import jax.numpy as jnp

import mesoline


def sheet(pressure_pa):
    return jnp.exp(-((jnp.log10(pressure_pa / 100) / 0.5) ** 2))


@mesoline.record
class Warming(mesoline.Element):
    sigma_k: float
    units = "K"

    def apriori(self, scene):
        return jnp.zeros(1)

    def covariance(self, scene):
        return jnp.full((1, 1), self.sigma_k**2)

    def apply(self, x, scene):
        air = scene.sky.air
        warmer_k = air.temperature_k + x[0] * sheet(air.pressure_pa)
        return scene.with_air(dataclasses.replace(air, temperature_k=warmer_k))


# With ozone held close to its a priori, the line tells the temperature.
retrieval = mesoline.Retrieval("mopi5-ac240", {"retrieve.o3.sigma": 1e-9}, elements=[Warming("warming", 30.0)])
air = retrieval.atmosphere()
truth = dataclasses.replace(air, temperature_k=air.temperature_k + 20 * sheet(air.pressure_pa))
level2 = retrieval.retrieve(retrieval.simulate(truth, noise_seed=0))
print(f"warming: {level2.warming_x.item():.1f} ± {level2.warming_eo.item():.1f} K")
