import dataclasses

import numpy as np
import pytest
import xarray as xr

from instruments import InputError, InputWarning, Retrieval, climatology, save
from instruments.atmospheres.climatology import climatology_name
from instruments.atmospheres.places import Place, local_solar_time_h, solar_zenith_deg
from samples import CORAM, SMALL, SMALL_HZ, era5, level1, noisy, write_csv


def at(air, values, pressure_pa):
    return np.interp(-np.log(pressure_pa), -np.log(air.pressure_pa), values)


@pytest.mark.parametrize(
    ("family", "time", "latitude_deg", "name"),
    [
        ("afgl", "2020-01-10", 47, "afgl-midlatitude-winter"),
        ("afgl", "2020-01-10", -70, "afgl-subarctic-summer"),
        ("mipas", "2020-07-10T00", 47, "mipas-midlatitude-night"),
        (None, "2020-07-10", -80, "mipas-polar-winter"),
        ("mipas", "NaT", 3, "mipas-tropical"),
    ],
)
def test_a_climatology_is_chosen_by_latitude_and_date(family, time, latitude_deg, name):
    assert climatology_name(family, Place(np.datetime64(time), latitude_deg, 0.0)) == name
    assert climatology(name).validated().altitude_m[-1] > 105e3


def test_the_sun():
    assert local_solar_time_h(np.datetime64("2021-11-03T12:00"), 15.0) == pytest.approx(13 + 16.45 / 60, abs=0.005)
    assert solar_zenith_deg(np.datetime64("2021-06-21T12:02"), 50.0, 0.0) == pytest.approx(50 - 23.44, abs=0.02)


def test_nrlmsis_gives_the_temperatures_of_the_gromos_case(shared):
    case = Retrieval(shared / "cases/gromos/setup.toml").atmosphere()
    air = Retrieval("gromos").atmosphere("2017-01-09T12:00")
    middle = (case.pressure_pa > 1) & (case.pressure_pa < 9e4)
    np.testing.assert_allclose(at(air, air.temperature_k, case.pressure_pa)[middle], case.temperature_k[middle], atol=4)
    np.testing.assert_allclose(at(air, air.altitude_m, case.pressure_pa)[middle], case.altitude_m[middle], atol=500)


def test_era5_is_interpolated_or_picked_and_joined_to_the_climatology(tmp_path):
    plain = Retrieval("coram").atmosphere("2020-01-01T00:45")
    air = Retrieval("coram", atmosphere=era5(tmp_path / "era5.nc")).atmosphere("2020-01-01T00:45")
    below, above = (air.pressure_pa > 320) & (air.pressure_pa < 1.001e5), air.pressure_pa <= 100
    np.testing.assert_allclose(air.temperature_k[below], 250.75)
    np.testing.assert_allclose(air.vmr["H2O"][below], 1e-4 * 28.9644 / 18.01528, rtol=1e-3)
    np.testing.assert_allclose(air.temperature_k[above], plain.temperature_k[above])
    assert at(air, air.altitude_m, 1e4) == pytest.approx(287.053 * 250.75 / 9.80665 * np.log(10.2) * 1.0027, abs=5)
    picked = Retrieval("coram", {"atmosphere.time_matching": "nearest"}, atmosphere=tmp_path).atmosphere(
        "2020-01-01T00:45"
    )
    np.testing.assert_allclose(picked.temperature_k[below], 251.0)


def test_a_spectrum_that_the_weather_does_not_cover_is_flagged_or_refused(cli, small_k, tmp_path):
    save(level1(noisy(small_k, 12)).isel(time=[0, 11]), "two.nc")
    assert "does not cover 2020-01-01T11:30" in cli(
        "retrieve", SMALL, "two.nc", "-o", "out.nc", "--atmosphere", era5("era5.nc")
    )
    assert list(xr.load_dataset("out.nc").status.values) == [0, 14]
    assert "does not cover" in cli(
        "retrieve", SMALL, "two.nc", "-o", "out.nc", "--atmosphere", era5("old.nc", "2019-01-01"), status=2
    )


