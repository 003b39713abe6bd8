"""Draws against posteriors that are known."""

import dataclasses
import sys

import arviz
import jax.numpy as jnp
import numpy as np
import pytest

import oem

JACOBIAN = np.array([[1.0, 0.5, 0.0], [0.0, 30.0, 29.0], [2.0, 0.0, 1.0], [9.0, 9.0, 9.0]])
PRIOR = np.array([[1.0, 0.6, 0.0], [0.6, 2.0, 0.3], [0.0, 0.3, 0.5]])
LINEAR = {
    "forward": lambda x: JACOBIAN @ x,
    "y": np.array([1.0, 20.0, -1.0, np.nan]),
    "xa": np.array([0.5, 0.0, -0.5]),
    "prior_covariance": PRIOR,
    "noise_covariance": 0.25,
    "mask": [True, True, True, False],
}


@pytest.fixture(scope="module")
def linear():
    return oem.sample(**LINEAR, draws=2000)


def test_on_a_linear_problem_the_samples_have_the_analytic_mean_and_covariance(linear):
    jacobian, y, xa = JACOBIAN[:3], LINEAR["y"][:3], LINEAR["xa"]
    covariance = np.linalg.inv(jacobian.T @ jacobian / 0.25 + np.linalg.inv(PRIOR))
    mean = xa + covariance @ jacobian.T @ (y - jacobian @ xa) / 0.25
    white = np.linalg.solve(np.linalg.cholesky(covariance), (linear.x.reshape(-1, 3) - mean).T)
    assert (linear.converged, linear.message) == (True, "converged.")
    assert abs(white.mean(axis=1)).max() < 4 / np.sqrt(linear.ess_bulk.min())
    assert abs(np.cov(white) - np.eye(3)).max() < 4 * np.sqrt(2 / linear.ess_tail.min())
    np.testing.assert_allclose(linear.linear_covariance, covariance, rtol=1e-8)


def test_the_draws_open_in_arviz_which_finds_the_same_diagnostics(linear, tmp_path):
    linear.to_xarray().to_netcdf(tmp_path / "draws.nc")
    opened = arviz.from_netcdf(tmp_path / "draws.nc")
    np.testing.assert_allclose(arviz.rhat(opened)["x"], linear.r_hat, atol=1e-3)
    np.testing.assert_allclose(arviz.ess(opened)["x"], linear.ess_bulk, rtol=0.1)
    assert not opened.sample_stats.diverging.any()


def test_chains_that_disagree_or_diverge_are_not_called_converged(linear):
    assert "Draw more" in dataclasses.replace(linear, r_hat=np.array([1.0, np.nan, 1.0])).message
    diverged = dataclasses.replace(linear, statistics={"diverging": np.ones((1, 2), bool)})
    assert not diverged.converged
    assert "2 steps diverged" in diverged.message


@pytest.mark.full
def test_a_skewed_posterior_has_the_quantiles_of_its_integral_and_not_the_linear_ones():
    blocks = {"amount": oem.Block(1.0, 1.0, oem.Log())}
    samples = oem.sample(lambda x: jnp.atleast_1d(x["amount"]), [1.0], blocks, noise_covariance=0.7**2, draws=2000)
    grid = np.linspace(-6, 4, 4001)
    below = np.cumsum(np.exp(-(grid**2 + ((1 - np.exp(grid)) / 0.7) ** 2) / 2))
    exact = np.interp([0.16, 0.5, 0.84], below / below[-1], grid)
    assert samples.quantiles()[:, 0] == pytest.approx(exact, abs=0.08)
    assert exact[0] < samples.solution[0] - 1.5 * samples.linear_error[0]
    np.testing.assert_allclose(samples["amount"], np.exp(samples.x[..., 0]))


def test_what_cannot_be_sampled_is_refused(monkeypatch):
    with pytest.raises(oem.ProblemError, match="at least 2 chains"):
        oem.sample(**LINEAR, chains=1)
    with pytest.raises(oem.ProblemError, match="between 0 and 1"):
        oem.sample(**LINEAR, acceptance=99)
    with pytest.raises(oem.ProblemError, match="no Gaussian approximation"):
        oem.sample(**LINEAR | {"mask": None})
    monkeypatch.setitem(sys.modules, "blackjax", None)
    with pytest.raises(oem.ProblemError, match=r"pip install 'mesoline\[sampling\]'"):
        oem.sample(**LINEAR)
