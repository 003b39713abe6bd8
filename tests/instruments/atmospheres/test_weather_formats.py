"""Each layout of weather data gives the air that it was sampled from. The files made here are simulated."""

import numpy as np
import pytest
import xarray as xr

from instruments import InputError, Retrieval, climatology, read_profiles
from instruments.files.atmospheres.weather_levels import _ecmwf_half_levels
from rtcore.errors import collect_input_warnings
from samples import SMALL

DIMS = ("time", "lev", "lat", "lon")
GRID = {"time": [np.datetime64("2020-03-01", "ns")], "lat": [79.0], "lon": [12.0]}
SURFACE_PA = 100728.3
WATER, CO = 5e-6, 2e-7
HUMIDITY = WATER * 18.015 / 28.964


def kelvin_at(pressure_pa):
    return 290 + 8 * np.log(pressure_pa / 1e5)


def column(values, units):
    return DIMS, np.reshape(values, (1, -1, 1, 1)), {"units": units}


def on_levels(pressure_pa, t="t", q="q"):
    return {t: column(kelvin_at(pressure_pa), "K"), q: column(np.full(len(pressure_pa), HUMIDITY), "kg kg-1")}


def at_ground(value, units):
    return ("time", "lat", "lon"), [[[value]]], {"units": units}


def ecmwf(count=137, surface_pa=SURFACE_PA):
    half_pa = _ecmwf_half_levels(count) @ [1, surface_pa]
    return xr.Dataset(on_levels((half_pa[1:] + half_pa[:-1]) / 2), GRID | {"lev": np.arange(1, count + 1)})


def on_first_level(value, units):
    return column(np.r_[value, np.full(136, np.nan)], units)


def merra():
    thickness_pa = np.diff(np.geomspace(1, SURFACE_PA, 73))
    pressure_pa = 1 + np.cumsum(thickness_pa) - thickness_pa / 2
    variables = on_levels(pressure_pa, "T", "QV") | {
        "PL": column(pressure_pa, "Pa"),
        "DELP": column(thickness_pa, "Pa"),
    }
    return xr.Dataset(variables, GRID | {"lev": ("lev", np.arange(1.0, 73), {"units": "layer"})})


def waccm():
    nominal = np.geomspace(1e-6, 0.995, 66)
    share = nominal**3
    pressure_pa = 1e5 * (nominal - share) + share * 1.03e5
    variables = {
        "T": column(kelvin_at(pressure_pa), "K"),
        "H2O": column(np.full(66, WATER), "mol/mol"),
        "CO": column(np.full(66, CO), "mol/mol"),
        "H": column(np.full(66, 1e-9), "mol/mol"),
        "hyam": ("lev", nominal - share),
        "hybm": ("lev", share),
        "P0": ((), 1e5, {"units": "Pa"}),
        "PS": at_ground(1.03e5, "Pa"),
        "date": ("time", [20200301]),
    }
    time = "time", [20 * 365 + 59.0], {"units": "days since 2000-01-01 00:00:00", "calendar": "noleap"}
    return xr.Dataset(variables, GRID | {"time": time, "lev": ("lev", 1e3 * nominal, {"units": "hPa"})})


def waccm_mean():
    data = waccm().assign(time_bnds=(("time", "nbnd"), [[20 * 365 + 58.0, 20 * 365 + 60.0]]))
    data["T"].attrs["cell_methods"] = "time: mean"
    return data.assign_coords(time=("time", data.time.values + 1, data.time.attrs | {"bounds": "time_bnds"}))


def with_versions():
    levels_pa = np.geomspace(100, 1.02e5, 37)
    data = xr.Dataset(on_levels(levels_pa), GRID | {"lev": ("lev", levels_pa / 100, {"units": "millibars"})})
    return xr.concat([data.where(False), data], "expver", data_vars="all").transpose("time", "expver", ...)


def air_of(tmp_path, *datasets, **changes):
    for number, data in enumerate(datasets):
        data.to_netcdf(tmp_path / f"{number}.nc")
    retrieval = Retrieval(SMALL, {f"atmosphere.{key}": value for key, value in changes.items()}, atmosphere=tmp_path)
    return collect_input_warnings(lambda: retrieval.atmosphere("2020-03-01"))


