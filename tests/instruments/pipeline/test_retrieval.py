import dataclasses
import subprocess
import sys
import tomllib

import jax
import numpy as np
import pytest
import xarray as xr

from instruments import Batching, InputError, Retrieval, load_setup, save
from instruments.execution import batches
from instruments.execution.compiling import compile_program
from instruments.retrieval.estimation import diagnostics
from instruments.status import STATUS_NAMES
from samples import SMALL, SMALL_HZ, cf_errors, level1, noisy, write_csv


def names(level2):
    return [STATUS_NAMES[code] for code in level2.status.values]


@pytest.mark.full
def test_one_sigma_covers_the_truth_68_percent_of_the_time(small, small_k):
    stages, generator = small.stages(small_k), np.random.default_rng(0)
    truths = generator.multivariate_normal(stages.xa, stages.prior_covariance, 500)
    spectra_k = np.asarray(jax.jit(lambda states: jax.lax.map(stages.forward, states))(truths))
    level2 = small.retrieve(noisy(spectra_k, 1, seed=1)[0], spectra=False)
    inside = abs(level2.co_x - truths[:, stages.slices["co"]] * level2.co_xa) < np.hypot(level2.co_eo, level2.co_es)
    assert not level2.status.any()
    assert inside.mean() == pytest.approx(0.683, abs=0.03)
    assert inside.values[:, level2.co_mr[0] > 0.8].mean() == pytest.approx(0.683, abs=0.03)
    assert level2.cost.mean() == pytest.approx(1, abs=0.01)


def test_a_new_spectrum_mask_atmosphere_or_angle_compiles_nothing(small_k, tmp_path, compilations):
    small = Retrieval(SMALL)  # the shared one may have begun a long run, which takes another program
    first, air, y_k = small.retrieve(small_k), small.atmosphere(), noisy(small_k, 1)
    y_k[0, 30:50] = np.nan
    warmer = dataclasses.replace(air, temperature_k=air.temperature_k + 7)
    file = write_csv(
        tmp_path / "air.csv",
        pressure_pa=air.pressure_pa,
        altitude_m=air.altitude_m,
        temperature_k=warmer.temperature_k,
        **air.vmr,
    )
    compilations.clear()
    given = small.retrieve(level1(y_k, mean_sky_elevation_angle=33.0, alt=90.0), warmer)
    from_file = Retrieval(SMALL, atmosphere=file).retrieve(level1(y_k, mean_sky_elevation_angle=33.0, alt=90.0))
    assert not compilations
    assert (given.obs_za, given.alt, given.bad_channels.sum()) == (57, 90, 20)
    assert abs(given.co_x.values / first.co_x.values - 1).max() > 0.05
    np.testing.assert_allclose(from_file.co_x, given.co_x, rtol=1e-9)


def test_bad_spectra_are_flagged_and_the_rest_go_on(small, small_k):
    y_k = noisy(small_k, 6)
    y_k[1], y_k[2, 9:], y_k[5] = np.nan, -8888, 3000 * np.sign(SMALL_HZ - 230.538e9).clip(0) - 800
    level2 = small.retrieve(level1(y_k, mean_sky_elevation_angle=[30, 30, 30, 200, 30, 30]))
    assert names(level2)[:5] == ["converged", "no_measurement", "invalid_spectrum", "invalid_geometry", "converged"]
    assert [bool(reason) for reason in level2.reason.values] == list(level2.status.values != 0)
    assert np.isnan(level2.co_x[1:4]).all()
    np.testing.assert_allclose(level2.co_x[4], small.retrieve(y_k[4]).co_x[0], rtol=1e-10)
    assert names(Retrieval(SMALL, {"solver.max_cost": 1.5}).retrieve(y_k[[0, 0]] + [[0], [1]] * np.sin(SMALL_HZ))) == [
        "converged",
        "poor_fit",
    ]
    with pytest.raises(InputError, match="no good channel"):
        small.retrieve(y_k[1])


def test_a_spectrum_that_does_not_converge_is_flagged_and_kept(cli, small_k, tmp_path):
    write_csv(
        tmp_path / "y.csv", frequency_hz=SMALL_HZ, tb_k=small_k + 30 * np.exp(-(((SMALL_HZ - 230.538e9) / 5e5) ** 2))
    )
    assert "1 max iterations" in cli("retrieve", SMALL, "y.csv", "-o", "out.nc", "--set", "solver.max_iterations=1")
    assert np.isfinite(xr.load_dataset("out.nc").co_x).all()


