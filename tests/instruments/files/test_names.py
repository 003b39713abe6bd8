"""Columns and variables under their usual names are read. Others that look important are warned of, by name."""

import re

import netCDF4
import numpy as np
import pytest
import xarray as xr

from instruments import InputError, InputWarning, calibrate, integrate, load_setup, read_profiles, save
from instruments.files.atmospheres.columns import read_air_profiles as read_atmosphere
from instruments.files.level1.sources import measurements_of
from rtcore.text.table import Column, read_table
from samples import SMALL, SMALL_HZ, STORED, level1, write_csv

pytestmark = pytest.mark.filterwarnings("error::rtcore.errors.InputWarning")

SETUP = load_setup(SMALL)
NOON = np.datetime64("2020-03-04T12:00")


def from_table(tmp_path, **columns):
    return list(measurements_of(write_csv(tmp_path / "y.csv", frequency_hz=[2e11, 3e11], tb_k=80, **columns), SETUP))


def from_netcdf(tmp_path, **variables):
    level1(np.full((1, 400), 80.0)).drop_vars("time").assign(variables).to_netcdf(tmp_path / "y.nc")
    return list(measurements_of(tmp_path / "y.nc", SETUP))


@pytest.mark.parametrize("read", [from_table, from_netcdf])
@pytest.mark.parametrize(
    ("name", "value", "field", "expected"),
    [
        ("elevation_deg", 32, "zenith_deg", 58),
        ("elevation_angle_deg", 32, "zenith_deg", 58),
        ("elev_deg", 32, "zenith_deg", 58),
        ("El (deg)", 32, "zenith_deg", 58),
        ("ElevationAngle [rad]", np.radians(32), "zenith_deg", 58),
        ("mean_sky_elevation_angle_deg", 32, "zenith_deg", 58),
        ("za_deg", 58, "zenith_deg", 58),
        ("tangent_height_km", 50, "tangent_altitude_m", 50e3),
        ("Elevation (m)", 560, "altitude_m", 560),
        ("alt_km", 0.56, "altitude_m", 560),
        ("az_deg", 45, "azimuth_deg", 45),
        ("latitude_deg", 46.5, "latitude_deg", 46.5),
        ("long", 7.5, "longitude_deg", 7.5),
        ("integration_time_min", 2, "integration_time_s", 120),
        ("datetime", "2020-03-04 12:00", "time", NOON),
        ("Timestamp", "2020-03-04 12:00", "time", NOON),
        ("date", "2020-03-04 12:00", "time", NOON),
    ],
)
def test_tables_and_netcdf_know_the_same_names(tmp_path, read, name, value, field, expected):
    found = getattr(read(tmp_path, **{name: value})[0], field)
    assert found == (expected if field == "time" else pytest.approx(expected))


def test_netcdf_takes_the_unit_from_the_attribute_and_refuses_a_name_that_contradicts_it(tmp_path):
    assert from_netcdf(tmp_path, elevation_angle=32.0)[0].zenith_deg == 58
    assert from_netcdf(tmp_path, elevation=((), 560.0, {"units": "m"}))[0].altitude_m == 560
    with pytest.raises(InputError, match="which its name contradicts"):
        from_netcdf(tmp_path, elevation_deg=((), 0.5, {"units": "rad"}))


def test_an_angle_without_a_unit_is_in_degrees_only_if_it_cannot_be_in_radians(tmp_path):
    with pytest.warns(InputWarning, match="read as degrees"):
        assert from_table(tmp_path, elev=32)[0].zenith_deg == 58
    with pytest.raises(InputError, match="'elev' names no unit"):
        from_table(tmp_path, elev=0.56)


@pytest.mark.parametrize("read", [from_table, from_netcdf])
@pytest.mark.parametrize(
    "name",
    [
        "mirror_angle",
        "tilt",
        "sza",
        "local_time",
        "year",
        "gps_lat",
        "tb_v",
        "stddev",
        "error",
        "bad",
        "elev_mrad",
    ],
)
def test_what_looks_important_and_is_not_read_is_named(tmp_path, read, name):
    with pytest.warns(InputWarning, match=rf"y\.(csv|nc): not read: '{name}'"):
        (measurement,) = read(tmp_path, **{name: 20.0})
    assert measurement.zenith_deg is None
    assert np.isnat(measurement.time)


@pytest.mark.parametrize("read", [from_table, from_netcdf])
def test_other_columns_are_passed_over_in_silence(tmp_path, read):
    assert len(read(tmp_path, id=3, operator=1, notes="fine", room_temperature=290.0)) == 1


