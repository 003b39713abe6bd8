"""GEOMS files from the stored, simulated level 2, with a made-up budget."""

import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from pyhdf.SD import SD

from instruments import (
    InputError,
    InputWarning,
    compare,
    export_geoms,
    open_series,
    partial_column,
    read_profiles,
    save,
    smooth,
)
from rtcore.errors import collect_input_warnings
from samples import GEOMS_METADATA as METADATA
from samples import GEOMS_METADATA_FILE as METADATA_FILE
from samples import STORED

OZONE = "O3.MIXING.RATIO.VOLUME_EMISSION"
HALF_HOUR = np.timedelta64(30, "m")


@pytest.fixture
def budget():
    level2 = xr.load_dataset(STORED / "level2.nc")
    added = {
        "o3_error_noise": 0.6 * level2.o3_eo,
        "o3_error_ripple": 0.8 * level2.o3_eo,
        "o3_error_parameters": 0.04 * level2.o3_xa,
        "o3_error_interference": 0.03 * level2.o3_xa,
        "temperature_profile": xr.full_like(level2.o3_z, 250.0),
        "first_sky_time": level2.time - HALF_HOUR,
        "last_sky_time": level2.time + HALF_HOUR,
        "integration_time": xr.full_like(level2.cost, 1800.0),
    }
    return level2.assign(added).assign_coords(source=["pointing"]).assign_attrs(mesoline_product="errors")


@pytest.fixture
def written(budget, tmp_path):
    (path,), remarks = collect_input_warnings(lambda: export_geoms(budget, METADATA, tmp_path / "geoms"))
    assert not remarks
    return path


def contents(path):
    file = SD(str(path))
    return {
        name: (file.select(name).get(), file.select(name).attributes()) for name in file.datasets()
    }, file.attributes()


@pytest.mark.skipif(not shutil.which("harpcheck"), reason="HARP is not installed")
def test_harp_accepts_it(written):
    checked = subprocess.run(["harpcheck", written], capture_output=True, text=True, check=True)
    assert "GEOMS-TE-MWR-003-O3" in checked.stdout
    assert "[OK]" in checked.stdout


def test_its_values_are_in_the_template_s_units(budget, written):
    variables, attrs = contents(written)
    values = {name: array for name, (array, _) in variables.items()}
    assert (attrs["FILE_NAME"], attrs["DATA_VARIABLES"].split(";")) == (written.name, list(variables))
    assert len(variables) == 24
    assert written.name.startswith(f"groundbased_mwr.o3_example001_town_{attrs['DATA_START_DATE'].lower()}")
    expected = {
        OZONE: 1e6 * budget.o3_x,
        f"{OZONE}_UNCERTAINTY.RANDOM.STANDARD": 1e6 * budget.o3_eo,
        f"{OZONE}_UNCERTAINTY.SYSTEMATIC.STANDARD": 5e4 * budget.o3_xa,
        f"{OZONE}_UNCERTAINTY.COMBINED.STANDARD": 1e6 * np.hypot(budget.o3_eo, 0.05 * budget.o3_xa),
        "O3.NUMBER.DENSITY_EMISSION": budget.o3_x * budget.o3_p / (1.380649e-23 * 250),
        "INTEGRATION.TIME": 0.5,
        "DATETIME.STOP": values["DATETIME"] + 1 / 48,
    }
    for name, wanted in expected.items():
        np.testing.assert_allclose(values[name], wanted, rtol=1e-6, err_msg=name)
    words = variables["O3.COLUMN.PARTIAL_EMISSION"][1]["VAR_NOTES"].split()
    column = partial_column(budget, 100 * float(words[1]), 100 * float(words[3])).column
    np.testing.assert_allclose(values["O3.COLUMN.PARTIAL_EMISSION"], column / 2.6867e20, rtol=2e-3)
    for name, (array, described) in variables.items():
        known = array[array != np.float32(described["VAR_FILL_VALUE"])]
        assert np.all((known >= described["VAR_VALID_MIN"]) & (known <= described["VAR_VALID_MAX"])), name


@pytest.mark.parametrize("unit", ["absolute", "relative", "log"])
def test_it_reads_back_to_the_same_profiles_and_smooths_alike(budget, tmp_path, unit):
    budget.o3_avkm.attrs["state_unit"] = unit
    (path,) = export_geoms(budget, METADATA, tmp_path)
    back = open_series(path.parent, kernels=True)
    for name in ("o3_x", "o3_xa", "o3_eo", "o3_p", "lat", "obs_za"):
        np.testing.assert_allclose(back[name].values, budget[name].values, rtol=1e-6, err_msg=name)
    np.testing.assert_allclose(back.o3_mr.values, budget.o3_mr.values, atol=1e-6)
    assert (back.time.values == budget.time.values).all()
    reference = budget.o3_x.values if unit == "log" else budget.o3_xa.values  # about which the kernel is linear
    step = 1e-4 * reference * np.cos(np.arange(budget.sizes["o3_p"]))
    if unit == "log":
        budget["o3_xa"] = budget.o3_x
    change = smooth(budget, reference + step).values - smooth(budget, reference).values
    np.testing.assert_allclose(
        np.einsum("tij,tj->ti", back.o3_avkm.values, step), change, atol=2e-3 * abs(change).max()
    )
    assert abs(compare(budget, path, smoothing=False).relative_difference).max() < 1e-6


