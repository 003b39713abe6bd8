"""Means over time, layers and columns, the diurnal analyses, and a campaign's character."""

import numpy as np
import pytest
import xarray as xr

from decades import MEAN, days, level2, sky, with_one_noise
from instruments import (
    InputError,
    Retrieval,
    campaign_means,
    compare,
    day_night_means,
    diurnal_cycle,
    error_budget,
    open_series,
    partial_column,
    save,
    time_means,
)
from instruments.atmospheres.places import local_solar_time_h
from samples import SMALL, cf_errors, hours, level1, noisy

TIMES = hours("2020-01-01T00:30", 24 * 20)
BY_DAY = (abs(local_solar_time_h(TIMES, 0.0) - 12) < 6)[:, None]


@pytest.fixture(scope="module")
def ours():
    return level2(TIMES, np.array([1.0, 2, 3, 4]) * sky(TIMES, noise=0.01))


@pytest.mark.parametrize(
    ("interval", "first_starts", "first_counts"),
    [
        ("3h", ["2020-01-01", "2020-01-01T03"], [3, 3]),
        ("Daily", ["2020-01-01", "2020-01-02"], [24, 24]),
        ("weekly", ["2019-12-30", "2020-01-06"], [120, 168]),
    ],
)
def test_means_over_equal_intervals(ours, interval, first_starts, first_counts):
    means = time_means(open_series(ours), interval)
    first = ours.o3_x[: first_counts[0]].values
    np.testing.assert_array_equal(means.time[:2], np.array(first_starts, "datetime64[ns]"))
    assert means.o3_count[:2, 0].values.tolist() == first_counts
    np.testing.assert_allclose(means.o3_x[0], first.mean(axis=0))
    np.testing.assert_allclose(means.o3_standard_error[0], first.std(axis=0, ddof=1) / np.sqrt(len(first)))
    np.testing.assert_allclose(means.o3_anomaly, means.o3_x - means.o3_x.mean("time"), atol=1e-18)


def test_from_two_years_on_an_anomaly_is_without_the_seasons():
    means = time_means(open_series(level2(days(3), sky(days(3)))), "daily")
    assert abs(means.o3_anomaly).max() < 1e-9 * MEAN


def test_layers_and_a_column_with_their_errors(ours):
    series = open_series(ours, layers_pa=[1000, np.sqrt(3e5), (3000, 1000)], column_pa=(2000, None))
    x = ours.o3_x.values
    np.testing.assert_allclose(series.layer_x.T, [x[:, 1], (x[:, 1] + x[:, 2]) / 2, (x[:, 0] + x[:, 1]) / 2])
    np.testing.assert_allclose(series.layer_eo[0], 0.01 * MEAN * np.array([1, 0.5**0.5, 0.5**0.5]))
    np.testing.assert_allclose(series.column, partial_column(ours, 2000).column)
    assert "o3_noise_covariance" not in series
    daily = time_means(series, "daily")
    np.testing.assert_allclose([daily.column[0], daily.layer_x[0, 0]], [series.column[:24].mean(), x[:24, 1].mean()])
    with pytest.raises(InputError, match="10 Pa does not lie within the grid, 3000 to 100 Pa"):
        open_series(ours, layers_pa=[10])


def test_day_against_night_and_a_cycle_beside_a_smoothed_model_s():
    shares = 1 - 0.2 * BY_DAY * np.ones(4)
    series = open_series(level2(TIMES, shares))
    found = day_night_means(series)
    np.testing.assert_allclose(found.o3_ratio.dropna("time"), 0.8)
    np.testing.assert_allclose(found.o3_difference.dropna("time"), -0.2 * MEAN)
    assert set(np.diff(found.time.values)) == {np.timedelta64(5, "D")}
    cycle = diurnal_cycle(compare(level2(TIMES, shares, response=0.5), level2(TIMES, 1 - 0.4 * BY_DAY * np.ones(4))))
    np.testing.assert_allclose([cycle.o3_amplitude, cycle.reference_amplitude], [[[0.1] * 4], [[0.2] * 4]])
    with pytest.raises(InputError, match="from 12 to 15 h and from 1 to 4 h"):
        day_night_means(series.isel(time=BY_DAY[:, 0]))


def test_a_campaign_has_its_kernels_in_both_units_and_its_errors_split(small_k):
    retrieval = Retrieval(SMALL, {"uncertainty": [{"kind": "line-intensity", "species": "CO", "sigma": 0.01}]})
    budget = error_budget(retrieval, level1(noisy(small_k, 5)))
    found, apriori = campaign_means(budget), budget.co_xa.values[0]
    np.testing.assert_allclose(found.co_avkm_relative, budget.co_avkm.mean("time"), atol=1e-12)
    np.testing.assert_allclose(found.co_avkm @ xr.DataArray(apriori, dims="co_p_avk"), apriori * found.co_mr)
    effect = budget.co_error.isel(source=0)
    np.testing.assert_allclose(found.co_source_bias[0], effect.mean("time"))
    np.testing.assert_allclose(found.co_source_precision[0], effect.std("time"), rtol=1e-4)
    np.testing.assert_allclose(found.co_precision**2, (budget.co_eo**2).mean("time") + effect.var("time"))
    np.testing.assert_allclose(
        found.co_bias**2, effect.mean("time") ** 2 + (budget.co_error_interference**2).mean("time")
    )
    np.testing.assert_allclose(found.co_bias_percent, 100 * found.co_bias / budget.co_x.mean("time"))


@pytest.mark.parametrize("mean", ["daily", "day-night", "campaign"])
def test_the_command_writes_each_kind_of_mean(cli, small, small_k, mean):
    save(small.retrieve(level1(noisy(small_k, 16)), spectra=False), "level2.nc")
    extras = [] if mean == "campaign" else ["--layer", "100:10", "--column-bottom-pa", 100]
    assert "means.nc and means.png" in cli("series", "level2.nc", "-o", "means.nc", "--mean", mean, *extras)
    assert cf_errors("means.nc") == []


def test_a_series_that_is_read_again_gets_only_its_new_layers_and_is_no_second_measurement(ours):
    earlier = open_series(ours, layers_pa=[1000, 300], column_pa=(2000, None))
    again = open_series(earlier, layers_pa=[100])
    np.testing.assert_allclose(again.layer_x[:, 0], ours.o3_x[:, 3])
    assert not {"layer_eo", "column"} & set(again)
    assert open_series([ours, earlier]).sizes["time"] == len(TIMES)


def test_a_campaign_does_not_mix_the_sources_of_two_budgets(ours):
    halves = [
        ours.isel(time=rows).assign(o3_error=ours.o3_eo.isel(time=rows).expand_dims(source=[source], axis=1))
        for rows, source in [(slice(100), "pointing"), (slice(100, None), "cold load")]
    ]
    found = campaign_means([halves[0], halves[1].assign(o3_error=3 * halves[1].o3_error)])
    np.testing.assert_allclose(
        found.o3_source_bias.sel(source=["pointing", "cold load"])[:, 0], [0.01 * MEAN, 0.03 * MEAN]
    )


def test_noise_that_a_record_shares_stays_in_the_means_of_its_layers_and_column():
    record = with_one_noise(level2(TIMES[:24], np.ones((24, 4))))
    series = open_series(record, layers_pa=[(3000, 1000)], column_pa=(3000, None))
    daily = time_means(series, "daily")
    np.testing.assert_allclose(daily.layer_standard_error[0], series.layer_eo[0])
    np.testing.assert_allclose(daily.column_standard_error[0], series.column_noise[0])
