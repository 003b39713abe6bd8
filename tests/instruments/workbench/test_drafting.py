"""Setups drafted from spectra. Those made here are simulated, as simple peaks."""

import sys
import tomllib

import h5py
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from scipy.io import savemat
from scipy.ndimage import gaussian_filter1d

import measured
from instruments import InputError, draft_setup, load_setup
from instruments.files.level1.sources import measurements_of
from instruments.workbench.drafting.receiver import channel_tables, estimate_noise
from reference import case_folder
from rtcore.errors import collect_input_warnings
from samples import write_csv

HZ = 142.075e9 + 50e3 * np.arange(4000)
NOISE_K = np.random.default_rng(0).normal(0, 0.2, len(HZ))
SITE = {"observer.altitude_m": 425, "observer.latitude_deg": 67.84, "observer.longitude_deg": 20.41}


def peak_k(centre_hz, height_k, width_hz=2e6):
    return height_k / (1 + ((HZ - centre_hz) / width_hz) ** 2)


OZONE_K = 80 + peak_k(142.17504e9, 10) + 0.3 * np.sin(HZ / 5e6) + NOISE_K


def drafted(path, changes=None):
    text, remarks = collect_input_warnings(lambda: draft_setup(path, changes))
    return tomllib.loads(text), text, " ".join(remarks)


def test_what_the_file_cannot_tell_is_marked_and_refused_until_it_is_given(tmp_path):
    setup, text, remarks = drafted(write_csv(tmp_path / "a.csv", frequency_hz=HZ, tb_k=OZONE_K))
    assert setup["sensor"]["channels"] == {"first_hz": HZ[0], "spacing_hz": 50e3, "count": 4000}
    assert setup["noise"] == {"sigma_k": "estimate", "simulated_k": 0.2}
    assert [entry.get("species", entry["kind"]) for entry in setup["retrieve"]][::4] == ["O3", "ripple"]
    for key in ("observer.altitude_m", "observer.zenith_angle_deg", "sensor.unit", "sensor.mixer"):
        assert key in remarks
    assert "# altitude_m =  # MISSING" in text
    with pytest.raises(InputError, match="altitude_m"):
        load_setup(setup)
    changes = SITE | {"observer.zenith_angle_deg": 50, "sensor.unit": "rayleigh-jeans", "retrieve.o3.sigma": 0.1}
    setup, text, remarks = drafted(tmp_path / "a.csv", changes)
    assert (load_setup(setup).sensor.unit, setup["retrieve"][0]["sigma"]) == ("rayleigh-jeans", 0.1)
    assert "MISSING" not in text + remarks
    assert "sensor.unit" not in remarks


def test_a_peak_that_is_no_line_is_named_and_never_taken_for_one(tmp_path):
    path = write_csv(tmp_path / "a.csv", frequency_hz=HZ, tb_k=80 + peak_k(142.23e9, 10) + NOISE_K)
    with pytest.raises(InputError, match=r"no trace gas's line.* O3 line at 142\.175040 GHz.* peaks at 142\.230"):
        draft_setup(path)
    _, text, _ = drafted(write_csv(path, frequency_hz=HZ, tb_k=OZONE_K + peak_k(142.23e9, 30, 3e5)))
    assert "A peak at 142.2300 GHz matches no line" in text
    moved = write_csv(path, frequency_hz=HZ - 141e9, tb_k=OZONE_K)
    assert drafted(moved, {"sensor.frequency_correction_hz": 141e9})[0]["sensor"]["channels"]["first_hz"] == HZ[0]


def test_a_switched_spectrum_gives_its_throw(tmp_path):
    switched_k = peak_k(142.17504e9 + 8e6, 5, 4e5) - peak_k(142.17504e9 - 8e6, 5, 4e5) + NOISE_K
    setup, _, _ = drafted(write_csv(tmp_path / "a.csv", frequency_hz=HZ, tb_k=switched_k))
    assert setup["sensor"]["frequency_throw_hz"] == pytest.approx(16e6, abs=2e5)
    assert "continuum" not in [entry["kind"] for entry in setup["retrieve"]]


