"""Ripple, on simulated spectra."""

import math
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import oem
from instruments import Evidence, InputError, Retrieval, error_budget, find_periods, load_setup, plot, save
from instruments.execution import batches
from instruments.execution.compiling import compile_program
from instruments.retrieval.estimation import diagnostics
from instruments.retrieval.ripple import search
from instruments.sensor.ripple import Knots, Ripple
from instruments.status import Outcome
from rough_input import rough_ripple_k, spikes_k
from samples import SMALL, level1, noisy

# The small radiometer, with 1024 channels of 400 kHz and a noise that it estimates.
HZ = 230.538e9 + 400e3 * np.arange(-512, 512)
WIDE = {"sensor.channels": {"first_hz": HZ[0], "spacing_hz": 400e3, "count": 1024}, "noise.sigma_k": "estimate"}
RIPPLE = {"retrieve": [{"kind": "ripple"}]}


@pytest.fixture(scope="module")
def plain():
    return Retrieval(SMALL, WIDE)


@pytest.fixture(scope="module")
def free():
    return Retrieval(SMALL, WIDE | RIPPLE)


@pytest.fixture(scope="module")
def clean_k(plain):
    return plain.simulate().y.values[0]


def waves_k(generator, periods_hz):
    return sum(0.1 * np.sin(2 * np.pi * (HZ / period_hz + generator.random())) for period_hz in periods_hz)


def test_the_shapes_have_the_matern_covariance():
    knots = Knots.across(0.0, 1e9, 15e6)
    names = {"prefix": "ripple", "name": "ripple", "band": "main"}
    ripple = Ripple(knots.step_hz, None, None, None, **names, knot_count=knots.size, wave_count=0)
    at_hz = np.linspace(0, 1e9, 200)
    root = knots.columns(at_hz) @ ripple.sines * np.sqrt(ripple.sine_variances(0.2, 60e6))
    apart = np.sqrt(3) * abs(at_hz[:, None] - at_hz) / 60e6
    np.testing.assert_allclose(root @ root.T, 0.04 * (1 + apart) * np.exp(-apart), atol=2e-5)


def test_it_costs_a_clean_spectrum_nothing(plain, free, clean_k):
    y_k = noisy(clean_k, 30)
    without, level2 = plain.retrieve(y_k), free.retrieve(y_k)
    assert abs((level2.co_x - without.co_x) / without.co_eo).max() < 0.01
    np.testing.assert_allclose(level2.co_dof, without.co_dof, rtol=1e-3)
    assert not level2.y_ripple.any()
    assert np.isnan(level2.ripple_length).all()


@pytest.mark.full
def test_the_quick_estimate_spares_most_searches_and_loses_no_ripple(clean_k, monkeypatch):
    generator = np.random.default_rng(2)
    shapes = zip(np.geomspace(1e-3, 0.05, 40), generator.uniform(5e6, 150e6, 40))
    y_k = noisy(clean_k, 40) + np.array([rough_ripple_k(HZ, generator, *shape) for shape in shapes])
    searches, best_rival = [], search._best_rival
    monkeypatch.setattr(
        search, "_best_rival", lambda *given, **named: searches.append(1) or best_rival(*given, **named)
    )
    quick, quick_count = Retrieval(SMALL, WIDE | RIPPLE).retrieve(y_k), len(searches)
    monkeypatch.setattr(search, "_PROMISING_GAIN", -np.inf)
    thorough = Retrieval(SMALL, WIDE | RIPPLE).retrieve(y_k)
    assert 5 < np.count_nonzero(thorough.ripple_amplitude) <= quick_count < 30
    np.testing.assert_array_equal(quick.ripple_amplitude, thorough.ripple_amplitude)


@pytest.mark.full
def test_errors_cover_the_truth_under_waves_ripple_and_spikes(plain, free, clean_k):
    stages, generator = plain.stages(noisy(clean_k, 1)), np.random.default_rng(0)
    truths = generator.multivariate_normal(stages.xa, stages.prior_covariance, 200)
    y_k = np.array(jax.jit(lambda states: jax.lax.map(stages.forward, states))(truths))
    for spectrum_k in y_k:
        spectrum_k += waves_k(generator, generator.uniform(25e6, 150e6, 3)) + rough_ripple_k(HZ, generator, 0.1, 30e6)
        spectrum_k[:480] += spikes_k(HZ[:480], generator)
    y_k = noisy(y_k, 1, seed=1)[0]
    level2 = free.retrieve(y_k, spectra=False)
    inside = abs(level2.co_x - truths[:, stages.slices["co"]] * level2.co_xa) < np.hypot(level2.co_eo, level2.co_es)
    assert inside.mean() == pytest.approx(0.68, abs=0.05)
    assert inside.values[:, level2.co_mr.mean("time") > 0.8].mean() == pytest.approx(0.68, abs=0.05)
    assert np.mean((level2.status != 0) | (level2.quality != 0)) <= 0.01
    assert level2.noise_level.mean() == pytest.approx(0.05, rel=0.02)
    assert (plain.retrieve(y_k[:10], spectra=False).status == Outcome.POOR_FIT).all()


