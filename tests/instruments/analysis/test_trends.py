"""Trends and steps in simulated decades."""

import numpy as np
import pytest
import xarray as xr

from decades import MEAN, PRESSURE_PA, after, days, decades_since_2015, level2, sky
from instruments import InputError, InputWarning, compare, fit_trend, plot, save
from instruments.files.proxies import read_proxies
from samples import cf_errors, write_csv

DAYS = days()
WITH_GAPS = DAYS[(np.random.default_rng(0).random(len(DAYS)) > 0.2) & (np.arange(len(DAYS)) % 900 > 70)]
MONTHS = np.arange("2009-01", "2021-01", dtype="datetime64[M]")


def days_off(found, date):
    return abs((found.step_time.values - np.datetime64(date)) / np.timedelta64(1, "D")).tolist()


def test_a_series_without_noise_gives_its_trend_whatever_its_gaps_and_seasons():
    found = fit_trend(level2(WITH_GAPS, sky(WITH_GAPS, trend=0.04)), find_steps=True)
    np.testing.assert_allclose(found.o3_slope, 0.04 * MEAN, rtol=1e-9)
    np.testing.assert_allclose(found.o3_trend, 0.04, rtol=0.01)
    np.testing.assert_allclose(found.o3_fit, found.o3_x, rtol=1e-9)
    assert found.sizes["step"] == 0


def test_a_station_that_measures_only_in_winter_has_a_trend():
    winters = DAYS[np.isin(DAYS.astype("datetime64[M]").astype(int) % 12, [10, 11, 0, 1])]
    found = fit_trend(level2(winters, sky(winters, trend=0.04, noise=0.01, count=300)))
    assert np.mean(abs(found.o3_slope - 0.04 * MEAN) < found.o3_slope_error) == pytest.approx(0.68, abs=0.08)
    assert found.o3_trend_error.median() < 0.002


@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_trends_and_drifts_lie_within_their_errors_two_times_in_three(memory):
    is_kept = np.isin(DAYS, WITH_GAPS)
    shares = sky(DAYS, trend=0.02, noise=0.02, memory=memory, count=1000)[is_kept]
    found = fit_trend(level2(WITH_GAPS, shares))
    miss = abs(found.o3_slope - 0.02 * MEAN)
    assert np.mean(miss < found.o3_slope_error) == pytest.approx(0.68, abs=0.05)
    assert np.mean(miss < found.o3_slope_margin) == pytest.approx(0.95, abs=0.025)


def test_a_step_is_dated_and_taken_out_and_clean_series_get_none():
    false_count = 0
    for seed in range(20):
        shares = sky(WITH_GAPS, trend=0.02, noise=0.02, memory=0.6, seed=seed)
        false_count += fit_trend(level2(WITH_GAPS, shares), find_steps=True).sizes["step"]
    assert false_count <= 1
    found = fit_trend(level2(WITH_GAPS, shares + 0.03 * after(WITH_GAPS, "2016-05-20")), find_steps=True)
    assert days_off(found, "2016-05-20") == [pytest.approx(0, abs=20)]
    assert np.all(abs(found.o3_step - 0.03 * MEAN) < 3 * found.o3_step_error)
    assert np.all(abs(found.o3_slope - 0.02 * MEAN) < 3 * found.o3_slope_error)
    moved = found.o3_x_homogenised - found.o3_x
    np.testing.assert_allclose(moved[[0, -1]], [found.o3_step[0], np.zeros(4)], atol=1e-15)


def test_two_steps_are_found_even_if_one_changes_sign_with_altitude():
    steps = 0.05 * after(DAYS, "2012-03-10") + 0.04 * after(DAYS, "2017-09-01") * np.array([1, 1, -1, -1])
    found = fit_trend(level2(DAYS, sky(DAYS, noise=0.01) + steps), find_steps=True)
    assert days_off(found, "2012-03-10")[0] <= 2
    assert days_off(found, "2017-09-01")[1:] == [pytest.approx(0, abs=2)]


