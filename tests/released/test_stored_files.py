"""Files that a release wrote open whole, and each level still leads to the next."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import instruments
import rtcore

RELEASE = Path(__file__).parent / "0.1"


def assert_holds_all_of(stored_path, tree):
    for group, stored in xr.open_groups(stored_path, decode_timedelta=False).items():
        with stored:
            for name, values in stored.data_vars.items():
                np.testing.assert_allclose(tree[group][name], values, rtol=1e-9, err_msg=name)


def test_level_0_calibrates_to_the_stored_level_1a():
    assert_holds_all_of(RELEASE / "level1a.nc", instruments.calibrate(RELEASE / "level0.nc"))


def test_level_1a_integrates_to_the_stored_level_1b():
    assert_holds_all_of(RELEASE / "level1b.nc", instruments.integrate(RELEASE / "level1a.nc"))


@pytest.mark.slow
def test_level_1b_retrieves_to_the_stored_level_2_under_the_setup_stored_there():
    stored = xr.load_dataset(RELEASE / "level2.nc")
    setup = tomllib.loads(stored.attrs["setup"])
    today = instruments.Retrieval(setup).retrieve(RELEASE / "level1b.nc")
    for name, values in stored.variables.items():
        assert (today[name].dims, today[name].attrs.get("units")) == (values.dims, values.attrs.get("units"))
    assert not today.status.any()
    # Release 0.1 had another estimate of the noise. Given its value, the results are the same.
    for row, noise_k in enumerate(stored.noise_level.values):
        again = instruments.Retrieval(setup, {"noise.sigma_k": noise_k}).retrieve(RELEASE / "level1b.nc")
        assert abs((again.o3_x - stored.o3_x) / stored.o3_eo)[row].max() < 1e-3
        np.testing.assert_allclose(again.o3_avkm[row], stored.o3_avkm[row], atol=1e-5)
    resolved = tomllib.loads(today.attrs["setup"])
    del resolved["checks"], resolved["sensor"]["bin"]  # the only defaults that are new
    assert resolved == setup


def test_level_2_opens_whole_and_serves_every_later_step(tmp_path):
    stored = xr.load_dataset(RELEASE / "level2.nc")
    series = instruments.open_series(RELEASE / "level2.nc", kernels=True)
    for name in (name for name, values in stored.variables.items() if "f" not in values.dims):
        np.testing.assert_array_equal(series[name], stored[name])
    assert abs(instruments.compare(series, RELEASE / "level2.nc", smoothing=False).mean_difference).max() == 0
    assert (instruments.partial_column(series, 3000.0).column > 0).all()
    instruments.plot(RELEASE / "level2.nc", tmp_path / "figure.png")
    assert (tmp_path / "figure.png").stat().st_size > 50_000


def test_a_line_file_opens():
    lines = rtcore.read_lines(RELEASE / "lines.csv")
    assert lines.species.tolist() == ["O3"]
    assert lines.frequency_hz == pytest.approx(110.836e9, abs=1e5)
