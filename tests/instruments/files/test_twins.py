"""A file that is read as the twin of an earlier one gives what the netCDF library gives."""

import collections

import numpy as np
import pytest
import xarray as xr

from instruments import read_profiles
from instruments.files.datasets import netcdf, twins
from instruments.files.datasets.netcdf import open_group
from samples import STORED, hours


def square(count=3):
    values = np.arange(9.0 * count).reshape(count, 3, 3)
    variables = {
        "kernel": (("time", "row", "column"), values, {"units": "K"}),
        "flag": ("time", np.arange(count, dtype="i4")),
        "reason": ("time", np.array(["é", ""] + ["x"] * (count - 2), object)),
        "grid": ("row", [1.0, 2.0, 3.0]),
    }
    return xr.Dataset(variables, {"time": hours("2020", count)}, {"instrument": "Ny-Ålesund"})


def read(path, **options):
    with open_group(path, **options) as root:
        return root.load({}).to_xarray()


@pytest.mark.parametrize(
    ("twin", "encoding"),
    [
        (square(5), {}),
        (square().transpose("time", "column", "row"), {}),
        (square().assign(grid=("column", [4.0, 5.0, 6.0])), {}),
        (square().assign(flag=("time", [0.5, 1.5, 2.5])), {}),
        (square().assign(flag=("time", np.float32([0.5, 1.5, 2.5]))), {"flag": {"_FillValue": None}}),
        (square().assign_coords(time=hours("1999", 3)), {}),
        (square(), {"kernel": {"_FillValue": 4.0}}),
        (square(), {"kernel": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}}),
        (square(), {"flag": {"_FillValue": 1}}),
    ],
)
def test_a_twin_gives_its_own_values_however_it_is_stored(tmp_path, twin, encoding):
    square().to_netcdf(tmp_path / "first.nc")
    twin.to_netcdf(tmp_path / "second.nc", encoding=encoding)
    read(tmp_path / "first.nc", one_of_many=True)
    expected = read(tmp_path / "second.nc")
    found = read(tmp_path / "second.nc", one_of_many=True)
    xr.testing.assert_identical(found.transpose(*expected.kernel.dims), expected)


def test_our_level_2_needs_the_netcdf_library_only_once(monkeypatch):
    expected = read(STORED / "level2.nc", one_of_many=True)
    monkeypatch.delattr(netcdf, "_open_with_netcdf")
    xr.testing.assert_identical(read(STORED / "level2.nc", one_of_many=True), expected)


def test_so_does_mls(shared, monkeypatch):
    (path,) = (shared / "formats/mls").iterdir()
    with monkeypatch.context() as patch:
        patch.setattr(twins, "_patterns", collections.deque())
        patch.setattr(twins, "_pattern_of_file", {})
        expected = read_profiles(path, "CO")
        patch.delattr(netcdf, "_open_with_netcdf")
        xr.testing.assert_identical(read_profiles(path, "CO"), expected)
