"""Horizontal wind: from files and setups to a retrieval, and on to everything that takes its result."""

import dataclasses
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import instruments
from instruments import InputError, InputWarning, Retrieval, load_setup
from instruments.files.level1.sources import measurements_of
from instruments.retrieval.inputs.preparation import prepare
from instruments.retrieval.inputs.screening import screen
from instruments.status import Doubt
from samples import SMALL, SMALL_HZ, cf_errors, era5, write_csv

EASTWARD = {"kind": "wind", "component": "eastward", "sigma_m_s": 100.0}
NORTHWARD = EASTWARD | {"component": "northward"}
FOUR_VIEWS = {"observer.zenith_angle_deg": [60.0] * 4, "observer.azimuth_deg": [90.0, 270.0, 0.0, 180.0]}
EXAMPLES = Path(__file__).parents[3] / "docs/examples"
NIGHT = "2017-06-26T20:00"


def screened(level1, changes):
    retrieval = Retrieval(SMALL, changes)
    (measurement,) = measurements_of(level1, retrieval.setup)
    found = screen(measurement, retrieval.setup, retrieval.pipeline.planner_for(measurement).axes)
    return found.geometry.azimuth_deg.tolist(), found.spectra["main"].y_k[:, 0].tolist()


def in_layout(layout, path, azimuth_deg, elevation_deg):
    """Each view's spectrum is its number."""
    y_k = np.arange(4.0)[:, None] + 0 * SMALL_HZ
    angles = {"azimuth_deg": np.array(azimuth_deg)} | (
        {"elevation_deg": np.array(elevation_deg)} if elevation_deg else {}
    )
    if layout == "netcdf":
        return xr.Dataset({"Tb": (("view", "f"), y_k)} | {k: ("view", v) for k, v in angles.items()}, {"f": SMALL_HZ})
    if layout == "rows":
        return write_csv(path, time="2020-01-01", **angles, **{f"{hz:.0f}": y_k[:, 0] for hz in SMALL_HZ})
    by_row = {key: np.repeat(values, len(SMALL_HZ)) for key, values in angles.items()}
    return write_csv(path, frequency_hz=np.tile(SMALL_HZ, 4), tb_k=y_k.ravel(), **by_row)


@pytest.mark.parametrize("layout", ["netcdf", "rows", "columns"])
@pytest.mark.parametrize(
    ("azimuth_deg", "elevation_deg"),
    [([0, 90, 180, 270], [30] * 4), ([0, 90, 0, 90], [30, 30, 150, 150]), ([0, 90, 180, 270], None)],
)
def test_every_layout_gives_each_view_its_azimuth(tmp_path, layout, azimuth_deg, elevation_deg):
    found_deg, numbers = screened(in_layout(layout, tmp_path / "y.csv", azimuth_deg, elevation_deg), FOUR_VIEWS)
    assert found_deg == [90 * number for number in numbers]
    assert found_deg == ([0, 90, 180, 270] if layout == "netcdf" else FOUR_VIEWS["observer.azimuth_deg"])


def test_an_array_takes_the_setups_azimuths():
    assert screened(np.ones((4, 400)), FOUR_VIEWS)[0] == FOUR_VIEWS["observer.azimuth_deg"]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"observer.azimuth_deg": 0.0, "retrieve": [EASTWARD]}, "no view can see the eastward wind.*azimuth 0°"),
        ({"observer": {"azimuth_deg": 90.0, "zenith_angle_deg": 0.0}, "retrieve": [EASTWARD]}, "straight up"),
        (FOUR_VIEWS | {"observer.azimuth_deg": [45, 225] * 2, "retrieve": [EASTWARD, NORTHWARD]}, "one plane"),
        ({"observer.azimuth_deg": [0.0, 90.0]}, "2 azimuths for 1 views"),
        ({"retrieve": [{"kind": "temperature", "sigma_k": 5, "per_view": True, "hydrostatic": True}]}, "Keep one"),
    ],
)
def test_a_setup_that_cannot_work_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        load_setup(SMALL, changes)


@pytest.mark.parametrize(("stated", "cause"), [({}, "needs azimuths"), ({"azimuth_deg": 180.0}, "no view can see")])
def test_a_spectrum_that_cannot_see_the_wind_is_refused(tmp_path, stated, cause):
    path = write_csv(tmp_path / "y.csv", frequency_hz=SMALL_HZ, tb_k=10.0, **stated)
    with pytest.raises(InputError, match=cause):
        Retrieval(SMALL, {"retrieve": [EASTWARD]}).retrieve(path)


def test_an_atmospheres_wind_without_azimuths_is_left_out_with_a_warning(small):
    air = small.atmosphere()
    windy = dataclasses.replace(air, eastward_wind_m_s=0 * air.altitude_m + 50)
    (measurement,) = measurements_of(np.ones(400), small.setup)
    with pytest.warns(InputWarning, match="wind is not used, since a view has no azimuth"):
        prepared = prepare(small.pipeline.planner_for(measurement), measurement, windy, uncertainties=False)
    assert not prepared.observation.levels.eastward_wind_m_s.any()