def test_a_change_of_the_setup_is_the_first_suspect():
    ours = level2(DAYS, sky(DAYS, noise=0.03) + 0.012 * after(DAYS, "2014-02-11"))
    ours.attrs["setup"] = "[[period]]\nstart = 2014-02-11\n[[period]]\nend = 2018-01-01"
    with pytest.warns(InputWarning, match="the setup changes on 2014-02-11, 2018-01-01"):
        fit_trend(ours)
    found = fit_trend(ours, find_steps=True)
    assert (days_off(found, "2014-02-11"), found.step_origin.item()) == ([0], "setup")


def test_a_reference_tells_a_step_of_the_instrument_from_one_of_the_sky():
    true = sky(DAYS, trend=0.03, noise=0.05, memory=0.97)
    ours = level2(DAYS, true + sky(DAYS, noise=0.01, seed=1) - sky(DAYS) + 0.03 * after(DAYS, "2015-06-01"))
    other = level2(DAYS, true + sky(DAYS, noise=0.01, seed=2) - sky(DAYS) - 0.05)
    expected = fit_trend(level2(DAYS, true))
    for reference in other, compare(ours, other):
        found = fit_trend(ours, reference=reference, find_steps=True)
        assert days_off(found, "2015-06-01") == [pytest.approx(0, abs=3)]
        np.testing.assert_allclose(found.o3_slope, expected.o3_slope, atol=0.006 * MEAN)


def test_an_overlap_continues_the_series_back_and_its_error_counts():
    true = sky(DAYS, trend=0.03)
    is_old, is_new = np.datetime64("2015-03-01") > DAYS, np.datetime64("2015-01-01") < DAYS
    old, new = (
        level2(DAYS, true + sky(DAYS, noise=0.02, seed=seed) - sky(DAYS) + bias) for seed, bias in [(1, 0.1), (2, 0)]
    )
    found = fit_trend(new.isel(time=is_new), overlap=old.isel(time=is_old), layers_pa=[(3000, 300)])
    assert (found.sizes["time"], days_off(found, "2015-01-01"), found.step_origin.item()) == (120, [0], "overlap")
    np.testing.assert_allclose(found.o3_step_error.median(), 0.02 * np.sqrt(2 / 59) * MEAN, rtol=0.5)
    assert np.all(abs(found.layer_step + 0.1 * MEAN) < 3 * found.layer_step_error)
    # A step in the middle of a decade changes its slope by 1.5 times the step.
    np.testing.assert_allclose(found.o3_slope_error, 1.5 * found.o3_step_error[0], rtol=0.1)


def test_turns_and_proxies(tmp_path):
    flux = 120 + 40 * np.sin(np.arange(len(MONTHS)) / 4.3)
    write_csv(tmp_path / "proxies.csv", time=MONTHS, Solar=flux, constant=1.0)
    of_days = flux[np.searchsorted(MONTHS, DAYS.astype("datetime64[M]"))][:, None]
    ours = level2(DAYS, sky(DAYS, trend=-0.05) + 0.08 * np.maximum(decades_since_2015(DAYS), 0) + 1e-4 * of_days)
    found = fit_trend(ours, turns=["2015-01-01"], proxies=tmp_path / "proxies.csv", proxy_names=["solar"])
    np.testing.assert_allclose(found.o3_segment_slope[:, 0], [-0.05 * MEAN, 0.03 * MEAN], rtol=1e-6)
    np.testing.assert_allclose([found.o3_slope[0], found.o3_proxy_effect[0, 0]], [0.03 * MEAN, 1e-4 * MEAN], rtol=1e-6)
    with pytest.raises(InputError, match="the proxy constant is constant"):
        fit_trend(ours, proxies=tmp_path / "proxies.csv")


