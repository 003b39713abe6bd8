import numpy as np
import pytest
import xarray as xr

from instruments import InputError, InputWarning, Retrieval, calibrate, calibration, integrate, partial_column
from instruments.calibration.outliers import find_receiver_jumps
from instruments.files.curves import gain_curve
from rtcore import planck_temperature_k, radiance_k
from samples import write_csv

HZ = 115.26e9 + 25e3 * np.arange(200)
LINE_K = 2.0 * np.exp(-(((np.arange(200) - 100) / 2.0) ** 2))


def level0(skies_k, targets, cycles=1, **housekeeping):
    """Simulated counts without noise. `skies_k` maps each target to its radiance."""
    targets = np.tile(targets, 6 * cycles)
    times = np.datetime64("2020-01-01T00:00:01", "ms") + np.arange(len(targets)) * np.timedelta64(
        600_000 * cycles // len(targets), "ms"
    )
    counts = 7.0 * (np.array([skies_k[target] + 0 * HZ for target in targets]) + 325.0)
    variables = {
        "counts": (("time", "channel"), counts),
        "target": ("time", targets),
        "frequencies": ("channel", HZ, {"units": "Hz"}),
    }
    variables |= {name: ((), value, {"units": "K"}) for name, value in {"THot": 290.0, **housekeeping}.items()}
    return xr.Dataset(variables, {"time": times})


def total_power(sky_k, cycles=1, **housekeeping):
    skies_k = {0: sky_k, 1: radiance_k(HZ, 290.0), 2: radiance_k(HZ, 77.0)}
    return level0(skies_k, [1, 0, 2], cycles, TCold=77.0, **housekeeping)


def test_levels_1a_and_1b_keep_the_times_of_their_first_and_last_sky_spectra():
    raw = total_power(100.0, cycles=2)
    sky_times = raw.time.values[raw.target.values == 0]
    level1a = calibrate(raw)
    level1b = integrate(level1a)["spectrometer1"]
    np.testing.assert_array_equal(level1a["spectrometer1"].first_sky_time, sky_times[[0, 6]])
    np.testing.assert_array_equal(np.r_[level1b.first_sky_time, level1b.last_sky_time], sky_times[[0, -1]])


def test_nitrogen_boils_as_its_equation_of_state_says():
    np.testing.assert_allclose(
        calibration.nitrogen_temperature_k(np.array([101325.0, 90e3])), [77.355, 76.363], atol=0.02
    )
    with pytest.raises(InputError, match="hPa"):
        calibration.nitrogen_temperature_k(950.0)


def test_hot_cold_works_in_radiance_and_keeps_labels():
    frequency_hz = xr.DataArray([142e9, 576e9], dims="f")
    sky, hot, cold = (
        xr.DataArray([3 * (radiance_k(frequency_hz.values, k) + 2750)], dims=("time", "f")) for k in (20.0, 313.0, 77.0)
    )
    found = calibration.hot_cold_k(sky, hot, cold, 313.0, 77.0, frequency_hz)
    assert found.dims == ("time", "f")
    np.testing.assert_allclose(found, 20.0)
    np.testing.assert_allclose(calibration.receiver_temperature_k(hot, cold, 313.0, 77.0, frequency_hz), 2750.0)


def test_window_and_troposphere_are_taken_out_of_level_1b():
    layer_k, space_k = radiance_k(HZ, 0.89 * 280 + 0.1 * 66), radiance_k(HZ, 2.735)
    ground_k = (space_k + LINE_K) * np.exp(-0.3) + layer_k * -np.expm1(-0.3)
    raw = total_power(0.98 * ground_k + 0.02 * radiance_k(HZ, 285.0), TWindow=285.0, air_temperature=280.0)
    level1b = integrate(calibrate(raw), window_transmittance=0.98)["spectrometer1"]
    np.testing.assert_allclose(level1b.Tb_win_corr[0], planck_temperature_k(HZ, ground_k), atol=1e-6)
    np.testing.assert_allclose(level1b.tropospheric_opacity, 0.3, atol=1e-3)
    np.testing.assert_allclose(level1b.Tb_corr[0], space_k + LINE_K, atol=5e-3)