def test_a_spare_name_gives_way_and_refuses_no_file(tmp_path):
    with pytest.warns(InputWarning, match="'timestamp'.*'height'"):
        (measurement,) = from_table(tmp_path, time="2020-03-04 12:00", timestamp=1583323200, height=3)
    assert measurement.time == NOON
    with pytest.warns(InputWarning, match="'height'"):
        assert np.isnan(from_netcdf(tmp_path, height=("level", [1.0, 2.0]))[0].altitude_m)


def test_what_a_title_an_attribute_or_another_group_states_is_warned_of(tmp_path):
    (tmp_path / "y.csv").write_text("# Elevation (deg): 32\nfrequency_hz,tb_k\n2e11,80\n")
    spectra = level1(np.full((1, 400), 80.0))
    for source, words in [
        (tmp_path / "y.csv", r"'Elevation \(deg\)'"),
        (spectra.assign_attrs(elevation_angle=32), "'elevation_angle'"),
        (xr.DataTree.from_dict({"/": xr.Dataset({"za": 58.0}), "spectrometer1": spectra}), "'za'"),
        (xr.DataTree.from_dict({"spectrometer1": spectra, "spectrometer2": spectra}), "group spectrometer2"),
        (spectra.assign(obs_za=60.0, elevation_deg=40.0), "obs_za contradicts elevation_deg"),
    ]:
        with pytest.warns(InputWarning, match=words):
            list(measurements_of(source, SETUP))


def test_any_reader_warns_of_a_known_name_with_an_unknown_ending(tmp_path):
    path = write_csv(tmp_path / "sweep.csv", gain=[1, 2], input_power_dbm=-30)
    with pytest.warns(InputWarning, match="input_power_dbm"):
        read_table(path, [Column("gain", "gain", "number", True), Column("input_power", "input_power", "number")], 9)


def test_our_own_files_need_no_warning():
    for source in (STORED / "level1a.nc", STORED / "level1b.nc", STORED / "level2.nc"):
        assert list(measurements_of(source, SETUP))
    assert integrate(calibrate(STORED / "level0.nc"))["spectrometer1"].sizes["time"] == 2
    assert read_profiles(STORED / "level2.nc", "O3").sizes["time"] == 2


@pytest.mark.parametrize("level", ["1a", "1b"])
def test_nor_do_gromora_s(shared, level):
    header = (shared / f"formats/gromora_level{level}_header.cdl.txt").read_text().split("group: meteo")[0]
    data = level1(np.full((1, 400), 80.0))
    others = {name: ("time", [1.0]) for name in re.findall(r"^\s+\w+ (\w+)\(time\)", header, re.MULTILINE)}
    assert len(others) > 20
    assert list(measurements_of(data.assign({name: one for name, one in others.items() if name != "time"}), SETUP))


def test_level_0_and_1a_keep_an_angle_under_another_name(tmp_path):
    raw = xr.load_dataset(STORED / "level0.nc")
    expected_deg = float(raw.elevation_angle.mean())
    raw = raw.assign(za=(90 - raw.elevation_angle).assign_attrs(units="deg")).drop_vars("elevation_angle")
    level1a = calibrate(raw)
    np.testing.assert_allclose(level1a["spectrometer1"].mean_sky_elevation_angle, expected_deg)
    level1a["spectrometer1"] = level1a["spectrometer1"].to_dataset().rename(mean_sky_elevation_angle="elev")
    np.testing.assert_allclose(integrate(level1a)["spectrometer1"].mean_sky_elevation_angle, expected_deg)


@pytest.mark.parametrize("header", ["tb,tb.1,tb.2", "tb_1,tb_2,tb_3", "Tb (K),Tb (K).1,Tb (K).2"])
def test_each_column_of_spectra_is_a_measurement(tmp_path, header):
    (tmp_path / "y.csv").write_text(f"frequency_hz,{header}\n2e11,1,2,3\n3e11,4,5,6\n")
    found = [one.bands["main"].y_k.tolist() for one in measurements_of(tmp_path / "y.csv", SETUP)]
    assert found == [[[1, 4]], [[2, 5]], [[3, 6]]]


@pytest.mark.parametrize("read", [from_table, from_netcdf])
@pytest.mark.parametrize("fill", [-999, -9999.0, -999.99, 99999, 9.96921e36])
def test_a_fill_value_is_no_place(tmp_path, read, fill):
    (measurement,) = read(tmp_path, lon=np.float32(fill), lat=fill, azimuth_deg=fill)
    assert np.isnan([measurement.longitude_deg, measurement.latitude_deg, measurement.azimuth_deg]).all()
    assert read(tmp_path, lon=-99.9)[0].longitude_deg == -99.9


