"""Which profiles of a folder count, and that reading them a few at a time changes nothing."""

import shutil

import numpy as np
import pytest
import xarray as xr

from instruments import InputWarning, compare, open_series, plot, read_profiles, save
from instruments.analysis import archive, coincidences
from samples import STORED, cf_errors, hours


@pytest.fixture(scope="module")
def level2():
    """Sixty hours, each with its own values."""
    stored = xr.load_dataset(STORED / "level2.nc").drop_dims("f")
    long = stored.isel(time=np.arange(60) % 2).assign_coords(time=hours("2020-01-30", 60))
    long.time.attrs = stored.time.attrs
    return long.assign(o3_x=long.o3_x.copy(data=long.o3_x.values * np.linspace(0.9, 1.1, 60)[:, None]))


def test_copies_and_an_earlier_series_are_not_counted_again(cli, level2, tmp_path):
    save(level2.isel(time=slice(40)), "l2/a.nc")
    save(level2.isel(time=slice(30, None)), "l2/b.nc")
    shutil.copy("l2/a.nc", "l2/a (copy).nc")
    assert "50 more were copies" in cli("series", "l2", "-o", "l2/series.nc")
    assert "series.nc: passed over" in cli(
        "series", "l2", "-o", "l2/series.nc", "--mean", "monthly", "--min-response", 0
    )
    assert xr.load_dataset("l2/series.nc").o3_count.sum("time").max() == 60
    save(open_series(level2, min_response=0.8), "series.nc")
    np.testing.assert_array_equal(open_series(["series.nc", "l2/a.nc", "l2/b.nc"]).o3_x, level2.o3_x)


def test_a_folder_of_series_is_joined_and_none_of_them_is_replaced(cli, level2):
    save(open_series(level2.isel(time=slice(30))), "years/a.nc")
    save(open_series(level2.isel(time=slice(30, None))), "years/b.nc")
    assert open_series("years").sizes["time"] == 60
    assert "also an input" in cli("series", "years", "-o", "years/a.nc", status=2)


def test_profiles_without_a_time_are_copies_only_in_another_file(level2):
    undated = level2.isel(time=[0, 0, 1]).drop_vars("time")
    assert open_series(undated).sizes["time"] == 3
    assert open_series([undated, undated]).sizes["time"] == 3


def test_two_versions_of_a_measurement_are_warned_of(level2):
    with pytest.warns(InputWarning, match="60 profiles have the time and place of one in another file"):
        assert open_series([level2, level2.assign(o3_x=1.01 * level2.o3_x)]).sizes["time"] == 120


def test_a_failed_calibration_flag_leaves_a_profile_out_but_a_cycle_left_out_does_not(level2):
    flagged = level2.copy(deep=True)
    names = flagged.flag_name.values.tolist()
    flagged.calibration_flags[3, names.index("tropospheric_transmittance_OK")] = 0
    flagged.calibration_flags[4, names.index("all_hotLoadOK")] = 0
    flagged.calibration_flags[5] = np.nan
    series = open_series(flagged)
    assert (set(level2.time.values) - set(series.time.values), series.screened_out) == ({level2.time.values[3]}, 1)
    assert open_series(flagged, failed_calibration=True).sizes["time"] == 60
    assert np.flatnonzero(np.isnan(read_profiles(flagged, "O3").vmr).all("level")).tolist() == [3]
    result = compare(flagged, flagged)
    assert (result.sizes["time"], result.screened_out, result.other_screened_out) == (59, 1, 1)


def test_small_batches_from_interleaved_files_give_the_same(cli, level2, monkeypatch):
    save(level2.isel(time=slice(None, None, -2)), "l2/a.nc")
    save(level2.isel(time=slice(0, None, 2)), "l2/b.nc")
    other = level2.assign_coords(time=level2.time + np.timedelta64(10, "m")).isel(time=np.r_[:20, 45:60])
    whole = compare(level2, other, column_pa=(3000.0, None))
    monkeypatch.setattr(archive, "_BYTES_AT_ONCE", 1e5)
    monkeypatch.setattr(coincidences, "_CANDIDATES_AT_ONCE", 50)
    xr.testing.assert_allclose(compare("l2", other, column_pa=(3000.0, None)), whole, atol=0)
    assert (whole.sizes["time"], set(whole.time_difference.values)) == (35, {600})
    cli("series", "l2", "-o", "series.nc")
    series = xr.load_dataset("series.nc")
    np.testing.assert_array_equal(series.o3_x, level2.o3_x.where(level2.o3_mr >= 0.8))
    np.testing.assert_array_equal(series.level1_source, level2.level1_source)


def test_a_long_series_is_drawn_in_bins(level2):
    long = level2[["o3_x", "o3_mr", "o3_z"]].isel(time=np.zeros(9000, int)).assign_coords(time=hours("2020", 9000))
    mesh = plot(long.assign_attrs(mesoline_product="series")).axes[0].collections[0]
    assert mesh.get_array().shape[1] < 3100
    assert mesh.get_array().max() == pytest.approx(1e6 * float(long.o3_x.max()))


@pytest.mark.parametrize("mean", ["monthly", "zonal", "diurnal"])
def test_means_follow_cf(cli, level2, mean):
    save(level2, "l2.nc")
    cli("series", "l2.nc", "-o", "means.nc", "--mean", mean)
    assert cf_errors("means.nc") == []
