"""An absorber that a user has written: a function of the air and the frequency."""

import dataclasses
import difflib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rtcore.arrays import Array
from rtcore.atmosphere import Atmosphere
from rtcore.errors import InputError
from rtcore.lines.isotopologues import molecule_numbers
from rtcore.models import LIQUID_WATER
from rtcore.models.terms import Coefficients
from rtcore.support.own_function import OwnFunction


class OwnAbsorber(OwnFunction):
    """Like a complete model, it has a `scale` that multiplies its result, unless it has its own of that name."""

    role = "absorber"

    @property
    def profiles(self) -> list[str]:
        """The gases that it reads, and liquid water if it reads that."""
        return [*self._point.vmr, *([] if self._point.liquid_water_kg_m3 is None else [LIQUID_WATER])]

    def coefficients(self, changes: Mapping[str, float]) -> Coefficients:
        if "scale" in self.defaults:
            return super().coefficients(changes)
        others = {key: value for key, value in changes.items() if key != "scale"}
        return super().coefficients(others) | {"scale": np.asarray(changes.get("scale", 1.0), float)}

    def call(self, coefficients: Mapping[str, Array], points: Atmosphere, frequency_hz: Array) -> Any:
        """The function may ask for any gas, and for liquid water. Those that its result does not depend on are zero."""
        nothing = jnp.zeros_like(points.pressure_pa)
        liquid = nothing if points.liquid_water_kg_m3 is None else points.liquid_water_kg_m3
        vmr = dict.fromkeys(molecule_numbers(), nothing) | points.vmr
        air = dataclasses.replace(points, vmr=vmr, liquid_water_kg_m3=liquid)
        try:
            return self.function(air, frequency_hz, **coefficients)
        except KeyError as error:
            gas = str(error.args[0]) if error.args else ""
            if meant := difflib.get_close_matches(gas.upper(), vmr, n=1, cutoff=0.8):
                raise InputError(
                    f"{self} asks for '{gas}', which the air does not have. Write '{meant[0]}'."
                ) from error
            raise

    def example_point(self) -> Atmosphere:
        """Give the function every profile, and keep those that its compiled program needs."""
        one = np.ones(1)
        whole = Atmosphere(one, one, one, dict.fromkeys(molecule_numbers(), one), liquid_water_kg_m3=one)
        program = jax.export.export(jax.jit(lambda *given: self.call(given[2], *given[:2])))(whole, one, self.defaults)
        layout = jax.tree.structure(whole)
        is_read = jax.tree.unflatten(
            layout, [k in program.module_kept_var_idx for k in range(len(jax.tree.leaves(whole)))]
        )
        vmr: dict[str, Array] = {gas: one for gas, is_needed in is_read.vmr.items() if is_needed}
        return Atmosphere(one, one, one, vmr, one if is_read.liquid_water_kg_m3 else None)

    def points_of(self, air: Atmosphere) -> Atmosphere:
        """The air with only what the function reads."""
        liquid = air.liquid_water_kg_m3 if LIQUID_WATER in self.profiles else None
        vmr = {gas: air.vmr[gas] for gas in self._point.vmr}
        return Atmosphere(air.pressure_pa, air.altitude_m, air.temperature_k, vmr, liquid)

    def absorption_per_m(
        self, coefficients: Coefficients, air: Atmosphere, frequency_hz: Float[Array, "#point frequency"]
    ) -> Float[Array, "point frequency"]:
        values = self.evaluate(coefficients, self.points_of(air), frequency_hz)
        return values if "scale" in self.defaults else coefficients["scale"] * values
