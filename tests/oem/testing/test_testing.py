"""`oem.testing` passes a sound solver, and each property catches a planted fault."""

import dataclasses
import importlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import oem
from oem import testing

PLAIN = {"badly_conditioned": False, "any_units": False}


def textbook(problem):
    """Gauss-Newton in the m-form. It works in units of the sigmas, which suits the well-conditioned problems."""
    problem, x = problem.without_masked(), problem.xa
    prior, noise = problem.prior_covariance, problem.noise_covariance
    units = np.sqrt(np.outer(noise.diagonal(), noise.diagonal()))
    for _ in range(1 if problem.is_linear else 15):
        jacobian = problem.jacobian(x)
        gain = prior @ jacobian.T @ (np.linalg.inv((jacobian @ prior @ jacobian.T + noise) / units) / units)
        x = problem.xa + gain @ (problem.y - problem.forward(x) + jacobian @ (x - problem.xa))
    unresolved = np.eye(len(x)) - gain @ jacobian
    return {
        "x": x,
        "covariance": unresolved @ prior,
        "averaging_kernel": gain @ jacobian,
        "noise_error_covariance": gain @ noise @ gain.T,
        "smoothing_error_covariance": unresolved @ prior @ unresolved.T,
    }


def given_other(**changes):
    return lambda problem: textbook(dataclasses.replace(problem, **{key: how(problem) for key, how in changes.items()}))


def giving_other(name, change):
    return lambda problem: (answer := textbook(problem)) | {name: change(answer[name], problem)}


def diagonal(matrix):
    return np.diag(matrix.diagonal())


FAULTS = {
    "closed_form": given_other(noise_covariance=lambda problem: diagonal(problem.noise_covariance)),
    "invariance_to_units": given_other(prior_covariance=lambda one: one.prior_covariance + 1e-12 * np.eye(len(one.xa))),
    "invariance_to_order": given_other(mask=lambda one: one.mask & (one.mask.cumsum() < max(one.mask.sum(), 2))),
    "invariance_to_reparametrisation": given_other(prior_covariance=lambda problem: diagonal(problem.prior_covariance)),
    "bounds_on_dof": giving_other("averaging_kernel", lambda kernel, _: 1.1 * kernel),
    "information_grows": giving_other("covariance", lambda covariance, problem: covariance * problem.mask.sum()),
    "errors_add_up": giving_other("smoothing_error_covariance", lambda covariance, _: 0.9 * covariance),
    "coverage": giving_other("covariance", lambda covariance, _: 0.95 * covariance),
}


def test_a_sound_solver_has_every_property():
    testing.check_solver(textbook, testing.problems(badly_conditioned=False, singular_prior=None), examples=15)


@pytest.mark.parametrize("name", FAULTS)
def test_each_property_catches_a_planted_fault_on_a_small_example(name):
    with pytest.raises(testing.PropertyFailure, match=rf"^{name}: .*\nProblem\(") as caught:
        testing.check_solver(FAULTS[name], testing.problems(**PLAIN), properties=[name])
    (xa,) = (line for line in str(caught.value).splitlines() if line.startswith("  xa = "))
    assert xa.count(",") <= 1


def test_a_wrong_jacobian_is_caught_whether_it_is_given_or_comes_from_autodiff():
    assert set(testing.PROPERTIES) == {*FAULTS, "jacobian_matches_differences"}
    for forward, jacobian in [
        (np.sin, lambda x: np.diag(np.cos(x) * [1, 1.01])),
        (lambda x: x * jax.lax.stop_gradient(x[1]), None),
    ]:
        with pytest.raises(testing.PropertyFailure, match=r"^jacobian_matches_differences: at the truth, column 1"):
            testing.check_model(forward, np.ones(2), 0.1, 0.01, jacobian=jacobian)


def test_a_model_passes_where_it_is_nearly_linear_and_fails_coverage_where_it_is_not():
    testing.check_model(jnp.exp, np.zeros(1), 0.1**2, 0.01, examples=2)
    with pytest.raises(testing.PropertyFailure, match=r"^coverage"):
        testing.check_model(jnp.exp, np.zeros(1), 3.0**2, 0.3, properties="coverage", examples=1)


def test_badly_conditioned_problems_expose_single_precision():
    def rounded(problem):
        jacobian = problem.jacobian(problem.xa)
        return textbook(dataclasses.replace(problem, jacobian=lambda _: jacobian.astype("f4").astype(float)))

    testing.check_solver(rounded, testing.problems(linear=True, **PLAIN), properties=["closed_form"])
    with pytest.raises(testing.PropertyFailure):
        testing.check_solver(rounded, testing.problems(linear=True, badly_conditioned=True), properties=["closed_form"])


@pytest.mark.parametrize(
    ("solver", "cause"),
    [
        (lambda problem: 1 / 0, "raised ZeroDivisionError"),
        (lambda problem: textbook(problem) | {"converged": False}, "did not converge"),
        (giving_other("x", lambda x, _: np.nan * x), "x must be finite"),
    ],
)
def test_a_solver_that_fails_does_not_pass(solver, cause):
    with pytest.raises(testing.PropertyFailure, match=cause):
        testing.check_solver(solver, properties=["closed_form"])


def test_what_is_not_checked_is_said(monkeypatch):
    with pytest.warns(RuntimeWarning, match="errors_add_up is not checked"):
        testing.check_solver(
            giving_other("noise_error_covariance", lambda *_: None),
            testing.problems(**PLAIN),
            properties=["errors_add_up"],
        )
    with pytest.raises(oem.ProblemError, match="'coverage'"):
        testing.check_solver(textbook, properties=["covrage"])
    monkeypatch.setitem(sys.modules, "hypothesis", None)
    with pytest.raises(ImportError, match=r"mesoline\[testing\]"):
        importlib.reload(testing)
