import netCDF4
import numpy as np
import pytest
import xarray as xr

import instruments
from instruments import InputError, Retrieval, compare, partial_column, read_profiles, regrid, save, smooth
from instruments.atmospheres.places import local_solar_time_h
from samples import CORAM, hours, level1, noisy

MLS = "formats/mls/MLS-Aura_L2GP-CO_v05-01-c01_2021d043.he5"


@pytest.fixture(scope="module")
def level2(small, small_k):
    return small.retrieve(level1(noisy(small_k, 12)))


def others(level2, vmr, **changes):
    pressure_pa = np.broadcast_to(level2.co_p, vmr.shape)
    fields = {
        "vmr": (("time", "level"), vmr),
        "pressure_pa": (("time", "level"), pressure_pa),
        "error": (("time", "level"), 0.1 * abs(vmr)),
    }
    return xr.Dataset(fields | {"lat": level2.lat, "lon": level2.lon}).assign(changes)


def test_regridding_takes_the_apriori_outside_the_other_s_range(level2):
    found = regrid(level2, [1.0, 30.0, 100.0], [4e-6, 2.5229e-6, 2e-6])[0]
    assert found.sel(co_p=10.0) == pytest.approx(3e-6, rel=1e-4)
    assert found.co_p[found.covered].values.tolist() == [100, 30, 10, 3, 1]
    np.testing.assert_array_equal(found[~found.covered], level2.co_xa[0][~found.covered])


@pytest.mark.parametrize("unit", ["absolute", "relative", "log"])
def test_smoothing_works_in_the_retrieval_s_unit(level2, unit):
    halved = level2.assign(co_avkm=(level2.co_avkm * 0 + np.eye(16) / 2).assign_attrs(state_unit=unit))
    np.testing.assert_allclose(smooth(halved, 4 * level2.co_xa.values) / level2.co_xa, 2 if unit == "log" else 2.5)
    assert np.isfinite(smooth(halved, -level2.co_xa.values)).all()


def test_a_noiseless_retrieval_is_the_smoothed_truth(small, small_k):
    level2 = small.retrieve(small_k)
    assert abs((smooth(level2, 1.3 * level2.co_xa.values) - level2.co_x) / level2.co_eo).max() < 0.1


def test_a_column_and_its_error(level2, small, small_k):
    even = level2.assign(co_x=level2.co_x * 0 + 1e-6, co_z=level2.co_z * 0)
    assert partial_column(even, 50.0, 4.0).column[0] == pytest.approx(
        1e-6 * 46 / 9.80665 / 28.9644e-3 * 6.02214e23, rel=1e-5
    )
    columns = partial_column(small.retrieve(noisy(small_k, 300), spectra=False), 50.0)
    assert float(columns.column.std()) == pytest.approx(float(columns.column_noise.mean()), rel=0.12)


def test_the_statistics_of_a_known_relation(level2):
    result = compare(
        level2, others(level2, (level2.co_x.values - 1e-8) / 2), smoothing=False, column_pa=(50.0, 1.0)
    ).isel(co_p=9)
    difference = (level2.co_x[:, 9].values + 1e-8) / 2
    expected = {"slope": 2, "correlation": 1, "count": 12, "mean_difference": difference.mean()}
    expected |= {
        "median_difference": np.median(difference),
        "mean_difference_error": difference.std(ddof=1) / np.sqrt(12),
    }
    np.testing.assert_allclose([result[key] for key in expected], list(expected.values()))
    np.testing.assert_allclose(result.column / result.reference_column, 2, rtol=0.01)
    assert np.all((result.reference_column_noise / result.reference_column - 0.07) ** 2 < 0.03**2)


def test_coincidences_by_distance_box_time_and_vorticity(level2):
    east_deg, ours = 4.0 * np.arange(12), level2.assign(pv=("time", np.full(12, 100.0)))  # 4° are 86 km there
    other = others(level2, level2.co_x.values, lon=level2.lon + east_deg - 360, pv=("time", 100.0 + 8 * np.arange(12)))
    for limits, count in [
        ({}, 6),
        ({"max_distance_m": 200e3}, 3),
        ({"box_deg": (1, 30)}, 8),
        ({"max_pv_share": 0.2}, 3),
    ]:
        assert compare(ours, other, max_time_s=60, **limits).sizes["time"] == count
    assert compare(ours, other.isel(time=[3])).time.values == level2.time.values[3]
    with pytest.raises(InputError, match="no profiles coincide"):
        compare(ours, other.assign_coords(time=other.time + np.timedelta64(2, "D")))


