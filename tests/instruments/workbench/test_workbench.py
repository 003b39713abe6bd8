import re
import tomllib

import jax
import numpy as np
import pytest
import xarray as xr

import oem
from instruments import (
    Evidence,
    InputError,
    Retrieval,
    error_budget,
    experiment,
    find_periods,
    fit_covariances,
    load_setup,
    save,
)
from instruments.execution.programs import program_count
from rtcore.errors import collect_input_warnings
from samples import SMALL, SMALL_HZ, STORED, level1, noisy

UNCERTAINTIES = [
    {"kind": "line-intensity", "species": "CO", "sigma": 0.02},
    {
        "kind": "temperature",
        "name": "weather",
        "sigma_k": 2.0,
        "correlation": {"shape": "linear", "length_decades": 1.0},
    },
]


@pytest.mark.full
def test_the_gromos_budget_agrees_with_its_reruns(cli, shared):
    printed = cli("errors", "gromos", shared / "cases/gromos/level1b.nc", "-o", "errors.nc", "--rerun")
    assert all(word in printed for word in ("cold-load", "interference", "errors.png"))
    budget = xr.load_dataset("errors.nc")
    assert budget.o3_error.dims == ("time", "source", "o3_p")
    assert budget.o3_nonlinearity.drop_sel(source="sideband-path").max() < 0.15
    stratosphere = budget.sel(o3_p=slice(1000, 100))
    assert (stratosphere.o3_error.sel(source="line-intensity") / stratosphere.o3_x).mean() == pytest.approx(
        -0.03, abs=0.003
    )
    assert (
        abs(budget.o3_error_apriori - budget.o3_error_apriori_rerun).max() < 0.15 * abs(budget.o3_error_apriori).max()
    )
    np.testing.assert_allclose(
        np.hypot(budget.o3_error_smoothing, budget.o3_error_interference), budget.o3_es, rtol=1e-6
    )
    # Near the filter's null the image grows with the square of the error, so a tenth of the step is linear.
    tenth = Retrieval("gromos", {"uncertainty.sideband-path.sigma_m": 5e-6})
    assert error_budget(tenth, shared / "cases/gromos/level1b.nc", rerun=True).o3_nonlinearity.max() < 0.15


def test_folding_uncertainties_equals_retrieving_them(small_k):
    y_k = noisy(small_k, 1)
    changes = {"solver.tolerance": 1e-10}
    folded = error_budget(
        Retrieval(SMALL, changes | {"uncertainty": UNCERTAINTIES, "solver.fold_uncertainties": True}), y_k
    )
    joint = Retrieval(SMALL, changes | {"retrieve": UNCERTAINTIES}).retrieve(y_k)
    assert list(folded.source.values) == ["line-intensity", "weather"]
    assert abs((folded.co_x - joint.co_x) / joint.co_eo).max() < 0.1
    np.testing.assert_allclose(folded.co_error_total_with_smoothing, np.hypot(joint.co_eo, joint.co_es), rtol=0.02)
    np.testing.assert_allclose(folded.co_eo, np.hypot(folded.co_error_noise, folded.co_error_parameters), rtol=1e-6)


def test_variations_of_values_share_one_compilation(small_k):
    small = Retrieval(SMALL)  # the shared one may have begun a long run, which takes another program
    y_k = noisy(small_k, 2)
    plain, before = small.retrieve(y_k, spectra=False), program_count()
    stronger = [
        [{"species": "CO", "near_hz": 230.538e9, "intensity_m2hz": factor * small.lines().intensity_m2hz.max()}]
        for factor in (1, 1.05)
    ]
    result = experiment(
        small, y_k, {"absorption.line": stronger, "retrieve.co.correlation.length_decades": [0.7, 0.3, 1.5]}
    )
    assert program_count() == before
    assert result.co_x.dims == ("absorption_line", "retrieve_co_correlation_length_decades", "time", "co_p")
    np.testing.assert_allclose(result.co_x[0, 0], plain.co_x, rtol=1e-9)
    assert (result.co_x[1, 0] / plain.co_x.values).sel(co_p=slice(40, 2)).mean() == pytest.approx(1 / 1.05, abs=0.01)


def test_the_experiment_command_varies_structure_too(cli, small_k, tmp_path):
    save(level1(noisy(small_k, 2)), "y.nc")
    cli(
        "experiment",
        SMALL,
        "y.nc",
        "-o",
        "grid.nc",
        "--vary",
        "retrieve.polynomial-baseline.sigma_k=[1,0.2],[1]",
        "--vary",
        "absorption.shape=voigt",
    )
    grid = xr.load_dataset("grid.nc")
    assert grid.poly_fit_x.count("poly_fit_grid").values.ravel().tolist() == [2, 2, 1, 1]
    assert (tmp_path / "grid.png").exists()