def test_ecmwf_model_levels(shared):
    path = shared / "formats/ecmwf/ECMWF_OPER_v1_MAIDO_20180101.nc"
    retrieval, file = (
        Retrieval("gromos", {"atmosphere.weather_gases": ["H2O", "O3"]}, atmosphere=path),
        xr.load_dataset(path).isel(loc=0, time=1),
    )
    air = retrieval.atmosphere("2018-01-01T06:00", -21.08, 55.38)
    inside = (air.pressure_pa > 10) & (air.pressure_pa < 9e4)
    for ours, theirs in [
        (air.temperature_k, file.temperature),
        (air.vmr["O3"], file.ozone_mass_mixing_ratio * 28.9644 / 47.998),
    ]:
        np.testing.assert_allclose(
            ours[inside], np.interp(np.log(air.pressure_pa[inside]), np.log(file.pressure), theirs), rtol=1e-4
        )
    assert at(air, air.altitude_m, np.exp(float(file.logarithm_of_surface_pressure))) == pytest.approx(126.4, abs=1)
    with pytest.warns(InputWarning, match="km from the spectrum"):
        retrieval.atmosphere("2018-01-01T06:00")


def test_apriori_climatologies_by_date_latitude_and_daylight(shared):
    from scipy.io import loadmat

    path = shared / "formats/apriori/waccm_o3_climatology.nc"
    ozone, table = Retrieval("gromos", {"atmosphere.apriori.O3": path}), xr.load_dataset(path)
    for hour, half in [("00", "night"), ("12", "day")]:
        air, stored = ozone.atmosphere(f"2017-02-01T{hour}:00"), table.sel(tod=half, time=32)
        assert at(air, air.vmr["O3"], 10.0) == pytest.approx(
            np.interp(np.log(10), np.log(stored.p), stored.o3), rel=0.01
        )
    path = shared / "formats/apriori/apriori_CO.mat"
    table = loadmat(path, simplify_cells=True)["Bdx"]
    time = np.datetime64("2017-01-01") + np.timedelta64(int((table["GRID4"][3] - 1) * 24), "h")
    air = Retrieval("odin-co", {"atmosphere.apriori.CO": path}).atmosphere(time, table["GRID2"][2])
    assert at(air, air.vmr["CO"], 1.0) == pytest.approx(
        np.interp(0, -np.log(table["GRID1"]), table["DATA"][:, 2, 3]), rel=1e-6
    )


def test_altitudes_are_hydrostatic_from_the_observer_when_absent(tmp_path):
    air = Retrieval(CORAM / "setup.toml").atmosphere()
    path = write_csv(
        tmp_path / "air.csv", pressure_hpa=air.pressure_pa / 100, temperature_k=air.temperature_k, **air.vmr
    )
    found = Retrieval(CORAM / "setup.toml", atmosphere=path).atmosphere()
    assert found.altitude_m[0] == pytest.approx(20)
    np.testing.assert_allclose(found.altitude_m[:45], air.altitude_m[:45], rtol=0.012)


@pytest.mark.parametrize(
    ("column", "change", "cause"),
    [
        ("pressure_pa", lambda p: p / 100, "hPa"),
        ("CO", lambda vmr: vmr * 1e6, "ppmv"),
        ("altitude_m", lambda z: z / 1e3, "km"),
        ("temperature_k", lambda t: t - 273.15, "kelvin"),
        ("pressure_pa", lambda p: np.r_[p[:3], p[4], p[3], p[5:]], "out of order at level 5"),
        ("H2O", lambda vmr: np.r_[vmr[:4], np.nan, vmr[5:]], "line 6"),
    ],
)
def test_an_implausible_profile_is_refused(small, tmp_path, column, change, cause):
    air = small.atmosphere()
    columns = {
        "pressure_pa": air.pressure_pa,
        "altitude_m": air.altitude_m,
        "temperature_k": air.temperature_k,
        **air.vmr,
    }
    path = write_csv(tmp_path / "air.csv", **columns | {column: change(columns[column])})
    with pytest.raises(InputError, match=cause):
        Retrieval(SMALL, atmosphere=path).atmosphere()


