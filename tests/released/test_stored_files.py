"""Files that a release wrote open whole, and each level still leads to the next."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import instruments
import rtcore
from instruments.files.datasets.netcdf import open_group

RELEASE, RELEASE_02 = (Path(__file__).parent / name for name in ("0.1", "0.2"))
both_releases = pytest.mark.parametrize("release", [RELEASE, RELEASE_02], ids=lambda folder: folder.name)


def assert_holds_all_of(stored_path, tree):
    for group, stored in xr.open_groups(stored_path, decode_timedelta=False).items():
        with stored:
            for name, values in stored.data_vars.items():
                xr.testing.assert_allclose(tree[group][name].variable, values.variable, rtol=1e-9, atol=0)


@both_releases
def test_level_0_calibrates_to_the_stored_level_1a(release):
    assert_holds_all_of(release / "level1a.nc", instruments.calibrate(RELEASE / "level0.nc"))


@both_releases
def test_level_1a_integrates_to_the_stored_level_1b(release):
    assert_holds_all_of(release / "level1b.nc", instruments.integrate(release / "level1a.nc"))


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


@both_releases
def test_level_2_opens_whole_and_serves_every_later_step(release, tmp_path):
    stored = xr.load_dataset(release / "level2.nc")
    series = instruments.open_series(release / "level2.nc", kernels=True)
    for name in (name for name, values in stored.variables.items() if "f" not in values.dims):
        np.testing.assert_array_equal(series[name], stored[name])
    assert abs(instruments.compare(series, release / "level2.nc", smoothing=False).mean_difference).max() == 0
    assert (instruments.partial_column(series, 3000.0).column > 0).all()
    instruments.plot(release / "level2.nc", tmp_path / "figure.png")
    assert (tmp_path / "figure.png").stat().st_size > 50_000


def test_a_line_file_opens():
    lines = rtcore.read_lines(RELEASE / "lines.csv")
    assert lines.species.tolist() == ["O3"]
    assert lines.frequency_hz == pytest.approx(110.836e9, abs=1e5)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("level2", lambda retrieval, level1: retrieval.retrieve(level1)),
        ("record", lambda retrieval, level1: retrieval.retrieve(level1, spectra=False)),
        ("errors", instruments.error_budget),
    ],
)
def test_the_setup_in_a_result_of_release_02_gives_that_result_again(name, make):
    stored = xr.load_dataset(RELEASE_02 / f"{name}.nc")
    today = make(instruments.Retrieval(tomllib.loads(stored.attrs["setup"])), RELEASE_02 / "level1b.nc")
    assert set(today.variables) == {*stored.variables, "o3_in_range", "sky_brightness", "signal_to_noise"}
    for key, values in stored.variables.items():
        assert (today[key].dims, today[key].attrs.get("units")) == (values.dims, values.attrs.get("units"))
        if values.dtype.kind == "f" and not key.endswith("_draws"):
            share = 1e-3 if key == "o3_time_resolution" else 1e-5  # rounding shows where the response is near zero
            peak = abs(values).fillna(0).max().item()
            np.testing.assert_allclose(today[key], values, rtol=0, atol=share * peak, err_msg=key)


@pytest.mark.parametrize("path", sorted(RELEASE_02.glob("*.nc")), ids=lambda path: path.stem)
def test_a_file_of_release_02_opens_whole(path):
    for group, stored in xr.open_groups(path, decode_timedelta=False).items():
        with stored, open_group(path) as root:
            loaded = (root if group == "/" else root.child(group[1:])).load()
            assert set(loaded.variables) == set(stored.variables)
            for name, values in stored.variables.items():
                if values.dtype.kind == "f":
                    np.testing.assert_array_equal(loaded[name], values, err_msg=name)


@pytest.mark.parametrize("name", ["record", "errors", "simulation", "series", "comparison", "experiment"])
def test_a_result_of_release_02_is_drawn(name):
    assert any(axes.lines or axes.collections for axes in instruments.plot(RELEASE_02 / f"{name}.nc").axes)


@pytest.mark.parametrize("name", ["nightly.nc", "record.nc", "errors.nc", "series.nc", "geoms.hdf"])
def test_the_profiles_in_a_file_of_release_02_are_read(name):
    level2 = xr.load_dataset(RELEASE_02 / ("record.nc" if name == "record.nc" else "level2.nc"))
    profiles = instruments.open_series(RELEASE_02 / name)
    is_kept = level2.o3_mr.values > (0.8 if name == "series.nc" else -np.inf)
    np.testing.assert_allclose(profiles.o3_x, level2.o3_x.where(is_kept), rtol=1e-4)
