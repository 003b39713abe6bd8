"""A comparison as the papers make it, on simulated profiles."""

import numpy as np
import pytest
import xarray as xr

from decades import MEAN, PRESSURE_PA, days, level2, sky, with_one_noise
from instruments import InputError, InputWarning, compare, save
from instruments.atmospheres.places import along_the_view, distance_m
from instruments.atmospheres.vorticity import vorticity_from_weather
from instruments.files.conventions.times import seconds_since_2000
from samples import hours

HOURS = hours("2020-02-27T00:30", 24 * 6)
ONES = np.ones((len(HOURS), 4))


def test_the_drift_of_a_difference_and_its_course_in_time(cli):
    times = days(5)
    save(level2(times, sky(times, trend=0.05, noise=0.01)), "ours.nc")
    save(level2(times, sky(times, trend=0.02, noise=0.01, seed=1)), "other.nc")
    assert "drift, %/decade" in cli("compare", "ours.nc", "other.nc", "-o", "c.nc", "--layer", 1000, "--by", "year")
    found = xr.load_dataset("c.nc")
    assert np.all(abs(found.drift - 0.03) < found.drift_margin * 1.5)
    np.testing.assert_allclose(found.drift_error.median(), 0.01 * np.sqrt(2 * 12 / len(times)) / 0.5, rtol=0.4)
    np.testing.assert_allclose(found.difference_in_time[0], (found.o3_x - found.reference)[:31].mean("time"))
    np.testing.assert_allclose(found.layer_drift[0], found.drift[1])


def test_subsets_layers_and_the_papers_further_statistics():
    shares = sky(HOURS, noise=0.05)
    is_spring = (np.datetime64("2020-03-01") <= HOURS)[:, None]
    ours = level2(
        HOURS, np.where(is_spring, 1.5, 1.0) * shares + 0.1 * is_spring, lat=np.resize([41.0, -3.0], len(HOURS))
    )
    other = level2(HOURS, shares, lat=ours.lat.values)
    found = compare(ours, other, by=["season", "Latitude"], layers_pa=[(3000, 1000)])
    assert found.subset_name.values.tolist() == [
        "DJF, -10 to 0° N",
        "DJF, 40 to 50° N",
        "MAM, -10 to 0° N",
        "MAM, 40 to 50° N",
    ]
    assert found.subset_count[:, 0].values.tolist() == [36] * 4
    np.testing.assert_allclose(found.subset_layer_slope[:, 0], [1, 1, 1.5, 1.5])
    np.testing.assert_allclose(found.subset_intercept[:, 0], [0, 0, 0.1 * MEAN, 0.1 * MEAN], atol=1e-15)
    np.testing.assert_allclose(
        compare(level2(HOURS, 3 * shares), level2(HOURS, shares)).median_relative_difference, 1.0
    )
    by_light = compare(level2(HOURS, ONES, lat=0.0), level2(HOURS, ONES, lat=0.0), by="daylight")
    assert dict(zip(by_light.subset_name.values, by_light.subset_count[:, 0].values)) == {"day": 72, "night": 72}


def test_means_before_pairing_use_all_profiles_nearby_and_the_mean_kernel():
    response = np.resize([0.4, 0.6], len(HOURS))[:, None]
    ours = level2(HOURS, 1.2 * ONES, response=response, quality=np.where(np.arange(len(HOURS)) == 30, 2, 0))
    other = level2(
        HOURS[::6], np.resize([1.1, 1.3, 1.5, 9.0], 24)[:, None] * np.ones(4), lon=np.resize([359.0, 1, 0, 90], 24)
    )
    found = compare(ours, other, mean="daily", column_pa=(3000, 100))
    assert (found.sizes["time"], found.quality.values.tolist()) == (6, [0, 2, 0, 0, 0, 0])
    np.testing.assert_allclose(
        [found.o3_x, found.other, found.reference], MEAN * np.array([1.1, 1.3, 1.15])[:, None, None] * np.ones((6, 4))
    )
    np.testing.assert_allclose(found.o3_eo, 0.01 * MEAN / np.sqrt(24))
    np.testing.assert_allclose(
        found.column_noise, compare(ours, ours, column_pa=(3000, 100)).column_noise[0] / np.sqrt(24)
    )
    np.testing.assert_allclose(found.distance, 0, atol=1)
    with pytest.warns(InputWarning, match="--max-hours has no effect"):
        compare(ours, other, mean="daily", max_time_s=60)
    with pytest.raises(InputError, match="neither day nor night"):
        compare(ours, other, mean="daily", by="daylight")


def test_noise_that_a_record_shares_does_not_average_out_before_pairing():
    single = level2(HOURS, ONES)
    record = with_one_noise(single)
    np.testing.assert_allclose(compare(record, single, mean="daily").o3_eo, 0.01 * MEAN)
    for sides in (record, single), (single, record):
        found = compare(*sides, mean="daily", layers_pa=[(3000, 1000)])
        np.testing.assert_allclose(found.mean_difference_error, 0.01 * MEAN, rtol=1e-5)
        np.testing.assert_allclose(found.layer_mean_difference_error, 0.01 * MEAN / np.sqrt(2), rtol=1e-5)


