import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oem
import rtcore
from instruments import InputError, Retrieval
from instruments.sensor.channels import Channels
from instruments.sensor.noise import channel_noise_k
from instruments.sensor.responses import channel_response
from instruments.sensor.weights import channel_weights
from instruments.setups.sensor import ChannelResponse, Noise
from samples import SMALL, SMALL_HZ, level1, noisy, write_csv

RESPONSES = [{"shape": shape} for shape in ("sinc2", "hanning", "gaussian", "rectangular")]
RESPONSES += [{"shape": "tabulated", "offset_hz": [-1e5, 0, 3e5], "gain": [0, 1, 0]}]
CHANNELS = Channels(SMALL_HZ, np.full(400, 1e5), np.arange(400))


@given(st.sampled_from(RESPONSES), st.floats(1e4, 1e6), st.integers(0, 1000), st.floats(1, 300))
def test_a_flat_spectrum_passes_the_channels_unchanged(table, width_hz, seed, kelvin):
    nodes_hz = 1e11 + np.cumsum(np.random.default_rng(seed).uniform(1e5, 1e6, 80))
    centres_hz = np.linspace(nodes_hz[0] + 6e6, nodes_hz[-1] - 6e6, 30)
    weights = channel_weights(
        [nodes_hz], centres_hz, channel_response(ChannelResponse(**table), np.full(30, width_hz)), 3
    )
    np.testing.assert_allclose(weights @ np.full(80, kelvin), kelvin, rtol=1e-12)


def test_a_flat_sky_passes_the_whole_sensor_unchanged():
    sensor = {"unit": "planck", "mixer": {"lo_hz": 229e9, "martin_puplett_m": 0.02}, "antenna": {"fwhm_deg": 8.0}}
    changes = {"sensor": sensor, "absorption": {"species": [], "models": [], "lines": False}, "retrieve": []}
    np.testing.assert_allclose(Retrieval(SMALL, changes).simulate().y, 2.735, rtol=1e-9)


def test_the_sensor_chain_equals_brute_force(small):
    """Listed channels, a tabulated image, frequency and beam switching, an antenna and a window, all at once."""
    centres_hz, widths_hz = 230.538e9 + np.array([-9e6, -1e6, 0.95e6, 1.1e6, 7e6]), np.array([4e6, 2e5, 1e5, 1e5, 2e6])
    sensor = {
        "channels": {"frequency_hz": centres_hz, "width_hz": widths_hz},
        "mixer": {"lo_hz": 230e9, "offset_hz": [-1e9, 1e9], "gain": [0.1, 0.9]},
        "frequency_throw_hz": 2e6,
        "reference_zenith_angle_deg": 30.0,
        "antenna": {"offset_deg": [-6.0, 0.0, 3.0], "gain": [0.0, 1.0, 0.0]},
        "window": {"transmittance": 0.9},
    }
    ours = Retrieval(SMALL, {"sensor": sensor, "grids.tolerance_k": 1e-3}).simulate().y.values[0]
    air, offsets_deg = small.atmosphere(), np.arange(-5.75, 3, 0.5)
    pattern = np.interp(offsets_deg, [-6, 0, 3], [0, 1, 0])
    observer = rtcore.Observer(20.0, np.r_[60 + offsets_deg, 30 + offsets_deg], may_look_down=False)
    sky = rtcore.Sky(
        air.sample(np.linspace(0, 15, 361)), rtcore.Absorber.of(small.lines(), small.setup.absorption.models), observer
    )
    at_hz = (centres_hz[:, None] + widths_hz[:, None] * (np.arange(20) - 9.5) / 20).ravel()

    def seen_k(frequency_hz):
        return np.r_[pattern, -pattern] / pattern.sum() @ rtcore.brightness_k(sky, frequency_hz)

    share = 0.5 + 0.4 * (at_hz - 230e9) / 1e9
    low, high = (share * seen_k(at_hz + lo) + (1 - share) * seen_k(460e9 - at_hz + lo) for lo in (-1e6, 1e6))
    assert abs(ours).max() > 1
    np.testing.assert_allclose(ours, 0.9 * (low - high).reshape(5, 20).mean(axis=1), atol=2e-3)


