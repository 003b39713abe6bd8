"""The few classes of geometry that grids are planned for, and the class of each measurement.

A class depends only on one spectrum and the setup. So a result does not depend on the other spectra of its batch.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.elements.setup import Setup
from instruments.status import Outcome, Rejected
from rtcore import Atmosphere, Observer, zenith_for_tangent_deg
from rtcore.constants import EARTH_RADIUS_M
from rtcore.spectrum import view_problem

_ZENITH_STEPS_DEG = (45, 60, 70, 78, 84, 87, 90, *range(91, 181))
AIR_MASS_SLACK = 1.3
_ALTITUDE_STEP_M = 2000.0
_TANGENT_STEP_M = 10e3
HIGHEST_GROUND_M = 6000.0
# A plan serves a sensor and a lowest tangent point that lie within these of its own.
NEAR_ALTITUDE_M, NEAR_TANGENT_M = _ALTITUDE_STEP_M / 4, _TANGENT_STEP_M / 2


class PlannedViews(NamedTuple):
    """The observer and the views that the grids are planned for."""

    altitude_m: float
    zenith_deg: tuple[float, ...]
    in_space: bool


def setup_zenith_deg(setup: Setup) -> Float[np.ndarray, " view"]:
    observer = setup.observer
    if setup.limb:
        return zenith_for_tangent_deg(observer.altitude_m, np.array(observer.tangent_altitude_m))
    return np.array(observer.zenith_angle_deg)


def limb_zenith_deg(altitude_m: float, tangent_m: Float[np.ndarray, " view"]) -> Float[np.ndarray, " view"]:
    if tangent_m.max() > altitude_m or tangent_m.min() < -EARTH_RADIUS_M:
        raise Rejected(
            Outcome.INVALID_GEOMETRY,
            f"a tangent altitude, {tangent_m[abs(tangent_m).argmax()]:g} m, is above the sensor, at {altitude_m:g} m, "
            "or beyond the Earth's centre. Correct the altitudes or their unit.",
        )
    return zenith_for_tangent_deg(altitude_m, tangent_m)


def plan_views(
    setup: Setup, air: Atmosphere, altitude_m: float, zenith_deg: Float[np.ndarray, " view"]
) -> PlannedViews:
    """The setup's own views if they are about as demanding as these.

    Otherwise, these views rounded to a longer path.
    """
    lowest_m = _check_views(setup, air, altitude_m, zenith_deg)
    top_m = air.altitude_m[-1]
    in_space = bool(altitude_m >= top_m)
    if in_space and zenith_deg.min() <= 90:
        raise Rejected(Outcome.INVALID_GEOMETRY, "the sensor is above the atmosphere and looks up. Correct the view.")

    planned_m = setup.observer.altitude_m
    is_near = in_space or abs(altitude_m - planned_m) < NEAR_ALTITUDE_M
    if in_space != (planned_m >= top_m) or not is_near:
        rounded = math.ceil if in_space else math.floor
        planned_m = _ALTITUDE_STEP_M * rounded(altitude_m / _ALTITUDE_STEP_M)
    planned_deg = (
        _limb_views_deg(setup, planned_m, lowest_m) if setup.limb else _upward_views_deg(setup, zenith_deg.max())
    )
    return PlannedViews(float(planned_m), tuple(planned_deg.tolist()), in_space)


def _check_views(setup: Setup, air: Atmosphere, altitude_m: float, zenith_deg: Float[np.ndarray, " view"]) -> float:
    """Check that the atmosphere covers these views, and give the lowest altitude that a straight ray reaches."""
    if problem := view_problem(air, altitude_m, zenith_deg):
        raise Rejected(Outcome.INVALID_GEOMETRY, problem)
    lowest_radius_m = (EARTH_RADIUS_M + altitude_m) * np.sin(np.radians(np.maximum(zenith_deg, 90)))
    lowest_m = lowest_radius_m.min() - EARTH_RADIUS_M
    if lowest_m < air.altitude_m[0] - 1 > HIGHEST_GROUND_M and not setup.surface.given("altitude_m", "temperature_k"):
        raise Rejected(
            Outcome.INVALID_GEOMETRY,
            f"a view reaches down to {lowest_m:.0f} m, under the lowest level, at {air.altitude_m[0]:.0f} m. "
            "Extend the atmosphere, set observer.tangent_range_m, or describe a [surface] there.",
        )
    return lowest_m


def _limb_views_deg(setup: Setup, altitude_m: float, lowest_m: float) -> Float[np.ndarray, " view"]:
    """The setup's scan, continued downward if the measured one reaches much lower."""
    tangents_m = np.array(setup.observer.tangent_altitude_m)
    if lowest_m < tangents_m.min() - NEAR_TANGENT_M:
        floor_m = max(math.floor(lowest_m / _TANGENT_STEP_M), -1) * _TANGENT_STEP_M
        tangents_m = np.r_[tangents_m, np.arange(floor_m, tangents_m.min(), _TANGENT_STEP_M / 2)]
    return zenith_for_tangent_deg(altitude_m, np.minimum(tangents_m, altitude_m))


def _upward_views_deg(setup: Setup, largest_deg: float) -> Float[np.ndarray, " view"]:
    """The setup's views, and one more if the measurement looks through much more air."""
    setup_deg = setup_zenith_deg(setup)
    measured_cosine = math.cos(math.radians(largest_deg))
    setup_cosine = math.cos(math.radians(setup_deg.max()))
    if largest_deg <= setup_deg.max() or AIR_MASS_SLACK * measured_cosine > abs(setup_cosine):
        return setup_deg
    return np.r_[setup_deg, next(step for step in _ZENITH_STEPS_DEG if step >= largest_deg)]


def observer_of(setup: Setup, views: PlannedViews, air: Atmosphere, zenith_deg: Float[np.ndarray, " beam"]) -> Observer:
    """The observer for these views.

    The ground is at sea level, unless the setup or the atmosphere puts it elsewhere.
    """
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


def tangent_distance_m(setup: Setup, views: PlannedViews) -> float | None:
    """The distance from the sensor to the middle tangent point of a limb scan."""
    distance_m = -(EARTH_RADIUS_M + views.altitude_m) * math.cos(math.radians(np.mean(views.zenith_deg)))
    return distance_m if setup.limb else None
