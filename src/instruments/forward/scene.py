"""The scene: all that a state element can change, which is the sky and each band's receiver."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from instruments.sensor.receiver import Receiver
from rtcore import Atmosphere, Sky
from rtcore.arrays import Array, record
from rtcore.sky.fields import local_fields
from rtcore.support.display import describe


@record
class Scene:
    """Everything about one measurement that a state can change. An element's `apply` gives a changed copy.

    Attributes:
        sky: the air, sampled at the nodes of the path; the lines and models; and the observer with all beams.
        receivers: each band's adjustable parameters, by the band's name. The first band is "main".
        levels: the a priori atmosphere, on its levels. No element changes it.
        sigma_factors: for each sigma of a prior that follows a climatology, its factors at this time and place.
    """

    sky: Sky
    receivers: dict[str, Receiver]
    levels: Atmosphere
    sigma_factors: dict[str, Array] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        gases, beams = list(self.levels.vmr), np.size(self.sky.observer.zenith_deg)
        return describe(
            self, levels=np.size(self.levels.pressure_pa), gases=gases, beams=beams, bands=list(self.receivers)
        )

    def with_air(self, air: Atmosphere) -> "Scene":
        """The scene with other air.

        Args:
            air: at the same nodes and pressures as `sky.air`.
        """
        return with_sky(self, air=air)

    def by_beam(self, field: str) -> Float[Array, "beam node"]:
        """The values of a profile along each beam.

        Args:
            field: a gas's name, or "temperature_k".
        """
        beams, nodes = np.size(self.sky.observer.zenith_deg), len(self.sky.air.pressure_pa)
        return local_fields(self.sky.air)[field] + self.sky.departures.get(field, np.zeros((beams, nodes)))

    def with_by_beam(self, field: str, values: Float[Array, "beam node"]) -> "Scene":
        """The scene in which each beam has a profile of its own.

        Args:
            field: a gas's name, or "temperature_k".
            values: [beam, node].
        """
        return with_sky(self, departures=self.sky.departures | {field: values - local_fields(self.sky.air)[field]})

    def with_receivers(self, bands: Iterable[str], change: Callable[[Receiver], Receiver]) -> "Scene":
        """The scene with other receivers.

        Args:
            bands: the names of the bands to change.
            change: gives the new receiver for the old.
        """
        changed = {band: change(self.receivers[band]) for band in bands}
        return dataclasses.replace(self, receivers={**self.receivers, **changed})


def with_sky(scene: Scene, **parts: Any) -> Scene:
    """The scene with parts of its sky replaced: `air`, `absorber`, `observer`, `departures` or `magnetic_field_t`."""
    return dataclasses.replace(scene, sky=dataclasses.replace(scene.sky, **parts))
