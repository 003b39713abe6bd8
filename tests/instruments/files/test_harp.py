"""Satellites through HARP's conventions. Where HARP is installed, it converts the files."""

import shutil
import subprocess

import h5py
import numpy as np
import pytest
import xarray as xr

from instruments import InputError, InputWarning, read_profiles
from rtcore.constants import BOLTZMANN_J_K

MLS = "formats/mls/MLS-Aura_L2GP-CO_v05-01-c01_2021d043.he5"


@pytest.fixture
def convert(tmp_path):
    if not shutil.which("harpconvert"):
        pytest.skip("HARP is not installed. Debian's package is harp.")

    def run(source, *options):
        subprocess.run(["harpconvert", *options, source, tmp_path / "converted.nc"], check=True)
        return tmp_path / "converted.nc"

    return run


def assert_alike(found, expected, *, least_share):
    """HARP 1.16 screens by the rules of version 4, whose ranges are shorter."""
    both = np.isfinite(found.vmr.values + expected.vmr.values)
    assert both.sum() >= least_share * np.isfinite(expected.vmr.values).sum() > 0
    np.testing.assert_array_equal(both, np.isfinite(found.vmr))
    for name in "vmr", "error", "pressure_pa":
        np.testing.assert_allclose(found[name].values[both], expected[name].values[both], rtol=1e-6)
    np.testing.assert_allclose([found.lat, found.lon], [expected.lat, expected.lon], atol=1e-5)
    assert abs(found.time.values - expected.time.values).max() < np.timedelta64(6, "s")  # HARP keeps five leap seconds


def test_mls_through_harp_is_mls(shared, convert, tmp_path):
    path, expected = convert(shared / MLS), read_profiles(shared / MLS, "CO")
    assert_alike(read_profiles(path, "CO"), expected, least_share=0.85)
    (tmp_path / "hdf5").mkdir()
    xr.load_dataset(path, decode_times=False).to_netcdf(tmp_path / "hdf5" / "a.h5", engine="netcdf4")
    assert_alike(read_profiles(tmp_path / "hdf5", "CO"), expected, least_share=0.85)


@pytest.mark.parametrize(("swath", "name", "value"), [("Temperature", "temperature", 250.0), ("N2O", "N2O", 1e-7)])
def test_mls_temperature_and_n2o_are_screened_as_harp_does(shared, convert, tmp_path, swath, name, value):
    """Simulated: the file of CO under another name, with values and qualities drawn at random."""
    path = shutil.copyfile(shared / MLS, tmp_path / f"MLS-Aura_L2GP-{swath}_v04-23-c01_2021d043.he5")
    generator = np.random.default_rng(0)
    with h5py.File(path, "r+") as file:
        file["HDFEOS/SWATHS"].move("CO", swath)
        data = file[f"HDFEOS/SWATHS/{swath}/Data Fields"]
        data["L2gpValue"][...] = value * generator.uniform(0.9, 1.1, data["L2gpValue"].shape)
        data["L2gpPrecision"][...] = 0.01 * value
        data["Quality"][...] = generator.uniform(0.0, 2.0, data["Quality"].shape)
        data["Convergence"][...] = generator.choice([1.0, 1.5, 2.5], data["Quality"].shape)
    least_share = 13 / 14 if name == "N2O" else 1.0  # HARP's limit of 68 hPa leaves out the level at 68.1
    assert_alike(read_profiles(convert(path), name), read_profiles(path, name), least_share=least_share - 1e-9)


def occultation(path, **changes):
    """Simulated: as HARP gives an occultation, from the top down, with a place and a pressure for each level."""
    by_level, kelvin, pressure_hpa = (
        ("time", "vertical"),
        np.full((2, 3), 240.0),
        np.array([[1.0, 10, np.nan], [2, 20, 50]]),
    )
    per_cm3 = 4e-6 * 100 * pressure_hpa / (BOLTZMANN_J_K * kelvin) / 1e6
    variables = {
        "datetime": ("time", [3653.5, 3654.5], {"units": "days since 2000-01-01"}),
        "latitude": (by_level, [[40.0, 41, np.nan], [50, 51, 52]], {"units": "degree_north"}),
        "longitude": ((), 7.0, {"units": "degree_east"}),
        "pressure": (by_level, pressure_hpa, {"units": "hPa"}),
        "temperature": (by_level, kelvin, {"units": "K"}),
        "O3_number_density": (by_level, per_cm3, {"units": "molec/cm^3"}),
        "O3_number_density_uncertainty": (by_level, 0.1 * per_cm3, {"units": "molec/cm^3"}),
    } | changes
    kept = {name: one for name, one in variables.items() if one}
    xr.Dataset(kept, attrs={"Conventions": "HARP-1.0"}).to_netcdf(path, format="NETCDF3_CLASSIC")
    return path


def test_number_densities_become_mixing_ratios_as_in_harp(convert, tmp_path):
    found = read_profiles(occultation(tmp_path / "a.nc"), "O3")
    np.testing.assert_allclose([found.vmr, 10 * found.error], [[[4e-6, 4e-6, np.nan], [4e-6] * 3]] * 2)
    assert (found.lat.values.tolist(), found.time.values[0]) == ([41, 51], np.datetime64("2010-01-01T12"))
    derived = convert(
        tmp_path / "a.nc", "-a", "derive(O3_volume_mixing_ratio {time,vertical} [ppmv]); exclude(O3_number_*)"
    )
    np.testing.assert_allclose(read_profiles(derived, "O3").vmr, found.vmr, rtol=1e-5)


def test_what_harp_must_still_derive_or_filter_is_named(tmp_path):
    with pytest.raises(InputError, match=r"derive\(pressure \{time,vertical\}\)"):
        read_profiles(occultation(tmp_path / "a.nc", pressure=None), "O3")
    with pytest.raises(InputError, match="has no CO_volume_mixing_ratio"):
        read_profiles(occultation(tmp_path / "a.nc"), "CO")
    flags = {"O3_number_density_validity": ("time", np.int32([1, 2]))}
    with pytest.warns(InputWarning, match="only odd ones leave a value out"):
        assert read_profiles(occultation(tmp_path / "a.nc", **flags), "O3").vmr.count("level").values.tolist() == [0, 3]
