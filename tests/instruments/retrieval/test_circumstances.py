"""What level 2 holds for archives and for GROMORA's tools, beside the profiles."""

import numpy as np
import pytest

from rtcore import Absorber, absorption_per_m
from samples import level1, noisy

MINUTE = np.timedelta64(1, "m")


def test_what_level_1_leaves_open_comes_from_the_fit(small, small_k):
    level2 = small.retrieve(level1(noisy(small_k, 1), start="2020-06-21T11:14", integration_time=1200.0)).isel(time=0)
    air = small.atmosphere()
    np.testing.assert_allclose(level2.co_temperature_profile, air.temperature_k, rtol=1e-9)
    assert level2.solar_zenith_angle == pytest.approx(78.9 - 23.44, abs=0.02)
    assert (level2.time - level2.first_sky_time, level2.last_sky_time - level2.time) == (10 * MINUTE, 10 * MINUTE)
    assert level2.median_noise == pytest.approx(0.05)

    fine = air.on_pressures(np.geomspace(air.pressure_pa[0], 1e4, 500))
    per_m = absorption_per_m(Absorber.of(models=small.setup.absorption.models), fine, 230.538e9)[:, 0]
    assert level2.tropospheric_opacity == pytest.approx(2 * np.trapezoid(per_m, fine.altitude_m), rel=0.003)

    status, _, cost, misfit, iterations = level2.oem_diagnostics.values
    assert (status, cost, iterations) == (level2.status, level2.cost, level2.iterations)
    assert misfit == pytest.approx(np.mean(((level2.y - level2.yf).values / 0.05) ** 2), rel=1e-6)


def test_what_level_1_states_is_kept(small, small_k):
    data = level1(noisy(small_k, 2), tropospheric_opacity=[0.3, -9999.0], integration_time=60.0)
    data["first_sky_time"] = "time", [data.time.values[0] - 7 * MINUTE, np.datetime64("1972-08-16", "ns")]
    level2 = small.retrieve(data)
    assert ((level2.time - level2.first_sky_time) / MINUTE).values.tolist() == [7, 0.5]
    assert level2.tropospheric_opacity[0] == 0.3
    assert 0 < level2.tropospheric_opacity[1] < 0.3
