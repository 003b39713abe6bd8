"""All that a state element can change, and the interface of an element."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import ClassVar

import jax.numpy as jnp

from instruments.sensor.receiver import Receiver
from rtcore import Atmosphere, Sky
from rtcore.arrays import Array, record, static


@record
class Scene:
    sky: Sky  # its air is sampled at the nodes of the path
    receivers: dict[str, Receiver]  # by band
    levels: Atmosphere  # the a priori atmosphere, on its levels

    def with_air(self, air: Atmosphere) -> "Scene":
        return dataclasses.replace(self, sky=dataclasses.replace(self.sky, air=air))

    def with_receivers(self, bands: Iterable[str], change: Callable[[Receiver], Receiver]) -> "Scene":
        changed = {band: change(self.receivers[band]) for band in bands}
        return dataclasses.replace(self, receivers={**self.receivers, **changed})


@record
class Element:
    """A part of the state vector. Subclass it under `@record`, and write the three methods in JAX."""

    name: str = static()  # the prefix of its results

    units: ClassVar[str] = "1"

    def apriori(self, scene: Scene) -> Array:
        """The a priori state, a vector."""
        raise NotImplementedError

    def covariance(self, scene: Scene) -> Array:
        """Its covariance, a matrix."""
        raise NotImplementedError

    def apply(self, x: Array, scene: Scene) -> Scene:
        """The scene at the state `x`."""
        raise NotImplementedError

    def reported(self, x: Array, scene: Scene) -> Array:
        """The state as it is written out, value by value."""
        return x

    def in_range(self, x: Array) -> Array:
        """Whether the grids that were planned serve this state."""
        return jnp.array(True)

    def view_count(self) -> int | None:
        """The number of views, if the state holds each value once for each, with the views innermost."""
        return None

    def unit_name(self) -> str:
        return self.units
