"""Another instrument's profiles: fill values, errors, balloons, copies, and the versions of MLS."""

import numpy as np
import pytest
import xarray as xr

from instruments import InputError, InputWarning, read_profiles
from samples import hours, write_csv

PRESSURE_HPA = np.array([100.0, 30, 10, 3])
OZONE_PPMV = np.array([1.0, 4, 6, 7])


def read(tmp_path, **columns):
    return read_profiles(write_csv(tmp_path / "o3.csv", **{"pressure_hpa": PRESSURE_HPA} | columns), "O3")


@pytest.mark.parametrize("fill", [-999, -99.99, -9.99, 999.9, 99.999, 1e20])
def test_a_fill_value_is_missing(tmp_path, fill):
    found = read(tmp_path, O3_ppmv=[1, fill, fill, fill], error_ppmv=[-999, 1, 1, 1])
    np.testing.assert_allclose(found.vmr, [[1e-6, np.nan, np.nan, np.nan]])
    assert np.isnan(found.error[0, 0])


def test_nines_that_can_be_true_are_kept_and_an_impossible_value_is_not(tmp_path):
    np.testing.assert_allclose(read(tmp_path, O3_ppbv=[99, 999, 9999, -3]).vmr, [[99e-9, 999e-9, 9999e-9, -3e-9]])
    with pytest.warns(InputWarning, match="such as 9000 ppmv"):
        assert np.isnan(read(tmp_path, O3_ppmv=[1, 9000, 6, 7]).vmr[0, 1])


@pytest.mark.parametrize("name", ["error (%)", "error_percent", "O3_uncertainty_pct", "sigma [%]"])
def test_an_error_in_per_cent_is_a_share_of_the_value(tmp_path, name):
    np.testing.assert_allclose(read(tmp_path, O3_ppmv=OZONE_PPMV, **{name: 5}).error[0], 0.05e-6 * OZONE_PPMV)


@pytest.mark.parametrize(("name", "value"), [("error", 0.3), ("error", 5), ("rel_error", 0.05)])
def test_an_error_whose_unit_is_in_doubt_is_not_used(tmp_path, name, value):
    with pytest.warns(InputWarning, match=f"'{name}'"):
        assert np.isnan(read(tmp_path, O3_ppmv=OZONE_PPMV, **{name: value}).error).all()


def test_netcdf_has_the_same_names_fills_and_errors():
    dims = ("time", "level")
    data = xr.Dataset(
        {
            "vmr": (dims, [[1.0, -999]], {"units": "ppmv"}),
            "error": (dims, [[5.0, 5]], {"units": "%"}),
            "pressure_pa": ("level", [100.0, 10]),
            "latitude": ("time", [46.0]),
            "datetime": ("time", hours("1999-01-01", 1)),
        }
    )
    found = read_profiles(data, "O3")
    np.testing.assert_allclose([found.vmr[0], found.error[0]], [[1e-6, np.nan], [5e-8, np.nan]])
    assert (found.lat.item(), found.time.dt.year.item()) == (46, 1999)


def flight(launch, seconds):
    """A balloon that bursts after 6000 s. Its barometer has one decimal, and its clock shows whole minutes."""
    pressure_hpa = np.round(1000 * np.exp(-np.minimum(seconds, 6000 - 3 * (seconds - 6000)) / 1200), 1)
    times = (np.datetime64(launch) + seconds.astype("timedelta64[s]")).astype("datetime64[m]")
    return {"time": times, "pressure_hpa": pressure_hpa, "O3_ppmv": seconds / 1000}


@pytest.mark.parametrize("drifts", [False, True])
@pytest.mark.parametrize("order", [1, -1])
def test_each_ascent_is_one_profile_without_its_descent(tmp_path, drifts, order):
    seconds = np.arange(0.0, 7000, 10)
    flights = [flight(launch, seconds) for launch in ("2020-03-04T11:00", "2020-03-06T11:00")]
    columns = {name: np.concatenate([one[name] for one in flights]) for name in flights[0]}
    columns |= {"lat": 46.0, "lon": 7 + np.tile(seconds, 2) / 1e4} if drifts else {}
    with pytest.warns(InputWarning, match="after the top of an ascent"):
        found = read(tmp_path, **{name: np.ravel(values)[::order] for name, values in columns.items()})
    assert found.time.dt.strftime("%d %H").values.tolist() == ["04 11", "06 11"]
    assert (found.vmr.count("level") > 550).all()
    assert float(found.vmr.max()) < 6.06e-6