def test_mls_is_screened(shared):
    profiles = read_profiles(shared / MLS, "co")
    with netCDF4.Dataset(shared / MLS) as file:
        data = {name: stored[:].filled() for name, stored in file["HDFEOS/SWATHS/CO/Data Fields"].variables.items()}
    good = (data["Status"] % 2 == 0) & (data["Quality"] > 1.5) & (data["Convergence"] < 1.03)
    kept = np.isfinite(profiles.vmr.values)
    assert 0 < good.sum() < len(good)
    np.testing.assert_array_equal(kept.any(axis=1), good)
    assert (profiles.pressure_pa.values[kept].max(), profiles.pressure_pa.values[kept].min()) == pytest.approx(
        (21544, 0.1), rel=1e-3
    )
    assert set(profiles.time.dt.strftime("%F").values) == {"2021-02-12"}


@pytest.mark.full
def test_a_simulated_coram_day_against_the_real_mls_file(cli, shared, tmp_path):
    simulated = Retrieval(CORAM / "setup.toml").simulate()
    save(level1(noisy(simulated.y.values[0], 24, sigma_k=0.1), "2021-02-12T00:30", simulated.f.values), "day.nc")
    cli("retrieve", CORAM / "setup.toml", "day.nc", "-o", "level2.nc")
    assert "coincidences" in cli(
        "compare", "level2.nc", shared / MLS, "-o", "mls.nc", "--max-hours", 4, "--column-bottom-pa", 50
    )
    result = xr.load_dataset("mls.nc")
    assert result.sizes["time"] >= 5
    assert result.distance.max() <= 500e3
    assert abs(result.time_difference).max() <= 4 * 3600
    assert 0.3 < (result.reference_column / result.column).mean() < 3  # a climatology against one real day
    assert (tmp_path / "mls.png").exists()


def test_gromora_level_2_is_read_with_its_diagnostics(tmp_path):
    variables = {
        "o3_x": (("time", "o3_p", "o3_lat", "o3_lon"), np.full((2, 3, 1, 1), 5e-6), {"units": "VMR"}),
        "oem_diagnostics": (("time", "oem_diagnostics_idx"), [[0, 1, 1], [2, 1, 1]]),
        "lat": ("time", [46.95, 46.95]),
    }
    xr.Dataset(variables, {"time": hours("2020-01-01", 2), "o3_p": [1e3, 1e2, 10]}).to_netcdf(tmp_path / "gromora.nc")
    np.testing.assert_array_equal(read_profiles(tmp_path / "gromora.nc", "O3").vmr, [[5e-6] * 3, [np.nan] * 3])


def test_a_time_series_and_its_means(cli, level2, tmp_path):
    times = hours("2020-01-20", 24 * 20)
    hour = xr.DataArray(local_solar_time_h(times, 11.9), dims="time")
    long = level2.isel(time=np.zeros(len(times), int)).assign_coords(time=times)
    long = long.assign(
        co_x=long.co_x * (1.1 - 0.1 * np.cos(np.pi * hour / 12)), lat=long.lat - 50 * (long.time.dt.day % 2)
    )
    long["status"][5] = 1
    (tmp_path / "level2").mkdir()
    save(long.isel(time=slice(300, None)), "level2/a.nc")
    save(long.isel(time=slice(300)), "level2/b.nc")
    assert "479 profiles; 1 more" in cli("series", "level2", "-o", "series.nc")
    series = xr.load_dataset("series.nc")
    assert np.all(np.diff(series.time) > np.timedelta64(0))
    np.testing.assert_array_equal(np.isnan(series.co_x), series.co_mr < 0.8)
    for mean in ("monthly", "zonal", "diurnal"):
        cli("series", "level2", "-o", f"{mean}.nc", "--mean", mean)
        assert (tmp_path / f"{mean}.png").exists()
    monthly, zonal, diurnal = (xr.load_dataset(f"{mean}.nc").sel(co_p=10.0) for mean in ("monthly", "zonal", "diurnal"))
    np.testing.assert_allclose(monthly.co_x, series.co_x.sel(co_p=10.0).resample(time="MS").mean())
    assert monthly.co_count.values.tolist() == [287, 192]
    assert zonal.lat.values.tolist() == [25, 75]
    np.testing.assert_allclose(diurnal.co_ratio.sel(local_time=[0, 12]), [[1, 1.2]] * 2, atol=0.003)
    assert instruments.diurnal_cycle(series, step_h=2, by_month=False).co_ratio.shape == (12, 16)


def test_a_lone_month_is_drawn_a_month_wide(level2):
    figure = instruments.plot(instruments.monthly_means(instruments.open_series(level2)))
    edges_days = figure.axes[0].collections[0].get_coordinates()[0, :, 0]
    assert np.diff(edges_days).tolist() == pytest.approx([31])