def test_frequency_switching_against_one_load_and_by_chopper_wheel():
    ambient_k = radiance_k(HZ, 290.0)
    difference_k = (LINE_K - np.roll(LINE_K, 40)) * np.exp(-0.3)
    sky_k = ambient_k * -np.expm1(-0.3)
    raw = level0({1: ambient_k, 3: sky_k + difference_k / 2, 4: sky_k - difference_k / 2}, [1, 3, 4])
    one_load = integrate(calibrate(raw, method="one-load", receiver_k=325.0))
    np.testing.assert_allclose(one_load["spectrometer1"].Tb[0], difference_k, atol=1e-9)
    assert one_load["sky"].Tb.item() == pytest.approx(sky_k.mean())
    chopped = calibrate(raw, method="chopper-wheel")["spectrometer1"].Tb[0]
    np.testing.assert_allclose(chopped, difference_k * np.exp(0.3), rtol=0.011, atol=1e-9)  # 290 K against its radiance


def test_faults_are_flagged_and_kept_out_of_the_mean():
    raw = total_power(60.0 + LINE_K, cycles=6)
    raw["counts"].values[:, 17] += 900  # a spurious channel
    raw["counts"].values[4] *= 1.2  # an outlier
    raw["counts"].values[36:54] += 7 * 40  # a jump of the receiver
    level1a = calibrate(raw.drop_isel(time=range(92, 108, 3)), unit="rayleigh-jeans")  # the last cycle has no cold load
    assert list(level1a["spectrometer1"].number_of_outlier_spectra.values) == [1, 0, 0, 0, 0, 0]
    assert level1a["flags"].calibration_flags.values[:, :2].T.tolist() == [[1, 1, 1, 1, 1, 0], [1, 1, 0, 1, 1, 0]]
    level1b = integrate(level1a)["spectrometer1"]
    assert (level1b.number_of_calibrated_spectra.item(), level1b.number_of_flagged_spectra.item()) == (4, 2)
    np.testing.assert_allclose(level1b.Tb[0], np.where(np.arange(200) == 17, np.nan, 60.0 + LINE_K))
    assert np.isnan(integrate(level1a, interval_s=600)["spectrometer1"].Tb).all("channel_idx").values.tolist() == [
        0,
        0,
        1,
        0,
        0,
        1,
    ]


def test_a_lasting_step_of_the_receiver_is_flagged_once():
    assert np.flatnonzero(find_receiver_jumps(np.r_[[3000.0] * 20, [3200.0] * 20], 0.01)).tolist() == [20]


def test_binning_by_sky_brightness():
    days = [total_power(sky_k) for sky_k in (50.0, 110.0, 54.0, 400.0)]
    level1a = [
        calibrate(raw.assign_coords(time=raw.time + np.timedelta64(k, "D")), unit="rayleigh-jeans")
        for k, raw in enumerate(days)
    ]
    level1b = integrate(level1a, brightness_edges_k=[0, 100, 200])
    np.testing.assert_allclose(np.sort(level1b["spectrometer1"].Tb[:, 0]), [52, 110])
    assert level1b.attrs["spectra_outside_the_bins"] == 1


def test_a_leakage_of_8_percent_lowers_ozone_by_7_to_8_and_the_correction_removes_it():
    retrieval = Retrieval("mopi5-ac240")
    true = retrieval.simulate(time="2017-01-15", noise_seed=1)
    mean_k = true.y.mean()
    leaked = true.y.copy(data=(0.92 * true.y + 0.08 * mean_k - 0.8 * (mean_k - 77) * (293 - mean_k) / 216**2).values)
    level2 = retrieval.retrieve([true, true.assign(y=leaked), true.assign(y=calibration.correct_leakage(leaked))])
    column = partial_column(level2, 5600.0, 5.0).column.values  # 20 to 70 km
    assert round(100 * (1 - column[1] / column[0])) in (7, 8)
    np.testing.assert_allclose(level2.o3_x[2], level2.o3_x[0], rtol=1e-3)


def test_tipping_curves(cli, tmp_path):
    elevation_deg = np.array([90.0, 60, 40, 30, 25])
    clear = np.exp(-0.2 / np.sin(np.radians(elevation_deg)))
    sky_k = radiance_k(142e9, 265.0) * (1 - clear) + radiance_k(142e9, 2.735) * clear
    found = calibration.tipping_calibration(
        elevation_deg, 3 * (sky_k + 900), 3 * (radiance_k(142e9, 300.0) + 900), 300.0, 265.0, 142e9
    )
    assert (found.zenith_opacity, found.receiver_k) == pytest.approx((0.2, 900), rel=3e-3)
    write_csv(tmp_path / "tip.csv", elevation_deg=elevation_deg, tb_k=planck_temperature_k(142e9, sky_k))
    assert "zenith opacity 0.200" in cli("tipping", "tip.csv", "--frequency-ghz", 142, "--troposphere-k", 265)


