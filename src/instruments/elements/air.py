"""The kinds that change the air: profiles of a gas, temperature, cloud or wind, and numbers that move a profile."""

import dataclasses
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from instruments.elements.entry import REACH_SIGMAS, BuildContext, Margins
from instruments.elements.parameter import Effect, ParameterEntry
from instruments.elements.profile import Profile
from instruments.elements.profile_entry import AmountEntry, ProfileEntry, Sigma, require_absorber
from instruments.forward.element import Element
from instruments.forward.scene import Scene
from instruments.setups.base import Curve, Numbers, Species
from instruments.setups.schema import BaseSetup
from rtcore import Atmosphere
from rtcore.arrays import Array, record, static
from rtcore.atmosphere import at_temperature
from rtcore.errors import InputError
from rtcore.models import LIQUID_WATER

_MIN_WIND_REACH_M_S = 300.0  # far beyond any wind in the middle atmosphere


class Gas(AmountEntry):
    """The profile of a gas."""

    species: Species

    @property
    def field(self) -> str:
        return self.species

    @property
    def detail(self) -> str:
        return self.species

    @property
    def default_prefix(self) -> str:
        return self.species

    @property
    def element_class(self) -> type[Profile]:
        return GasProfile

    def check(self, role: str, setup: BaseSetup) -> None:
        super().check(role, setup)
        if role == "retrieve" and self.unit is None:
            raise InputError('the key \'unit\' is missing. Add "vmr", "relative" or "log"; sigma is in that unit.')

    def varied_gas(self) -> str:
        return self.species


@record
class GasProfile(Profile):
    """Gases are what error budgets and simulated Jacobians are given for."""


def gas_profiles(elements: Iterable[Element]) -> list[GasProfile]:
    return [element for element in elements if isinstance(element, GasProfile)]


class LiquidWater(AmountEntry):
    """The profile of cloud water."""

    units = "kg m-3"

    @property
    def field(self) -> str:
        return LIQUID_WATER


class Wind(ProfileEntry):
    """The profile of the wind along the line of sight, positive away from the sensor."""

    sigma_m_s: Sigma = None

    units = "m s-1"

    @property
    def field(self) -> str:
        return "wind_m_s"

    @property
    def reach(self) -> float:
        sigma = self.given_sigma
        sigmas_m_s = sigma.value if isinstance(sigma, Curve) else sigma or [0.0]
        return max(_MIN_WIND_REACH_M_S, REACH_SIGMAS * max(sigmas_m_s))

    def margins(self, held: bool) -> Margins:
        return Margins(wind_m_s=self.reach)

    def with_needed_fields(self, air: Atmosphere) -> Atmosphere:
        return dataclasses.replace(air, wind_m_s=np.zeros_like(air.pressure_pa)) if air.wind_m_s is None else air


class Temperature(ProfileEntry):
    """The profile of temperature. If it is hydrostatic, altitudes follow."""

    sigma_k: Sigma = None
    hydrostatic: bool | None = None

    units = "K"

    @property
    def field(self) -> str:
        return "temperature_k"

    @property
    def element_class(self) -> type[Profile]:
        return HydrostaticTemperature if self.hydrostatic else Profile


@record
class HydrostaticTemperature(Profile):
    def with_values(self, scene: Scene, values: Float[Array, " node"]) -> Scene:
        return _in_balance(scene, values)


class TemperatureOffset(ParameterEntry):
    """An offset of the whole temperature profile. If it is hydrostatic, altitudes follow."""

    sigma_k: Numbers | None = None
    hydrostatic: bool | None = None

    units = "K"

    def effect(self, context: BuildContext) -> Effect:
        return Warm(bool(self.hydrostatic))


@record
class Warm:
    hydrostatic: bool = static()

    def apply(self, value: Float[Array, ""], scene: Scene) -> Scene:
        warmer_k = scene.sky.air.temperature_k + value
        if self.hydrostatic:
            return _in_balance(scene, warmer_k)
        return scene.with_air(dataclasses.replace(scene.sky.air, temperature_k=warmer_k))


def _in_balance(scene: Scene, temperature_k: Float[Array, " node"]) -> Scene:
    """The scene at another temperature, its altitudes moved in hydrostatic balance about the observer's pressure."""
    air, observer = scene.sky.air, scene.sky.observer
    anchor_m = air.altitude_m[0] if observer.in_space else observer.altitude_m
    anchor_pa = jnp.exp(jnp.interp(anchor_m, air.altitude_m, jnp.log(air.pressure_pa)))
    return scene.with_air(at_temperature(air, temperature_k, anchor_pa=anchor_pa, anchor_m=anchor_m))


class Continuum(ParameterEntry):
    """A factor on the whole water-vapour profile."""

    prefix = "h2o_continuum"
    is_factor = True

    def check(self, role: str, setup: BaseSetup) -> None:
        super().check(role, setup)
        require_absorber("H2O", setup)

    def effect(self, context: BuildContext) -> Effect:
        return ScaleHumidity()


@record
class ScaleHumidity:
    def apply(self, value: Float[Array, ""], scene: Scene) -> Scene:
        air = scene.sky.air
        return scene.with_air(air.with_vmr(H2O=value * air.vmr["H2O"]))