def test_the_evidence_equals_that_of_the_solver_and_has_its_gradient(small, small_k):
    y_k = noisy(small_k, 1)
    evidence, stages = Evidence(small, y_k), small.stages(y_k)
    plain = oem.solve(stages.forward, stages.y, stages.xa, stages.prior_covariance, stages.noise_covariance)
    assert float(evidence.log_likelihood()) == pytest.approx(float(plain.log_evidence), abs=1e-3)
    at = {"co.sigma": 1.2, "co.length": 0.8, "noise.sigma": 1.1}
    for name, slope in evidence.gradient(at).items():
        high, low = (float(evidence.log_likelihood(at | {name: at[name] + step})) for step in (1e-4, -1e-4))
        assert slope == pytest.approx((high - low) / 2e-4, rel=1e-3)


@pytest.mark.full
def test_the_fit_recovers_the_sigma_and_length_that_made_the_data(cli, small, small_k):
    stages = Retrieval(SMALL, {"retrieve.co.sigma": 0.15, "retrieve.co.correlation.length_decades": 1.4}).stages(
        small_k
    )
    truths = np.random.default_rng(3).multivariate_normal(stages.xa, stages.prior_covariance, 300)
    spectra_k = np.asarray(jax.jit(lambda states: jax.lax.map(stages.forward, states))(truths))
    save(level1(noisy(spectra_k, 1, sigma_k=0.04)[0]), "y.nc")
    cli("fit", SMALL, "y.nc", "-p", "co.sigma", "-p", "co.length", "-p", "noise.sigma", "-o", "fitted.toml")
    fitted = load_setup("fitted.toml")
    assert fitted.retrieve[0].sigma[0] == pytest.approx(0.15, rel=0.08)
    assert fitted.retrieve[0].correlation.length_decades == pytest.approx(1.4, rel=0.2)
    assert fitted.noise.scale == pytest.approx(0.8, rel=0.01)
    assert "'co.sigma'" in cli("fit", SMALL, "y.nc", "-p", "co.sigm", status=2)


def test_standing_waves_are_found_and_printed_as_a_setup_entry(cli, small, small_k):
    phases = np.random.default_rng(0).uniform(0, 7, (2, 6, 1))
    waves_k = 0.1 * np.sin(2 * np.pi * SMALL_HZ / 3.3e6 + phases[0]) + 0.04 * np.sin(
        2 * np.pi * SMALL_HZ / 1.27e6 + phases[1]
    )
    save(small.retrieve(noisy(small_k, 6) + waves_k), "level2.nc")
    entry = load_setup(SMALL, tomllib.loads(cli("periods", "level2.nc", "--max-count", 2))).retrieve[-1]
    np.testing.assert_allclose(entry.periods_hz, [3.3e6, 1.27e6], rtol=0.01)
    np.testing.assert_allclose(entry.sigma_k, [0.1, 0.04], rtol=0.15)
    assert not find_periods(small.retrieve(noisy(small_k, 6))).period_hz.size


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda small: experiment(small, np.ones(400), {"noise.scale": "12"}), "a list of values for each key"),
        (lambda small: Evidence(small, np.full(400, np.nan)), "no spectrum converged"),
        (lambda small: Evidence(Retrieval(SMALL, {"solver.fold_uncertainties": True}), []), "does not cover"),
        (lambda small: find_periods(STORED / "level1b.nc"), "is level 1b, which cannot be used here"),
        (lambda small: find_periods(xr.load_dataset(STORED / "level2.nc").isel(f=slice(10))), "too few channels"),
    ],
)
def test_a_study_that_cannot_be_done_is_refused(small, call, cause):
    with pytest.raises(InputError, match=cause):
        call(small)


@pytest.mark.full
def test_a_fit_reaches_the_keys_that_a_period_sets(small_k):
    """The period restates the setup's own values, so the two problems are the same."""
    swings = np.random.default_rng(0).normal(1, 0.1, (6, 1))
    spectra = level1(noisy(small_k * 0, 6) + small_k.min() + swings * (small_k - small_k.min()))
    restated = {"noise": {"scale": 1.0}, "retrieve": [{"kind": "gas", "species": "co", "sigma": 0.3}]}
    plain, by_period = (
        fit_covariances(Retrieval(SMALL, changes), spectra, ["co.sigma", "noise.sigma"])
        for changes in ({}, {"period": [{"start": "2020-01-01T03:00"} | restated]})
    )
    assert by_period.factors == pytest.approx(plain.factors, rel=1e-3)
    changes = by_period.setup.period[0].changes
    assert changes["retrieve"][0]["sigma"] == pytest.approx(0.3 * plain.factors["co.sigma"], rel=1e-3)
    assert changes["noise"]["scale"] == by_period.setup.noise.scale != 1


@pytest.mark.parametrize(
    ("key", "values", "words"),
    [
        ("observer.elevation_deg", [30, 31], "observer.zenith_angle_deg has no effect.*zenith_correction_deg"),
        ("errors.apriori_change", [0.1, 0.2], "every value of errors.apriori_change gives the same result"),
    ],
)
def test_an_experiment_says_if_a_key_does_nothing(small, small_k, key, values, words):
    _, remarks = collect_input_warnings(
        lambda: experiment(small, level1(noisy(small_k, 1), elevation=30.0), {key: values})
    )
    assert any(re.search(words, remark) for remark in remarks)
