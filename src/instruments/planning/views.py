"""The geometry of a measurement, and the few classes of geometry for which grids are planned.

A class depends on one spectrum and the setup alone, so results do not depend on what else is in a batch.
"""

import math
from typing import NamedTuple

import numpy as np

from instruments.setups.schema import Setup
from instruments.status import Outcome, Rejected
from rtcore import Atmosphere, Observer, zenith_for_tangent_deg
from rtcore.constants import EARTH_RADIUS_M
from rtcore.spectrum import view_problem

_ZENITH_STEPS_DEG = (45, 60, 70, 78, 84, 87, 90, *range(91, 181))
_AIR_MASS_SLACK = 1.3
_ALTITUDE_STEP_M = 2000.0
_TANGENT_STEP_M = 10e3
_HIGHEST_GROUND_M = 6000.0


class Views(NamedTuple):
    """Where the grids are planned from."""

    altitude_m: float
    zenith_deg: tuple[float, ...]
    in_space: bool


def setup_zenith_deg(setup: Setup) -> np.ndarray:
    observer = setup.observer
    if setup.limb:
        return zenith_for_tangent_deg(observer.altitude_m, np.array(observer.tangent_altitude_m))
    return np.array(observer.zenith_angle_deg)


def limb_zenith_deg(altitude_m: float, tangent_m: np.ndarray) -> np.ndarray:
    if tangent_m.max() > altitude_m or tangent_m.min() < -EARTH_RADIUS_M:
        raise Rejected(
            Outcome.INVALID_GEOMETRY,
            f"a tangent altitude, {tangent_m[abs(tangent_m).argmax()]:g} m, is above the sensor, at {altitude_m:g} m, "
            "or beyond the Earth's centre. Correct the altitudes or their unit.",
        )
    return zenith_for_tangent_deg(altitude_m, tangent_m)


def planned_views(setup: Setup, air: Atmosphere, altitude_m: float, zenith_deg: np.ndarray) -> Views:
    """The setup's own views if they are about as demanding as these; else rounded towards a longer path."""
    if problem := view_problem(air, altitude_m, zenith_deg):
        raise Rejected(Outcome.INVALID_GEOMETRY, problem)
    lowest_m = ((EARTH_RADIUS_M + altitude_m) * np.sin(np.radians(np.maximum(zenith_deg, 90)))).min() - EARTH_RADIUS_M
    if lowest_m < air.altitude_m[0] - 1 > _HIGHEST_GROUND_M and not setup.surface.given("altitude_m", "temperature_k"):
        raise Rejected(
            Outcome.INVALID_GEOMETRY,
            f"a view reaches down to {lowest_m:.0f} m, under the lowest level, at {air.altitude_m[0]:.0f} m. "
            "Extend the atmosphere, set observer.tangent_range_m, or describe a [surface] there.",
        )
    own_m = setup.observer.altitude_m
    own_deg = setup_zenith_deg(setup)
    in_space = altitude_m >= air.altitude_m[-1]
    if in_space and zenith_deg.min() <= 90:
        raise Rejected(Outcome.INVALID_GEOMETRY, "the sensor is above the atmosphere and looks up. Correct the view.")
    if in_space != (own_m >= air.altitude_m[-1]) or not (in_space or abs(altitude_m - own_m) < _ALTITUDE_STEP_M / 4):
        own_m = _ALTITUDE_STEP_M * (math.ceil if in_space else math.floor)(altitude_m / _ALTITUDE_STEP_M)
    if setup.limb:
        tangents_m = np.array(setup.observer.tangent_altitude_m)
        if lowest_m < tangents_m.min() - _TANGENT_STEP_M / 2:
            floor_m = max(math.floor(lowest_m / _TANGENT_STEP_M), -1) * _TANGENT_STEP_M
            tangents_m = np.r_[tangents_m, np.arange(floor_m, tangents_m.min(), _TANGENT_STEP_M / 2)]
        own_deg = zenith_for_tangent_deg(own_m, np.minimum(tangents_m, own_m))
    elif zenith_deg.max() > own_deg.max() and not (
        _AIR_MASS_SLACK * math.cos(math.radians(zenith_deg.max())) > abs(math.cos(math.radians(own_deg.max())))
    ):
        own_deg = np.r_[own_deg, next(step for step in _ZENITH_STEPS_DEG if step >= zenith_deg.max())]
    return Views(float(own_m), tuple(own_deg.tolist()), bool(in_space))


def observer_of(setup: Setup, views: Views, air: Atmosphere, zenith_deg: np.ndarray) -> Observer:
    """The ground is at sea level unless the setup, the atmosphere or the observer puts it elsewhere."""
    surface = setup.surface
    ground_m = min(0.0, views.altitude_m - _ALTITUDE_STEP_M / 4 * (views.altitude_m < 0))
    return Observer(
        altitude_m=max(views.altitude_m, float(air.altitude_m[0])),
        zenith_deg=zenith_deg,
        background_k=setup.atmosphere.background_k,
        surface_altitude_m=ground_m if surface.altitude_m is None else surface.altitude_m,
        surface_emissivity=surface.emissivity,
        surface_temperature_k=surface.temperature_k,
        refraction=setup.observer.refraction,
        in_space=views.in_space,
        # Close to the horizon, a pointing offset may tip a beam below it.
        may_look_down=bool(abs(zenith_deg).max() > 84),
    )