def test_window_and_loads_act_as_a_calibration_would(small):
    plain_k = small.simulate().y.values
    fixed = [{"kind": "cold-load", "value": 2.0}, {"kind": "calibration-scale", "value": 1.1}]
    ours = Retrieval(
        SMALL, {"sensor.window": {"transmittance": 0.9, "temperature_k": 280.0}, "fixed": fixed}
    ).simulate()
    window_k, hot_k, cold_k, true_cold_k = (
        rtcore.radiance_k(SMALL_HZ, kelvin) for kelvin in (280.0, 295.0, 77.0, 79.0)
    )
    share = (0.9 * plain_k + 0.1 * window_k - true_cold_k) / (hot_k - true_cold_k)
    np.testing.assert_allclose(ours.y, 1.1 * (cold_k + share * (hot_k - cold_k)), atol=1e-6)


@pytest.mark.parametrize(
    "table",
    [
        {"sigma_k": "estimate", "scale": 1.0},
        {"sigma_k": "wing", "wing_hz": [230.5e9, 230.6e9]},
        {"sigma_k": "radiometer", "system_temperature_k": 600.0, "integration_time_s": 1440.0},
        {"sigma_k": [0.025], "scale": 2.0},
    ],
)
def test_each_noise_method_finds_the_noise(table):
    y_k = noisy(50 + np.linspace(-1, 1, 400) ** 2, 1)
    y_k[0, 7] = np.nan
    sigma_k = channel_noise_k(Noise(**table), CHANNELS, y_k, None, np.nan)
    assert np.isnan(sigma_k[0, 7])
    assert np.nanmean(sigma_k) == pytest.approx(0.05, rel=0.08)


@pytest.mark.parametrize(("values", "listed"), [(400, 1), (400, 390), (400, 410), (410, 410)])
def test_a_noise_list_must_match_the_setup_s_channels_and_the_file_s(small_k, values, listed):
    retrieval = Retrieval(SMALL, {"noise.sigma_k": [0.1] * values, "sensor.channels.count": listed})
    with pytest.raises(InputError, match=f"{values} values for 400 channels"):
        retrieval.retrieve(level1(small_k[None]))


def test_a_noiseless_spectrum_has_no_estimate():
    with pytest.raises(InputError, match="zero or unknown"):
        channel_noise_k(Noise(), CHANNELS, np.ones((1, 400)), None, np.nan)


def test_correlated_noise_of_each_channel_equals_the_dense_solution(small_k, tmp_path):
    retrieval = Retrieval(
        SMALL, {"noise": {"sigma_k": "level1", "correlation": {"shape": "gaussian", "length_channels": 1.2}}}
    )
    sigma_k, y_k = np.linspace(0.1, 0.3, 400), noisy(small_k, 1, sigma_k=0.01)[0]
    y_k[[5, 200, 201]] = np.nan
    path = write_csv(tmp_path / "y.csv", frequency_hz=SMALL_HZ, tb_k=y_k, sigma_k=sigma_k)
    ours, stages = retrieval.retrieve(path).isel(time=0), retrieval.stages(path)
    dense = oem.correlated(sigma_k, np.arange(400), 1.2, "gaussian")
    plain = oem.solve(stages.forward, y_k, stages.xa, stages.prior_covariance, dense, mask=stages.mask)
    span = stages.slices["co"]
    np.testing.assert_allclose(ours.co_x / ours.co_xa, plain.x[span], atol=1e-4)
    np.testing.assert_allclose(ours.co_eo / ours.co_xa, plain.noise_error[span], rtol=1e-3)
    np.testing.assert_allclose(ours.co_avkm, plain.averaging_kernel[span, span], atol=1e-4)
    assert ours.cost * 397 == pytest.approx(float(plain.cost), rel=1e-5)


@pytest.mark.parametrize(
    ("table", "good_channels", "cause"),
    [
        ({"sigma_k": "level1"}, 400, "gives no sigma_k"),
        ({"sigma_k": "radiometer", "system_temperature_k": 600.0}, 400, "needs an integration time"),
        ({"sigma_k": "estimate"}, 5, "too few good channels are neighbours"),
        ({"sigma_k": "wing", "wing_hz": [230.55e9, 230.6e9]}, 200, "Widen it"),
    ],
)
def test_noise_that_cannot_be_found_is_refused(table, good_channels, cause):
    y_k = np.where(np.arange(400) < good_channels, noisy(np.zeros(400), 1), np.nan)
    with pytest.raises(InputError, match=cause):
        channel_noise_k(Noise(**table), CHANNELS, y_k, None, np.nan)