def test_standing_waves_are_found_and_cost_less_than_rough_ripple(free, clean_k):
    generator = np.random.default_rng(0)
    added_k = np.array([waves_k(generator, [31e6, 77e6]), rough_ripple_k(HZ, generator, 0.1, 20e6), 0 * HZ])
    level2 = free.retrieve(noisy(clean_k + added_k, 1)[0])
    assert sorted(level2.ripple_wave_period[0].dropna("ripple_wave")) == pytest.approx([31e6, 77e6], rel=0.01)
    np.testing.assert_allclose(level2.ripple_wave_amplitude[0, :2], 0.1, rtol=0.1)
    assert np.std((level2.y_ripple - added_k)[0]) < 0.01
    waves, rough, clean = level2.co_dof.values
    assert clean - waves < (clean - rough) / 2
    assert sorted(find_periods(level2.isel(time=[0])).period_hz[:2]) == pytest.approx([31e6, 77e6], rel=0.02)
    assert "Ripple (K)" in [axes.get_ylabel() for axes in plot(level2).axes]


def test_it_does_not_hide_a_missing_line(free, clean_k):
    level2 = free.retrieve(noisy(clean_k + 8 / (1 + ((HZ - 230.42e9) / 5e6) ** 2), 1))
    assert level2.status == Outcome.POOR_FIT
    assert float(re.search(r"a missing line.* near (\S+) GHz", level2.reason.item())[1]) == pytest.approx(
        230.42, abs=2e-3
    )


@pytest.mark.full
def test_its_sigma_and_length_are_fitted_once_for_many_spectra(cli, free, clean_k, tmp_path):
    generator = np.random.default_rng(0)
    y_k = noisy(clean_k, 30) + [rough_ripple_k(HZ, generator, 0.1, 20e6) for _ in range(30)]
    save(level1(y_k, frequency_hz=HZ), "level1.nc")
    Path("free.toml").write_text(free.pipeline.setup_text)
    printed = cli("fit", "free.toml", "level1.nc", "-p", "ripple.sigma", "-p", "ripple.length", "-o", "fitted.toml")
    fitted = load_setup("fitted.toml").retrieve[-1]
    assert "ripple: sigma_k = " in printed
    assert (fitted.sigma_k[0], fitted.length_hz) == pytest.approx((0.1, 20e6), rel=0.12)


@pytest.fixture(scope="module")
def views_and_bands():
    """A retrieval with two views, two bands and correlated noise, and a measurement with ripple in each."""
    sensor = {"unit": "rayleigh-jeans", "channels": {"first_hz": 230.6e9, "spacing_hz": 1e6, "count": 60}}
    retrieval = Retrieval(
        SMALL,
        {
            "observer.zenith_angle_deg": [40.0, 60.0],
            "sensor.channels": {"first_hz": 230.498e9, "spacing_hz": 500e3, "count": 160},
            "noise.correlation": {"shape": "exponential", "length_channels": 1.0},
            "band": [{"name": "wing", "sensor": sensor, "noise": {"simulated_k": 0.05}}],
            "retrieve": [{"kind": "ripple", "bands": ["main", "wing"], "max_waves": 1}],
        },
    )
    measured = retrieval.simulate(noise_seed=0)
    generator = np.random.default_rng(0)
    for name, axis in [("y", "f"), ("wing_y", "wing_f")]:
        measured[name] = measured[name] + [rough_ripple_k(measured[axis].values, generator, 0.3, 8e6) for _ in "ab"]
    measured.y[1, 20] = np.nan
    return retrieval, measured


