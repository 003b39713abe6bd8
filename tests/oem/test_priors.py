"""Singular, flat and very wide priors, against their closed forms."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import oem
from oem.roots import invert_root, narrow_root, semidefinite_root

GENERATOR = np.random.default_rng(0)
LEVELS = np.arange(50.0)
JACOBIAN = np.exp(-(((LEVELS - np.linspace(0, 49, 60)[:, None]) / 3) ** 2))
MEMBERS = GENERATOR.multivariate_normal(0 * LEVELS, oem.correlated(1.0, LEVELS, 8.0).dense(), 10)
Y = JACOBIAN @ np.sin(LEVELS / 6) + 0.1 * GENERATOR.normal(size=60)
SLOPE = np.diff(np.eye(50), axis=0)


def smooth(x):
    return JACOBIAN @ x


def m_form(prior):
    of_y = JACOBIAN @ prior @ JACOBIAN.T + 0.01 * np.eye(60)
    gain = np.linalg.solve(of_y, JACOBIAN @ prior).T
    return gain, prior - gain @ JACOBIAN @ prior, stats.multivariate_normal(cov=of_y).logpdf(Y)


@pytest.mark.parametrize(
    "prior",
    [np.cov(MEMBERS.T), np.asarray(oem.correlated(1.0 * (LEVELS % 7 > 0), LEVELS, 8.0).dense()), np.zeros((50, 50))],
    ids=["ten members", "sigmas of zero", "all zero"],
)
def test_a_singular_prior_gives_the_m_form(prior):
    result = oem.solve(smooth, Y, 0 * LEVELS, prior, 0.01, x0=np.ones(50))
    gain, covariance, log_evidence = m_form(prior)
    assert result.converged
    np.testing.assert_allclose(result.x, gain @ Y, atol=1e-9)
    np.testing.assert_allclose(result.covariance, covariance, atol=1e-10)
    np.testing.assert_allclose(result.averaging_kernel, gain @ JACOBIAN, atol=1e-9)
    assert result.log_evidence == pytest.approx(log_evidence)
    assert not result.error[prior.diagonal() == 0].any()


def test_a_singular_root_in_any_units_is_inverted_and_narrowed(route):
    units = np.logspace(-12, 12, 50)
    prior, penalty = np.cov(MEMBERS.T), 3 * SLOPE
    root = np.asarray(route(semidefinite_root)(prior * np.outer(units, units)))
    assert np.count_nonzero(root.any(axis=0)) == 9
    np.testing.assert_allclose(root @ root.T / np.outer(units, units), prior, atol=1e-12)
    np.testing.assert_allclose(route(invert_root)(root) @ root, np.diag(1.0 * root.any(axis=0)), atol=1e-10)
    narrow = route(narrow_root)(root / units[:, None], penalty)
    expected = np.linalg.solve(np.eye(50) + prior @ penalty.T @ penalty, prior)
    np.testing.assert_allclose(narrow @ narrow.T, expected, atol=1e-12)


def test_a_singular_matrix_may_have_been_saved_with_six_digits():
    rounded = np.vectorize(lambda value: float(f"{value:.6g}"))(np.cov(MEMBERS.T))
    assert np.linalg.eigvalsh(rounded).min() < -1e-7
    result = oem.solve(smooth, Y, 0 * LEVELS, rounded, 0.01)
    np.testing.assert_allclose(result.x, m_form(np.cov(MEMBERS.T))[0] @ Y, atol=0.02)


def test_an_ensemble_is_shrunk_and_localised():
    plain, taper = np.cov(MEMBERS.T), np.exp(-abs(LEVELS - LEVELS[:, None]) / 5)
    np.testing.assert_allclose(oem.from_ensemble(MEMBERS).dense(), plain, atol=1e-14)
    changed = oem.from_ensemble(MEMBERS, shrinkage=0.2, localisation=oem.correlated(1.0, LEVELS, 5.0))
    np.testing.assert_allclose(changed.dense(), plain * taper * (0.8 + 0.2 * np.eye(50)), atol=1e-14)


def test_gradients_pass_through_an_ensemble_to_the_state_and_its_diagnostics():
    @jax.jit
    def summary(members):
        result = oem.solve(lambda x: smooth(x + 0.1 * x**2), Y, 0 * LEVELS, oem.from_ensemble(members), 0.01, **tight)
        return jnp.array([result.x[7], result.error[3], result.dof, result.log_evidence, result.gain[2, 5]])

    tight, change = {"tolerance": 1e-16}, np.random.default_rng(1).normal(size=MEMBERS.shape)
    expected = (summary(MEMBERS + 1e-5 * change) - summary(MEMBERS - 1e-5 * change)) / 2e-5
    np.testing.assert_allclose(jax.jvp(summary, (MEMBERS,), (change,))[1], expected, rtol=1e-5)


def test_a_flat_prior_gives_least_squares():
    design = np.vander(np.linspace(0, 1e3, 60), 4)
    result = oem.solve(lambda x: design @ x, Y, np.zeros(4), oem.Flat(), 0.01)
    coefficients, covariance = np.polyfit(design[:, 2], Y, 3, cov="unscaled")
    np.testing.assert_allclose(result.x, coefficients, rtol=1e-9)
    np.testing.assert_allclose(result.covariance, 0.01 * covariance, rtol=1e-8)
    assert (result.dof, result.information_bits) == (pytest.approx(4), np.inf)
    assert result.chi_square_test().degrees_of_freedom == 56
    assert (result.smoothing_error < 1e-9 * result.error).all()


def test_a_flat_prior_with_a_penalty_is_the_limit_of_a_wide_one():
    flat = oem.solve(smooth, Y, 0 * LEVELS, oem.Flat(), 0.01, penalty=3 * SLOPE)
    wide = oem.solve(smooth, Y, 0 * LEVELS, 1e20, 0.01, penalty=3 * SLOPE)
    covariance = np.linalg.inv(100 * JACOBIAN.T @ JACOBIAN + 9 * SLOPE.T @ SLOPE)
    for result in (flat, wide):
        np.testing.assert_allclose(result.x, 100 * covariance @ JACOBIAN.T @ Y, atol=1e-9)
        np.testing.assert_allclose(
            result.noise_error_covariance + result.smoothing_error_covariance, covariance, atol=1e-11
        )
    assert flat.log_evidence == pytest.approx(float(wide.log_evidence) + np.log(2 * np.pi * 1e20) / 2, abs=1e-4)


def scores_in_numpy(strength):
    information = 100 * JACOBIAN.T @ JACOBIAN
    curvature = information + strength**2 * SLOPE.T @ SLOPE
    x = np.linalg.solve(curvature, 100 * JACOBIAN.T @ Y)
    misfit, roughness = 100 * np.sum((Y - JACOBIAN @ x) ** 2), np.sum((SLOPE @ x) ** 2)
    # The curvature of the L-curve follows from the slope of the roughness (Hansen 2001).
    slope = -4 * strength * x @ SLOPE.T @ SLOPE @ np.linalg.solve(curvature, SLOPE.T @ SLOPE @ x)
    bend = strength**2 * slope * misfit + 2 * strength * roughness * misfit + strength**4 * roughness * slope
    return {
        "evidence": 98 * np.log(strength) - misfit - strength**2 * roughness - np.linalg.slogdet(curvature)[1],
        "cross-validation": -misfit / (60 - np.trace(np.linalg.solve(curvature, information))) ** 2,
        "l-curve": -roughness * misfit / slope * bend / (strength**4 * roughness**2 + misfit**2) ** 1.5,
    }


@pytest.mark.parametrize("criterion", ["evidence", "cross-validation", "l-curve"])
def test_each_criterion_finds_its_best_strength(criterion):
    strengths = np.geomspace(1e-2, 1e3, 300)
    best = strengths[np.argmax([scores_in_numpy(strength)[criterion] for strength in strengths])]
    found = oem.choose_strength(smooth, Y, 0 * LEVELS, oem.Flat(), 0.01, penalty=SLOPE, criterion=criterion)
    assert found.strength == pytest.approx(best, rel=0.15)
    assert found.result.measurement_cost == pytest.approx(found.misfits[found.strengths == found.strength][0])


def test_a_best_strength_at_the_end_is_warned_of_and_a_missing_penalty_refused():
    with pytest.warns(RuntimeWarning, match="the end of the strengths"):
        oem.choose_strength(smooth, Y, 0 * LEVELS, oem.Flat(), 0.01, penalty=SLOPE, strengths=[0.1, 0.2, 0.3])
    with pytest.raises(oem.ProblemError, match="no penalty"):
        oem.choose_strength(smooth, Y, 0 * LEVELS, 1.0, 0.01)
    blocks = dict.fromkeys("ab", oem.Block(0 * LEVELS, oem.Flat(), penalty=SLOPE))
    with pytest.raises(oem.ProblemError, match="a, b all have a penalty"):
        oem.choose_strength(smooth, Y, blocks, noise_covariance=0.01)


OF_RANK_TWO = np.array([[1.0, 2], [3, -1], [2, 2], [0, 5], [1, 1], [-4, 1]]) @ np.array([[1.0, 2, 0, 3], [2, -1, 1, 1]])


def exact_solution(y, sigma):
    """In fractions, by elimination."""
    jacobian, y = (np.vectorize(Fraction)(values) for values in (OF_RANK_TWO, y))
    rows = np.c_[jacobian.T @ jacobian + np.eye(4, dtype=int) / Fraction(sigma) ** 2, jacobian.T @ y]
    for row in range(4):
        pivot = rows[row] / rows[row, row]
        rows -= np.outer(rows[:, row], pivot)
        rows[row] = pivot
    return rows[:, -1].astype(float)


@pytest.mark.parametrize("sigma", [1.0, 1e4, 2e7, 1e9, 1e10, 1e12, 1e16, 1e50])
def test_with_a_jacobian_of_rank_two_a_wide_prior_gives_the_right_result_or_a_status(sigma):
    result = oem.solve(lambda x: OF_RANK_TWO @ x, Y[:6], np.zeros(4), sigma**2, 1.0)
    assert result.status == (oem.Status.CONVERGED if sigma < 1e11 else oem.Status.SINGULAR)
    if result.converged:
        np.testing.assert_allclose(result.x, exact_solution(Y[:6], sigma), atol=1e-6)
        assert result.dof == pytest.approx(2, abs=1e-4 + 0.1 / sigma**2)


def test_a_sequence_says_so_where_its_normal_equations_lose_the_digits():
    def solve(sigma):
        blocks = {"x": oem.Block(np.zeros(4), sigma**2)}
        return oem.solve_sequence(lambda x: OF_RANK_TWO @ x["x"], Y[None, :6], [0.0], blocks, 1.0)

    results = jax.vmap(solve)(np.array([1e3, 1e6, 2e7]))
    assert results.converged.tolist() == [True, False, False]
    np.testing.assert_allclose(results.x[0, 0], exact_solution(Y[:6], 1e3), atol=1e-6)
    assert results.status[1] == oem.Status.SINGULAR


@pytest.mark.parametrize(
    ("covariance", "cause"),
    [
        ([[1, 0.5], [0.4, 1]], "is not symmetric"),
        ([[0, 1], [0, 1]], "is not symmetric"),
        ([[1, 1.001], [1.001, 1]], "negative eigenvalue"),
        ([[0, 1e-9], [1e-9, 1]], "negative eigenvalue"),
        ([1, -1e-30], "negative eigenvalue"),
        ([1, np.inf], r"oem\.Flat\(\)"),
        (np.eye(3), "has the size 3"),
        (oem.Flat, "Call it"),
    ],
)
def test_a_bad_covariance_is_refused_with_its_block(covariance, cause):
    with pytest.raises(oem.ProblemError, match=f"block 'gas'.*{cause}"):
        oem.solve(lambda x: x["gas"], np.ones(2), {"gas": oem.Block(np.ones(2), covariance)}, noise_covariance=1.0)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"members": MEMBERS[:1]}, "1 member"),
        ({"members": LEVELS}, r"\[member, state\]"),
        ({"members": np.where(LEVELS == 3, np.nan, MEMBERS)}, "member 0 of the ensemble is not finite"),
        ({"shrinkage": 20}, "from 0 to 1"),
        ({"localisation": 5.0}, "1 on its diagonal"),
    ],
)
def test_a_bad_ensemble_is_refused(changes, cause):
    with pytest.raises(oem.ProblemError, match=cause):
        oem.from_ensemble(**{"members": MEMBERS} | changes)


def test_a_flat_prior_on_what_is_not_measured_is_refused_or_gets_a_status():
    def solve(effect):
        blocks = {"seen": oem.Block(1.0, oem.Flat()), "hidden": oem.Block(np.ones(2), oem.Flat())}
        design = jnp.array([[1.0, 1.0], [2.0, 2.0 + effect], [0.0, 0.0]])
        return oem.solve(lambda x: x["seen"] + design @ x["hidden"], np.arange(3.0), blocks, noise_covariance=1.0)

    with pytest.raises(oem.ProblemError, match=r"^block 'hidden' has a flat prior.*Give it a covariance"):
        solve(0.0)
    assert jax.vmap(solve)(np.array([0.0, 1.0])).status.tolist() == [oem.Status.SINGULAR, oem.Status.CONVERGED]


def test_an_iteration_that_strays_to_where_nothing_is_measured_gets_a_status_and_no_error():
    result = oem.solve(lambda x: jnp.maximum(x, 0.0), [-1.0], [1.0], oem.Flat(), 1.0)
    assert result.status == oem.Status.SINGULAR


def test_each_chi_square_test_is_the_textbooks():
    generator = np.random.default_rng(2)
    jacobian, y, prior = generator.normal(size=(7, 3)), generator.normal(size=7), np.diag([1.0, 2.0, 3.0]) + 0.5
    result = oem.solve(lambda x: jacobian @ x, y, np.zeros(3), prior, 0.5)
    signal = jacobian @ prior @ jacobian.T
    total = np.linalg.inv(signal + 0.5 * np.eye(7))
    expected = {
        "fit_to_measurement": (y - result.fit, 0.25 * total, 7),
        "measurement_to_prior": (y, signal + 0.5 * np.eye(7), 7),
        "state_to_prior": (result.x, prior @ jacobian.T @ total @ jacobian @ prior, 3),
        "fit_to_prior": (result.fit, signal @ total @ signal, 3),
    }
    found = result.chi_square_tests(lambda x: jacobian @ x)
    for name, (difference, covariance, freedom) in expected.items():
        statistic = difference @ np.linalg.pinv(covariance, 1e-10) @ difference
        np.testing.assert_allclose(found[name], [statistic, freedom, stats.chi2(freedom).sf(statistic)], err_msg=name)
