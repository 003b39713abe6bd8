"""Odin/SMR's files. All are simulated, except the level 2 of one scan in the reference data."""

import dataclasses
import gzip
import json

import numpy as np
import pytest
import xarray as xr

import odin_files
from instruments import InputError, InputWarning, Retrieval, load_setup, read_profiles
from instruments.files.atmospheres.apriori import read_apriori
from instruments.files.level1.sources import measurements_of
from instruments.setups.odin import QUALITY_FLAGS
from odin_files import MJD, ptz, write

TIME = "2004-04-05T06:00"
TANGENT_M = np.arange(100e3, 39e3, -6e3)
FREQUENCY_HZ = 576.238e9 + 1e6 * np.arange(60)
LO_HZ = 572.762e9
SUB_BANDS = {2: 15, 1: 15, 5: 15, 6: 15}
NARROW = {
    "sensor.channels": {"first_hz": FREQUENCY_HZ[0], "spacing_hz": 1e6, "count": 60},
    "sensor.sub_band_edges_hz": 576.25e9,
    "recovery": False,
    "retrieve.polynomial-baseline.per_sub_band": True,
    "odin.min_channels": 20,
}


@pytest.fixture(scope="module")
def setup():
    return load_setup(load_setup("odin-co", {"period": [], "recovery": False}), NARROW)


def scan(y_k=None, lo_hz=LO_HZ, **changes):
    y_k = np.ones((len(TANGENT_M), 60)) if y_k is None else y_k
    frequency_hz = FREQUENCY_HZ + np.median(lo_hz) - LO_HZ
    return odin_files.scan(y_k, frequency_hz, TANGENT_M, lo_hz=lo_hz, **{"mode": 14, "sub_bands": SUB_BANDS} | changes)


def read(tmp_path, content, setup):
    (measurement,) = measurements_of(write(tmp_path / "scan.json", content), setup)
    return measurement


def test_a_scan_states_its_place_time_channels_and_noise(tmp_path, setup):
    found = read(tmp_path, scan(Longitude=np.linspace(179, 183, 11) % 360, Latitude=np.zeros(11)), setup)
    band = found.bands["main"]
    assert found.problem is None and abs(found.time - np.datetime64(TIME)) < np.timedelta64(1, "s")
    assert (found.latitude_deg, found.longitude_deg, found.altitude_m) == pytest.approx((0, -179, 590e3))
    assert band.frequency_hz == pytest.approx(FREQUENCY_HZ, abs=1) and band.sigma_k == pytest.approx(2.0)
    assert band.sub_band.tolist() == [0] * 30 + [2] * 30


@pytest.mark.parametrize("form", ["version 4", "utf-16", "gzip", "upper case", "no suffix"])
def test_every_form_of_a_file_gives_the_same_scan(tmp_path, setup, form):
    content = scan(np.arange(660.0).reshape(11, 60))
    path = write(tmp_path / "other.json", content["Data"] if form == "version 4" else content, "utf-8")
    if form == "gzip":
        (path := tmp_path / "other.json.gz").write_bytes(gzip.compress((tmp_path / "other.json").read_bytes()))
    elif form == "upper case":
        path.write_text(path.read_text().upper().replace("NULL", "null"))
    elif form != "version 4":
        path = write(tmp_path / ("other.json" if form == "utf-16" else "L1b"), content, "utf-16")
    (found,) = measurements_of(path, setup)
    assert np.array_equal(found.bands["main"].y_k, read(tmp_path, content, setup).bands["main"].y_k)


@pytest.mark.parametrize(("bit", "name"), list(enumerate(QUALITY_FLAGS)))
def test_a_view_that_fails_a_flag_is_left_out_as_odin_does(tmp_path, setup, bit, name):
    found = read(tmp_path, scan(Quality=(1 << bit) * (np.arange(11) == 3)), setup)
    is_used = 1 << bit == 0x100
    assert np.isfinite(found.tangent_altitude_m).sum() == 10 + is_used
    assert [flag for flag, value in found.flags.items() if not value] == [f"all_views_pass_{name}"] * (not is_used)


def test_an_unsteady_sub_band_is_left_out_unless_only_a_dropped_view_shows_it(tmp_path, setup):
    variation = np.zeros((11, 8))
    variation[2, 0] = variation[3, 4] = 2.6
    found = read(tmp_path, scan(ZeroLagVar=variation, Quality=0x80 * (np.arange(11) == 3)), setup)
    assert np.flatnonzero(np.isnan(found.bands["main"].y_k[0])).tolist() == list(range(15, 30))


def test_the_setup_can_loosen_or_tighten_the_filters(tmp_path, setup):
    content = scan(ZeroLagVar=np.full((11, 8), 2.6), Quality=0x200 * (np.arange(11) == 3))
    loose = load_setup(setup, {"odin.ignored_flags": "moon", "odin.max_zero_lag_percent": 3.0})
    found = read(tmp_path, content, loose)
    assert np.isfinite(found.tangent_altitude_m).all() and np.isfinite(found.bands["main"].y_k).all()
    assert found.problem is None
    assert "11 views" in read(tmp_path, content, load_setup(loose, {"odin.min_views": 12})).problem