def test_sideband_gains_from_a_swept_tone(cli, tmp_path):
    tone_hz = 113.055e9 + np.array([-2.3e9, -2.1e9, 2.1e9, 2.3e9])
    write_csv(tmp_path / "sweep.csv", frequency_hz=tone_hz, output_power=[2.0, 4, 6, 12], input_power=[1, 1, 1, 2])
    cli("sidebands", "sweep.csv", "--lo-ghz", 113.055, "-o", "gains.csv")
    np.testing.assert_allclose(
        gain_curve("gains.csv", None, None, "frequency"), [tone_hz - 113.055e9, [0.25, 0.4, 0.6, 0.75]]
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda raw: raw.drop_vars("TCold"), "neither air_pressure"),
        (lambda raw: raw.assign(THot=290.0), "THot names no unit"),
        (lambda raw: raw.assign(THot=((), 17.0, {"units": "K"})), "implausible"),
        (lambda raw: raw.isel(time=raw.target.values != 2), r"no target 2 \(cold\)"),
    ],
)
def test_bad_level_0_is_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        calibrate(change(total_power(60.0)))


def switched(**housekeeping):
    skies_k = {1: radiance_k(HZ, 290.0), 3: 80 + LINE_K / 2, 4: 80 - LINE_K / 2}
    return calibrate(level0(skies_k, [1, 3, 4], **housekeeping), method="one-load", receiver_k=325.0)


def test_a_switched_spectrum_loses_the_window_s_and_the_troposphere_s_damping_alone():
    level1b = integrate(switched(TWindow=285.0, air_temperature=280.0), window_transmittance=0.9)["spectrometer1"]
    np.testing.assert_allclose(level1b.Tb_win_corr[0], LINE_K / 0.9, atol=1e-9)
    assert level1b.sky_temperature.item() == pytest.approx((80 - 0.1 * radiance_k(HZ.mean(), 285.0)) / 0.9)
    np.testing.assert_allclose(level1b.Tb_corr, level1b.Tb_win_corr / level1b.tropospheric_transmittance, atol=1e-9)


def test_integration_undoes_leakage_with_the_loads_of_level_1a():
    level1a = calibrate(total_power(60.0 + LINE_K))
    expected_k = calibration.correct_leakage(level1a["spectrometer1"].Tb.values, 0.08, -0.2, 290.0, 77.0)
    np.testing.assert_allclose(integrate(level1a, leakage=0.08, nonlinearity_k=-0.2)["spectrometer1"].Tb, expected_k)


def test_spectra_of_a_target_that_the_method_does_not_use_are_counted():
    raw = total_power(60.0)
    raw["target"].values[1] = 9
    with pytest.warns(InputWarning, match="1 spectra have no time, or a target"):
        assert calibrate(raw).attrs["ignored_spectra"] == 1


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: calibrate(total_power(60.0), method="chopper-wheel", unit="planck"), "no Planck temperature"),
        (lambda: calibrate(total_power(60.0), method="one-load"), "a receiver temperature with the method one-load"),
        (lambda: calibrate(total_power(60.0).drop_vars("THot")), "no variable THot"),
        (lambda: integrate(switched(), brightness_edges_k=[100, 0]), "rising edges"),
        (lambda: integrate(switched(), brightness_edges_k=[0, 1]), "falls into any bin"),
        (lambda: integrate([switched(), switched()]), "a time of its own"),
        (lambda: integrate([switched(), calibrate(total_power(60.0))]), "differs from the first file"),
        (lambda: integrate(integrate(switched())), "already corrected"),
        (lambda: integrate(switched(), nonlinearity_k=-0.2), "is for total power"),
        (lambda: integrate(switched(), window_transmittance=0.9), "needs TWindow"),
        (lambda: calibration.correct_window(50.0, 98.0, 280.0, 1e11), "not a percentage"),
        (lambda: calibration.correct_leakage(LINE_K, 8), "such as 0.08"),
        (lambda: calibration.sideband_gains([1e11, 1.2e11], [-3, -3], 1, 1.1e11), "not in dB"),
        (lambda: calibration.sideband_gains([1e11, 1.2e11], [1, 1], 1, 0.9e11), "Check lo_hz"),
        (lambda: calibration.tipping_curve([30, 150], [50, 50], 265.0, 1e11), "two or more elevations"),
        (lambda: calibration.tipping_curve([30, 5], [50, 270], 265.0, 1e11), "as warm as the troposphere"),
        (lambda: calibration.tipping_calibration([30, 60], [5, 5], 9.0, 300.0, 265.0, 1e11), "must vary"),
    ],
)
def test_what_cannot_be_calibrated_is_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