def test_weather_gives_its_wind_to_a_setup_that_is_made_for_it(tmp_path):
    weather = xr.load_dataset(era5(tmp_path / "calm.nc"))
    winds = {"u": weather.t - 220, "v": 0 * weather.t - 7}
    weather.assign({name: wind.assign_attrs(units="m s**-1") for name, wind in winds.items()}).to_netcdf(
        tmp_path / "w.nc"
    )

    def air_of(file, changes):
        return Retrieval(SMALL, changes, atmosphere=tmp_path / file).atmosphere("2020-01-01T00:30")

    air = air_of("w.nc", FOUR_VIEWS)
    np.testing.assert_allclose(air.eastward_wind_m_s[air.pressure_pa > 400], 30.5)
    np.testing.assert_allclose(air.northward_wind_m_s[[0, -1]], [-7, 0])
    assert air_of("w.nc", {}).eastward_wind_m_s is None
    assert air_of("w.nc", FOUR_VIEWS | {"atmosphere.weather_wind": False}).eastward_wind_m_s is None
    with pytest.warns(InputWarning, match="has no (east|north)ward_wind"):
        assert not air_of("calm.nc", FOUR_VIEWS).eastward_wind_m_s.any()


@pytest.mark.filterwarnings("ignore:.*half levels")
def test_berns_ecmwf_file_gives_its_winds(shared):
    path = shared / "formats/ecmwf/ECMWF_OPER_v1_MAIDO_20180101.nc"
    air = Retrieval("wira-c", atmosphere=path).atmosphere("2018-01-01T00:00")
    stated = xr.load_dataset(path).isel(loc=0, time=0)
    for ours, theirs in [(air.eastward_wind_m_s, stated.u_velocity), (air.northward_wind_m_s, stated.v_velocity)]:
        expected_m_s = np.interp(np.log(air.pressure_pa), np.log(stated.pressure), theirs)
        is_inside = (air.pressure_pa > 10) & (air.pressure_pa < 5e4)
        np.testing.assert_allclose(ours[is_inside], expected_m_s[is_inside], atol=0.01)


@pytest.fixture(scope="module")
def wira():
    return Retrieval("wira-c")


@pytest.fixture(scope="module")
def demo(wira):
    return instruments.demo(wira, time=NIGHT)


@pytest.mark.full
def test_the_demo_recovers_both_winds_and_each_views_ozone(demo, tmp_path):
    one = demo.isel(time=0)
    assert (one.status, one.quality) == (0, 0)
    for name in ("eastward_wind", "northward_wind", "o3_mean"):
        misses = ((one[f"{name}_x"] - one[f"{name}_true_smoothed"]) / one[f"{name}_eo"])[one[f"{name}_mr"] > 0.8]
        assert np.sqrt(np.mean(misses**2)) < 1.6
    assert one.obs_aa.values.tolist() == [90, 270, 0, 180]
    assert one.o3_avkm.dims == ("view", "o3_p", "o3_p_avk")
    np.testing.assert_allclose(one.o3_x.mean("view"), one.o3_mean_x)
    np.testing.assert_allclose(one.o3_eo.mean("view") / 2, one.o3_mean_eo, rtol=0.05)
    titles = [axes.get_title("left") for axes in instruments.plot(demo).axes]
    assert {"Azimuth 90° minus 270°", "Azimuth 0° minus 180°", "Eastward wind"} <= set(titles)


@pytest.mark.full
def test_a_wind_that_has_lost_one_side_is_doubted(wira):
    measured = wira.simulate(time=NIGHT, noise_seed=0)
    measured.y[1] = np.nan
    level2 = wira.retrieve(measured)
    assert (level2.status, level2.quality) == (0, Doubt.WIND_NOT_OPPOSED)


@pytest.mark.full
def test_the_measured_wind_is_its_owners(wira, shared):
    folder = shared / "measured/wira-c"
    level2 = wira.retrieve(folder / "wira-c_2017-06-26_14.nc")
    assert (level2.status, level2.quality) == (0, 0)
    pairs = instruments.compare(level2, folder / "owner.nc", smoothing=False)
    difference_m_s = pairs.mean_difference.sel(eastward_wind_p=slice(700, 1.5))
    assert difference_m_s.units == "m s-1"
    assert np.sqrt(np.mean(difference_m_s.values**2)) < 20


@pytest.mark.full
def test_a_misfit_that_all_views_share_leaves_the_wind_alone(wira):
    """The line leans to one side, as a wrong pressure shift would make it, and is too wide."""
    air = wira.atmosphere(NIGHT)
    windy = dataclasses.replace(
        air, eastward_wind_m_s=50 * np.sin(air.altitude_m / 1e4), northward_wind_m_s=0 * air.altitude_m
    )
    clean = wira.simulate(windy, time=NIGHT, noise_seed=1)
    offset = (clean.f - 142.17504e9) / 5e5
    misfit_k = 0.3 * offset / (1 + offset**2) + 0.2 * (offset**2 - 0.2) * np.exp(-4 * offset**2)
    level2 = wira.retrieve([clean, clean.assign(y=clean.y + misfit_k)])
    assert level2.iterations.max() < 10
    moved = level2.eastward_wind_x.diff("time") / level2.eastward_wind_eo[0]
    assert np.sqrt(np.mean(moved.values**2)) < 0.5


