"""A station's own files, read through [level1]. Those made here are simulated."""

import h5py
import numpy as np
import pytest
import xarray as xr
from scipy.io import savemat

from instruments import InputError, InputWarning, Retrieval, load_setup
from instruments.files.level1.sources import measurements_of
from instruments.retrieval.inputs.azimuths import common_azimuth_deg
from instruments.retrieval.inputs.screening import screen
from samples import SMALL, SMALL_HZ, hours, level1

TB = np.arange(3 * 2 * 400.0).reshape(3, 2, 400) / 10  # time, view, channel
TIMES = hours("2020-03-04T10:30", 3)
DAYS = (TIMES - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
ELEVATION = np.array([30.0, 150.0])
LAYOUT = {
    "spectrum": "data/spec",
    "frequency": {"variable": "data/nu", "unit": "GHz"},
    "elevation": {"variable": "data/el", "unit": "deg"},
    "time": {"variable": "data/t", "unit": "matlab"},
    "view_dimension": 1,
}
DATA = {"spec": TB, "nu": SMALL_HZ / 1e9, "el": ELEVATION, "t": DAYS + 719529}


def read(path, layout=LAYOUT, **changes):
    table = {key: value for key, value in (layout | changes).items() if value is not None}
    return list(measurements_of(path, load_setup(SMALL, {"level1": table})))


def hdf5(path, **changes):
    with h5py.File(path, "w") as file:
        for name, values in (DATA | changes).items():
            file[f"data/{name}"] = values
    return path


def hdf5_table(path):
    rows = np.zeros(3, [("t", "f8"), ("spec", "f8", (2, 400)), ("el", "f8", 2), ("nu", "f8", 400)])
    for name, values in DATA.items():
        rows[name] = values
    with h5py.File(path, "w") as file:
        file["data"] = rows
    return path


def netcdf(path):
    dims = {"spec": ("n", "beam", "bin"), "nu": "bin", "el": "beam", "t": "n"}
    xr.Dataset({name: (dims[name], values) for name, values in DATA.items()}).to_netcdf(path, group="data")
    return path


def matlab(path):
    savemat(path, {"data": DATA}, appendmat=False, do_compression=True)
    return path


def matlab_structures(path):
    """One for each measurement, as Qpack has them."""
    rows = [(TB[row], DATA["nu"], ELEVATION, DATA["t"][row]) for row in range(3)]
    savemat(path, {"data": np.array(rows, [(name, object) for name in DATA])}, appendmat=False)
    return path


def matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in DATA.items():
            file[f"data/{name}"] = np.atleast_2d(values).T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return path


@pytest.mark.parametrize("write", [hdf5, hdf5_table, netcdf, matlab, matlab_structures, matlab_73])
@pytest.mark.filterwarnings("error::rtcore.errors.InputWarning")
def test_each_container_gives_the_same_measurements(tmp_path, write):
    found = read(write(tmp_path / "station"))
    np.testing.assert_array_equal([one.bands["main"].y_k for one in found], TB)
    np.testing.assert_allclose(found[2].bands["main"].frequency_hz, SMALL_HZ, atol=1e-3, rtol=0)
    assert abs(np.array([one.time for one in found]) - TIMES).max() <= np.timedelta64(1, "ms")
    assert found[1].zenith_deg.tolist() == [60, -60]


def test_axes_in_any_order_with_a_mask_and_an_attribute(tmp_path):
    path = hdf5(tmp_path / "a.h5", spec=TB.T[:, :, None], ok=np.arange(400) % 400 * 2)
    with h5py.File(path, "a") as file:
        file["data"].attrs["height"] = 0.56
        file["data/spec"].attrs.update({"units": np.bytes_("mK"), "_FillValue": TB[0, 1, 5]})
    found = read(path, good="data/ok", altitude={"variable": "data@height", "unit": "km"}, views=[1])
    expected = 1e-3 * TB[:, 1:]
    expected[:, :, 0] = expected[0, 0, 5] = np.nan
    np.testing.assert_allclose([one.bands["main"].y_k for one in found], expected)
    assert (found[0].altitude_m, *found[0].zenith_deg) == pytest.approx((560, -60))


CLOCKS = np.array([b"10-30-00", b"11-30-00", b"12-30-00"])
PARTS = np.array([[2020, 3, 4, hour, 30, 0] for hour in (10, 11, 12)])


@pytest.mark.parametrize(
    ("variables", "keys"),
    [
        ({"t": DAYS * 86400}, {"time": {"variable": "data/t", "unit": "unix"}}),
        ({"t": DAYS + 40587}, {"time": {"variable": "data/t", "unit": "MJD"}}),
        (
            {"t": [11.5, 12.5, 13.5]},
            {"time": {"variable": "data/t", "unit": "hours since 2020-03-04"}, "time_zone": "UTC+1"},
        ),
        ({"t": TIMES.astype("M8[s]").astype("S")}, {"time": "data/t"}),
        ({"d": b"2020-03-04", "t": CLOCKS}, {"date": "data/d", "time": {"variable": "data/t", "format": "%H-%M-%S"}}),
        ({"d": b"2020-03-04", "t": np.char.replace(CLOCKS, b"-", b":")}, {"date": "data/d", "time": "data/t"}),
        (
            {"d": 40320, "t": [10.5, 11.5, 12.5]},
            {"date": {"variable": "data/d", "format": "%d%m%y"}, "time": {"variable": "data/t", "unit": "h"}},
        ),
        (
            {"d": b"2020-03-04 08:00", "t": [10.5, 11.5, 12.5]},
            {"date": "data/d", "time": {"variable": "data/t", "unit": "h"}},
        ),
        ({"t": PARTS}, {"time": None, "time_parts": "data/t"}),
        (dict(zip("ymdhn", PARTS.T)), {"time": None, "time_parts": [f"data/{name}" for name in "ymdhn"]}),
        (
            {"a": DAYS * 86400 - 600, "b": DAYS * 86400 + 600},
            {"time": None}
            | {
                key: {"variable": f"data/{name}", "unit": "unix"}
                for key, name in [("start_time", "a"), ("end_time", "b")]
            },
        ),
    ],
)
def test_times_as_stations_keep_them(tmp_path, variables, keys):
    found = read(hdf5(tmp_path / "a.h5", **variables), **keys)
    assert abs(np.array([one.time for one in found]) - TIMES).max() <= np.timedelta64(1, "ms")


@pytest.mark.parametrize(
    ("variables", "keys", "cause"),
    [
        (
            {},
            {"spectrum": "data/spek"},
            r"no variable data/spek, which level1.spectrum .* data/nu \(400\), data/spec \(3 × 2",
        ),
        ({}, {"frequency": "data/nu"}, r"data/nu names no unit.* level1.frequency = \{"),
        ({}, {"elevation": "data/el"}, "data/el names no unit"),
        ({}, {"time": "data/t"}, "does not say what they count"),
        ({}, {"view_dimension": None}, "Say in level1.view_dimension"),
        ({}, {"view_dimension": "beam"}, r"is 'beam', but data/spec has the dimensions \(3, 2, 400\)"),
        ({}, {"views": [2]}, "no view 2"),
        ({"nu": np.arange(7.0)}, {}, "dimension of the channels is unclear"),
        ({"el": np.arange(7.0)}, {}, "level1.elevation must lie along the time or view"),
        ({"spec": TB[:2], "t": DATA["t"][:2]}, {}, "level1.elevation may lie along either of two"),
        ({"t": CLOCKS}, {"time": "data/t"}, "Or give level1.time a format"),
        ({"el": b"low"}, {}, "does not hold numbers"),
        ({}, {"spectrum": None}, "Add the key spectrum"),
    ],
)
def test_a_mapping_that_does_not_fit_is_refused_with_its_cause(tmp_path, variables, keys, cause):
    with pytest.raises(InputError, match=cause):
        read(hdf5(tmp_path / "a.h5", **variables), **keys)


def test_a_file_in_our_layout_is_still_read_but_a_misspelt_name_is_not_passed_over():
    data = level1(TB[:, 0])
    with pytest.warns(InputWarning, match="has none of the variables that .level1. names"):
        assert len(read(data)) == 3
    with pytest.raises(InputError, match="no variable Tb_corr"):
        read(data, {"spectrum": "Tb_corr", "frequency": {"variable": "frequencies", "unit": "Hz"}})


def test_a_matlab_file_without_a_mapping_lists_its_variables(tmp_path):
    with pytest.raises(InputError, match=r"data/nu \(400\).*setup --from"):
        list(measurements_of(matlab(tmp_path / "a.mat"), load_setup(SMALL)))


@pytest.mark.parametrize(("elevation_deg", "zenith_deg", "azimuth_deg"), [(22, 69, 90), (158, 67, 270)])
def test_an_elevation_over_the_zenith_looks_to_the_other_side(elevation_deg, zenith_deg, azimuth_deg):
    retrieval = Retrieval(SMALL, {"observer.zenith_correction_deg": 1.0})
    (found,) = measurements_of(level1(TB[:1, 0], elevation=float(elevation_deg), azimuth=90.0), retrieval.setup)
    assert screen(found, retrieval.setup, retrieval.pipeline.planner_for(found).axes).geometry.zenith_deg == zenith_deg
    assert common_azimuth_deg(found, retrieval.setup) == azimuth_deg


def test_wira_c_s_views_by_their_labels(shared):
    path = shared / "measured/wira-c/wira-c_2017-06-26_14.nc"
    layout = load_setup("wira-c").level1.model_dump(exclude_none=True)
    (found,) = read(path, layout, views=["West", "east"], good=None)
    stated = xr.load_dataset(path, group="spectrometer0").spectra.sel(tag=["west", "east"])[0]
    np.testing.assert_array_equal(found.bands["main"].y_k, stated)
    assert (found.zenith_deg.tolist(), str(found.time)) == ([-68, 68], "2017-06-26T20:00:00.000")
    with pytest.raises(InputError, match="which holds the views"):
        read(path, layout, view_dimension=None, views=None)
