"""The balanced measurement at 22 GHz, from simulated counts to water vapour."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import instruments
from instruments import InputError, Retrieval, calibrate, integrate, load_setup
from rtcore import radiance_k

HZ = 22.235e9 + 30e3 * np.arange(-100, 100)
LINE_K = 0.2 / (1 + ((HZ - 22.235e9) / 1e5) ** 2)  # at the zenith, above the troposphere
ZENITH_OPACITY, TRANSMITTANCE = 0.1, 0.85
LOW, HOT, COLD, REFERENCE, TIPPING = 0, 1, 2, 5, 6
VIEWS = [(HOT, 90.0), (LOW, 20.0), (REFERENCE, 90.0)] * 2
CURVE = [(TIPPING, 25.0), (TIPPING, 40.0), (TIPPING, 70.0)]


def sky_k(elevation_deg):
    """One layer at the temperature that the method assumes for 283 K at the ground, under a thin one at 50 km."""
    low, high = (1 / np.sqrt(1 - (np.cos(np.radians(elevation_deg)) * 6378.1 / (6378.1 + km)) ** 2) for km in (2, 50))
    clear = np.exp(-ZENITH_OPACITY * low)
    return (radiance_k(HZ, 2.735) + high * LINE_K) * clear + radiance_k(HZ, 273.2) * (1 - clear)


def level0(views):
    def seen_k(target, elevation_deg):
        if target in (HOT, COLD):
            return radiance_k(HZ, 295.0 if target == HOT else 77.0)
        clear = TRANSMITTANCE if target == REFERENCE else 1.0
        return clear * sky_k(elevation_deg) + (1 - clear) * radiance_k(HZ, 285.0)

    targets, elevation_deg = zip(*views)
    kelvins = {"THot": 295.0, "TCold": 77.0, "TReference": 285.0, "air_temperature": 283.0}
    variables = {
        "counts": (("time", "channel"), [(7 + np.cos(HZ / 1e6)) * (seen_k(*view) + 120) for view in views]),
        "target": ("time", list(targets)),
        "elevation_angle": ("time", list(elevation_deg), {"units": "degree"}),
        "frequencies": ("channel", HZ, {"units": "Hz"}),
        **{name: ((), value, {"units": "K"}) for name, value in kelvins.items()},
    }
    return xr.Dataset(variables, {"time": np.datetime64("2020-01-01", "ms") + 30_000 * np.arange(len(views))})


@pytest.mark.parametrize("cold_views", [CURVE, [(COLD, 90.0)] * 2], ids=["tipping", "load"])
def test_counts_give_the_difference_the_absorber_and_the_line_above_the_troposphere(cold_views):
    level1b = integrate(calibrate(level0(VIEWS + cold_views), method="balanced"))
    one = level1b["spectrometer1"].to_dataset().isel(time=0)
    assert level1b["flags"].calibration_flags.all()
    expected_k = sky_k(20.0) - TRANSMITTANCE * sky_k(90.0) - (1 - TRANSMITTANCE) * radiance_k(HZ, 285.0)
    np.testing.assert_allclose(one.Tb, expected_k, atol=2e-3)
    np.testing.assert_allclose([one.zenith_opacity, one.reference_transmittance], [0.1, 0.85], rtol=2e-3)
    np.testing.assert_allclose(one.Tb_corr - one.Tb_corr[0], LINE_K - LINE_K[0], atol=3e-3)
    assert level1b["sky"].Tb.item() == pytest.approx(sky_k(20.0).mean(), abs=0.05)


def test_a_crooked_tipping_curve_or_a_lost_balance_is_flagged():
    crooked, unbalanced = (
        level0(VIEWS + CURVE),
        level0([(view, 35.0 if view == LOW else deg) for view, deg in VIEWS] + CURVE),
    )
    crooked.counts[-2] *= 1.05
    for raw, flag in [(crooked, "coldReferenceOK"), (unbalanced, "balanceOK")]:
        flags = calibrate(raw, method="balanced")["flags"].calibration_flags
        assert flag in [flags.attrs[f"errorCode_{column + 1}"] for column in np.flatnonzero(flags[0] == 0)]


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (level0(VIEWS), r"no target 2 \(cold\) or 6 \(tipping\)"),
        (level0(VIEWS[:2] + CURVE), r"no target 5 \(reference\)"),
        (level0(VIEWS + CURVE).drop_vars("air_temperature"), "no variable air_temperature"),
        (level0(VIEWS + CURVE).assign(elevation_angle=((), 20.0, {"units": "deg"})), "one elevation_angle"),
    ],
)
def test_counts_that_lack_a_part_are_refused(raw, cause):
    with pytest.raises(InputError, match=cause):
        calibrate(raw, method="balanced")


def test_a_wrong_method_or_too_short_a_cycle_is_named():
    with pytest.raises(InputError, match="Its targets suit the method balanced"):
        calibrate(level0(VIEWS + CURVE))
    with pytest.warns(instruments.InputWarning, match=r"no cycle of [\d.]+ min has enough good spectra"):
        calibrate(level0(VIEWS + CURVE), method="balanced", cycle_s=3)


def test_an_absorber_needs_a_reference_beam():
    with pytest.raises(InputError, match="Add reference_zenith_angle_deg"):
        load_setup("water-22", {"sensor.reference_zenith_angle_deg": False})


@pytest.mark.full
def test_a_simulated_day_of_counts_gives_the_smoothed_water_vapour(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(Path(__file__).parents[3] / "docs/examples/simulate_balanced.py"))
    level1b = integrate(calibrate("balanced.nc", method="balanced", cycle_s=1800), interval_s=86400)
    level2 = Retrieval("water-22").retrieve(level1b)
    assert (level2.status, level2.quality) == (0, 0)
    assert level2.h2o_continuum_x.item() == pytest.approx(1.5, abs=0.03)
    assert 0.865 * level2.reference_transmittance_x.item() == pytest.approx(0.84, abs=0.003)
    pairs = instruments.compare(level2, "water.csv").isel(time=0)
    seen = pairs.isel(h2o_p=pairs.h2o_mr.values > 0.8)
    assert seen.h2o_z.min() < 25e3 < 65e3 < seen.h2o_z.max()
    assert np.sqrt(np.mean(((seen.h2o_x - seen.reference) / seen.h2o_eo) ** 2)) < 1.6
    assert abs((seen.h2o_xa - seen.reference) / seen.h2o_eo).max() > 4  # the a priori alone would fail
