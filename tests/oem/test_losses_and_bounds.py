"""Robust losses and bounds, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import oem
from oem.bounds import Bounds

TIMES, SIGMA = np.linspace(0, 4, 30), 0.05
START, WIDTH = np.array([1.0, 1.0, 0.5]), 3.0
OUTLIERS = [4, 17, 18]
TIGHT = {"method": "levenberg-marquardt", "tolerance": 1e-16, "max_iterations": 200}
FREE = np.full(3, np.inf)


def decay(x):
    return x[0] * jnp.exp(-x[1] * TIMES) + x[2]


def measured(seed=0):
    y = 2 * np.exp(-0.7 * TIMES) + 0.1 + SIGMA * np.random.default_rng(seed).normal(size=30)
    y[OUTLIERS] += [1.0, -0.8, 2.0]
    return y


@jax.jit
def robust(y, loss, lower=-FREE, upper=FREE):
    block = oem.Block(START, oem.Flat(), lower=lower, upper=upper)
    return oem.solve(lambda x: decay(x["x"]), y, {"x": block}, noise_covariance=SIGMA**2, loss=loss, **TIGHT)


def by_scipy(y, **options):
    def residual(x):
        return (x[0] * np.exp(-x[1] * TIMES) + x[2] - y) / SIGMA

    return optimize.least_squares(residual, START, "3-point", ftol=1e-15, xtol=1e-15, gtol=1e-15, **options)


@pytest.mark.parametrize(
    ("loss", "of_scipy", "factor"),
    [
        (oem.Huber(1.5), {"loss": "huber", "f_scale": 1.5}, 1),
        (oem.StudentT(4.0), {"loss": "cauchy", "f_scale": 2}, 1.25),
    ],
)
@pytest.mark.parametrize("bounds", [(-FREE, FREE), (np.array([0, 0.8, -1]), np.array([1.9, 9, np.inf]))])
def test_losses_and_bounds_agree_with_scipy(loss, of_scipy, factor, bounds):
    for seed in range(3):
        result, peer = robust(measured(seed), loss, *bounds), by_scipy(measured(seed), bounds=bounds, **of_scipy)
        assert result.converged
        np.testing.assert_allclose(result.x, peer.x, atol=1e-6)
        assert result.cost == pytest.approx(2 * factor * peer.cost)
        assert result.at_bound.tolist() == (peer.active_mask != 0).tolist()
        assert sorted(np.argsort(result.weights)[:3]) == OUTLIERS


def test_a_loss_of_ones_own_agrees_with_scipy_and_its_errors_are_those_of_its_weights():
    def soft(residual):
        return 2 * (jnp.sqrt(1 + residual**2) - 1)

    result = oem.solve(decay, measured(), START, oem.Flat(), SIGMA**2, loss=soft, tolerance=1e-14)
    np.testing.assert_allclose(result.x, by_scipy(measured(), loss="soft_l1").x, atol=1e-6)
    weighted = oem.solve(decay, measured(), START, oem.Flat(), SIGMA**2 / result.weights, tolerance=1e-14)
    for name in ("x", "covariance", "gain", "averaging_kernel"):
        np.testing.assert_allclose(getattr(result, name), getattr(weighted, name), atol=1e-7)


def test_a_loss_needs_few_steps_even_if_most_residuals_are_far():
    for seed in range(5):
        result = robust(measured(seed), oem.Huber(0.1))
        assert result.converged
        assert np.sum(result.history.step_size > 1e-10) < 12
        np.testing.assert_allclose(result.x, by_scipy(measured(seed), loss="huber", f_scale=0.1).x, atol=1e-5)


def test_the_errors_of_the_default_losses_hold_for_gaussian_noise():
    noise = SIGMA * np.random.default_rng(0).normal(size=(600, 30))
    for loss in (oem.Huber(), oem.StudentT()):
        results = jax.lax.map(lambda y, loss=loss: robust(y, loss), decay([2.0, 0.7, 0.1]) + noise)
        assert results.converged.all()
        np.testing.assert_allclose(results.x.std(axis=0) / results.error.mean(axis=0), 1, atol=0.12)


def test_the_evidence_of_students_loss_is_his_density_if_the_state_is_fixed():
    y = np.array([0.3, -4.0, np.nan])
    result = oem.solve(lambda x: x, y, np.zeros(3), 0.0, 4.0, mask=np.isfinite(y), loss=oem.StudentT(3))
    assert result.log_evidence == pytest.approx(stats.t(3, scale=2).logpdf(y[:2]).sum())
    assert result.weights.tolist() == pytest.approx([4 / 3.0225, 4 / 7, 0])


@jax.jit
def within(jacobian, y, prior, lower, upper):
    block = oem.Block(np.zeros(6), prior, lower=lower, upper=upper)
    return oem.solve(lambda x: jacobian @ x["x"], y, {"x": block}, noise_covariance=1.0)


@given(st.integers(0, 2**32))
def test_a_bounded_linear_problem_agrees_with_scipy_and_its_gain_is_its_derivative(seed):
    generator = np.random.default_rng(seed)
    jacobian, y = 3 * generator.normal(size=(5, 6)), 9 * generator.normal(size=5)
    root, lower = generator.normal(size=(6, 6)), generator.normal(size=6) - 0.5
    upper = np.where(generator.random(6) < 0.3, np.inf, lower + 1)
    result = within(jacobian, y, root @ root.T, lower, upper)
    peer = optimize.lsq_linear(
        np.r_[jacobian, np.linalg.inv(root)], np.r_[y, np.zeros(6)], (lower, upper), "bvls", 1e-14
    )
    assert result.converged
    np.testing.assert_allclose(result.x, peer.x, atol=1e-7)
    assert (np.asarray(result.x) == np.where(peer.active_mask < 0, lower, upper))[peer.active_mask != 0].all()
    assert result.at_bound.tolist() == (peer.active_mask != 0).tolist()
    assert not result.error[result.at_bound].any()
    moved = within(jacobian, y + 1e-6, root @ root.T, lower, upper)
    np.testing.assert_allclose((moved.x - result.x) / 1e-6, result.gain.sum(axis=1), atol=1e-5)


@given(st.integers(0, 2**32), st.integers(1, 5))
def test_a_projection_with_few_directions_is_the_shortest_or_does_not_exist(seed, rank):
    generator = np.random.default_rng(seed)
    spread, x = generator.normal(size=(8, 8)) * (np.arange(8) < rank), generator.normal(size=8)
    found = Bounds(np.full(8, -0.7), np.full(8, np.inf)).project(x, spread)
    assert found.is_found == optimize.linprog(np.zeros(8), -spread, x + 0.7, bounds=(None, None)).success
    if found.is_found:  # the conditions of Karush, Kuhn and Tucker
        assert (x + spread @ found.move).min() > -0.7 - 1e-9
        np.testing.assert_allclose((x + spread @ found.move)[found.side != 0], -0.7)
        assert optimize.nnls(spread.T * (found.side != 0), found.move)[1] < 1e-8


def test_gradients_pass_through_losses_and_bounds():
    @jax.jit
    def summary(values):
        y, sigmas, bound, width = measured() + values[0] * np.cos(TIMES), *values[1:]
        blocks = {"x": oem.Block(START, width**2 * (np.eye(3) + 0.5), upper=jnp.array([bound, np.inf, np.inf]))}
        result = oem.solve(lambda x: decay(x["x"]), y, blocks, None, SIGMA**2, loss=oem.Huber(sigmas), tolerance=1e-22)
        return jnp.concatenate([result.x, result.covariance[1], result.dof[None], result.log_evidence[None]])

    values = np.array([0.0, 1.5, 1.8, 0.3])
    assert summary(values)[0] == 1.8
    expected = np.array([(summary(values + step) - summary(values - step)) / 1e-3 for step in 5e-4 * np.eye(4)]).T
    np.testing.assert_allclose(jax.jit(jax.jacrev(summary))(values), expected, rtol=1e-3, atol=2e-5)


def test_a_model_is_never_called_beyond_bounds_which_are_in_the_blocks_own_unit():
    def forward(x):
        assert 0 <= x["amount"] <= 3
        assert x["rate"] <= 2 + 1e-12
        return np.array([float(x["amount"]) ** 1.5 + x["amount"], x["rate"]])

    blocks = {
        "amount": oem.Block(5.0, oem.Flat(), lower=0, upper=3),
        "rate": oem.Block(1.0, 9.0, oem.Log(), lower=0, upper=2),
    }
    result = oem.solve(forward, [-1.0, 7.0], blocks, noise_covariance=0.01, jacobian="finite-difference")
    assert result.converged
    assert (result["amount"].values, result["rate"].values) == (0, pytest.approx(2))
    assert result.to_xarray().at_bound.all()


@pytest.mark.parametrize(
    ("of_block", "options", "cause"),
    [
        ({"lower": 2.0, "upper": 1.0}, {}, "lower bound of block 'gas' is over"),
        ({"lower": np.nan}, {}, "block 'gas' is over its upper bound, or is NaN"),
        ({"upper": np.ones(2)}, {}, r"upper bound of block 'gas' has the shape \(2,\)"),
        ({"lower": -1.0, "transform": oem.Log()}, {}, "'gas' is outside its transform's range"),
        ({"lower": 0.7, "covariance": [1.0, 1.0, 0.0]}, {}, "block 'gas' is singular, and lets no state reach"),
        ({}, {"loss": "huber"}, r"Give oem\.Huber\(\)"),
        ({}, {"loss": oem.Huber(0.0)}, "above zero"),
        ({}, {"loss": oem.Huber(), "method": "linear"}, "another method"),
        ({}, {"loss": lambda r: jnp.sum(r**2)}, "Do not add them up"),
        ({}, {"loss": lambda r: np.log1p(r**2)}, "cannot trace the loss"),
        ({}, {"loss": jnp.log1p}, "least at zero"),
    ],
)
def test_bad_bounds_and_losses_are_named(of_block, options, cause):
    block = oem.Block(START, **{"covariance": WIDTH**2} | of_block)
    with pytest.raises(oem.ProblemError, match=cause):
        oem.solve(lambda x: decay(x["gas"]), measured(), {"gas": block}, noise_covariance=SIGMA**2, **options)