def test_the_troposphere_is_chosen_by_sky_and_ground_temperature(small, small_k, tmp_path):
    air, sensor = small.atmosphere(), {"unit": "rayleigh-jeans", "channels": {"frequency_hz": 230.3e9, "width_hz": 1e7}}
    (tmp_path / "set").mkdir()
    for name, warmer_k, moister in [("dry", 0, 0.5), ("warm", 12, 2.0), ("wet", 0, 2.0)]:
        fields = {
            "pressure_pa": air.pressure_pa,
            "altitude_m": air.altitude_m,
            "temperature_k": air.temperature_k + warmer_k,
        }
        write_csv(tmp_path / "set" / f"{name}.csv", **fields, H2O=moister * air.vmr["H2O"])
    bands = [{"name": "sky", "sensor": sensor}, {"name": "ground", "kind": "ground-temperature"}]
    changes = {
        "band": [band | {"noise": {"sigma_k": 1.0}} for band in bands],
        "atmosphere.troposphere_set": tmp_path / "set",
    }
    retrieval = Retrieval(SMALL, changes)
    sky_k = retrieval.simulate(air.with_vmr(H2O=2.1 * air.vmr["H2O"])).sky_y.item()
    path = write_csv(
        tmp_path / "y.csv",
        frequency_hz=[*SMALL_HZ, 230.3e9, ""],
        tb_k=[*small_k, sky_k, 257.0],
        band=[""] * 400 + ["Sky", "ground"],
    )
    assert retrieval.retrieve(path).atmosphere.item().endswith("wet.csv")


def bare_profile(small, path, first_level=0, gases=("CO", "H2O")):
    air = small.atmosphere()
    columns = {"pressure_pa": air.pressure_pa, "temperature_k": air.temperature_k}
    columns |= {gas: air.vmr[gas] for gas in gases}
    return write_csv(path, **{name: values[first_level:] for name, values in columns.items()})


def test_the_lowest_level_of_a_profile_without_altitudes(small, tmp_path):
    def lowest_m(first_level, **changes):
        path = bare_profile(small, tmp_path / "air.csv", first_level)
        return Retrieval(SMALL, {"atmosphere.pressure_pa": False} | changes, atmosphere=path).atmosphere().altitude_m[0]

    assert lowest_m(0, **{"atmosphere.bottom_altitude_m": 15.0}) == pytest.approx(15)
    with pytest.warns(InputWarning, match="as in the standard atmosphere"):
        assert lowest_m(1, **{"observer.altitude_m": 9e3}) == pytest.approx(3012, abs=30)
    with pytest.raises(InputError, match="far above the observer"):
        lowest_m(2)


def test_a_gas_that_the_profile_lacks_comes_from_a_named_climatology(small, tmp_path):
    changes = {"atmosphere.climatology": "afgl-tropical"}
    retrieval = Retrieval(SMALL, changes, atmosphere=bare_profile(small, tmp_path / "air.csv", gases=["H2O"]))
    with pytest.warns(InputWarning, match="has no CO"):
        air = retrieval.atmosphere()
    np.testing.assert_allclose(air.vmr["CO"], climatology("afgl-tropical", air.pressure_pa).vmr["CO"], rtol=0.05)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"atmosphere.file": [CORAM / "atmosphere.csv", CORAM / "truth.csv"]}, "several profile files"),
        ({"atmosphere.apriori.O3": CORAM / "truth.csv"}, "O3, which does not absorb"),
        ({"atmosphere.bottom_pa": 10, "atmosphere.top_pa": 100}, "no air lies between"),
        ({"absorption.models": ["liquidcloud-MPM93"]}, "liquid water absorbs, but has no profile"),
        ({"atmosphere.file": False, "observer.latitude_deg": False}, "chosen by latitude"),
        ({"atmosphere.file": False, "atmosphere.pressure_pa": [1e5, 1e-6]}, "Leave out the levels above"),
    ],
)
def test_an_atmosphere_that_cannot_be_put_together_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        Retrieval(SMALL, changes).atmosphere()


def test_weather_needs_a_time_and_must_cover_the_place(tmp_path):
    retrieval = Retrieval("coram", atmosphere=era5(tmp_path / "era5.nc"))
    with pytest.raises(InputError, match="needs the spectrum's time"):
        retrieval.atmosphere()
    with pytest.raises(InputError, match="covers the place"):
        retrieval.atmosphere("2020-01-01T01:00", 60.0, 11.0)


def test_an_atmosphere_that_starts_above_the_ground_gets_its_altitude_through_the_weather(tmp_path):
    retrieval = Retrieval("coram", {"atmosphere.bottom_pa": 1e4}, atmosphere=era5(tmp_path / "era5.nc"))
    expected_m = 287.053 * 250 / 9.80665 * np.log(10.2) * 1.0027
    assert retrieval.atmosphere("2020-01-01T00:00").altitude_m[0] == pytest.approx(expected_m, abs=5)