@pytest.mark.parametrize("throw_hz", [16e6, -16e6])
def test_a_stronger_line_of_the_image_sideband_does_not_turn_the_throw(tmp_path, throw_hz):
    def switched_k(centre_hz, height_k):
        return peak_k(centre_hz + throw_hz / 2, height_k, 4e5) - peak_k(centre_hz - throw_hz / 2, height_k, 4e5)

    lo_hz = (142.13e9 + 110.83604e9) / 2
    y_k = switched_k(142.17504e9, 1) - switched_k(142.13e9, 5) + NOISE_K
    setup, text, _ = drafted(write_csv(tmp_path / "a.csv", frequency_hz=HZ, tb_k=y_k))
    assert setup["sensor"]["frequency_throw_hz"] == pytest.approx(throw_hz, abs=5e4)
    assert "dip around 142.1300 GHz match no line" in text
    assert "# mixer =  # MISSING" in text
    setup, text, _ = drafted(tmp_path / "a.csv", {"sensor.mixer": {"lo_hz": lo_hz, "image_gain": 0.5}})
    assert setup["sensor"]["frequency_throw_hz"] == pytest.approx(throw_hz, abs=5e4)
    assert "O3 at 110.836040 GHz in the image sideband" in text
    assert "match no line" not in text
    with pytest.raises(InputError, match=r"frequency switched, with a throw of 16 MHz.* image sideband"):
        draft_setup(write_csv(tmp_path / "a.csv", frequency_hz=HZ, tb_k=switched_k(142.13e9, 5) + NOISE_K))


@pytest.mark.parametrize("width_hz", [2e5, 2e6, 2e7])
def test_a_line_without_a_troposphere_is_not_taken_for_a_switched_one(tmp_path, width_hz):
    path = write_csv(tmp_path / "a.csv", frequency_hz=HZ, tb_k=peak_k(142.17504e9, 20, width_hz) + NOISE_K)
    assert "frequency_throw_hz" not in drafted(path)[0]["sensor"]


def test_the_throw_of_onsala_s_measured_spectrum(shared, tmp_path):
    if_hz, ratio = np.genfromtxt(shared / "measured/onsala-dsb/ratio.csv", delimiter=",", names=True, unpack=True)
    setup, _, _ = drafted(write_csv(tmp_path / "a.csv", frequency_hz=if_hz + 113.055e9, tb_k=800 * ratio))
    assert setup["sensor"]["frequency_throw_hz"] == pytest.approx(8e6, abs=2e4)
    assert setup["retrieve"][0]["species"] == "CO"


@pytest.mark.parametrize(("case", "gases"), [("coram", ["CO"]), ("odin-co", ["CO", "O3"])])
def test_the_gases_of_the_cases(case, gases):
    setup, _, _ = drafted(case_folder(case) / "measured.csv")
    assert [entry["species"] for entry in setup["retrieve"] if "species" in entry] == gases
    assert ("tangent_altitude_m" in setup["observer"]) == (case == "odin-co")


def test_correlated_noise_and_uneven_channels():
    smooth_k = gaussian_filter1d(NOISE_K, 0.8)  # whose correlation has twice that length
    assert estimate_noise(smooth_k) == pytest.approx((smooth_k.std(), 1.6), rel=0.1)
    assert estimate_noise(OZONE_K) == (pytest.approx(0.2, rel=0.05), None)
    assert [run["count"] for run in channel_tables(np.r_[HZ[:100], HZ[1000:2000:4]])] == [100, 250]
    assert channel_tables(HZ[[0, 1, 3, 7, 15]])[0]["width_hz"] == [5e4, 5e4, 1e5, 2e5, 4e5]


def qpack(path):
    fields = {"Y": OZONE_K, "F": HZ / 1e6, "ZA": 50.0, "YEAR": 2020, "MONTH": 3, "DAY": 4, "HOUR": 10, "MINUTE": 30}
    savemat(path, {"Y": fields}, appendmat=False)


