"""The parts of a measurement, each of which turns a scene's brightness into a signal."""

import jax.numpy as jnp

from instruments.forward.scene import Scene
from instruments.sensor.receiver import Receiver
from instruments.sensor.spectrometer import Spectrometer
from rtcore.arrays import Array, record, static
from rtcore.spline import Spline


@record
class Pointing:
    """A band's pencil beams. Each view has the same number, and they lie view after view."""

    offset_deg: Array
    follows_view: Array  # 1 where the offset is from the view's zenith angle, 0 where it is from the zenith
    weight: Array  # negative for the reference beam of beam switching
    first_beam: int = static()
    views: int = static()

    def zenith_deg(self, view_deg: Array) -> Array:
        return (view_deg[: self.views, None] * self.follows_view + self.offset_deg).ravel()

    def combine(self, brightness_k: Array) -> Array:
        own = brightness_k[self.first_beam : self.first_beam + self.views * len(self.weight)]
        return jnp.sum(own.reshape(self.views, len(self.weight), -1) * self.weight[:, None], axis=1)


@record
class Band:
    """A spectrum, or without `pointing` and `receiver` a thermometer in the air at the sensor."""

    spectrometer: Spectrometer
    pointing: Pointing | None
    receiver: Receiver | None
    name: str = static()

    def signal(self, scene: Scene, brightness_k: Array, spline: Spline) -> Array:
        """[view, signal], which the spectrometer maps to channels."""
        if self.pointing is None:
            air = scene.sky.air
            return jnp.interp(scene.sky.observer.altitude_m, air.altitude_m, air.temperature_k).reshape(1, 1)
        receiver = scene.receivers[self.name]
        antenna_k = self.pointing.combine(brightness_k)
        load_share = self.pointing.weight.sum()
        spectrum_k = receiver.spectrum_k(antenna_k, spline, self.spectrometer.nodes_hz, load_share, scene.sky.unit)
        return self.spectrometer.signal(spectrum_k, receiver)
