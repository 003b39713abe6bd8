"""Properties of the solver. Shapes are fixed, so that each program compiles once."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oem
from oem import testing
from oem.iteration import METHODS

STATES, MEASUREMENTS = 4, 7
EVERY = np.ones(MEASUREMENTS, bool)


@functools.partial(jax.jit, static_argnames="method")
def solve(jacobian, y, xa, prior, noise, bend, mask, method="gauss-newton"):
    def forward(x):
        return jacobian @ x + bend * jnp.sin(jacobian @ x)

    return oem.solve(forward, y, xa, prior, noise, mask=mask, method=method, tolerance=1e-12, max_iterations=300)


@st.composite
def problems(draw, bend=0.0):
    generator = np.random.default_rng(draw(st.integers(0, 2**32)))

    def covariance(size, scale):
        root = generator.normal(size=(size, size + 2))
        return scale * (root @ root.T / size + 0.05 * np.eye(size))

    jacobian, xa = generator.normal(size=(MEASUREMENTS, STATES)), generator.normal(size=STATES)
    prior, noise = covariance(STATES, 1.0), covariance(MEASUREMENTS, 10 ** draw(st.floats(-3, 1)))
    exact = jacobian @ generator.multivariate_normal(xa, prior)
    y = generator.multivariate_normal(exact + bend * np.sin(exact), noise)
    return {"jacobian": jacobian, "y": y, "xa": xa, "prior": prior, "noise": noise, "bend": bend, "mask": EVERY}


@functools.partial(jax.jit, static_argnames="method")
def solve_linear(jacobian, y, xa, prior, noise, mask, method):
    return oem.solve(lambda x: jacobian @ (x - xa), y, xa, prior, noise, mask=mask, method=method)


@pytest.mark.parametrize("method", METHODS)
def test_every_property_holds_for_linear_problems_of_every_kind(method):
    def solver(one):
        arrays = one.jacobian(one.xa), one.y - one.forward(one.xa), one.xa, one.prior_covariance, one.noise_covariance
        return solve_linear(*arrays, one.mask, method)

    drawn = testing.problems(states=STATES, measurements=MEASUREMENTS, linear=True, singular_prior=None)
    testing.check_solver(solver, drawn, tolerance=1e-4)


def test_the_closed_form_holds_where_the_model_bends():
    drawn = testing.problems(states=3, measurements=2, linear=False, singular_prior=None)
    testing.check_solver(testing.solve_with_oem, drawn, properties=["closed_form"], examples=10)


@pytest.mark.full
def test_every_property_holds_where_the_model_bends():
    drawn = testing.problems(states=3, measurements=2, linear=False, singular_prior=None)
    testing.check_solver(testing.solve_with_oem, drawn, examples=8)


@given(problems())
def test_the_first_step_reaches_a_linear_solution_by_the_gain(problem):
    k, y, xa, prior, noise, *_ = problem.values()
    result, gain = solve(**problem), prior @ k.T @ np.linalg.inv(k @ prior @ k.T + noise)
    np.testing.assert_allclose(result.gain, gain, atol=1e-8)
    np.testing.assert_allclose(result.history.x[1], xa + gain @ (y - k @ xa), atol=1e-8)


@given(problems(), st.integers(0, MEASUREMENTS - 1))
def test_masking_equals_deleting_and_never_adds_freedom(problem, channel):
    keep = np.arange(MEASUREMENTS) != channel
    masked = solve(**problem | {"mask": keep, "y": np.where(keep, problem["y"], np.nan)})
    deleted = solve(
        **problem
        | {key: problem[key][keep] for key in ("jacobian", "y", "mask")}
        | {"noise": problem["noise"][keep][:, keep]}
    )
    for name in ("x", "covariance", "cost", "log_evidence"):
        np.testing.assert_allclose(getattr(masked, name), getattr(deleted, name), atol=1e-8)
    assert masked.dof <= solve(**problem).dof + 1e-12


@given(problems(0.2), problems(2.0))
def test_damping_never_raises_the_cost_and_ends_where_gauss_newton_does(mild, wild):
    for problem in (wild, mild):
        damped = solve(**problem, method="levenberg-marquardt")
        assert np.all(np.diff(damped.history.cost[: damped.iterations + 1]) <= 0)
    assert damped.converged
    np.testing.assert_allclose(damped.x, solve(**mild).x, atol=1e-5)


@given(problems(0.2))
def test_the_cost_is_that_of_the_reported_state(problem):
    k, y, xa, prior, noise, bend, _ = problem.values()
    result = solve(**problem)
    residual, departure = y - k @ result.x - bend * np.sin(k @ result.x), result.x - xa
    assert result.cost == pytest.approx(
        residual @ np.linalg.solve(noise, residual) + departure @ np.linalg.solve(prior, departure)
    )


@given(st.lists(problems(0.2), min_size=3, max_size=3))
def test_a_batch_equals_a_loop(batch):
    together = jax.vmap(solve)(**{key: np.array([problem[key] for problem in batch]) for key in batch[0]})
    for row, problem in enumerate(batch):
        np.testing.assert_allclose(together.x[row], solve(**problem).x, atol=1e-9)
        assert together.iterations[row] == solve(**problem).iterations


@given(problems(), st.sampled_from(["gauss-newton", "levenberg-marquardt", "linear"]))
def test_nan_gives_a_status_and_never_a_converged_result(problem, method):
    assert solve(**problem | {"bend": np.nan}, method=method).status == oem.Status.NOT_FINITE