def test_another_station_s_file_on_fixed_altitudes_in_hdf5(budget, written, tmp_path):
    variables, attrs = contents(written)
    pressure_hpa = variables["PRESSURE_INDEPENDENT"][0] * np.linspace(0.9, 1.1, budget.sizes["time"])[:, None]
    changed = {"PRESSURE_INDEPENDENT": pressure_hpa, OZONE: 8 - np.log(pressure_hpa)}
    changed[OZONE][:, -1] = -900000
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file.attrs.update({key: np.bytes_(value) for key, value in (attrs | {"DATA_PROCESSOR": "other"}).items()})
        for name, (values, described) in variables.items():
            file.create_dataset(name, data=changed.get(name, values)).attrs.update(described)
    profiles = read_profiles(tmp_path / "other.h5", "O3")
    np.testing.assert_allclose(profiles.pressure_pa, 100 * pressure_hpa)
    assert profiles.vmr[:, -1].isnull().all()
    series = open_series(tmp_path / "other.h5", kernels=True)
    assert series.o3_x.notnull().mean() > 0.7
    assert abs(1e6 * series.o3_x - (8 - np.log(series.o3_p / 100))).max() < 1e-5
    sums = np.interp(-np.log(series.o3_p), -np.log(100 * pressure_hpa[0]), variables[f"{OZONE}_AVK"][0][0].sum(axis=1))
    np.testing.assert_allclose(series.o3_avkm[0].sum("o3_p_avk"), sums, atol=1e-5)


def test_what_release_0_1_did_not_keep_is_filled_and_named(cli):
    printed = cli("export", STORED / "level2.nc", "--format", "GEOMS", "--metadata", METADATA_FILE, "-o", "out")
    assert "without an error budget" in printed
    variables, _ = contents(next(Path("out").glob("*.hdf")))
    for name in (f"{OZONE}_UNCERTAINTY.SYSTEMATIC.STANDARD", "TEMPERATURE_INDEPENDENT"):
        assert (variables[name][0] == -900000).all()
    cli("series", "out", "-o", "series.nc")


def test_a_folder_gives_daily_files_of_its_budgets_and_good_profiles(budget, tmp_path):
    days = xr.concat(
        [budget.isel(time=[0]).assign_coords(time=[np.datetime64(f"2021-01-0{day}T12", "ns")]) for day in (1, 2, 3)],
        "time",
        data_vars="minimal",
    ).drop_vars(["first_sky_time", "last_sky_time"])
    days.status[1] = 11
    save(days, tmp_path / "budget.nc")
    save(days.drop_vars("o3_error_parameters").assign_attrs(mesoline_product="level2"), tmp_path / "a_level2.nc")
    for _ in range(2):  # the second time, beside its own output
        paths, remarks = collect_input_warnings(lambda: export_geoms(tmp_path, METADATA, tmp_path))
        assert [path.name.split("_")[4][:8] for path in paths] == ["20210101", "20210103"]
        assert (contents(paths[0])[0][f"{OZONE}_UNCERTAINTY.SYSTEMATIC.STANDARD"][0] > 0).all()
        assert any("1 profiles are left out" in remark for remark in remarks)
    assert len(collect_input_warnings(lambda: export_geoms(days, METADATA, tmp_path / "months", per="month"))[0]) == 1


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"PI_NAME": " ", "DS_EMAIL": ""}, "lacks PI_NAME, DS_EMAIL, which GEOMS requires"),
        ({"PI_NAME": "Müller"}, "PI_NAME holds 'ü'"),
        ({"DATA_LOCATION": "../up"}, "DATA_LOCATION .* goes into the file's name"),
        ({"DATA_SOURCE": "MWR.CO_EXAMPLE001"}, "DATA_SOURCE names CO, but the profiles are of o3"),
        ({"DATA_SOURCE": "MWR.TEMPERATURE_EXAMPLE001"}, "for gases and wind only"),
        ({"DATA_FILE_VERSION": 1.5}, "as text in quotes"),
        ({"DATA_TEMPLATE": "GEOMS-TE-MWR-001"}, "only GEOMS-TE-MWR-003"),
    ],
)
def test_metadata_is_never_made_up(budget, tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        export_geoms(budget, METADATA | changes, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_misspelt_attribute_is_named(budget, tmp_path):
    with pytest.warns(InputWarning, match="Did you mean 'DATA_CAVEATS'"):
        export_geoms(budget, METADATA | {"DATA_CAVEAT": "none"}, tmp_path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda data: data.assign(lat=data.lat * np.nan), "lat is missing or varies"),
        (lambda data: data.drop_vars("o3_avkm"), "needs the kernels"),
        (lambda data: data.drop_vars("time"), "nothing in the input has a time"),
        (lambda data: data.assign(tangent_altitude_m=data.alt), "limb scans"),
    ],
)
def test_what_the_template_cannot_hold_is_refused(budget, tmp_path, change, cause):
    with pytest.raises(InputError, match=cause):
        export_geoms(change(budget), METADATA, tmp_path)