@pytest.mark.full
def test_series_comparisons_exports_and_reports_take_a_wind(demo, cli, tmp_path):
    instruments.save(demo, "l2.nc")
    assert not cf_errors("l2.nc")
    one = demo.isel(time=0)
    write_csv(tmp_path / "lidar.csv", pressure_pa=one.eastward_wind_p, **{"U (m/s)": one.eastward_wind_true.values})
    assert "in m/s" in cli("compare", "l2.nc", "lidar.csv", "-o", "pairs.nc")
    np.testing.assert_allclose(xr.load_dataset("pairs.nc").reference, demo.eastward_wind_true_smoothed)
    assert "in ppmv" in cli("compare", "l2.nc", "l2.nc", "-o", "ozone.nc", "--gas", "o3", "--no-smoothing")
    cli("series", "l2.nc", "-o", "means.nc", "--mean", "diurnal", "--quantity", "northward_wind")
    assert xr.load_dataset("means.nc").northward_wind_x.units == "m s-1"
    cli("report", "l2.nc", "-o", "run.html")
    assert re.search("Eastward wind over time", (tmp_path / "run.html").read_text())

    metadata = tomllib.loads((EXAMPLES / "geoms.toml").read_text())
    for source, name in [("MWR.WIND_ABC001", "northward_wind"), ("MWR.O3_ABC001", "o3_mean")]:
        with pytest.warns(InputWarning):
            paths = instruments.export_geoms(demo, metadata | {"DATA_SOURCE": source}, tmp_path / name)
        read = instruments.read_profiles(paths, name.removesuffix("_mean"))
        np.testing.assert_allclose(read.vmr, demo[f"{name}_x"], rtol=1e-6)


@pytest.fixture(scope="module")
def east_and_west():
    """A retrieval with opposed views and uncertain parameters, and its spectra in a wind of 2 m/s."""
    grid = {"pressure_pa": [300.0, 10.0, 0.3]}
    changes = {
        "observer": {"zenith_angle_deg": [60.0, 60.0], "azimuth_deg": [90.0, 270.0]},
        "retrieve": [EASTWARD | grid, {"kind": "gas", "species": "CO", "per_view": True, **grid}],
        "uncertainty": [{"kind": "calibration-scale", "sigma": 0.01}, {"kind": "pointing", "sigma_deg": 1.0}],
        "solver.method": "levenberg-marquardt",
        "checks.bad_channels": False,
    }
    retrieval = Retrieval(SMALL, changes)
    air = retrieval.atmosphere()
    return retrieval, retrieval.simulate(dataclasses.replace(air, eastward_wind_m_s=np.full_like(air.altitude_m, 2.0)))


def test_budgets_and_jacobians_cover_every_profile(east_and_west):
    retrieval, windy = east_and_west
    calm = retrieval.simulate(jacobians=True)
    assert calm.eastward_wind_jacobian.units == "K/(m s-1)"
    by_wind_k = (windy.y - calm.y).values
    np.testing.assert_allclose(
        2 * calm.eastward_wind_jacobian.sum("eastward_wind_p"), by_wind_k, atol=0.01 * by_wind_k.max()
    )

    one = instruments.error_budget(retrieval, windy).isel(time=0)
    assert (one.status, one.eastward_wind_error.units) == (0, "m s-1")
    for name in ("eastward_wind", "co_mean"):
        np.testing.assert_allclose(one[f"{name}_error_noise"], one[f"{name}_eo"], rtol=1e-6)
        smoothing = np.hypot(one[f"{name}_error_smoothing"], one[f"{name}_error_interference"])
        np.testing.assert_allclose(smoothing, one[f"{name}_es"], rtol=1e-6)
    by_projection_m_s = -one.eastward_wind_x[1] * np.radians(1.0) / np.tan(np.radians(60.0))
    assert one.eastward_wind_error[1, 1] == pytest.approx(by_projection_m_s.item(), rel=0.2)
    assert one.co_mean_error[0, 1] / one.co_mean_x[1] == pytest.approx(-0.01, rel=0.2)


@pytest.mark.full
def test_a_record_with_a_very_short_time_has_the_separate_budget(east_and_west):
    """The solver's Jacobian of a wind is not exact, and a record must allow for that too."""
    retrieval, windy = east_and_west
    one = instruments.error_budget(retrieval, windy).isel(time=0)
    two = [windy.assign(time=np.datetime64(f"2020-01-0{day}", "ns")) for day in (1, 2)]
    record = instruments.error_budget(Retrieval(retrieval.setup, {"retrieve.eastward_wind.time_correlation_s": 1}), two)
    for name in ("eastward_wind_error", "co_mean_error", "co_mean_error_apriori", "eastward_wind_error_smoothing"):
        np.testing.assert_allclose(record[name][0], one[name], atol=1e-3 * abs(one[name]).max().item(), err_msg=name)