def nested(path):
    with h5py.File(path, "w") as file:
        file["calibration/gain"] = np.ones(4000)
        values = {"spectra": [[OZONE_K, OZONE_K]] * 3, "freq_ghz": HZ / 1e9, "elev": [40.0, 140.0], "odd\nname": 1}
        for name, array in (values | {"timestamp": 1583317800 + 3600.0 * np.arange(3)}).items():
            file[f"level1/{name}"] = array


def in_attributes(path):
    with h5py.File(path, "w") as file:
        file.attrs.update({"date": "2020-03-04", "elevation": 10.0})
        file.create_group("other").attrs.update({"time": "01:00:00", "elevation": 20.0})
        file["other/tb"] = np.zeros(3)
        file["day/scan/tb"], file["day/scan/freq_hz"] = OZONE_K, HZ
        file["day/scan"].attrs.update({"time": np.bytes_("10:30:00"), "zenith_angle": 50.0, "azimuth": "south"})


def in_a_header_group(path):
    with h5py.File(path, "w") as file:
        file["data/tb"], file["data/freq_hz"] = OZONE_K, HZ
        file.create_group("header").attrs.update({"timestamp": 1583317800, "elevation_deg": 40})


def in_global_attributes(path):
    times = {"time_coverage_start": "2020-03-04T10:00Z", "time_coverage_end": "2020-03-04T11:00Z"}
    xr.Dataset({"Tb": ("frequency", OZONE_K)}, {"frequency": HZ}, times | {"elevation": 40.0}).to_netcdf(path)


def fits_image(path):
    axis = {"CTYPE1": "FREQ", "CUNIT1": "MHz", "CRPIX1": 11, "CRVAL1": HZ[10] / 1e6, "CDELT1": 0.05, "BUNIT": "K"}
    cards = {"DATE": "2024-01-01T00:00:00", "DATE-OBS": "2020-03-04", "UTC": "10:30:00.0", "ELEVATIO": 40.0}
    fits.PrimaryHDU(OZONE_K.astype("f4")[None, None], fits.Header(axis | cards)).writeto(path)


def fits_about_a_line(path):
    axis = {"CRPIX1": 1, "CRVAL1": 0.0, "RESTFREQ": HZ[0], "CDELT1": 50e3}
    cards = {"DATE-OBS": "2020-03-04", "TIME": 37800.0, "ELEVATIO": 40.0}
    fits.PrimaryHDU(OZONE_K, fits.Header(axis | cards)).writeto(path)


def sdfits(path, kind="FREQ-OBS"):
    columns = [
        fits.Column("DATA", "4000E", "K", dim="(4000,1,1,1)", array=np.array([OZONE_K] * 2)[:, None, None, None]),
        fits.Column("DATE-OBS", "22A", array=["2020-03-04T10:30:00.00", "2020-03-04T11:30:00.00"]),
        fits.Column("CTYPE1", "8A", array=[kind] * 2),
        fits.Column("CRVAL1", "D", "Hz", array=[HZ[0], HZ[0] + 1e3]),
        fits.Column("ELEVATIO", "D", "deg", array=[40.0, 30.0]),
    ]
    cards = fits.Header({"CRPIX1": 1.0, "CDELT1": 50e3, "SITELAT": 46.9})
    fits.BinTableHDU.from_columns(columns, cards, name="SINGLE DISH").writeto(path)


def fits_table(path):
    columns = [fits.Column("Freq", "D", "GHz", array=HZ / 1e9), fits.Column("Tb", "E", "K", array=OZONE_K)]
    primary = fits.PrimaryHDU(header=fits.Header({"MJD-OBS": 58912.4375, "ELEVATIO": 40.0}))
    fits.HDUList([primary, fits.BinTableHDU.from_columns(columns)]).writeto(path)


