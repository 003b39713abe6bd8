"""Nothing is invented for the other instrument, and a record's correlated noise counts on either side."""

import numpy as np
import pytest
import xarray as xr

from instruments import (
    InputWarning,
    Retrieval,
    compare,
    export_geoms,
    export_gromora,
    monthly_means,
    open_series,
    read_profiles,
    save,
)
from samples import GEOMS_METADATA, SMALL, level1, noisy, write_csv

HOLE = slice(300.0, 3.0)


@pytest.fixture(scope="module")
def level2(small, small_k):
    return small.retrieve(level1(noisy(small_k, 12)))


def reference(level2, without=slice(0, -1), without_error=slice(0, -1)):
    """Simulated: 30 % over the a priori. Each slice is a range of pressures."""
    vmr = 1.3 * level2.co_xa
    error = 0.1 * vmr
    vmr.loc[{"co_p": without}] = error.loc[{"co_p": without_error}] = np.nan
    return xr.Dataset({"co_x": vmr, "co_eo": error, "lat": level2.lat, "lon": level2.lon})


@pytest.mark.parametrize("smoothing", [True, False])
def test_a_level_without_a_value_has_no_reference_and_spoils_no_other(level2, smoothing):
    whole = compare(level2, reference(level2), smoothing=smoothing)
    found = compare(level2, reference(level2, HOLE), smoothing=smoothing)
    hole = found.sel(co_p=HOLE)
    assert hole["count"].values.tolist() == [0] * 5
    assert hole[["other", "reference", "mean_difference"]].isnull().to_array().all()
    rest = found.drop_sel(co_p=hole.co_p)
    assert (rest["count"] == 12).all()
    np.testing.assert_allclose(rest.reference, whole.reference.sel(co_p=rest.co_p), rtol=1e-9)


def test_beyond_its_ends_the_reference_is_empty_and_the_kernels_say_how_much_they_miss(level2):
    found = compare(level2, reference(level2, slice(1.0, 0.0))).isel(time=0)
    assert found.reference.sel(co_p=slice(1.0, 0.0)).isnull().all()
    kernel = abs(level2.co_avkm[0].sel(co_p=3.0).values)
    assert float(found.kernel_coverage.sel(co_p=3.0)) == pytest.approx(kernel[level2.co_p > 1].sum() / kernel.sum())


def test_rows_that_are_absent_are_a_gap_too_but_a_coarse_grid_is_none(level2, tmp_path):
    pressure_pa = np.geomspace(1e4, 1, 41)
    kept_pa = pressure_pa[(pressure_pa > 150) | (pressure_pa < 8)]
    found = compare(level2, write_csv(tmp_path / "a.csv", pressure_pa=kept_pa, CO=1e-6))
    assert found.co_p[found["count"] > 0].values.tolist() == [5e3, 1e3, 300, 3, 1]
    assert compare(level2, write_csv(tmp_path / "a.csv", pressure_pa=pressure_pa[::20], CO=1e-6)).used.sum() == 12 * 8
    with pytest.warns(InputWarning, match="1 rows have no pressure.* line 3"):
        found = compare(level2, write_csv(tmp_path / "a.csv", pressure_pa=[1e4, -999, 1], CO=1e-6))
    assert found.used.sum() == 12 * 8


@pytest.mark.parametrize("without", [slice(10.0, 10.0), slice(1e6, 1.0)])
def test_a_column_needs_values(level2, without):
    with pytest.warns(InputWarning, match="in 12 of 12 pairs.* column is left empty"):
        found = compare(level2, reference(level2, without), column_pa=(100.0, 1.0))
    assert found[["reference_column", "reference_column_noise"]].isnull().to_array().all()


def test_columns_without_a_top_end_together_if_the_other_nearly_reaches_ours(level2):
    with pytest.warns(InputWarning, match="both columns end at 1 Pa"):
        found = compare(level2, reference(level2, slice(0.3, 0.0)), column_pa=(100.0, None), smoothing=False)
    expected = compare(level2, reference(level2), column_pa=(100.0, 1.0), smoothing=False)
    np.testing.assert_allclose([found.column, found.reference_column], [expected.column, expected.reference_column])
    assert found.column_pa.tolist() == [100, 1]
    with pytest.warns(InputWarning, match="column is left empty"):
        found = compare(level2, reference(level2, slice(10.0, 0.0)), column_pa=(100.0, None))
    assert found.reference_column.isnull().all()


