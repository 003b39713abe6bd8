"""Bad channels, the verdict and the doubts, on simulated spectra."""

import numpy as np
import pytest
import xarray as xr

from instruments import InputError, Retrieval, compare, open_series, plot, save
from instruments.status import Doubt, Outcome
from samples import SMALL, SMALL_HZ, level1, noisy

CENTRE = 200
CHANNELS = np.arange(400)


@pytest.fixture
def y_k(small_k):
    return noisy(small_k, 1)[0]


def with_co(small, factor):
    air = small.atmosphere()
    return noisy(small.simulate(air.with_vmr(CO=factor * air.vmr["CO"])).y.values[0], 1)[0]


def moved(small_k, offset_hz):
    return noisy(np.interp(SMALL_HZ - offset_hz, SMALL_HZ, small_k), 1)[0]


@pytest.mark.parametrize(
    ("channels", "change"),
    [
        ([0, 30, 31, 290, 399], lambda y_k: y_k + 50),
        ([50, 333], lambda y_k: y_k - 0.5),
        ([70], lambda y_k: -1400),
        ([70, 90], lambda y_k: 1e36),
        (range(40, 110), lambda y_k: 0),
        ([*range(12), *range(390, 400)], lambda y_k: 0),
        (range(10), lambda y_k: y_k + 40 * np.cos(2.1 * np.arange(10))),
        (range(98, 103), lambda y_k: y_k + np.array([1, 4, 6, 4, 1])),
        (range(8, 11), lambda y_k: y_k + 10),
        (range(8, 50), lambda y_k: 0),
        (range(389, 392), lambda y_k: y_k + 10),
        ([CENTRE + 3], lambda y_k: 0),
    ],
)
def test_bad_channels_are_found_and_give_the_profile_of_masked_ones(small, y_k, channels, change):
    channels, spectra_k = list(channels), np.array([y_k, y_k])
    spectra_k[0, channels], spectra_k[1, channels] = change(y_k[channels]), np.nan
    level2 = small.retrieve(spectra_k)
    assert not level2.status.any()
    assert np.flatnonzero(level2.outlier_channels[0]).tolist() == channels
    assert level2.outlier_count.values.tolist() == [len(channels), 0]
    np.testing.assert_array_equal(level2.bad_channels[0], level2.bad_channels[1])
    np.testing.assert_allclose(level2.co_x[0], level2.co_x[1], rtol=1e-9)


def test_the_search_can_be_switched_off_and_the_verdict_then_says_so(y_k):
    retrieval = Retrieval(SMALL, {"checks.bad_channels": False})
    y_k[30] += 5
    level2 = retrieval.retrieve(y_k)
    assert (level2.status, level2.bad_channels.sum()) == (Outcome.POOR_FIT, 0)
    assert "a bad channel is likely at 230.5210 GHz" in level2.reason.item()
    assert Retrieval(retrieval.setup, {"checks.verdict": False}).retrieve(y_k).status == 0
    y_k[30] = -1400
    with pytest.raises(InputError, match="implausible"):
        retrieval.retrieve(y_k)


def test_a_line_within_one_channel_is_no_spike():
    coarse = {"first_hz": 230.538e9 - 200 * 8e6, "spacing_hz": 8e6, "count": 400}
    retrieval = Retrieval(SMALL, {"sensor.channels": coarse, "noise.sigma_k": 0.01, "retrieve.co.sigma": 1.0})
    air = retrieval.atmosphere()
    mesosphere = air.pressure_pa < 2
    airs = [air.with_vmr(CO=air.vmr["CO"] * np.where(mesosphere, factor, 0.1)) for factor in (1, 3, 10)]
    y_k = noisy(np.array([retrieval.simulate(one).y.values[0] for one in airs]), 1, sigma_k=0.01)[0]
    assert [member.suspects["main"][0, CENTRE] for member in next(retrieval.pipeline.prepare(y_k))] == [True] * 3
    level2 = retrieval.retrieve(y_k)
    assert not level2.bad_channels.any()
    assert not level2.status.any()


@pytest.mark.parametrize(
    ("spectrum_k", "words"),
    [
        (lambda k: moved(k, 10e6), "about 10 MHz above"),
        (lambda k: moved(k, -0.2e6), "about 0.2 MHz below"),
        (lambda k: noisy(k, 1, sigma_k=0.5), "noise is understated"),
        (lambda k: noisy(k + 0.1 * np.sin(CHANNELS / 9), 1), "ripple is likely"),
        (lambda k: noisy(k + 0.5 / (1 + ((CHANNELS - 80) / 4) ** 2), 1), "a missing line"),
        (lambda k: noisy(k + 3.0 * (abs(CHANNELS - CENTRE) <= 2), 1), "the line's centre"),
    ],
    ids=["far off", "slightly off", "noise", "ripple", "line", "interference"],
)
def test_a_poor_fit_names_its_cause(small, small_k, spectrum_k, words):
    level2 = small.retrieve(spectrum_k(small_k))
    assert level2.status == Outcome.POOR_FIT
    assert words in level2.reason.item()
    assert np.isfinite(level2.co_x).all()