def test_the_lowest_view_depends_on_the_latitude(tmp_path, setup):
    changed = load_setup(setup, {"odin.lowest_tangent_m": [50e3, 50e3, 39e3, 39e3]})
    lowest_m = [
        np.nanmin(read(tmp_path, scan(Latitude=np.full(11, at)), changed).tangent_altitude_m) for at in (-10, 70)
    ]
    assert lowest_m == [52e3, 40e3]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"mode": 13}, "frequency mode 13, but the setup is for 14 and 24"),
        ({"Quality": np.full(11, 0x200)}, "0 views are left.*moon"),
        ({"Quality": np.r_[[2] * 3, [0] * 8], "Altitude": np.linspace(84e3, 44e3, 11)}, "covered_range_m"),
        ({"ZeroLagVar": np.full((11, 8), 9.0)}, "0 channels are in steady"),
        ({"Altitude": TANGENT_M[:5]}, r"Altitude has the shape \(5,\)"),
        ({"Spectrum": [[1.0], [1.0, 2.0]]}, "Spectrum is not an array"),
        ({"sub_bands": {1: 30}}, "SubBandIndex"),
        ({"lo_hz": LO_HZ + 80e6 * (np.arange(11) == 0)}, r"moves by 80 MHz.*\[recovery\]"),
    ],
)
def test_a_scan_that_cannot_be_used_says_why(tmp_path, setup, changes, words):
    with pytest.raises(InputError, match=words):
        Retrieval(setup).retrieve(write(tmp_path / "scan.json", scan(**changes)))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"Data": {"Spectrum": [[1', "not valid JSON"),
        ("[" * 100_000, "not valid JSON"),
        ("{}", "nothing that is known"),
    ],
)
def test_other_json_is_refused(tmp_path, setup, text, words):
    (tmp_path / "scan.json").write_text(text)
    with pytest.raises(InputError, match=words):
        Retrieval(setup).retrieve(tmp_path / "scan.json")


def test_each_scan_takes_the_weather_of_its_own_time(tmp_path, setup):
    usual = Retrieval(setup).atmosphere(TIME)
    for number in range(2):
        air = dataclasses.replace(
            usual, temperature_k=usual.temperature_k + 10 * number, altitude_m=usual.altitude_m + 300
        )
        write(tmp_path / "ptz" / f"{number}.json", ptz(air.on_pressures(air.pressure_pa[:-8]), MJD + number / 720))
    write(tmp_path / "ptz" / "scan.json", scan())
    retrieval = Retrieval(setup, atmosphere=tmp_path / "ptz")
    for time, warmer_k in [(TIME, 0), ("2004-04-05T06:02:10", 10)]:
        air = retrieval.atmosphere(time)
        assert (air.temperature_k - usual.temperature_k)[[0, 15, -1]] == pytest.approx([warmer_k, warmer_k, 0], abs=0.5)
        assert air.altitude_m[:-8] == pytest.approx(usual.altitude_m[:-8] + 300)
    with pytest.raises(InputError, match="no ptz file is of the scan"):
        retrieval.atmosphere("2004-04-05T06:04")
    with pytest.raises(InputError, match="level 1b, but its ptz is needed"):
        Retrieval(setup, atmosphere=tmp_path / "ptz" / "scan.json").atmosphere(TIME)


def test_an_a_priori_comes_on_pressures_or_in_ppmv_on_altitudes(tmp_path):
    on_pressures = {"Species": "CO", "Pressure": [1e3, 1.0], "Altitude": [], "VMR": [2e-8, 5e-6]}
    on_altitudes = on_pressures | {"Pressure": [], "Altitude": [30e3, 80e3], "VMR": [0.02, 5.0]}
    for fields in (on_pressures, on_altitudes):
        path = str(write(tmp_path / "co.json", {"Data": fields, "Type": "apriori"}))
        found = read_apriori(path, "CO")
        assert found.vmr.ravel() == pytest.approx([2e-8, 5e-6]) and found.is_by_altitude == (fields is on_altitudes)
    with pytest.raises(InputError, match="holds CO, not O3"):
        read_apriori(path, "O3")


@pytest.mark.full
def test_a_folder_of_scans_with_their_own_oscillators_offsets_and_weather_gives_the_truth(cli, tmp_path, setup):
    from instruments.execution.programs import program_count
    from instruments.setups.load import as_toml

    usual = Retrieval(setup).atmosphere(TIME)
    air = dataclasses.replace(usual, temperature_k=usual.temperature_k - 8)
    offsets_k = np.repeat([[3.0, -2.0]], 30, axis=1)
    for number, tuning_hz in enumerate([0.0, 3.4e6, -5.2e6]):
        view_hz = tuning_hz + 0.7e6 * (np.arange(11) % 3 - 1)
        y_k = np.empty((11, 60))
        for moved_hz in set(view_hz):
            moved = {"sensor.channels.first_hz": FREQUENCY_HZ[0] + moved_hz, "sensor.mixer.lo_hz": LO_HZ + moved_hz}
            y_k[view_hz == moved_hz] = Retrieval(setup, moved).simulate(air, time=TIME).y.values[view_hz == moved_hz]
        write(tmp_path / "day" / f"{number}.json", scan(y_k + offsets_k, LO_HZ + view_hz, mjd=MJD + number / 720))
        write(tmp_path / "day" / f"ptz{number}.json", ptz(air, MJD + number / 720))
    write(tmp_path / "day" / "moon.json", scan(Quality=np.full(11, 0x200)))
    (tmp_path / "day" / "cut.json").write_text('{"Data": {"Spec')
    (tmp_path / "setup.toml").write_text(as_toml(setup))
    programs = program_count()
    printed = cli("retrieve", "setup.toml", "day", "--atmosphere", "day", "-o", "level2.nc")
    assert "3 converged" in printed and "moon" in printed and "cut.json is not valid JSON" in printed
    assert program_count() <= programs + 1
    level2 = xr.load_dataset("level2.nc")
    good = level2.isel(time=level2.status.values == 0)
    assert good.quality.values.tolist() == [0] * 3 and good.cost.max() < 0.06  # which is the offsets' own share
    assert abs((good.co_x - good.co_xa) / good.co_eo).where(good.co_in_range == 1).max() < 0.5
    assert good.poly_fit_x.values == pytest.approx(np.tile(np.repeat([3.0, -2.0], 11), (3, 1)), abs=0.35)

    nightly = "retrieve", "setup.toml", "day", "--atmosphere", "day", "--per-input", "-o", "results"
    cli(*nightly)
    write(tmp_path / "day" / "ptz_of_tomorrow.json", ptz(air, MJD + 1))
    assert "up to date: 4" in cli(*nightly)
    write(tmp_path / "day" / "ptz0.json", ptz(usual))
    assert "up to date" not in cli(*nightly)


@pytest.fixture
def result(shared):
    return json.loads((shared / "measured" / "odin-501" / "level2.json").read_text())


def test_odins_own_result_is_read_where_it_is_measured(shared, result):
    with pytest.warns(InputWarning, match="used because you named it"):
        one = read_profiles(shared / "measured" / "odin-501" / "level2.json", "O3").isel(time=0)
    ozone = result["L2"][2]
    assert np.array_equal(
        one.vmr, np.where(np.array(ozone["MeasResponse"]) > 0.75, ozone["VMR"], np.nan), equal_nan=True
    )
    assert one.vmr[6] == pytest.approx(4.93e-6, rel=1e-3) and one.lat == pytest.approx(-7.713, abs=1e-3)
    assert str(one.time.values).startswith("2015-04-01T00:01:29")
    with pytest.raises(InputError, match="has no H2O, only 'ClO"):
        read_profiles(shared / "measured" / "odin-501" / "level2.json", "H2O")


def test_in_a_folder_odins_filter_leaves_poor_fits_out(tmp_path, result):
    for number, (residual, damping) in enumerate([(1.1, 0), (1.6, 0), (1.1, 5)]):
        fit = result["L2I"] | {"Residual": residual, "MinLmFactor": damping}
        profiles = [one | {"MJD": MJD + number} for one in result["L2"]]
        write(tmp_path / f"{number}.json", {"Data": {"L2": {"Data": profiles}, "L2i": {"Data": fit}}, "Type": "mixed"})
    write(tmp_path / "scan.json", scan())
    with pytest.warns(InputWarning, match="1.json and 1 more: passed over"):
        assert read_profiles(tmp_path, "N2O").sizes["time"] == 1
    with pytest.warns(InputWarning, match="without each scan's L2i"):
        read_profiles(write(tmp_path / "alone.json", {"Data": result["L2"], "Type": "L2"}), "ClO")


def test_a_monthly_file_gives_what_the_service_does(tmp_path, result):
    ozone = result["L2"][2]
    by_level = {"Profile": ozone["VMR"], **{name: ozone[name] for name in ("Pressure", "ErrorNoise", "MeasResponse")}}
    variables = {name: (("time", "level"), [values], {"units": "-"}) for name, values in by_level.items()}
    variables |= {name: ("time", [ozone[name]]) for name in ("Lat1D", "Lon1D")}
    variables["Time"] = "time", [ozone["MJD"]], {"units": "days since 1858-11-17 00:00"}
    xr.Dataset(variables, attrs={"level2_product_name": ozone["Product"]}).to_netcdf(tmp_path / "month.nc")
    sound = write(tmp_path / "scan.json", result | {"L2I": result["L2I"] | {"Residual": 1.0}})
    xr.testing.assert_equal(read_profiles(tmp_path / "month.nc", "O3"), read_profiles(sound, "O3"))
    with pytest.raises(InputError, match="not N2O"):
        read_profiles(tmp_path / "month.nc", "N2O")