@pytest.mark.parametrize(("name", "gas"), [("gromos", "O3"), ("coram", "CO"), ("odin-co", "CO")])
def test_a_built_in_climatology_has_no_step_in_date_or_latitude(name, gas):
    retrieval = Retrieval(name, {"atmosphere.temperature": "climatology"})
    days = np.datetime64("2019-12-25T12:00") + np.arange(380) * np.timedelta64(1, "D")
    by_date = np.array([retrieval.atmosphere(day).vmr[gas] for day in days])
    by_latitude = np.array([retrieval.atmosphere(days[95], degrees).vmr[gas] for degrees in np.arange(-80, 80, 0.5)])
    for profiles, share in [(by_date, 0.02), (by_latitude, 0.04)]:
        assert np.ptp(profiles, axis=0).max() > 0.1 * profiles.max()
        assert np.all(abs(np.diff(profiles, axis=0)) <= share * np.ptp(profiles, axis=0) + 1e-20)


def test_a_blend_is_its_member_at_that_one_s_place_and_date():
    retrieval = Retrieval("gromos", {"atmosphere.temperature": "climatology"})
    for date, latitude_deg, name in [("2020-01-15", 45, "midlatitude-winter"), ("2020-01-15", -70, "subarctic-summer")]:
        air = retrieval.atmosphere(date, latitude_deg)
        np.testing.assert_allclose(air.vmr["O3"], climatology(f"afgl-{name}").vmr["O3"], rtol=1e-3)


def test_a_sigma_relative_to_the_yearly_mean_is_the_same_on_every_date():
    retrieval = Retrieval("onsala-ssb")
    (member,) = next(retrieval.pipeline.prepare(np.zeros(800)))
    gas = member.planned.model.retrieved[0]
    dates = np.datetime64("2021-01-15T00") + np.arange(4) * np.timedelta64(2191, "h")
    scene = member.planned.model.scene(member.observation)
    scenes = [dataclasses.replace(scene, levels=member.planned.levels(retrieval.atmosphere(date))) for date in dates]
    apriori = np.array([gas.apriori(scene) for scene in scenes])
    assert (apriori[0] / apriori[2]).max() > 5
    for scene in scenes:
        sigma = np.sqrt(np.diag(gas.covariance(scene)))
        np.testing.assert_allclose(sigma, np.hypot(0.5 * apriori.mean(axis=0), 0.5e-6), rtol=0.05)


def test_weather_that_begins_high_leaves_the_troposphere_as_it_was(tmp_path):
    xr.load_dataset(era5(tmp_path / "whole.nc")).sel(pressure_level=slice(100)).to_netcdf(tmp_path / "upper.nc")
    plain = Retrieval("coram").atmosphere("2020-01-01")
    with pytest.warns(InputWarning, match="upper.nc: the weather data begins at 100 hPa"):
        air = Retrieval("coram", atmosphere=tmp_path / "upper.nc").atmosphere("2020-01-01")
    below, inside = air.pressure_pa > 1.4e4, (air.pressure_pa <= 1e4) & (air.pressure_pa > 320)
    np.testing.assert_allclose(air.temperature_k[below], plain.temperature_k[below])
    np.testing.assert_allclose(air.vmr["H2O"][below], plain.vmr["H2O"][below])
    np.testing.assert_allclose(air.temperature_k[inside], 250)


def test_an_a_priori_or_a_troposphere_that_is_held_beyond_its_end_is_warned_of(small, tmp_path):
    path = write_csv(tmp_path / "co.csv", pressure_pa=[1e5, 1e3], CO_ppbv=[100, 30])
    with pytest.warns(InputWarning, match="reaches only from 100000 to 1000 Pa"):
        Retrieval(SMALL, {"atmosphere.apriori.CO": path}).atmosphere()
    path = write_csv(tmp_path / "high.csv", pressure_hpa=[500, 100], altitude_km=[5.5, 16], temperature_k=230, H2O=1e-5)
    with pytest.warns(InputWarning, match="begins at 5500 m"):
        next(Retrieval(SMALL, {"atmosphere.troposphere_set": path}).pipeline.prepare(np.zeros(400)))
