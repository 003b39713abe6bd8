"""What GROMORA's scripts index, as their source has it. The inputs are simulated."""

import numpy as np
import pytest
import xarray as xr

from instruments import InputError, InputWarning, export_gromora, integrate, load_setup, open_series, smooth
from instruments.files.level1.sources import measurements_of
from samples import STORED

NAMES = {"instrument": "TINY", "spectrometer": "FFT", "name": "A name"}
READ_ATTRIBUTES = {
    *("name", "mail", "contact", "instrument", "location", "number_of_spectrometer", "calibration_version"),
    *("raw_filename", "raw_data_software_version", "filename", "filename_level1a", "raw_file_warning"),
    *("labview_logfile_warning", "filtering_of_calibrated_spectra", "outlier_detection"),
}


@pytest.mark.parametrize("source", [lambda: STORED / "level1b.nc", lambda: integrate(STORED / "level1a.nc")])
def test_level_1b_has_what_its_retrieval_reads_and_is_the_same_to_ours(tmp_path, source):
    (path,) = export_gromora(source(), NAMES, tmp_path)
    tree = xr.load_datatree(path)
    spectra = tree["spectrometer1"].to_dataset()
    assert path.name == f"TINY_level1b_FFT_{spectra.time[0].dt.strftime('%Y_%m_%d').item()}.nc"
    assert set(tree.attrs) >= READ_ATTRIBUTES
    assert (tree.attrs["name"], tree.attrs["mail"]) == ("A name", "")
    assert spectra.frequencies.dims == spectra.stdTb.dims == ("time", "channel_idx")
    assert ((spectra.first_sky_time <= spectra.time) & (spectra.time <= spectra.last_sky_time)).all()
    np.testing.assert_array_equal(spectra.stdTb < 10, spectra.good_channels)
    assert {"number_of_sky_spectra", "tropospheric_opacity", "mean_std_Tb", "azimuth_angle"} <= set(spectra)
    assert {"air_pressure", "air_temperature"} <= set(tree["meteo"].variables)
    setup = load_setup(STORED / "setup.toml")
    for ours, exported in zip(measurements_of(source(), setup), measurements_of(path, setup), strict=True):
        assert (ours.time, ours.flags) == (exported.time, exported.flags)
        np.testing.assert_array_equal(ours.bands["main"].y_k, exported.bands["main"].y_k)


def test_level_2_survives_the_steps_of_its_scripts(tmp_path):
    stored = xr.load_dataset(STORED / "level2.nc")
    stored.status[0] = 11
    stored.o3_avkm.attrs["state_unit"] = "relative"
    with pytest.warns(InputWarning, match="1 profiles get a retrieval_quality of 0: 1 poor fit"):
        (path,) = export_gromora(stored, NAMES, tmp_path)
    level2 = xr.load_dataset(path)
    np.testing.assert_array_equal(level2.oem_diagnostics[:, 2], stored.cost)
    np.testing.assert_array_equal(level2.poly_fit_x[:, 0], stored.poly_fit_x[:, 0])
    np.testing.assert_array_equal(level2.yf, stored.yf)
    np.testing.assert_array_equal(level2.retrieval_quality, stored.status == 0)
    assert level2.median_noise.min() > 0
    ahead_h = (level2.local_solar_time - level2.time) / np.timedelta64(1, "h")
    assert abs(ahead_h - level2.lon / 15).max() < 0.28  # the equation of time
    dims = ["f", "h2o_continuum_p", "h2o_continuum_p_avk", "poly_order", "f_shift_grid", "sine_grid"]
    assert "poly_fit_x" not in level2.drop_dims(dims)
    truth = 1.2 * stored.o3_xa.values[0] + 1e-7
    np.testing.assert_allclose(smooth(level2, truth), smooth(stored, truth), rtol=1e-9)
    assert open_series(path).sizes["time"] == stored.sizes["time"] - 1


def test_the_command_takes_a_folder_of_both_levels(cli, tmp_path):
    assert "Wrote 2 files" in cli("export", STORED, "--format", "gromora", "-o", "out")
    assert "neither level 1b nor" in cli("export", STORED / "level0.nc", "--format", "gromora", "-o", "out", status=2)
    assert "Leave out --gas and --per" in cli(
        "export", STORED, "--format", "gromora", "--per", "year", "-o", "out", status=2
    )
    with pytest.raises(InputError, match="instrument goes into the file's name"):
        export_gromora(STORED, {"instrument": "../up"}, tmp_path)