def test_views_bands_and_correlated_noise_equal_the_dense_solution(views_and_bands):
    retrieval, measured = views_and_bands
    level2, stages = retrieval.retrieve(measured).isel(time=0), retrieval.stages(measured)
    assert level2.status == 0
    assert min(level2.y_ripple.std("f").min(), level2.wing_y_ripple.std("wing_f").min()) > 0.1

    used = np.asarray(stages.mask)
    jacobian = np.asarray(jax.jit(stages.jacobian)(stages.xa))[used]
    noise = np.asarray(stages.noise_covariance.dense())[used][:, used]
    spread = jacobian @ stages.prior_covariance @ jacobian.T + noise
    gain = np.linalg.solve(spread, jacobian @ stages.prior_covariance).T
    innovation = np.asarray(stages.y - jax.jit(stages.forward)(stages.xa))[used]
    co = stages.slices["co"]
    assert abs(((1 + (gain @ innovation)[co]) * level2.co_xa - level2.co_x) / level2.co_eo).max() < 0.05
    np.testing.assert_allclose(level2.co_avkm, (gain @ jacobian)[co, co], atol=0.01)
    np.testing.assert_allclose(level2.co_eo / level2.co_xa, np.diag(gain @ noise @ gain.T)[co] ** 0.5, rtol=0.03)
    assert isinstance(stages.noise_covariance.blocks[0], oem.LowRank)
    dense = -(innovation @ np.linalg.solve(spread, innovation) + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2
    assert Evidence(retrieval, measured).log_likelihood() == pytest.approx(dense, abs=0.2)


@pytest.mark.full
def test_the_whole_program_with_ripple_lowers_for_any_device_and_gives_the_same(views_and_bands):
    retrieval, measured = views_and_bands
    level2 = retrieval.retrieve(measured).isel(time=0)
    members = next(retrieval.pipeline.prepare([measured, retrieval.simulate(noise_seed=1)]))
    batch = jax.tree.map(lambda *rows: np.stack(rows), *(member.observation for member in members))
    leaves, layout = jax.tree.flatten((members[0].planned.model, batch))
    alone = jax.tree.leaves((members[0].planned.model, jax.tree.map(lambda rows: rows[:1], batch)))
    function = batches.map_over_batch(diagnostics.retrieve_without_fits, tuple(jax.devices()), vectorised=True)
    exported = jax.export.export(jax.jit(lambda *flat: function(*layout.unflatten(flat))), platforms=["cpu", "cuda"])
    exported = exported(*leaves)
    assert "callback" not in exported.mlir_module()
    for_cpu = jax.jit(lambda *flat: function(*layout.unflatten(flat))).lower(*alone).as_text()
    lapack_calls = re.findall(r"custom_call @lapack_\w+.* -> \(?tensor<([\dx]+)xf64", for_cpu)
    batches_of_views = [shape for shape in lapack_calls if math.prod(map(int, shape.split("x")[:-2])) > 1]
    assert lapack_calls
    assert not batches_of_views  # those can hang when several threads run them
    together = compile_program(jax.jit(exported.call).lower(*leaves))(*leaves)
    np.testing.assert_allclose(together["co_x"][0], level2.co_x, rtol=1e-6)
    assert together["ripple_amplitude_k"][1] == 0


def test_the_budget_has_the_same_error_for_a_retrieved_ripple_and_a_folded_one(small_k):
    entry = {"kind": "ripple", "sigma_k": 0.1, "length_hz": 5e6}
    retrieved, folded = (
        error_budget(Retrieval(SMALL, changes), noisy(small_k, 1)).isel(time=0)
        for changes in ({"retrieve": [entry]}, {"uncertainty": [entry], "solver.fold_uncertainties": True})
    )
    assert (retrieved.co_error_ripple > 0.5 * retrieved.co_error_noise).any()
    np.testing.assert_allclose(retrieved.co_error_ripple, folded.co_error.sel(source="ripple"), rtol=1e-3)
    np.testing.assert_allclose(retrieved.co_error_total, folded.co_error_total, rtol=1e-3)
    np.testing.assert_allclose(np.hypot(retrieved.co_error_noise, retrieved.co_error_ripple), retrieved.co_eo)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"uncertainty": [{"kind": "ripple"}]}, "needs sigma_k and length_hz"),
        ({"retrieve": [{"kind": "ripple"}, {"kind": "ripple", "name": "more"}]}, "two ripples"),
        ({"retrieve": [{"kind": "ripple", "sigma_k": 0}]}, "above zero"),
        ({"retrieve": [{"kind": "ripple", "shortest_period_hz": 20}]}, "shortest_period_hz must lie from"),
        (RIPPLE | {"sensor.channels.count": 3}, "too few channels"),
        ({"retrieve": [{"kind": "ripple", "length_hz": 60}]}, r"retrieve.2 \(ripple\): length_hz is 60"),
        ({"checks.bad_channel": False}, "unknown key"),
    ],
)
def test_a_wrong_entry_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        Retrieval(SMALL, changes).lines()


def test_ripple_alone_is_refused(small_k):
    with pytest.raises(InputError, match="nothing but ripple"):
        Retrieval(load_setup(SMALL, {"retrieve": []}), RIPPLE).retrieve(small_k)
