"""A line shape that a user has written: a function of a line's parameters at each point, and of the offset."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rtcore.arrays import Array, namespace
from rtcore.support.own_function import OwnFunction


class LineState(NamedTuple):
    """A line in the air at each point, as a line shape of your own gets it. Every array broadcasts with the offsets.

    Attributes:
        centre_hz: the centre at zero pressure.
        shift_hz: the pressure shift. The offsets are measured from the shifted centre.
        lorentz_hz: the collisional half width at half maximum, in air and in the line's own gas together.
        doppler_hz: the Doppler half width at half maximum.
        speed_width_hz: the speed dependence γ₂ of the width, or 0.
        speed_shift_hz: the speed dependence δ₂ of the shift, or 0.
        mixing: the first-order mixing coefficient Y, or 0.
        mass_amu: the mass of the molecule.
        pressure_pa: the pressure of the air.
        temperature_k: the temperature of the air.
    """

    centre_hz: Array
    shift_hz: Array
    lorentz_hz: Array
    doppler_hz: Array
    speed_width_hz: Array
    speed_shift_hz: Array
    mixing: Array
    mass_amu: Array
    pressure_pa: Array
    temperature_k: Array


def flat_states(states: Mapping[str, Array], shape: tuple[int, ...]) -> LineState:
    """The states, broadcast to a shape and flattened. A missing one is zero."""
    xp = namespace(states)
    return LineState._make(xp.broadcast_to(states.get(name, 0.0), shape).ravel() for name in LineState._fields)


class OwnShape(OwnFunction):
    role = "line shape"

    def example_point(self) -> LineState:
        return LineState._make([np.ones(1)] * len(LineState._fields))

    def call(self, coefficients: Mapping[str, Array], points: LineState, frequency_hz: Array) -> Any:
        offset_hz = jnp.broadcast_to(frequency_hz, (len(points.centre_hz), len(frequency_hz)))
        return self.function(jax.tree.map(lambda values: values[:, None], points), offset_hz, **coefficients)

    def values_per_hz(
        self, coefficients: Mapping[str, Array], states: Mapping[str, Array], offset_hz: Array | float
    ) -> Float[Array, "*line point frequency"]:
        """The shape of lines whose `states` have a last axis of length 1, for the frequency."""
        xp = namespace(states, offset_hz)
        shape = np.broadcast_shapes(np.shape(offset_hz), *map(np.shape, states.values()))
        by_point_hz = xp.broadcast_to(offset_hz, shape).reshape(math.prod(shape[:-1]), shape[-1])
        return self.evaluate(coefficients, flat_states(states, (*shape[:-1], 1)), by_point_hz).reshape(shape)
