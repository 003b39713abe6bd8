import numpy as np
import pytest

from oem.algebra import cholesky, invert_lower, solve_factorised
from oem.quadratic import Quadratic

GENERATOR = np.random.default_rng(0)
RESIDUAL, JACOBIAN = GENERATOR.standard_normal(9), GENERATOR.standard_normal((9, 5))
CHI2 = Quadratic.of_whitened(np.c_[RESIDUAL, JACOBIAN])


def assert_is_of(chi2, residual, jacobian, noise):
    weight = np.linalg.inv(noise)
    assert chi2.misfit == pytest.approx(residual @ weight @ residual)
    np.testing.assert_allclose(chi2.gradient, jacobian.T @ weight @ residual)
    np.testing.assert_allclose(chi2.information, jacobian.T @ weight @ jacobian)


def test_the_sum_is_that_of_both_measurements(route):
    one, other = (Quadratic.of_whitened(rows) for rows in np.split(np.c_[RESIDUAL, JACOBIAN], [4]))
    assert_is_of(route(lambda one, other: (one + other) / 2)(one, other), RESIDUAL, JACOBIAN, 2 * np.eye(9))


@pytest.mark.parametrize("count", [3, 5])
def test_recentring_moves_the_residual(route, count):
    step = np.arange(1.0, count + 1)
    assert_is_of(route(Quadratic.recentre)(CHI2, step), RESIDUAL - JACOBIAN[:, :count] @ step, JACOBIAN, np.eye(9))


def test_a_substitution_changes_the_last_columns_of_the_jacobian(route):
    matrix = np.arange(6.0).reshape(2, 3)
    found = route(Quadratic.substitute)(CHI2, matrix)
    assert_is_of(found, RESIDUAL, np.c_[JACOBIAN[:, :3], JACOBIAN[:, 3:] @ matrix], np.eye(9))


def test_eliminated_variables_become_noise_and_can_be_found_again(route):
    sigmas, step = np.array([0.5, 3.0]), np.array([0.1, -0.2, 0.3])
    kept, patterns = JACOBIAN[:, :3], JACOBIAN[:, 3:] * sigmas
    noise = 1.7 * np.eye(9) + patterns @ patterns.T
    elimination = route(Quadratic.eliminate)(CHI2, sigmas, 1.7)
    assert_is_of(elimination.rest, RESIDUAL, kept, noise)
    np.testing.assert_allclose(elimination.best_at(step), patterns.T @ np.linalg.solve(noise, RESIDUAL - kept @ step))
    np.testing.assert_allclose(elimination.coupling(), patterns.T @ np.linalg.solve(noise, kept))


def test_a_matrix_of_a_batch_that_cannot_be_factorised_gives_nan_and_spares_the_others(route):
    def solved(matrices, values):
        factors = cholesky(matrices)
        return solve_factorised(factors, values), invert_lower(factors)

    solutions, inverses = route(solved)(np.array([CHI2.information, -np.eye(5)]), np.ones((2, 5)))
    np.testing.assert_allclose(CHI2.information @ solutions[0], 1)
    np.testing.assert_allclose(inverses[0].T @ inverses[0], np.linalg.inv(CHI2.information))
    assert np.isnan(solutions[1]).all()
