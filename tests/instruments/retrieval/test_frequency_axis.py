import numpy as np
import pytest

from instruments import InputError, Retrieval
from rtcore.planning.spline import Spline
from samples import SMALL, SMALL_HZ, level1, noisy


def test_a_stretch_and_a_pressure_shift_are_recovered():
    first_hz, middle_hz, stretch = 230.533e9, 230.533e9 + 199.5 * 100e3, 1.002
    stretched = {"first_hz": middle_hz + stretch * (first_hz - middle_hz), "spacing_hz": stretch * 100e3}
    shifted = [{"species": "CO", "air_shift_hz_pa": 3000.0}]
    y_k = Retrieval(SMALL, {"sensor.channels": stretched, "absorption.line": shifted}).simulate().y.values
    entries = [
        {"kind": "frequency-stretch", "sigma": 2e-3},
        {"kind": "line-air-shift", "species": "CO", "sigma_hz_pa": 1e4},
    ]
    retrieval = Retrieval(SMALL, {"sensor.channels.first_hz": first_hz, "retrieve": entries, "noise.sigma_k": 0.003})
    level2 = retrieval.retrieve(y_k)
    catalogue_hz_pa = retrieval.lines().air_shift_hz_pa[0]
    assert level2.status == 0
    assert level2.freq_stretch_x.item() == pytest.approx(stretch, abs=2e-5)
    assert level2.co_line_air_shift_x.item() + catalogue_hz_pa == pytest.approx(3000, rel=0.05)
    assert np.isfinite(level2.freq_stretch_eo).all()


def prepared(changes, given):
    return next(Retrieval(SMALL, changes).pipeline.prepare(given))


@pytest.mark.parametrize("offset_hz", [0.0, 3.33e6])
def test_frequencies_that_jitter_share_one_plan(small_k, offset_hz):
    scatter_hz = np.random.default_rng(0).uniform(-5e3, 5e3, 400)
    jitters_hz = [
        0.0,
        9e3,
        -12e3,
        2e-4 * (SMALL_HZ - SMALL_HZ[0]),
        scatter_hz,
        60e3,
        1e-11 * (SMALL_HZ - 230.53e9) ** 2,
    ]
    spectra = [level1(small_k[None], frequency_hz=SMALL_HZ + offset_hz + jitter_hz) for jitter_hz in jitters_hz]
    members = prepared({}, spectra)
    assert [member.planned is members[0].planned for member in members] == [True] * 5 + [False] * 2


def test_a_spectrum_that_jitters_is_modelled_at_its_own_frequencies(small):
    moved = {"sensor.channels": {"first_hz": SMALL_HZ[0] + 10e3, "spacing_hz": 100e3 + 30}}
    spectra = [small.simulate(), Retrieval(SMALL, moved).simulate()]
    level2 = small.retrieve(spectra)
    assert abs(spectra[1].y.values - spectra[0].y.values).max() > 0.1
    assert abs(level2.y - level2.yf).max() < 0.003
    np.testing.assert_allclose(level2.f_by_time, [spectrum.f for spectrum in spectra], atol=1, rtol=0)
    assert "f" not in small.retrieve([*spectra, level1(spectra[0].y.values, mean_sky_elevation_angle=200)]).variables


def test_a_stated_angle_and_frequency_are_corrected_by_date(small_k):
    fault = {"observer": {"zenith_correction_deg": -5.0}, "sensor": {"frequency_correction_hz": 2e6}}
    changes = {"period": [{"start": "2020-01-01T01:00:00", "end": "2020-01-01T02:00:00", **fault}]}
    members = prepared(changes, level1(noisy(small_k, 3), mean_sky_elevation_angle=30.0))
    assert [member.geometry.zenith_deg[0] for member in members] == [60, 55, 60]
    assert [member.spectra["main"].channels.frequency_hz[0] - SMALL_HZ[0] for member in members] == [0, 2e6, 0]
    retrieval = Retrieval(SMALL, changes)
    level2 = retrieval.retrieve(retrieval.simulate(time="2020-01-01T01:30"))
    np.testing.assert_allclose(level2.co_x, level2.co_xa, rtol=1e-6)


def test_channels_are_excluded_in_the_file_s_order_and_by_frequency(small_k):
    changes = {"sensor.exclude_channels": [5, [0, 2], 10**6], "sensor.exclude_mhz": [230519.05, 230519.25]}
    (member,) = prepared(changes, level1(small_k[None, ::-1], frequency_hz=SMALL_HZ[::-1]))
    assert np.flatnonzero(np.isnan(member.spectra["main"].y_k)).tolist() == [11, 12, 394, 397, 398, 399]


def test_a_kept_range_in_bins_is_modelled_as_the_mean_of_its_channels(small_k):
    correlated = {"noise.correlation": {"shape": "exponential", "length_channels": 2.0}}
    retrieval = Retrieval(SMALL, {"sensor.keep_hz": [SMALL_HZ[50], SMALL_HZ[351]], "sensor.bin": 4, **correlated})
    y_k = retrieval.simulate().y.values[0].copy()
    assert len(y_k) == 400
    y_k[[60, 70, 71]] = np.nan
    level2 = retrieval.retrieve(y_k).isel(time=0)
    np.testing.assert_allclose(level2.f[:-1], SMALL_HZ[50:350].reshape(-1, 4).mean(axis=1))
    assert np.flatnonzero(level2.bad_channels).tolist() == [5]
    assert abs(level2.y - level2.yf).max() < 0.002
    mean = np.kron(np.eye(2), np.full(4, 0.25))
    expected = 0.05**2 * mean @ np.exp(-abs(np.subtract.outer(range(8), range(8))) / 2) @ mean.T
    np.testing.assert_allclose(retrieval.stages(y_k).noise_covariance.dense()[:2, :2], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sensor.keep_hz": [1e9, 2e9]}, "holds no channel"),
        ({"sensor.exclude_hz": [230.5, 230.6]}, "exclude_hz"),
        ({"sensor.exclude_channels": [-1]}, "exclude_channels"),
        ({"sensor.bin": 2.5}, "sensor.bin"),
    ],
)
def test_a_wrong_selection_is_refused(small_k, changes, words):
    with pytest.raises(InputError, match=words):
        prepared(changes, small_k)


def test_a_jitter_that_takes_a_line_s_centre_beyond_the_grid_is_planned_for(small_k):
    frequency_hz = 230.5384e9 + 1e6 * np.arange(400)
    spectra = [level1(small_k[None], frequency_hz=frequency_hz + offset_hz) for offset_hz in (0, -5e3, -240e3)]
    members = prepared({}, spectra)
    assert [member.planned is members[0].planned for member in members] == [True, True, False]


def test_a_spline_continues_the_nearer_of_its_runs():
    runs = [np.arange(5.0) * 1e3, 1e6 + np.arange(5.0) * 2e3]
    spline = Spline.through(runs)
    values = np.r_[runs[0], -runs[1]][None]
    np.testing.assert_allclose(spline(values, np.array([[-500, 4500, 1e6 - 500]])), [[-500, 4500, 500 - 1e6]])
    assert spline.reach_hz() == 1e3
