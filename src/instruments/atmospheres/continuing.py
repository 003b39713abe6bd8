"""Continuing an atmosphere upward by a climatology."""

import dataclasses

import jax
import numpy as np

from instruments.atmospheres.climatology import STANDARD_LEVELS_PA, climatology
from rtcore import Atmosphere, hydrostatic_altitude_m
from rtcore.arrays import Array
from rtcore.atmosphere import interpolate_in_log_pressure
from rtcore.sky.fields import local_fields, with_local_fields

_FADE_DECADES = 0.5
_LEAST_STEP = 1.05  # in pressure, from the top to the first level above it


def continue_upward(air: Atmosphere, name: str) -> Atmosphere:
    """Add the climatology's levels above the top of the air.

    The air's departure from the climatology fades out there.

    A gas that the climatology lacks keeps its last value. The wind fades to zero, and there is no cloud.
    """
    top_pa = float(air.pressure_pa[-1])
    levels_pa = STANDARD_LEVELS_PA[top_pa / _LEAST_STEP > STANDARD_LEVELS_PA]
    if not levels_pa.size:
        return air
    usual = climatology(name)

    def above(own: Array, usual_values: Array | None) -> Array:
        return _fade_to_climatology(levels_pa, top_pa, float(own[-1]), usual, usual_values)

    kelvin = above(air.temperature_k, usual.temperature_k)
    altitude_m = hydrostatic_altitude_m(
        np.r_[top_pa, levels_pa], np.r_[air.temperature_k[-1], kelvin], top_pa, air.altitude_m[-1]
    )
    upper = dataclasses.replace(
        air,
        pressure_pa=levels_pa,
        altitude_m=altitude_m[1:],
        temperature_k=kelvin,
        vmr={gas: above(values, usual.vmr.get(gas)) for gas, values in air.vmr.items()},
        liquid_water_kg_m3=None if air.liquid_water_kg_m3 is None else np.zeros(len(levels_pa)),
    )
    winds = {name: values for name, values in local_fields(air).items() if name.endswith("wind_m_s")}
    upper = with_local_fields(upper, {name: _share(levels_pa, top_pa) * values[-1] for name, values in winds.items()})
    return jax.tree.map(lambda own, more: np.r_[own, more], air, upper)


def continue_gases(vmr: dict[str, np.ndarray], pressure_pa: np.ndarray, name: str) -> dict[str, np.ndarray]:
    """Continue each gas that is NaN from some level up, in the way of `continue_upward`."""
    usual, whole = climatology(name), {}
    for gas, values in vmr.items():
        count = int(np.isfinite(values).sum())
        upper = _fade_to_climatology(
            pressure_pa[count:], pressure_pa[count - 1], values[count - 1], usual, usual.vmr.get(gas)
        )
        whole[gas] = np.r_[values[:count], upper]
    return whole


def _share(levels_pa: np.ndarray, top_pa: float) -> np.ndarray:
    return np.clip(1 - np.log10(top_pa / levels_pa) / _FADE_DECADES, 0, 1)


def _fade_to_climatology(
    levels_pa: np.ndarray, top_pa: float, last: float, usual: Atmosphere, usual_values: Array | None
) -> Array:
    """The values on levels above the top of a profile, whose `last` value is given."""
    if usual_values is None:
        return np.full(len(levels_pa), last)
    share = _share(levels_pa, top_pa)
    at_top, higher = (interpolate_in_log_pressure(at, usual.pressure_pa, usual_values) for at in (top_pa, levels_pa))
    return higher * (1 + share * (last / at_top - 1)) if at_top else higher + share * last
