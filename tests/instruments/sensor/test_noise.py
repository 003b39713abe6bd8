import numpy as np
import pytest

from instruments.sensor.channels import Channels
from instruments.sensor.noise import channel_noise_k
from instruments.setups.sensor import Noise

HZ = 142e9 + 0.5e6 * np.arange(2048)
NOISE_K = 0.06 * np.random.default_rng(0).standard_normal(2048)


def estimate_k(y_k, frequency_hz=HZ, **keys):
    channels = Channels(frequency_hz, np.full(len(y_k), 0.5e6), np.arange(len(y_k)))
    return np.nanmean(channel_noise_k(Noise(**keys), channels, y_k[None], None, np.nan))


def line_k(width_hz, frequency_hz=HZ):
    return 50 + 80 / (1 + ((frequency_hz - 142.5e9) / width_hz) ** 2)


@pytest.mark.parametrize("keys", [{}, {"sigma_k": "wing", "wing_hz": [142e9, 142.3e9]}])
def test_spikes_do_not_raise_the_estimate(keys):
    y_k = 50 + NOISE_K
    clean_k = estimate_k(y_k, **keys)
    y_k[[100, 400, 401, 1900]] += [50, 50, -50, -1400]
    assert clean_k == pytest.approx(0.06, rel=0.06)
    assert estimate_k(y_k, **keys) == pytest.approx(clean_k, rel=0.01)


@pytest.mark.parametrize("width_hz", [1e6, 5e6, 50e6])
def test_a_steep_line_does_not_raise_it(width_hz):
    assert estimate_k(line_k(width_hz) + NOISE_K) == pytest.approx(estimate_k(NOISE_K), rel=0.04)


def test_a_slope_on_uneven_channels_does_not_raise_it():
    frequency_hz = 142e9 + np.cumsum(np.tile([0.5e6, 2e6], 1024))
    assert estimate_k(1e-8 * frequency_hz / 2 + NOISE_K, frequency_hz) == pytest.approx(0.06, rel=0.05)


def test_dead_channels_do_not_change_it_and_rounding_counts_as_noise():
    y_k = 50 + NOISE_K
    assert estimate_k(y_k.round(1)) == pytest.approx(np.hypot(0.06, 0.1 / 12**0.5), rel=0.05)
    y_k[:500] = -500
    assert estimate_k(y_k) == pytest.approx(0.06, rel=0.05)


def test_a_spectrum_without_noise_gets_a_small_one():
    assert 1e-3 < estimate_k(line_k(50e6)) < 0.03
