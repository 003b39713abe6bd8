import dataclasses

import numpy as np
import pytest

import rtcore
from instruments import climatology
from rtcore import Absorber, InputError, Observer, Sky, built_in_lines, select_lines


@pytest.mark.parametrize("zenith_deg", [50.0, 89.0])
def test_grids_meet_their_tolerance(zenith_deg):
    air, lines = climatology("afgl-tropical"), rtcore.built_in_lines(["O3"])
    absorber = Absorber.of(lines[abs(lines.frequency_hz - 142.175e9) < 1e6], ["H2O-PWR98"])
    observer = Observer(3e3 if zenith_deg < 80 else 12e3, np.array([zenith_deg]))
    frequency_hz = 142.17504e9 + np.sinh(np.linspace(-9, 9, 61)) * 1e5
    dense = Sky(
        air.sample(np.linspace(0, len(air.pressure_pa) - 1, 32 * (len(air.pressure_pa) - 1) + 1)), absorber, observer
    )
    exact_k = rtcore.brightness_k(dense, frequency_hz)
    for tolerance_k in (0.02, 0.001):
        assert (
            abs(rtcore.spectrum_k(air, absorber, observer, frequency_hz, tolerance_k=tolerance_k) - exact_k).max()
            < tolerance_k
        )


def test_weak_lines_as_lorentz_profiles_stay_within_the_tolerance():
    air, lines = climatology("mipas-polar-winter"), rtcore.built_in_lines(["HNO3", "CO"])
    absorber = Absorber.of(lines[abs(lines.frequency_hz - 230.5e9) < 0.3e9])
    sky = Sky(air, absorber, Observer(0.0, np.array([70.0]), may_look_down=False))
    plan = rtcore.plan_sky(sky, [[230.4e9, 230.6e9]], 0.005)
    assert len(plan.grid.lorentz_lines) > len(plan.grid.near_lines) > 0
    nodes = Sky(air.sample(plan.positions), absorber, sky.observer)
    at_hz = absorber.lines["frequency_hz"][abs(absorber.lines["frequency_hz"] - 230.5e9) < 0.1e9]
    fast_k = plan.spline(rtcore.brightness_k(nodes, plan.grid), at_hz[None])
    assert abs(fast_k - rtcore.brightness_k(nodes, at_hz)).max() < 0.005


def test_selection_keeps_its_stated_error():
    air = climatology("mipas-polar-winter")
    lines, observer = built_in_lines(["CO", "HNO3"]), Observer(0.0, np.array([70.0]), may_look_down=False)
    keep, _ = select_lines(lines, air, observer, np.array([[230.0e9, 231.0e9]]), 0.05)
    assert len(lines) > 80_000 > 100 * keep.sum()
    nodes, frequency_hz = (
        air.sample(np.linspace(0, len(air.pressure_pa) - 1, 47)),
        np.array([230.0e9, 230.4e9, 231.0e9]),
    )
    every, kept = (
        rtcore.brightness_k(Sky(nodes, Absorber.of(chosen), observer), frequency_hz) for chosen in (lines, lines[keep])
    )
    assert 0.005 < abs(every - kept).max() < 0.05


def ozone_sky():
    lines = built_in_lines(["O3"])
    absorber = Absorber.of(lines[abs(lines.frequency_hz - 142.175e9) < 1e6])
    return Sky(climatology("afgl-tropical"), absorber, Observer(0.0, np.array([50.0]), may_look_down=False))


def test_a_given_path_step_and_frequency_grid_replace_the_chosen_ones():
    sky, given_hz = ozone_sky(), 142.175e9 + 1e6 * np.arange(-20.0, 21)
    plan = rtcore.plan_sky(sky, [[142.17e9, 142.18e9]], frequency_hz=given_hz, path_step_m=700.0)
    np.testing.assert_array_equal(plan.grid.frequency_hz, given_hz[15:26])
    assert 600 < np.diff(sky.air.sample(plan.positions).altitude_m[::2]).max() <= 700


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tolerance_k": 0.0}, "positive number"),
        ({"path_step_m": 1.0}, "over 4000 segments"),
        ({"frequency_hz": [142.171e9, 142.175e9, 142.19e9]}, "does not cover"),
    ],
)
def test_a_plan_that_cannot_be_made_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        rtcore.plan_sky(ozone_sky(), [[142.17e9, 142.18e9]], **options)


@pytest.mark.parametrize(
    ("observer", "frequency_hz", "cause"),
    [
        (Observer(-5e3, 50.0), 142e9, "below the atmosphere"),
        (Observer(0.0, 190.0), 142e9, "between 0 and 180"),
        (Observer(0.0, 50.0), 142.0, "Give them in Hz"),
    ],
)
def test_an_impossible_spectrum_is_refused(observer, frequency_hz, cause):
    sky = ozone_sky()
    with pytest.raises(InputError, match=cause):
        rtcore.spectrum_k(sky.air, sky.absorber, observer, frequency_hz)


def test_the_selection_s_bound_covers_the_slow_wing_of_a_line_with_mixing():
    air, observer, at_hz = climatology("afgl-tropical"), Observer(0.0, np.array([60.0])), np.array([160e9])
    lines = built_in_lines(["O3"])
    plain = lines[abs(lines.frequency_hz - 142.175e9) < 1e6]
    mixed = dataclasses.replace(plain, air_mixing_per_pa=np.full(len(plain), 2e-5))
    plain_bound_k, bound_k = (
        select_lines(one, air, observer, [160e9, 160.1e9], 1.0)[1].sum() for one in (plain, mixed)
    )
    with_k, without_k = (rtcore.spectrum_k(air, Absorber.of(one), observer, at_hz).item() for one in (mixed, None))
    assert plain_bound_k < with_k - without_k < bound_k