@pytest.mark.parametrize(
    ("datasets", "warned"),
    [
        (lambda: [ecmwf(surface_pa=1.03e5).assign(lnsp=on_first_level(np.log(1.03e5), "~"))], None),
        (lambda: [ecmwf(surface_pa=1.03e5), xr.Dataset({"sp": at_ground(1.03e5, "Pa")}, GRID)], None),
        (lambda: [ecmwf()], "need the surface pressure"),
        (lambda: [ecmwf(91).assign(sp=at_ground(SURFACE_PA, "Pa"))], "taken for ECMWF's 91"),
        (lambda: [ecmwf().isel(lev=np.s_[::-2]).assign(sp=at_ground(SURFACE_PA, "Pa"))], None),
        (lambda: [with_versions()], None),
        (lambda: [merra()], None),
        (lambda: [merra().drop_vars("PL")], None),
        (lambda: [waccm()], None),
        (lambda: [waccm_mean()], None),
    ],
)
def test_a_layout_gives_the_air_that_it_holds(tmp_path, datasets, warned):
    air, remarks = air_of(tmp_path, *datasets())
    assert len(remarks) == bool(warned)
    assert not warned or warned in remarks[0]
    inside = (air.pressure_pa < 9e4) & (air.pressure_pa > 500)
    np.testing.assert_allclose(air.temperature_k[inside], kelvin_at(air.pressure_pa[inside]), atol=1e-3)
    np.testing.assert_allclose(air.vmr["H2O"][inside], WATER, rtol=1e-4)


def test_any_gas_of_a_model(tmp_path):
    air, _ = air_of(tmp_path, waccm(), weather_gases=["H2O", "CO"])
    np.testing.assert_allclose(air.vmr["CO"][:10], CO)


def test_the_ground_s_height_on_the_first_model_level(tmp_path):
    surface = {"lnsp": on_first_level(np.log(SURFACE_PA), "~"), "z": on_first_level(9.80665 * -50, "m**2 s**-2")}
    air, _ = air_of(tmp_path, ecmwf().assign(surface), file=False)
    assert np.interp(-np.log(SURFACE_PA), -np.log(air.pressure_pa), air.altitude_m) == pytest.approx(-50, abs=0.1)


def test_model_levels_that_cannot_be_placed_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"counts model levels up to 72.* PL or DELP"):
        air_of(tmp_path, merra().drop_vars(["PL", "DELP"]))


def test_the_half_levels_are_those_of_a_real_file(shared):
    path = shared / "formats/ecmwf/ECMWF_OPER_v1_MAIDO_20180101.nc"
    data = xr.load_dataset(path).isel(loc=0, time=0)
    surface_pa = np.exp(float(data.logarithm_of_surface_pressure))
    np.testing.assert_allclose(_ecmwf_half_levels(137)[1:] @ [1, surface_pa], data.pressure, rtol=1e-6)
    _, remarks = collect_input_warnings(
        lambda: Retrieval("gromos", atmosphere=path).atmosphere("2018-01-01", -21.4, 55.1)
    )
    assert "holds ECMWF's half levels" in remarks[0]


def test_real_merra_2_on_pressure_levels(shared):
    path = shared / "formats/merra2/MERRA2_400.inst3_3d_asm_Np.2017.nc"
    retrieval = Retrieval("gromos", {"atmosphere.weather_gases": ["H2O", "O3"]}, atmosphere=path)
    air, remarks = collect_input_warnings(lambda: retrieval.atmosphere("2017-06-26", -21.1, 55.4))
    assert "has no humidity" in remarks[0]
    stated = xr.load_dataset(path).sel(time="2017-06-26T00", lev=10).squeeze()
    found = air.on_pressures([1000.0, 900.0])
    assert found.temperature_k[0] == pytest.approx(stated["T"].item(), abs=1e-3)
    assert found.vmr["O3"][0] == pytest.approx(stated.O3.item() * 28.964 / 47.998, rel=1e-4)


@pytest.mark.parametrize("name", ["era5_expver", "era5_model_levels", "merra2_model_levels"])
@pytest.mark.parametrize("time", ["2019-02-21T00", "2019-02-21T06"])
def test_the_mock_ups_hold_one_atmosphere(shared, name, time):
    retrieval = Retrieval("somora", atmosphere=shared / "formats/weather-mockups" / f"{name}.nc")
    air, _ = collect_input_warnings(lambda: retrieval.atmosphere(time))
    levels_pa = [1e4, 2e3] if name == "era5_model_levels" else [5e4, 1e4, 2e3]  # that one has no surface pressure
    expected = climatology("afgl-midlatitude-winter", levels_pa)
    np.testing.assert_allclose(air.on_pressures(levels_pa).temperature_k, expected.temperature_k, atol=0.3)


MOUNTAIN_PA = 70_000.0
NOMINAL = np.geomspace(1e-5, 0.995, 50)
SHARE = NOMINAL**3
HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"


