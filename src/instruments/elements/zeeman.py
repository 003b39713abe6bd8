"""The kinds that act through the Zeeman effect: the field's strength and direction, and a receiver's angle."""

import abc
import dataclasses

from jaxtyping import Bool, Float

from instruments.elements.entry import BandEntry, BuildContext, Margins
from instruments.elements.parameter import Effect, ParameterEntry
from instruments.forward.scene import Scene, with_sky
from instruments.setups.base import Numbers
from instruments.setups.polarisation import rotate_weights
from instruments.setups.schema import BaseSetup
from rtcore.arrays import Array, namespace, record, static
from rtcore.errors import InputError

_WIDEST_REACH = 0.6  # of a factor on the strength. Grids for more would only be slow.

WITHOUT_ZEEMAN = "without the Zeeman effect. Set absorption.zeeman = true"  # follows "has no effect"


class ZeemanEntry(ParameterEntry):
    """A kind that acts only through the Zeeman effect. A setup may keep it as an uncertainty when the effect is off."""

    def check(self, role: str, setup: BaseSetup) -> None:
        super().check(role, setup)
        if role == "retrieve" and not setup.absorption.zeeman:
            raise InputError("it acts only through the Zeeman effect. Set absorption.zeeman = true, or remove it.")

    def idle_keys(self, role: str, setup: BaseSetup) -> dict[str, str]:
        keys = [] if setup.absorption.zeeman else self.given("value") + self.sigma_keys * (role == "uncertainty")
        return dict.fromkeys(keys, WITHOUT_ZEEMAN)


class FieldEntry(ZeemanEntry):
    @staticmethod
    @abc.abstractmethod
    def change_field(value: Array, east: Array, north: Array, up: Array, /) -> tuple[Array, ...]:
        """The field at this value of the parameter."""

    def effect(self, context: BuildContext) -> Effect:
        return ChangeField(type(self))


class FieldStrength(FieldEntry):
    """A factor on the magnetic field."""

    is_factor = True
    usual_sigma = 0.02

    @staticmethod
    def change_field(factor: Array, east: Array, north: Array, up: Array) -> tuple[Array, ...]:
        return factor * east, factor * north, factor * up

    def bounds(self) -> tuple[float, float]:
        reach = min(self.reach, _WIDEST_REACH)
        return max(self.apriori_value - reach, 0.0), self.apriori_value + reach

    def margins(self, held: bool) -> Margins:
        return Margins(field_factors=self.extremes(held))


class FieldAngle(FieldEntry):
    sigma_deg: Numbers | None = None

    units = "degree"


class FieldInclination(FieldAngle):
    """An offset of the field's angle below the horizon."""

    @staticmethod
    def change_field(angle_deg: Array, east: Array, north: Array, up: Array) -> tuple[Array, ...]:
        """Tilt the field. A vertical field is treated as one that leans to the north."""
        xp = namespace(angle_deg, east)
        cosine, sine = xp.cos(xp.radians(angle_deg)), xp.sin(xp.radians(angle_deg))
        azimuth = xp.arctan2(east, xp.where((east == 0) & (north == 0), 1.0, north))
        level = east * xp.sin(azimuth) + north * xp.cos(azimuth)
        new_level = cosine * level + sine * up
        return new_level * xp.sin(azimuth), new_level * xp.cos(azimuth), cosine * up - sine * level


class FieldDeclination(FieldAngle):
    """An offset of the field's azimuth, clockwise from north."""

    @staticmethod
    def change_field(angle_deg: Array, east: Array, north: Array, up: Array) -> tuple[Array, ...]:
        xp = namespace(angle_deg)
        cosine, sine = xp.cos(xp.radians(angle_deg)), xp.sin(xp.radians(angle_deg))
        return cosine * east + sine * north, cosine * north - sine * east, up


@record
class ChangeField:
    entry_class: type[FieldEntry] = static()

    def apply(self, value: Float[Array, ""], scene: Scene) -> Scene:
        field_t = scene.sky.magnetic_field_t
        if field_t is None:
            return scene
        xp = namespace(value, field_t)
        changed = self.entry_class.change_field(value, *xp.moveaxis(field_t, -1, 0))
        return with_sky(scene, magnetic_field_t=xp.stack(changed, axis=-1))


class PolarisationAngle(ZeemanEntry, BandEntry):
    """The true minus the stated angle of a linear polarisation, counter-clockwise on the sky."""

    sigma_deg: Numbers | None = None

    units = "degree"

    def check(self, role: str, setup: BaseSetup) -> None:
        super().check(role, setup)
        if role == "retrieve" and not any(any(sensor.stokes_weights[1:3]) for sensor in self.sensors(setup)):
            raise InputError('its band sees neither Q nor U. Give it a linear polarisation, such as "vertical".')

    def effect(self, context: BuildContext) -> Effect:
        return TurnReceiver(self.beams(context))


@record
class TurnReceiver:
    beams: Bool[Array, " beam"]

    def apply(self, value: Float[Array, ""], scene: Scene) -> Scene:
        observer = scene.sky.observer
        if observer.polarisation is None:
            return scene
        polarisation = rotate_weights(observer.polarisation, self.beams * value)
        return with_sky(scene, observer=dataclasses.replace(observer, polarisation=polarisation))
