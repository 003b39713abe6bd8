"""What each ray meets: the projection of a horizontal wind, and a beam's own air."""

import dataclasses

import numpy as np
import pytest

from instruments import climatology
from rtcore import (
    Absorber,
    InputError,
    Observer,
    Sky,
    absorption_per_m,
    brightness_k,
    built_in_lines,
    radiance_k,
    spectrum_k,
    zenith_for_tangent_deg,
)
from rtcore.constants import EARTH_RADIUS_M, LIGHT_M_S
from rtcore.planning.path import node_positions

LINES = built_in_lines(["O3"])
CENTRE_HZ = 142.17504e9
ABSORBER = Absorber.of(LINES[LINES.frequency_hz == CENTRE_HZ])
AT_HZ = CENTRE_HZ + 1e5 * np.arange(-8.0, 9.0)
LEVELS = climatology("mipas-midlatitude-night")
AIR = LEVELS.sample(node_positions(np.ones(len(LEVELS.pressure_pa) - 1, int)))
JET_M_S = 100 * np.sin(AIR.altitude_m / 1e4)
LIMB = Observer(600e3, zenith_for_tangent_deg(600e3, np.array([45e3])), in_space=True, azimuth_deg=np.array([90.0]))


def seen_k(observer, at_hz=AT_HZ, **winds_m_s):
    return brightness_k(Sky(dataclasses.replace(AIR, **winds_m_s), ABSORBER, observer), at_hz)


def test_each_view_meets_the_wind_along_its_own_ray():
    zenith_deg, azimuth_deg = np.array([68.0, 80.0, 0.0]), np.array([90.0, 210.0, 90.0])
    winds = {"eastward_wind_m_s": JET_M_S, "northward_wind_m_s": -JET_M_S / 2, "wind_m_s": 0 * JET_M_S + 5}
    together_k = seen_k(Observer(2e3, zenith_deg, azimuth_deg=azimuth_deg), **winds)
    for view_k, zenith, azimuth in zip(together_k, zenith_deg, np.radians(azimuth_deg)):
        sine = np.sin(np.radians(zenith)) * (EARTH_RADIUS_M + 2e3) / (EARTH_RADIUS_M + AIR.altitude_m)
        along_m_s = 5 + sine * JET_M_S * (np.sin(azimuth) - np.cos(azimuth) / 2)
        np.testing.assert_allclose(view_k, seen_k(Observer(2e3, np.array([zenith])), wind_m_s=along_m_s)[0], rtol=1e-10)


def test_a_uniform_wind_moves_a_limb_spectrum_by_nearly_its_whole_doppler_shift():
    windy_k = seen_k(LIMB, eastward_wind_m_s=0 * JET_M_S + 100)
    moved_k = seen_k(LIMB, AT_HZ * (1 + 100 / LIGHT_M_S))
    assert abs(windy_k - moved_k).max() < 0.01 * abs(moved_k - seen_k(LIMB)).max()


def local_axes(point_m):
    """East, north and up, as [point, axis, xyz]."""
    up = point_m / np.linalg.norm(point_m, axis=1, keepdims=True)
    east = np.cross([0, 0, 1], up) / np.hypot(up[:, :1], up[:, 1:2])
    return np.stack([east, np.cross(up, east), up], axis=1)


def along_a_line_in_space_k(lowest_m, zenith_deg, distances_m, eastward_m_s, northward_m_s):
    """By brute force, for a ray that has the azimuth 60° at its lowest point, at 70° N."""
    latitude, azimuth, zenith = np.radians([70.0, 60.0, zenith_deg])
    start_m = (EARTH_RADIUS_M + lowest_m) * np.array([[np.cos(latitude), 0, np.sin(latitude)]])
    ray = [np.sin(zenith) * np.sin(azimuth), np.sin(zenith) * np.cos(azimuth), np.cos(zenith)] @ local_axes(start_m)[0]
    points_m = start_m + (distances_m[1:] + distances_m[:-1])[:, None] / 2 * ray
    altitude_m = np.linalg.norm(points_m, axis=1) - EARTH_RADIUS_M
    air = AIR.sample(np.interp(altitude_m, AIR.altitude_m, np.arange(len(AIR.altitude_m))))
    air = dataclasses.replace(air, wind_m_s=(local_axes(points_m) @ ray) @ [eastward_m_s, northward_m_s, 0])
    depth = absorption_per_m(ABSORBER, air, AT_HZ) * (np.diff(distances_m) * (altitude_m < AIR.altitude_m[-1]))[:, None]
    emitted_k = radiance_k(AT_HZ, air.temperature_k[:, None]) * np.expm1(depth) * np.exp(-np.cumsum(depth, axis=0))
    return emitted_k.sum(axis=0) + radiance_k(AT_HZ, 2.735) * np.exp(-depth.sum(axis=0))


@pytest.mark.parametrize(
    ("observer", "ray"),
    [
        (Observer(0.0, np.array([80.0])), (0.0, 80.0, np.linspace(0, 600e3, 3000))),
        (LIMB, (45e3, 90.0, np.linspace(-1000e3, 1000e3, 3000))),
    ],
)
def test_on_a_great_circle_each_half_of_a_ray_meets_its_own_wind(observer, ray):
    """The wind lies across the ray at its lowest point, so that only the turning of the ray shows it."""
    turning = dataclasses.replace(observer, azimuth_deg=60.0, latitude_deg=70.0)
    eastward_m_s, northward_m_s = -50.0, 50 * np.sqrt(3)
    winds = {"eastward_wind_m_s": 0 * JET_M_S + eastward_m_s, "northward_wind_m_s": 0 * JET_M_S + northward_m_s}
    expected_k = along_a_line_in_space_k(*ray, eastward_m_s, northward_m_s) - along_a_line_in_space_k(*ray, 0.0, 0.0)
    assert abs(seen_k(turning, **winds) - seen_k(observer) - expected_k).max() < 0.03 * abs(expected_k).max()
    np.testing.assert_allclose(seen_k(dataclasses.replace(turning, latitude_deg=None), **winds), seen_k(observer))


def test_a_beam_meets_its_own_departures():
    observer = Observer(2e3, np.array([60.0, 60.0]))
    only_second = np.array([[0.0], [1.0]])
    departures = {"O3": only_second * AIR.vmr["O3"] / 5, "temperature_k": only_second * JET_M_S / 10}
    other = dataclasses.replace(AIR.with_vmr(O3=1.2 * AIR.vmr["O3"]), temperature_k=AIR.temperature_k + JET_M_S / 10)
    expected_k = [brightness_k(Sky(air, ABSORBER, observer), AT_HZ)[0] for air in (AIR, other)]
    np.testing.assert_allclose(brightness_k(Sky(AIR, ABSORBER, observer, departures=departures), AT_HZ), expected_k)


@pytest.mark.parametrize(
    ("azimuth_deg", "cause"), [(None, "needs the azimuth"), ([0.0, 90.0], "2 azimuths for 1 beams")]
)
def test_a_wind_without_fitting_azimuths_is_refused(azimuth_deg, cause):
    windy = dataclasses.replace(LEVELS, eastward_wind_m_s=np.ones(len(LEVELS.pressure_pa)))
    with pytest.raises(InputError, match=cause):
        spectrum_k(windy, ABSORBER, Observer(2e3, 60.0, azimuth_deg=azimuth_deg), AT_HZ[:1])