@pytest.mark.parametrize("ratio", [0.0, 0.5, 1.0, 1.3, 1.7])
def test_sound_spectra_pass_with_noise_that_is_known_only_roughly(small, small_k, ratio):
    level2 = small.retrieve(noisy(small_k, 60, sigma_k=0.05 * ratio), spectra=False)
    assert not level2.status.any()
    assert not level2.outlier_count.any()
    assert set(level2.quality.values) == {Doubt.NOISE_UNDERSTATED if ratio > 1.5 else 0}


def test_doubts_mark_a_result_and_keep_it(small, small_k, y_k):
    without_centre, with_gap = y_k.copy(), np.where(CHANNELS < 120, np.nan, y_k)
    without_centre[CENTRE] = 0
    expected = [
        (with_co(small, 10), Doubt.FAR_FROM_PRIOR),
        (noisy(2 * small_k, 1)[0], Doubt.FAR_FROM_PRIOR),
        (noisy(np.full(400, small_k[0]), 1)[0], Doubt.NO_LINE),
        (noisy(small_k[0] - 0.5 * (small_k - small_k[0]), 1)[0], Doubt.NEGATIVE_GAS),
        (with_gap, Doubt.MANY_CHANNELS_LEFT_OUT),
        (without_centre, Doubt.LINE_CENTRE_LEFT_OUT),
    ]
    spectra_k, doubts = zip(*expected)
    level2 = small.retrieve(np.array(spectra_k))
    assert not level2.status.any()
    assert [Doubt(int(bits)) & doubt for bits, doubt in zip(level2.quality.values, doubts)] == list(doubts)
    assert level2.quality[0] == Doubt.FAR_FROM_PRIOR
    assert level2.quality.attrs["flag_masks"].tolist() == [1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048]


def test_a_failed_calibration_flag_is_a_doubt(small, small_k):
    flags = (("time", "flags"), [[1, 1], [1, 0]])
    level2 = small.retrieve(level1(noisy(small_k, 2)).assign(calibration_flags=flags))
    assert level2.quality.values.tolist() == [0, Doubt.CALIBRATION_FLAG]


def test_the_summary_figure_series_and_comparison_use_the_verdict(cli, small, small_k, y_k):
    y_k[60:90], y_k[300] = np.nan, 0
    save(level1(np.array([y_k, with_co(small, 10), moved(small_k, 10e6)])), "level1.nc")
    printed = cli("retrieve", SMALL, "level1.nc", "-o", "level2.nc")
    assert "2 converged, 1 poor fit" in printed
    assert "Doubts about 1 of the converged; see the variable `quality`: 1 far from prior" in printed
    assert "Doubts about 1 of them" in cli("series", "level2.nc", "-o", "series.nc")
    assert "1 profiles; 2 more" in cli("series", "level2.nc", "-o", "series.nc", "--no-doubtful")
    assert open_series("level2.nc").quality.values.tolist() == [0, Doubt.FAR_FROM_PRIOR]
    assert [compare("level2.nc", "level2.nc", doubtful=kept).sizes["time"] for kept in (True, False)] == [2, 1]

    sound, extreme, poor = (plot("level2.nc", index=index) for index in range(3))
    assert "\n" not in sound.get_suptitle()
    assert "DOUBTS: far from prior" in extreme.get_suptitle()
    assert "POOR FIT: a frequency offset" in poor.get_suptitle()
    lines = {line.get_label(): line for line in sound.axes[0].lines}
    assert lines["Found bad"].get_xdata().tolist() == [SMALL_HZ[300] / 1e9]
    assert len(lines["Left out"].get_xdata()) == 30
    assert np.isnan(lines["Fit"].get_ydata()[75])


def test_the_figure_draws_no_line_across_a_gap_and_zooms_on_the_gas(small, y_k):
    level2 = small.retrieve(y_k).isel(f=(CHANNELS < 50) | (CHANNELS > 150))
    level2["yf"] = level2.yf + 50 * xr.DataArray(np.arange(level2.sizes["f"]) == 20, dims="f")
    figure = plot(level2)
    assert "MHz from 230.5380 GHz" in [axes.get_xlabel() for axes in figure.axes]
    for line in (line for axes in figure.axes[:3] for line in axes.lines if line.get_xdata()[-1] > 200):
        assert np.nanmax(np.diff(line.get_xdata())) < 1e-3
