"""The kind that tilts a band's beams."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from instruments.elements.entry import BandEntry, BuildContext
from instruments.elements.parameter import Effect, ParameterEntry
from instruments.forward.scene import Scene, with_sky
from instruments.setups.base import Numbers
from rtcore.arrays import Array, record


class PointingOffset(ParameterEntry, BandEntry):
    """The true minus the stated zenith angle."""

    sigma_deg: Numbers | None = None

    units = "degree"

    def effect(self, context: BuildContext) -> Effect:
        return Tilt(np.any([context.beams[band] for band in self.band_names], axis=0))


@record
class Tilt:
    beams: Bool[Array, " beam"]

    def apply(self, value: Float[Array, ""], scene: Scene) -> Scene:
        observer = scene.sky.observer
        tilted = dataclasses.replace(observer, zenith_deg=observer.zenith_deg + self.beams * value)
        return with_sky(scene, observer=tilted)