def test_whole_profiles_and_a_series_at_one_level_are_not_taken_for_an_ascent(tmp_path):
    minutes = np.datetime64("2020-03-04T11:00") + np.arange(3).astype("timedelta64[m]")
    whole = read(tmp_path, time=np.repeat(minutes, 4), pressure_hpa=np.tile(PRESSURE_HPA, 3), O3_ppmv=np.arange(12))
    assert whole.vmr.shape == (3, 4)
    assert read(tmp_path, time=minutes, pressure_hpa=10, O3_ppmv=[1, 2, 3]).vmr.shape == (3, 1)
    with pytest.raises(InputError, match="comes twice in one profile"):
        read(tmp_path, pressure_hpa=np.repeat(PRESSURE_HPA, 2), O3_ppmv=1)


def test_a_copy_counts_once_and_another_version_is_warned_of(tmp_path):
    for name in ("a.csv", "b.csv"):
        write_csv(tmp_path / name, time="2020-03-04", pressure_hpa=PRESSURE_HPA, O3_ppmv=OZONE_PPMV)
    with pytest.warns(InputWarning, match="1 of the other instrument's profiles are copies"):
        assert read_profiles(tmp_path, "O3").sizes["time"] == 1
    write_csv(tmp_path / "b.csv", time="2020-03-04", pressure_hpa=PRESSURE_HPA, O3_ppmv=1.1 * OZONE_PPMV)
    with pytest.warns(InputWarning, match="two versions of one measurement"):
        assert read_profiles(tmp_path, "O3").sizes["time"] == 2


def mls_top_pa(gas, version, pressure_hpa=None, vmr=1e-6):
    """Of a made-up swath on MLS's levels."""
    pressure_hpa = np.float32(pressure_hpa or 10 ** np.r_[2, -1 - np.arange(10) / 3])
    good = {"Status": 0, "Quality": 2.0, "Convergence": 1.0}
    values = {
        name: (("n", "level"), np.full((1, len(pressure_hpa)), value))
        for name, value in [("L2gpValue", vmr), ("L2gpPrecision", 1e-6)]
    }
    places = {name: ("n", [0.0]) for name in ("Time", "Latitude", "Longitude")} | {"Pressure": ("level", pressure_hpa)}
    groups = {
        f"HDFEOS/SWATHS/{gas}/Data Fields": xr.Dataset(values | {name: ("n", [one]) for name, one in good.items()}),
        f"HDFEOS/SWATHS/{gas}/Geolocation Fields": xr.Dataset(places),
        "HDFEOS/ADDITIONAL/FILE_ATTRIBUTES": xr.Dataset(attrs={"PGEVersion": version}),
    }
    found = read_profiles(xr.DataTree.from_dict(groups), gas)
    return float(found.pressure_pa.where(np.isfinite(found.vmr)).min())


@pytest.mark.parametrize(
    ("gas", "version", "top_pa"),
    [
        ("CO", "V04-23", 0.464),
        ("CO", "v5.01", 0.1),
        ("O3", "V04-23", 2.15),
        ("O3", "V05-03", 0.1),
        ("H2O", "V04-23", 0.215),
        ("H2O", "V06-01", 0.1),
        ("O3", "V06-01", 0.1),
    ],
)
@pytest.mark.filterwarnings("error::rtcore.errors.InputWarning")
def test_mls_reaches_as_high_as_its_version_allows(gas, version, top_pa):
    assert mls_top_pa(gas, version) == pytest.approx(top_pa, rel=0.01)


def test_an_unknown_version_of_mls_is_warned_of():
    with pytest.warns(InputWarning, match="'V03-30'.*version 4 is used"):
        assert mls_top_pa("CO", "V03-30") == pytest.approx(0.464, rel=0.01)


@pytest.mark.parametrize(
    ("gas", "vmr", "is_kept"),
    [
        ("H2O", [5e-6, 1e-7, 5e-6], False),
        ("H2O", [1e-7, 5e-6, 5e-6], False),
        ("H2O", [5e-6, 5e-6, 1e-7], True),
        ("H2O", [-999.99, 1.02e-7, 5e-6], True),
        ("O3", [1e-7, 1e-7, 1e-7], True),
    ],
)
def test_mls_s_water_vapour_at_its_floor_up_to_1_hpa_costs_the_profile(gas, vmr, is_kept):
    assert np.isfinite(mls_top_pa(gas, "V05-01", [1000, 0.99999994, 0.68], vmr)) == is_kept