@pytest.mark.parametrize("smoothing", [True, False])
def test_a_column_s_error_needs_only_the_errors_that_matter(level2, smoothing):
    def columns(other):
        return compare(level2, other, column_pa=(100.0, 1.0), smoothing=smoothing).isel(time=0)

    whole, step = columns(reference(level2)), 1e-3 * np.eye(16)
    moved = [columns(reference(level2).assign(co_x=1.3 * level2.co_xa * (1 + one))).reference_column for one in step]
    expected = np.linalg.norm(np.subtract(moved, whole.reference_column.item())) * 0.1 / 1e-3
    assert float(whole.reference_column_noise) == pytest.approx(expected, rel=1e-4)
    far = slice(0.01, 0.01)
    assert float(columns(reference(level2, far, far)).reference_column_noise) == pytest.approx(expected, rel=1e-3)
    assert np.isnan(columns(reference(level2, without_error=slice(10.0, 10.0))).reference_column_noise)


def test_the_command_prints_its_own_threshold_and_the_column(level2, cli):
    save(level2, "ours.nc")
    save(reference(level2).assign(co_x=level2.co_x / 1.25), "other.nc")
    words = "compare", "ours.nc", "other.nc", "-o", "c.nc", "--no-smoothing"
    printed = cli(*words, "--min-response", 0.3, "--column-bottom-pa", 100)
    assert "at a response of at least 0.3" in printed
    assert "The difference is +25.00%" in printed
    assert sum(" 12 " in line for line in printed.splitlines()[2:-2]) == (level2.co_mr[0] >= 0.3).sum()
    assert "Add --column-bottom-pa" in cli(*words, "--column-top-pa", 1, status=2)


@pytest.fixture(scope="module")
def record(small_k):
    return Retrieval(SMALL, {"retrieve.co.time_correlation_s": 24 * 3600.0}).retrieve(
        level1(noisy(small_k, 12, seed=1))
    )


def test_a_record_s_noise_counts_alike_on_either_side_and_after_an_export(level2, record, tmp_path):
    def error(ours, other, **options):
        return compare(ours, other, smoothing=False, **options).mean_difference_error.sel(co_p=slice(100, 1))

    quiet = level2.assign(co_x=1.3 * level2.co_xa)
    expected = error(record, quiet)
    assert (expected > 3 * error(record.drop_vars("co_eo_draws"), quiet)).all()
    (exported,) = export_gromora(record, None, tmp_path)
    for other in (record, read_profiles(record, "CO"), open_series(record), exported):
        np.testing.assert_allclose(error(quiet, other), expected, rtol=1e-3)
    np.testing.assert_allclose(error(exported, quiet), expected, rtol=1e-3)
    means = (monthly_means(open_series(source)).co_standard_error for source in (exported, record))
    np.testing.assert_allclose(*means)


def test_a_record_s_noise_is_smoothed_with_its_profiles(level2, record):
    halving = level2.assign(co_x=level2.co_xa, co_avkm=level2.co_avkm * 0 + np.eye(16) / 2)
    smoothed, plain = (compare(halving, record, smoothing=choice).mean_difference_error for choice in (True, False))
    np.testing.assert_allclose(smoothed, plain / 2, rtol=1e-3)


def test_geoms_says_on_both_ways_that_it_cannot_hold_the_correlation(record, tmp_path):
    with pytest.warns(InputWarning) as remarks:
        (path,) = export_geoms(record, GEOMS_METADATA | {"DATA_SOURCE": "MWR.CO_X001"}, tmp_path)
    assert any("GEOMS can state only in a note" in str(remark.message) for remark in remarks)
    for read in (open_series, lambda path: read_profiles(path, "CO")):
        with pytest.warns(InputWarning, match="come from a record.* too small"):
            read(path)