@pytest.mark.parametrize(
    "write",
    [
        qpack,
        nested,
        in_attributes,
        in_a_header_group,
        in_global_attributes,
        fits_image,
        fits_about_a_line,
        sdfits,
        fits_table,
    ],
)
def test_the_layout_of_an_unknown_file_is_found(tmp_path, write):
    write(tmp_path / "station")
    setup, _, remarks = drafted(tmp_path / "station", SITE)
    first = next(measurements_of(tmp_path / "station", load_setup(setup)))
    assert (first.time, set(abs(first.zenith_deg))) == (np.datetime64("2020-03-04T10:30"), {50})
    np.testing.assert_allclose(first.bands["main"].frequency_hz, HZ, atol=1e-3, rtol=0)
    assert "level1.time_zone" in remarks


def test_each_row_of_an_sdfits_file_has_its_own_axis_and_angle(tmp_path):
    sdfits(tmp_path / "a.fits")
    _, second = measurements_of(tmp_path, load_setup(drafted(tmp_path / "a.fits", {"observer.altitude_m": 0})[0]))
    assert (second.time, second.zenith_deg[0], second.latitude_deg) == (np.datetime64("2020-03-04T11:30"), 60, 46.9)
    np.testing.assert_allclose(second.bands["main"].frequency_hz, HZ + 1e3, atol=1e-3, rtol=0)


def test_what_is_wrong_with_a_fits_file_is_named(tmp_path, monkeypatch):
    sdfits(tmp_path / "moving.fits", "FREQ-LSR")
    assert "frame LSR, which moves" in drafted(tmp_path / "moving.fits")[2]
    sdfits(tmp_path / "speeds.fits", "VELO-LSR")
    with pytest.raises(InputError, match="has the name of a frequency"):
        draft_setup(tmp_path / "speeds.fits")
    with pytest.raises(InputError, match=r"is a FITS file, with: single_dish/.* setup --from"):
        next(measurements_of(tmp_path / "speeds.fits", load_setup("gromos")))
    (tmp_path / "cut.fits").write_bytes((tmp_path / "speeds.fits").read_bytes()[:9000])
    with pytest.raises(InputError, match="damaged FITS"):
        draft_setup(tmp_path / "cut.fits")
    monkeypatch.setitem(sys.modules, "astropy.io", None)
    with pytest.raises(InputError, match=r"pip install \"mesoline\[fits\]"):
        draft_setup(tmp_path / "moving.fits")


def test_a_time_of_day_in_an_unknown_unit_is_not_dropped_silently(tmp_path):
    savemat(tmp_path / "a.mat", {"tb": OZONE_K, "f": HZ, "date": 20200304, "time": 10.5})
    setup, text, _ = drafted(tmp_path / "a.mat")
    assert setup["level1"]["date"] == {"variable": "date", "format": "%Y%m%d"}
    assert "# time =  # ASSUMED: the date alone" in text


def test_an_unknown_name_lists_the_variables_and_can_be_given(cli, tmp_path):
    savemat(tmp_path / "a.mat", {"kelvins": OZONE_K, "f": HZ})
    assert "kelvins (4000), f (4000). Name it with --set" in cli("setup", "--from", "a.mat", status=2)
    assert "Line found: O3 at 142.175040" in cli("setup", "--from", "a.mat", "--set", "level1.spectrum=kelvins")
    assert "no other option than --set" in cli("setup", "gromos", "--from", "a.mat", status=2)


@pytest.mark.full
def test_kimra_s_files_as_they_are_give_a_profile_that_passes(cli, shared, tmp_path):
    files = sorted((shared / "measured" / "kimra-234").glob("*.hdf5"))
    (tmp_path / "kimra.toml").write_text(drafted(files[0])[1])
    site = [word for key, value in SITE.items() for word in ("--set", f"{key}={value}")]
    cli("retrieve", "kimra.toml", files[-1], "-o", "ozone.nc", *site)
    level2 = xr.load_dataset("ozone.nc")
    assert (level2.status, level2.quality, level2.obs_aa % 90) == (0, 0, 0)
    assert measured.roughness_ppmv(level2) <= 0.6
    assert level2.o3_mr.where((level2.o3_z < 6e3) | (level2.o3_z > 95e3)).max() < 0.5
