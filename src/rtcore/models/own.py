"""An absorber that a user has written: a function of the air and the frequency."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from rtcore.arrays import Array
from rtcore.atmosphere import Atmosphere
from rtcore.errors import InputError
from rtcore.lines.isotopologues import species_name
from rtcore.models import LIQUID_WATER
from rtcore.models.terms import Coefficients
from rtcore.support.own_function import OwnFunction

_ONE = np.ones(1)


class _NotingGases(dict):
    """Mixing ratios that have every gas that is asked for, and keep its name."""

    def __missing__(self, gas: str) -> Array:
        return self.setdefault(gas, _ONE)

    def get(self, gas: str, default: Any = None) -> Array:
        return self[gas]

    def __contains__(self, gas: Any) -> bool:
        return self[gas] is not None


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
        return self.function(points, frequency_hz, **coefficients)

    def example_point(self) -> Atmosphere:
        """Find what the function reads by trying it. Any failure that remains is reported afterwards."""
        noted = _NotingGases()
        with contextlib.suppress(Exception):
            self._try(Atmosphere(_ONE, _ONE, _ONE, {}, _ONE), vmr=noted)
        point = Atmosphere(_ONE, _ONE, _ONE, dict.fromkeys(sorted(noted), _ONE), _ONE)
        while True:  # a function that passes the air through `jax.jit` needs a plain dictionary
            try:
                with_cloud = self._try(point)
                break
            except KeyError as error:
                if not (error.args and isinstance(gas := error.args[0], str)) or gas in point.vmr:
                    raise
                point = point.with_vmr(**{gas: _ONE})
        for gas in point.vmr:
            self._check_name(gas)
        clear = dataclasses.replace(point, liquid_water_kg_m3=None)
        with contextlib.suppress(Exception):
            if self._try(clear) == with_cloud:
                return clear
        return point

    def _try(self, point: Atmosphere, **replaced: Any) -> str:
        """The function's program, which leaves out all that it does not read."""

        def trial(points: Atmosphere, frequency_hz: Array) -> Any:
            return self.call(self.defaults, dataclasses.replace(points, **replaced), frequency_hz)

        return jax.jit(trial).lower(point, _ONE).as_text()

    def _check_name(self, gas: str) -> None:
        try:
            ours = species_name(gas)
        except InputError as error:
            raise InputError(f"{self} asks the air for '{gas}': {error}") from None
        if ours != gas:
            raise InputError(f"{self} asks the air for '{gas}'. Write '{ours}'.")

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