def test_a_damaged_file_and_a_missing_extra(written, monkeypatch):
    written.write_bytes(written.read_bytes()[:300])
    with pytest.raises(InputError, match="damaged or cut short"):
        open_series(written)
    monkeypatch.setitem(sys.modules, "pyhdf", None)
    with pytest.raises(InputError, match=r"mesoline\[geoms\]"):
        open_series(written)


def test_the_file_holds_its_name_and_no_path(written, tmp_path):
    content = written.read_bytes()
    assert (bytes(tmp_path) in content, b".partial" in content) == (False, False)
    assert content.count(written.name.encode()) == 2  # as FILE_NAME, and as HDF4's own


def another_station_s(path, *, day, hpa, altitude_m, missing=None):
    """One simulated profile, which is linear in ln p. `missing` is a variable that lacks its sixth level."""
    fields = {
        "DATETIME": ([8400.5 + day], "MJD2K"),
        "ALTITUDE": (altitude_m, "m"),
        "PRESSURE_INDEPENDENT": (hpa, "hPa"),
        OZONE: (8 - np.log(hpa), "ppmv"),
        f"{OZONE}_APRIORI": (np.full(len(hpa), 5.0), "ppmv"),
        f"{OZONE}_AVK": (0.9 * np.eye(len(hpa)), "1"),
    }
    with h5py.File(path, "w") as file:
        file.attrs.update(DATA_SOURCE="MWR.O3_X001", DATA_VARIABLES=";".join(fields))
        for name, (values, unit) in fields.items():
            values = np.array(values, float)
            if name == missing:
                values[..., 5] = -900000.0
            file.create_dataset(name, data=values).attrs.update(VAR_UNITS=unit, VAR_FILL_VALUE=-900000.0)


HPA = np.logspace(2, -2, 20)
ALTITUDE_M = 7000 * np.log(1013 / HPA)


@pytest.mark.parametrize(
    ("hpa", "altitude_m"),
    [
        (HPA, 1.01 * ALTITUDE_M),
        (HPA, 1.01 * ALTITUDE_M[None]),
        (1.1 * HPA, ALTITUDE_M),
        (1.1 * HPA[1:], ALTITUDE_M[1:] + 9),
    ],
)
def test_daily_files_join_whichever_of_pressure_and_altitude_changes(tmp_path, hpa, altitude_m):
    another_station_s(tmp_path / "1.h5", day=1, hpa=HPA, altitude_m=ALTITUDE_M)
    another_station_s(tmp_path / "2.h5", day=2, hpa=hpa, altitude_m=altitude_m)
    series = open_series(tmp_path, kernels=True)
    assert (series.o3_x.notnull().sum("o3_p") >= 17).values.tolist() == [True, True]
    assert abs(1e6 * series.o3_x - (8 - np.log(series.o3_p / 100))).max() < 1e-6
    if hpa is HPA:
        np.testing.assert_allclose(series.o3_p, 100 * HPA)
        np.testing.assert_allclose(series.o3_z[1], 1.01 * ALTITUDE_M)


@pytest.mark.parametrize("missing", ["ALTITUDE", "PRESSURE_INDEPENDENT", OZONE, f"{OZONE}_APRIORI", f"{OZONE}_AVK"])
@pytest.mark.parametrize("factor", [1.0, 1.1])
def test_one_missing_value_costs_no_whole_profile(tmp_path, missing, factor):
    another_station_s(tmp_path / "1.h5", day=1, hpa=HPA, altitude_m=ALTITUDE_M)
    another_station_s(tmp_path / "2.h5", day=2, hpa=factor * HPA, altitude_m=ALTITUDE_M, missing=missing)
    reference = xr.Dataset({"vmr": (("time", "level"), [[6e-6, 6e-6]]), "pressure_pa": ("level", [1e5, 0.01])})
    result = compare(tmp_path, reference)
    assert (result.attrs["profiles"], result.attrs["screened_out"]) == (2, 0)
    assert result.used[1].sum() >= 14
    np.testing.assert_allclose(result.reference[1, 10:17], 5.9e-6, rtol=1e-6)