def test_results_do_not_depend_on_batch_size_or_order(small, small_k):
    y_k = noisy(small_k, 5) * np.linspace(1, 1.4, 5)[:, None]
    single, batched = (
        small.retrieve(y_k),
        small.retrieve(y_k[::-1], batching=Batching(3)).isel(time=slice(None, None, -1)),
    )
    xr.testing.assert_allclose(single, batched, rtol=1e-7, atol=1e-13)


def test_the_accelerator_s_batch_converges_per_spectrum_and_lowers_for_cuda(small, small_k):
    y_k = np.array([small_k, small_k + 30 * np.exp(-(((SMALL_HZ - 230.538e9) / 5e5) ** 2))])
    prepared = next(small.pipeline.prepare(y_k))
    batch = jax.tree.map(lambda *rows: np.stack(rows), *(member.observation for member in prepared))
    leaves, layout = jax.tree.flatten((prepared[0].planned.model, batch))
    function = batches.map_over_batch(diagnostics.retrieve_with_fits, tuple(jax.devices()), vectorised=True)
    program = jax.jit(lambda *flat: function(*layout.unflatten(flat)))
    module = jax.export.export(program, platforms=["cuda"])(*leaves).mlir_module()
    assert "cusolver" in module
    assert "callback" not in module
    together, apart = compile_program(program.lower(*leaves))(*leaves), small.retrieve(y_k)
    assert list(together["iterations"]) == list(apart.iterations.values) != [apart.iterations[0]] * 2
    np.testing.assert_allclose(together["co_x"], apart.co_x, rtol=1e-7)


@pytest.mark.full
def test_batches_are_sharded_over_virtual_devices(small, small_k, tmp_path):
    np.save(tmp_path / "y.npy", y_k := noisy(small_k, 7))
    script = (
        "import sys, jax, numpy as np; jax.config.update('jax_num_cpu_devices', 3); import instruments; "
        "assert jax.device_count() == 3; "
        "np.save('x.npy', instruments.Retrieval(sys.argv[1]).retrieve(np.load('y.npy')).co_x)"
    )
    subprocess.run([sys.executable, "-c", script, SMALL], cwd=tmp_path, check=True)
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), small.retrieve(y_k).co_x, rtol=1e-8)


def test_level2_is_stamped_complete_and_passes_a_cf_checker(cli, small, small_k, tmp_path):
    y_k = noisy(small_k, 3)
    y_k[1] = np.nan
    save(level1(y_k), "level1.nc")
    cli("retrieve", SMALL, "level1.nc", "-o", "level2.nc")
    level2 = xr.load_dataset("level2.nc")
    assert load_setup(tomllib.loads(level2.attrs["setup"])) == small.setup
    assert (level2.attrs["format_version"], level2.attrs["line_checksum"]) == (1, small.lines().checksum())
    assert level2.status.attrs["flag_meanings"].split()[0] == "converged"
    np.testing.assert_array_equal(level2.time, level1(y_k).time)
    np.testing.assert_allclose(level2.co_mr, level2.co_avkm.sum("co_p_avk", skipna=False))
    assert cf_errors("level2.nc") == []
    cli("plot", "level2.nc", "-o", "figure.pdf", "--index", 2)
    assert "no good channel" in cli("plot", "level2.nc", "-o", "figure.png", "--index", 1, status=2)
    save(level2.assign_attrs(format_version=2), "later.nc")
    assert "Upgrade" in cli("plot", "later.nc", "-o", "figure.png", status=2)


def test_a_simulation_is_level_1(cli):
    cli("simulate", SMALL, "-o", "y.nc", "--set", "observer.time=2020-03-01T12:00:00")
    cli("plot", "y.nc", "-o", "y.png")
    cli("retrieve", SMALL, "y.nc", "-o", "out.nc")
    level2 = xr.load_dataset("out.nc")
    np.testing.assert_allclose(level2.co_x, level2.co_xa, rtol=1e-6)
    assert level2.time[0] == np.datetime64("2020-03-01T12:00")
    assert "also an input" in cli("retrieve", SMALL, "y.nc", "-o", "y.nc", status=2)