@pytest.mark.parametrize(
    "text",
    [
        "year;month;ENSO\n2010;1;0,5\n2010;2;1,5\n",
        "Some index\ndate enso\n2010-01-15 0.5\n2010-02-15 1.5\n",
        ",time,enso\n0,2010/02,1.5\n1,2010/01,0.5\n",
    ],
)
def test_a_monthly_proxy_holds_for_its_month(tmp_path, text):
    (tmp_path / "proxies.txt").write_text(text)
    np.testing.assert_array_equal(
        read_proxies(tmp_path / "proxies.txt").at(DAYS[[0, 30, 31, 58]]).T, [[0.5, 0.5, 1.5, 1.5]]
    )


@pytest.mark.parametrize(
    ("months", "values", "words"),
    [
        (
            MONTHS[:100],
            np.arange(100) % 7,
            "proxies from 2009-01-01 to 2017-04-01, but the series runs .* to 2019-12-31",
        ),
        (np.delete(MONTHS, 20), np.arange(143) % 7, "no value of qbo for 2010-09-01"),
        (MONTHS, np.where(np.arange(144) > 128, -99.99, np.arange(144) % 7), "no value of qbo for 2019-10-01"),
    ],
)
def test_proxies_must_cover_the_series(tmp_path, months, values, words):
    with pytest.raises(InputError, match=words):
        fit_trend(level2(DAYS, sky(DAYS)), proxies=write_csv(tmp_path / "proxies.csv", time=months, qbo=values))


def test_the_parts_from_the_apriori_and_the_kernels_are_the_whole_trend_of_a_constant_sky():
    decades, constant = decades_since_2015(DAYS), np.full((len(DAYS), 4), 1.2)
    drifting = fit_trend(level2(DAYS, constant, apriori=1 + 0.1 * decades, response=0.9))
    np.testing.assert_allclose(drifting.o3_slope, 0.01 * MEAN)
    np.testing.assert_allclose(
        [drifting.o3_slope_from_apriori, drifting.o3_slope_from_kernels], [drifting.o3_slope, np.zeros(4)], atol=1e-14
    )
    fading = fit_trend(level2(DAYS, constant, response=0.95 - 0.05 * decades))
    np.testing.assert_allclose(fading.o3_slope_from_kernels, 0.95 * fading.o3_slope, rtol=1e-3)


@pytest.mark.parametrize(
    ("count", "options", "words"),
    [
        (6, {"seasons": 0}, "too short: it has values in 6 days"),
        (400, {"seasons": 2}, "seasons need two years"),
        (None, {"steps": ["2019-11-20"]}, "in 2 after it. Each side needs 3"),
        (None, {"turns": ["1997-01-01"]}, "in 0 months before the turn"),
        (None, {"seasons": 9}, "from 0 to 5 harmonics"),
        (None, {"overlap": level2(days(1, "2005-01-01"), sky(days(1)))}, "the overlap shares 0 days"),
    ],
)
def test_too_little_for_the_terms_is_refused(count, options, words):
    with pytest.raises(InputError, match=words):
        fit_trend(level2(DAYS[:count], sky(DAYS[:count], noise=0.01)), **options)


def test_a_short_series_and_a_step_near_an_end_are_warned_of():
    month = DAYS[:30]
    with pytest.warns(InputWarning, match="too short for a true trend"):
        found = fit_trend(level2(month, sky(month, noise=0.01) + 0.12 * after(month, "2010-01-18")), find_steps=True)
    assert days_off(found, "2010-01-18") == [0]
    late = level2(DAYS, sky(DAYS, noise=0.01) + 0.05 * after(DAYS, "2019-12-01"))
    with pytest.warns(InputWarning, match="changes around 2019-12-01, under 3 months from its end"):
        assert fit_trend(late, find_steps=True).sizes["step"] == 0
    with pytest.warns(InputWarning, match="So near an end"):
        fit_trend(late, steps=["2019-07-01"])


