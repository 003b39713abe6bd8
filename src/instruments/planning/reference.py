"""The atmosphere that grids are planned on. Many atmospheres share one, and with it one compiled program."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from instruments.elements.setup import PlacedEntry, Setup
from instruments.planning.views import PlannedViews
from rtcore import Atmosphere, hydrostatic_altitude_m
from rtcore.arrays import same_structure
from rtcore.atmosphere import interpolate_in_log_pressure
from rtcore.sky.fields import (
    has_horizontal_wind,
    local_fields,
    with_local_fields,
    with_still_air,
    without_horizontal_wind,
)

CLASS_FACTOR = 4.0
_STANDARD_PA = np.array([1e5, 2.2e4, 5.5e3, 100.0, 0.4, 0.03, 2.5e-3])
_STANDARD_K = np.array([288.0, 217.0, 217.0, 271.0, 187.0, 195.0, 360.0])
CLOSE_K, _CLOSE_UP_TO_PA = 60.0, 0.1
_GROUND_M, _STEEP_DEG = 6000.0, 80.0


def reference_for(air: Atmosphere, usual: Atmosphere) -> Atmosphere:
    """The atmosphere to plan on for this air.

    It is the setup's usual reference, with each absorber multiplied by a power of four until `air` holds under four
    times as much. An atmosphere on other levels is its own reference. So is one with other fields, except a horizontal
    wind.
    """
    if has_horizontal_wind(air) and not has_horizontal_wind(usual):
        usual = with_still_air(usual)
    if air is usual or not same_structure(air, usual):
        return air
    if not np.array_equal(air.pressure_pa, usual.pressure_pa):
        return air
    fields = local_fields(usual)
    for name, values in local_fields(without_horizontal_wind(air)).items():
        peak = np.abs(values).max()
        usual_peak = np.abs(fields[name]).max()
        if peak > CLASS_FACTOR * usual_peak:
            if usual_peak == 0:
                return air
            steps = np.floor(np.log(peak / usual_peak) / np.log(CLASS_FACTOR))
            usual = with_local_fields(usual, {name: fields[name] * CLASS_FACTOR**steps})
    return usual


def with_needed_fields(air: Atmosphere, entries: Sequence[PlacedEntry]) -> Atmosphere:
    for placed in entries:
        air = placed.entry.with_needed_fields(air)
    return air


def model_levels_pa(air: Atmosphere, entries: Sequence[PlacedEntry]) -> Float[np.ndarray, " level"]:
    """The levels of the atmosphere and of every profile, so that no path segment spans a corner."""
    levels_pa = np.asarray(air.pressure_pa)
    for placed in entries:
        with placed.name_in_errors():
            needed_pa = placed.entry.needed_levels_pa(air)
        is_new = abs(np.log(needed_pa[:, None] / levels_pa)).min(axis=1) > 1e-4
        levels_pa = np.sort(np.r_[levels_pa, needed_pa[is_new]])[::-1]
    return levels_pa


def on_levels(air: Atmosphere, levels_pa: Float[np.ndarray, " level"]) -> Atmosphere:
    """The air on the levels of `model_levels_pa`, which include its own levels."""
    return air if len(levels_pa) == len(air.pressure_pa) else air.on_pressures(levels_pa)


def with_standard_temperature(air: Atmosphere, setup: Setup, views: PlannedViews) -> Atmosphere:
    """Give the air a standard temperature, if its own is ordinary and the view from the ground is steep.

    All such atmospheres need the same grids, which are thus planned only once.
    """
    standard_k = interpolate_in_log_pressure(air.pressure_pa, _STANDARD_PA, _STANDARD_K)
    ordinary = np.all(np.abs(air.temperature_k - standard_k)[air.pressure_pa > _CLOSE_UP_TO_PA] < CLOSE_K)
    from_ground = views.altitude_m < min(_GROUND_M, air.altitude_m[-1] / 2) and max(views.zenith_deg) < _STEEP_DEG
    if not (ordinary and from_ground) or setup.grids.given("tolerance_k", "path_step_m"):
        return air
    altitude_m = hydrostatic_altitude_m(air.pressure_pa, standard_k, air.pressure_pa[0], air.altitude_m[0])
    return dataclasses.replace(air, temperature_k=standard_k, altitude_m=altitude_m)