def atmosphere(tmp_path, **columns):
    path = write_csv(tmp_path / "air.csv", pressure_hpa=[1000, 250], temperature_k=[288, 220], **columns)
    return read_atmosphere(str(path), ["H2O"])


def test_a_fill_value_in_an_atmosphere_is_refused(tmp_path):
    with pytest.raises(InputError, match="line 3: wind_m_s holds a fill value"):
        atmosphere(tmp_path, wind_m_s=[-5, -999])


@pytest.mark.parametrize(
    "columns",
    [
        {"Wind (m/s)": [5, 60]},
        {"wind_m_s": [5, 60], "wind_direction_deg": 270},
        {"wind_m_s": [5, 60], "WDIR": 270},
        {"wind_speed_m_s": [5, 60]},
        {"u_wind": [-5, 60]},
    ],
)
def test_a_horizontal_wind_is_never_the_wind_along_the_view(tmp_path, columns):
    with pytest.warns(InputWarning, match=re.escape(next(iter(columns)))):
        assert "wind_m_s" not in atmosphere(tmp_path, **columns).fields


@pytest.mark.parametrize(
    "columns", [{"wind_m_s": [5, 60]}, {"los_wind_m_s": [5, 60]}, {"Wind M S": [5, 60]}, {"Wind (m/s)": [-5, 60]}]
)
def test_the_wind_along_the_view_is_read(tmp_path, columns):
    assert atmosphere(tmp_path, **columns).fields["wind_m_s"][1] == 60


def test_humidity_in_a_form_that_is_not_read_is_named(tmp_path):
    with pytest.warns(InputWarning, match="'RH'"):
        atmosphere(tmp_path, RH=0.5)


@pytest.mark.parametrize(
    ("form", "spacing_hz"), [("netcdf", 6e3), ("widened", 25e3), ("ghz", 100e3), ("table", 25e3), ("with a gap", 100e3)]
)
def test_frequencies_in_single_precision_get_their_even_axis_back(tmp_path, spacing_hz, form):
    true_hz = 142.17e9 + spacing_hz * np.arange(2000)
    true_hz = np.delete(true_hz, np.s_[700:720]) if form == "with a gap" else true_hz
    stated = np.float32(true_hz / 1e9 if form == "ghz" else true_hz)
    source = level1(np.ones((1, len(stated))), frequency_hz=stated.astype(float) if form == "widened" else stated)
    source.frequencies.attrs["units"] = "GHz" if form == "ghz" else "Hz"
    if form == "table":
        source = write_csv(tmp_path / "y.csv", frequency_hz=stated, tb_k=1)
    with pytest.warns(InputWarning, match="single precision.* kHz. An even axis"):
        (measurement,) = measurements_of(source, SETUP)
    assert abs(measurement.bands["main"].frequency_hz - true_hz).max() < 500


def test_an_axis_that_is_truly_uneven_is_left_as_it_is(tmp_path):
    bent_hz = SMALL_HZ + 1e4 * np.linspace(-1, 1, 400) ** 2
    (measurement,) = measurements_of(write_csv(tmp_path / "y.csv", frequency_hz=bent_hz, tb_k=1), SETUP)
    np.testing.assert_array_equal(measurement.bands["main"].frequency_hz, bent_hz)
    uneven = np.float32(230.5e9 + 1e5 * np.arange(20) ** 1.5)
    with pytest.warns(InputWarning, match="used as they are"):
        (measurement,) = measurements_of(level1(np.ones((1, 20)), frequency_hz=uneven), SETUP)
    np.testing.assert_array_equal(measurement.bands["main"].frequency_hz, uneven)


@pytest.mark.parametrize(
    ("shape", "cause"), [((10**8, 400), "declares the shape"), ((3 * 10**6, 2), "limit of 2000000")]
)
def test_a_tiny_file_that_declares_many_spectra_is_refused(tmp_path, shape, cause):
    with netCDF4.Dataset(tmp_path / "y.nc", "w") as file:
        file.createVariable("Tb", "f8", list(map(file.createDimension, ("time", "channel"), shape)), chunksizes=(9, 2))
    with pytest.raises(InputError, match=cause):
        next(measurements_of(tmp_path / "y.nc", SETUP))


def test_a_file_that_another_program_has_locked_is_not_called_damaged(tmp_path):
    fcntl = pytest.importorskip("fcntl")
    save(level1(np.ones((1, 400))), tmp_path / "y.nc")
    with (tmp_path / "y.nc").open("rb+") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        with pytest.raises(InputError, match="is locked: another program"):
            next(measurements_of(tmp_path / "y.nc", SETUP))
