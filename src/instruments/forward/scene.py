"""The scene: all that a state element can change, which is the sky and each band's receiver."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

from instruments.sensor.receiver import Receiver
from rtcore import Atmosphere, Sky
from rtcore.arrays import record


@record
class Scene:
    """Everything about one measurement that a state can change. An element's `apply` gives a changed copy.

    Attributes:
        sky: the air, sampled at the nodes of the path; the lines and models; and the observer with all beams.
        receivers: each band's adjustable parameters, by the band's name. The first band is "main".
        levels: the a priori atmosphere, on its levels. No element changes it.
    """

    sky: Sky
    receivers: dict[str, Receiver]
    levels: Atmosphere

    def with_air(self, air: Atmosphere) -> "Scene":
        """The scene with other air.

        Args:
            air: at the same nodes and pressures as `sky.air`.
        """
        return with_sky(self, air=air)

    def with_receivers(self, bands: Iterable[str], change: Callable[[Receiver], Receiver]) -> "Scene":
        """The scene with other receivers.

        Args:
            bands: the names of the bands to change.
            change: gives the new receiver for the old.
        """
        changed = {band: change(self.receivers[band]) for band in bands}
        return dataclasses.replace(self, receivers={**self.receivers, **changed})


def with_sky(scene: Scene, **parts: Any) -> Scene:
    """The scene with parts of its sky replaced: `air`, `absorber` or `observer`."""
    return dataclasses.replace(scene, sky=dataclasses.replace(scene.sky, **parts))