def test_each_mean_is_compared_with_a_profile_that_has_no_time():
    found = compare(level2(HOURS, 1.2 * ONES), level2(HOURS[:1], ONES[:1]).drop_vars("time"), mean="daily")
    np.testing.assert_allclose(found.o3_x - found.reference, np.full((6, 4), 0.2 * MEAN))


def test_the_coincidence_lies_on_the_line_of_sight():
    there = along_the_view(78.9, 11.9, zenith_deg=69.0, azimuth_deg=113.0, from_m=0.0, up_to_m=60e3)
    assert distance_m(78.9, 11.9, *there) == pytest.approx(156e3, rel=0.04)  # Ryan et al. (2019) take the Earth as flat
    ours = level2(HOURS, ONES, obs_za=69.0, obs_aa=180.0, alt=0.0)
    other = level2(HOURS, ONES, lat=np.resize([47.0, 45.65], len(HOURS)))
    found = compare(ours, other, max_time_s=60, max_distance_m=20e3, sight_altitude_m=60e3)
    np.testing.assert_array_equal(found.time, HOURS[1::2])
    with pytest.raises(InputError, match="needs the view's azimuth"):
        compare(ours.drop_vars("obs_aa"), other, sight_altitude_m=60e3)


@pytest.mark.parametrize(
    ("above_top", "top"), [("apriori", 1.0), ("pressure", 3 + 2 / 7), ("log-pressure", 3 + np.log(3) / np.log(10 / 3))]
)
def test_the_other_is_continued_above_its_top_as_asked(above_top, top):
    ours = level2(HOURS[:1], ONES[:1])
    ours.o3_avkm[0, 2] = [0, 0, 0, 1]
    found = compare(ours, level2(HOURS[:1], np.array([[1, 2, 3, np.nan]])), above_top=above_top)
    np.testing.assert_allclose(found.reference[0], MEAN * np.array([1, 2, top, np.nan]))


def weather(path, **wanted):
    """Simulated: isothermal air that turns as a solid body, as fast again as the Earth."""
    dims, latitude_deg = ("time", "level", "latitude", "longitude"), np.arange(40.0, 56)
    grid = {"time": HOURS[::6], "level": ("level", np.geomspace(0.1, 100, 30), {"units": "hPa"})}
    data = xr.Dataset(coords=grid | {"latitude": latitude_deg, "longitude": [358.0, 359, 0, 1]})
    north = np.radians(data.latitude)
    theta_k = 250 * (1000 / data.level) ** (2 / 7)
    fields = {
        "t": (250.0, "K"),
        "u": (7.2921e-5 * 6.378e6 * np.cos(north), "m s**-1"),
        "v": (0.0, "m s**-1"),
        "vo": (2 * 7.2921e-5 * np.sin(north), "s**-1"),
        "pv": (9.80665 * 4 * 7.2921e-5 * np.sin(north) * 2 / 7 * theta_k / (100 * data.level), "K m**2 kg**-1 s**-1"),
        "o3": (2 * MEAN * np.sin(north), "mol/mol"),
    }
    zeros = xr.DataArray(np.zeros([data.sizes[dim] for dim in dims]), data.coords, dims)
    chosen = {
        name: (zeros + values).assign_attrs(units=unit)
        for name, (values, unit) in fields.items()
        if name == "t" or wanted.get(name)
    }
    xr.Dataset(chosen).to_netcdf(path)
    return path


@pytest.mark.parametrize("given", [{"pv": True}, {"vo": True}, {"u": True, "v": True}])
def test_scaled_vorticity_is_the_same_from_each_kind_of_weather_data(tmp_path, given):
    places_deg = np.array([[47.0, 0.0], [52.0, -1.0], [47.0, 30.0]])
    found = vorticity_from_weather(
        [weather(tmp_path / "w.nc", **given)], seconds_since_2000(HOURS[:3]), places_deg, 2000.0
    )
    # In isothermal air, the scaled value is the same at every level.
    expected = 1e6 * 9.80665 * 4 * 7.2921e-5 * np.sin(np.radians([47, 52])) * 2 / 7 * 420 / 1e5 * (420 / 250) ** 3.5
    np.testing.assert_allclose(found, [*expected, np.nan], rtol=0.005)


def test_weather_data_gives_both_sides_their_vorticity(tmp_path):
    ours, other = level2(HOURS, ONES), level2(HOURS, ONES, lat=np.resize([47.0, 51.0], len(HOURS)))
    found = compare(ours, other, max_time_s=60, max_pv_share=0.03, pv=weather(tmp_path / "w.nc", vo=True))
    np.testing.assert_array_equal(found.time, HOURS[::2])
    with pytest.raises(InputError, match="whose levels reach 9000 K"):
        compare(ours, other, max_pv_share=0.03, pv=tmp_path / "w.nc", pv_theta_k=9000)
    with pytest.raises(InputError, match="no winds on a grid"):
        compare(ours, other, max_pv_share=0.03, pv=weather(tmp_path / "t.nc"))


def test_a_model_is_read_at_our_place(tmp_path):
    found = compare(level2(HOURS, ONES), weather(tmp_path / "model.nc", o3=True))
    np.testing.assert_allclose(found.other, np.full((24, len(PRESSURE_PA)), 2 * MEAN * np.sin(np.radians(47))))