def model(terms="ap: ap b: b ps: psurf", standard_name=HYBRID, pressure_pa=None, **changes):
    """Levels that are labelled in hPa, above a mountain."""
    pressure_pa = 1e5 * (NOMINAL - SHARE) + SHARE * MOUNTAIN_PA if pressure_pa is None else pressure_pa
    variables = on_levels(pressure_pa, "ta", "hus") | {
        "ap": ("lev", 1e3 * (NOMINAL - SHARE), {"units": "hPa"}),
        "a": ("lev", NOMINAL - SHARE),
        "b": ("lev", SHARE),
        "s": ("lev", NOMINAL),
        "minus_log": ("lev", -np.log(NOMINAL)),
        "reference": ((), 1e5),
        "top": ((), 0.01, {"units": "hPa"}),
        "psurf": at_ground(MOUNTAIN_PA, "Pa"),
    }
    attrs = {"units": "hPa", "standard_name": standard_name, "formula_terms": terms}
    level = "lev", 1e3 * NOMINAL, {key: value for key, value in attrs.items() if value}
    return xr.Dataset(variables, GRID | {"lev": level}).assign(changes)


def in_a_group(data):
    return xr.DataTree.from_dict({"/": data.coords.to_dataset(), "forecast/air": data})


@pytest.mark.parametrize(
    "data",
    [
        model(),
        model("a: a b: b p0: reference ps: psurf"),
        model(pressure=("lev", 1e3 * NOMINAL, {"units": "hPa"})),
        model("sigma: s ps: psurf ptop: top", "atmosphere_sigma_coordinate", 1 + NOMINAL * (MOUNTAIN_PA - 1)),
        model("p0: reference lev: minus_log", "atmosphere_ln_pressure_coordinate", 1e5 * NOMINAL),
        model(None, "air_pressure", 1e5 * NOMINAL, hyam=("lev", NOMINAL), hybm=("lev", SHARE)),
        model(
            "a: a b: b orog: top",
            "atmosphere_hybrid_height_coordinate",
            8e4 * NOMINAL,
            pfull=(DIMS, 8e4 * NOMINAL[:, None, None][None], {"units": "Pa", "standard_name": "air_pressure"}),
        ),
        in_a_group(model()),
    ],
)
def test_levels_are_what_the_file_says(tmp_path, data):
    air, _ = air_of(tmp_path, data)
    inside = (air.pressure_pa < 6e4) & (air.pressure_pa > 10)
    np.testing.assert_allclose(air.temperature_k[inside], kelvin_at(air.pressure_pa[inside]), atol=1e-3)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (model(None), f"lev is '{HYBRID}'.* formula_terms"),
        (model(None, None), "hybrid, since the file has ap and b"),
        (model().drop_vars("b"), "no variable b, which the formula_terms of lev name"),
        (
            model("a: a b: b orog: top", "atmosphere_hybrid_height_coordinate"),
            "hybrid_height.* add a variable pressure",
        ),
        (model("a: a b: b p0: reference ps: psurf", reference=1000.0), "reference names no unit"),
        (xr.DataTree.from_dict({"one": model(), "two": model()}), "in several groups: one, two"),
    ],
)
def test_levels_that_are_no_pressures_are_never_taken_for_them(tmp_path, data, cause):
    with pytest.raises(InputError, match=cause):
        air_of(tmp_path, data)


def test_a_model_s_levels_are_no_pressures_for_an_apriori_or_a_comparison_either(tmp_path):
    level = "p", 1e3 * NOMINAL, {"units": "hPa", "long_name": "hybrid level at midpoints"}
    xr.Dataset({"vmr": ("p", 0 * NOMINAL + CO)}, {"p": level}).to_netcdf(tmp_path / "co.nc")
    with pytest.raises(InputError, match="no true pressures"):
        Retrieval(SMALL, {"atmosphere.apriori.CO": tmp_path / "co.nc"}).atmosphere()
    with pytest.raises(InputError, match="no true pressures"):
        read_profiles(tmp_path / "co.nc", "CO")


def test_a_grib_file_is_called_one(tmp_path):
    (tmp_path / "era5.grib").write_bytes(b"GRIB" + bytes(100))
    for source in (tmp_path, tmp_path / "era5.grib"):
        with pytest.raises(InputError, match=r"is a GRIB file, which mesoline does not read.* grib_to_netcdf"):
            Retrieval(SMALL, atmosphere=source).atmosphere()
    assert air_of(tmp_path, merra())[1] == []
