"""The kinds that change the air: profiles of a gas, temperature or cloud, and numbers that move a profile."""

import dataclasses
import warnings
from typing import Annotated

import numpy as np
from jaxtyping import Float
from pydantic import Field

from instruments.elements.entry import BuildContext
from instruments.elements.extents import Extent, GasRange, extent_among
from instruments.elements.isotopologues import OwnIsotopologue
from instruments.elements.parameter import Effect, ParameterEntry
from instruments.elements.per_view import GasPerView, ProfilePerView
from instruments.elements.profile import GasProfile, Profile
from instruments.elements.profile_entry import AmountEntry, ProfileEntry, Sigma, require_absorber
from instruments.forward.scene import Scene
from instruments.setups.base import Numbers, Positive, Species
from instruments.setups.schema import MAIN, BaseSetup
from rtcore import Atmosphere
from rtcore.arrays import Array, interpolate, namespace, record, static
from rtcore.atmosphere import at_temperature
from rtcore.errors import InputError, InputWarning
from rtcore.lines.isotopologues import natural_abundance
from rtcore.models import LIQUID_WATER

_FADING_RATIO = 1.25  # in pressure: a continuum that ends on its own fades out over some 1.5 km


class Gas(AmountEntry):
    """The profile of a gas, or of one of its isotopologues."""

    species: Species
    isotopologue: Annotated[int, Field(ge=0, strict=True)] | None = None
    per_view: bool | None = None

    def own_isotopologue(self) -> OwnIsotopologue | None:
        return None if self.isotopologue is None else OwnIsotopologue(self.species, self.isotopologue)

    @property
    def field(self) -> str:
        return own.field if (own := self.own_isotopologue()) else self.species

    @property
    def absorber(self) -> str:
        return self.species

    @property
    def abundance(self) -> float | None:
        return own.abundance if (own := self.own_isotopologue()) else None

    @property
    def detail(self) -> str:
        return own.name if (own := self.own_isotopologue()) else self.species

    @property
    def default_prefix(self) -> str:
        return self.detail

    @property
    def acts_when_fixed(self) -> bool:
        return self.isotopologue is not None  # its lines no longer follow the gas

    def with_needed_fields(self, air: Atmosphere) -> Atmosphere:
        return own.added_to(air) if (own := self.own_isotopologue()) else air

    @property
    def element_class(self) -> type[Profile]:
        return GasPerView if self.per_view else GasProfile

    def check(self, role: str, setup: BaseSetup) -> None:
        super().check(role, setup)
        if role == "retrieve" and self.unit is None:
            raise InputError('the key \'unit\' is missing. Add "vmr", "relative" or "log"; sigma is in that unit.')
        if self.isotopologue is not None:
            natural_abundance(self.species, self.isotopologue)  # refuses a number that the gas does not have
            if self.species not in setup.absorption.species:
                raise InputError(f"an isotopologue needs its lines. Add {self.species} to absorption.species.")
            if setup.absorption.isotopologues:
                message = (
                    f"the mixing ratio of {self.detail} is for HITRAN's abundance, not absorption.isotopologues's."
                )
                warnings.warn(f"{message} If they differ, scale it by their ratio.", InputWarning, stacklevel=2)

    def varied_gas(self) -> str:
        return self.field

    def gas_range(self, air: Atmosphere) -> GasRange:
        grid_pa = self.needed_levels_pa(air)
        return GasRange(self.detail, bottom_pa=float(grid_pa[0]), top_pa=float(grid_pa[-1]))


class LiquidWater(AmountEntry):
    """The profile of cloud water."""

    units = "kg m-3"
    quantity = "density"
    typical_size = 1e-4

    @property
    def field(self) -> str:
        return LIQUID_WATER


class Temperature(ProfileEntry):
    """The profile of temperature. If it is hydrostatic, altitudes follow."""

    sigma_k: Sigma = None
    hydrostatic: bool | None = None
    per_view: bool | None = None

    units = "K"
    quantity = "temperature difference"

    @property
    def field(self) -> str:
        return "temperature_k"

    @property
    def element_class(self) -> type[Profile]:
        if self.per_view:
            return ProfilePerView
        return HydrostaticTemperature if self.hydrostatic else Profile

    def check(self, role: str, setup: BaseSetup) -> None:
        super().check(role, setup)
        if self.per_view and self.hydrostatic:
            raise InputError(
                "all views share their altitudes, so the temperature cannot be both per_view and hydrostatic. Keep one."
            )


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
    """The scene at another temperature. Its altitudes move in hydrostatic balance about the observer's pressure."""
    xp = namespace(scene)
    air, observer = scene.sky.air, scene.sky.observer
    anchor_m = air.altitude_m[0] if observer.in_space else observer.altitude_m
    anchor_pa = xp.exp(interpolate(anchor_m, air.altitude_m, xp.log(air.pressure_pa)))
    return scene.with_air(at_temperature(air, temperature_k, anchor_pa=anchor_pa, anchor_m=anchor_m))


class Continuum(ParameterEntry):
    """A factor on the water-vapour profile: on all of it, or on that up to a pressure."""

    top_pa: Positive | None = None
    per_view: bool | None = None

    prefix = "h2o_continuum"
    is_factor = True

    def check(self, role: str, setup: BaseSetup) -> None:
        super().check(role, setup)
        require_absorber("H2O", setup)

    def view_count(self, context: BuildContext) -> int | None:
        return context.view_counts[MAIN] if self.per_view else None

    def gas_range(self, air: Atmosphere) -> GasRange:
        return GasRange("H2O", bottom_pa=float(air.pressure_pa[0]), top_pa=self.top_pa or float(air.pressure_pa[-1]))

    def needed_levels_pa(self, air: Atmosphere) -> Float[np.ndarray, " level"]:
        corners_pa = np.array([self.top_pa, self.top_pa / _FADING_RATIO] if self.top_pa else [])
        if self.top_pa and self.top_pa >= air.pressure_pa[0]:
            raise InputError(f"top_pa lies below the atmosphere, which begins at {air.pressure_pa[0]:g} Pa. Lower it.")
        return corners_pa[corners_pa > air.pressure_pa[-1]]

    def effect(self, context: BuildContext) -> Effect:
        extent = extent_among(self.gas_range(context.air), context.retrieved_ranges)
        if self.top_pa and not extent:
            extent = Extent(np.array([self.top_pa, self.top_pa / _FADING_RATIO]), np.array([1.0, 0.0]))
        return ScaleHumidity(extent, context.view_of_beam if self.per_view else None)


@record
class ScaleHumidity:
    extent: Extent | None
    view_of_beam: Float[Array, "beam view"] | None  # if each view has its own factor

    def apply(self, value: Float[Array, "*view"], scene: Scene) -> Scene:
        air = scene.sky.air
        share = self.extent.at(air.pressure_pa) if self.extent else 1.0
        if self.view_of_beam is not None:
            by_beam = (self.view_of_beam @ value)[:, None]
            return scene.with_by_beam("H2O", (1 + (by_beam - 1) * share) * scene.by_beam("H2O"))
        factor = 1 + (value - 1) * share
        scaled = scene.with_air(air.with_vmr(H2O=factor * air.vmr["H2O"]))
        return scaled.with_by_beam("H2O", factor * scene.by_beam("H2O")) if "H2O" in scene.sky.departures else scaled