def test_the_command_reads_a_table_and_a_comparison(cli, tmp_path):
    times = DAYS[::7]
    shares = sky(times, trend=0.05, noise=0.005, seed=1) + 0.04 * after(times, "2013-07-01")
    rows = {"time": times.astype("datetime64[s]").repeat(4), "pressure_hpa": np.tile(PRESSURE_PA / 100, len(times))}
    write_csv(tmp_path / "other.csv", **rows, CO_ppmv=1e6 * MEAN * shares.ravel())
    printed = cli("trend", "other.csv", "-o", "trend.nc", "--find-steps", "--layer", "3000:100", "--end", "2018-12-31")
    found = xr.load_dataset("trend.nc")
    assert "52 outside the dates" in printed
    assert days_off(found, "2013-07-01") == [pytest.approx(0, abs=4)]
    np.testing.assert_allclose(found.co_slope, 0.05 * MEAN, rtol=0.1)
    assert cf_errors("trend.nc") == []
    comparison = compare(level2(times, shares), level2(times, sky(times, trend=0.02)))
    save(comparison, "comparison.nc")
    assert "The search found no step" in cli(
        "trend", "comparison.nc", "-o", "drift.nc", "--start", "2014-01-01", "--find-steps"
    )
    np.testing.assert_allclose(xr.load_dataset("drift.nc").o3_slope, 0.03 * MEAN, rtol=0.15)
    np.testing.assert_allclose(fit_trend(comparison).o3_slope, comparison.absolute_drift)
    assert "give the other options" in cli("trend", "comparison.nc", "-o", "x.nc", "--max-opacity", 1, status=2).lower()


def test_a_wind_has_a_slope_but_no_share():
    ours = level2(DAYS, sky(DAYS, trend=0.1, noise=0.01) / MEAN - 1 / MEAN)
    wind = ours.rename(
        {name: name.replace("o3", "eastward_wind") for name in (*ours.variables, "o3_p_avk") if "o3" in name}
    )
    wind.eastward_wind_x.attrs["units"] = "m s-1"
    found = fit_trend(wind)
    np.testing.assert_allclose(found.eastward_wind_slope, 0.1, rtol=0.03)
    assert found.eastward_wind_trend.isnull().all()
    assert "Trend (m/s in ten years)" in [axes.get_xlabel() for axes in plot(found).axes]


def test_a_column_of_remarks_is_no_proxy(tmp_path):
    with pytest.warns(InputWarning, match="no numbers: Remarks"):
        assert read_proxies(write_csv(tmp_path / "p.csv", time=MONTHS, Remarks="checked", qbo=1.5)).names == ["qbo"]


def test_a_step_in_a_gap_has_the_gap_s_error_and_a_level_without_a_reference_has_no_trend():
    times = DAYS[(np.datetime64("2015-03-01") > DAYS) | (np.datetime64("2015-06-29") < DAYS)]
    ours = level2(times, sky(times, noise=0.01) + 0.05 * after(times, "2015-03-10"), quality=2048 * (times == times[0]))
    found = fit_trend(ours, find_steps=True, reference=level2(times, sky(times) * np.array([1, 1, 1, np.nan])))
    assert float(found.step_time_error[0]) / 86400 == pytest.approx(120 / np.sqrt(12), rel=0.05)
    assert found.o3_trend.isnull().values.tolist() == [False, False, False, True]
    assert found.doubts == "1 opaque sky"


def test_many_profiles_a_day_on_ever_new_levels_are_averaged_on_one_grid():
    times = DAYS[:12].repeat(150) + np.arange(12 * 150) % 150 * np.timedelta64(1, "m")
    pressure_pa = np.array([3000.0, 1000, 300]) * np.random.default_rng(0).uniform(0.9, 1.1, (len(times), 1))
    vmr = MEAN * (1 + 0.5 * (decades_since_2015(times) + 0.5)) * np.log(pressure_pa) / 7
    by_level = {"vmr": (("time", "level"), vmr), "pressure_pa": (("time", "level"), pressure_pa)}
    satellite = xr.Dataset(by_level | {"lat": ("time", np.resize([0.0, 50.0], len(times)))}, {"time": times})
    with pytest.warns(InputWarning, match="from 0 to 50° N"):
        found = fit_trend(satellite, seasons=0).sel(o3_p=1000.0, method="nearest")
    np.testing.assert_allclose(found.o3_slope, 0.5 * MEAN * np.log(1000) / 7, rtol=1e-4)
