"""Levenberg-Marquardt on the problems of Moré, Garbow and Hillstrom, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import oem
from hard_problems import STARTS, rosenbrock, wood

# A curved valley with bad scales; a Jacobian that loses its rank at the solution; a value that can run away.
QUICK = ("powell_badly_scaled", "jennrich_sampson", "gulf")
CASES = [
    pytest.param(
        residual,
        np.array(start, float),
        id=residual.__name__,
        marks=[pytest.mark.full] * (residual.__name__ not in QUICK),
    )
    for residual, start in dict(STARTS[::-1]).items()
]


def solve(forward, y, start, **options):
    variances = (1e8 * np.maximum(abs(start), 1)) ** 2
    return oem.solve(forward, y, start, variances, 1.0, method="levenberg-marquardt", max_iterations=500, **options)


@pytest.mark.parametrize(("residual", "start"), CASES)
def test_it_ends_as_low_as_scipy(residual, start):
    residual = jax.jit(residual)
    peer = least_squares(lambda x: np.array(residual(x)), start, "3-point", ftol=1e-15, xtol=1e-15, gtol=1e-15)
    result = solve(residual, 0 * peer.fun, start, tolerance=1e-14)
    assert result.converged
    assert result.measurement_cost <= 2 * peer.cost * (1 + 1e-6) + 1e-12


def test_it_does_not_stop_while_it_leaves_a_saddle():
    assert solve(wood, np.zeros(6), np.array([-3.0, -1, -3, -1])).cost < 1e-6


def test_meyers_function_is_found_from_afar_even_if_the_tolerance_is_under_rounding():
    """The data are simulated from the certified parameters of NIST's MGH10, and the start is its first."""
    heat, truth = np.linspace(50, 125, 16), np.array([5.6096364710e-3, 6181.3463463, 345.22363462])

    def resistance(b):
        return b[0] * jnp.exp(b[1] / (heat + b[2]))

    result = solve(resistance, resistance(truth), np.array([2.0, 4e5, 2.5e4]), tolerance=1e-40)
    assert result.converged
    np.testing.assert_allclose(result.x, truth, rtol=1e-8)


def test_a_start_that_is_zero_but_for_rounding_does_not_hold_its_value_back():
    xa, options = np.array([0.1, 0.7]), {"method": "levenberg-marquardt", "x0": np.zeros(2)}
    results = [oem.solve(rosenbrock, np.zeros(2), centre, 3e16, 1.0, **options) for centre in (0 * xa, xa)]
    assert results[1].converged
    assert results[1].iterations <= results[0].iterations + 2
