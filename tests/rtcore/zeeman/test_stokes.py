"""The closed-form exponential against SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm, expm_frechet

from rtcore.zeeman.stokes import attenuate, jones_matrix


def matrix(a, b, c, d, u, v, w):
    return np.array([[a, b, c, d], [b, a, u, v], [c, -u, a, w], [d, -v, -w, a]])


def exponential(elements):
    a, b, c, d, u, v, w = (jnp.full(4, element) for element in elements)
    return jnp.stack(attenuate(tuple(jnp.eye(4)), jones_matrix(a, (b + 1j * w, c - 1j * v, d + 1j * u))))


value_and_slopes = jax.jit(lambda elements: (exponential(elements), jax.jacrev(exponential)(elements)))


def assert_exact(elements):
    value, slopes = value_and_slopes(jnp.array(elements))
    rounding = 1e-13 * max(1, np.abs(elements).max())
    np.testing.assert_allclose(value, expm(-matrix(*elements)), rtol=0, atol=rounding)
    for slope, direction in zip(np.moveaxis(slopes, -1, 0), np.eye(7)):
        expected = expm_frechet(-matrix(*elements), -matrix(*direction), compute_expm=False)
        np.testing.assert_allclose(slope, expected, rtol=0, atol=10 * rounding)


@given(st.floats(-12, 5), st.floats(-9, 0), st.integers(0, 1000))
def test_it_and_its_derivatives_are_exact_at_any_depth(log_depth, log_share, seed):
    absorbed, turned = np.random.default_rng(seed).standard_normal((2, 3)) * 10**log_share
    assert_exact(10**log_depth * np.r_[1, absorbed / max(np.linalg.norm(absorbed), 1), turned])


@pytest.mark.parametrize("depth", [0.0, 1e-9, 0.1999, 0.2001, 3.0, 2e3])
@pytest.mark.parametrize(
    "elements",
    [
        pytest.param([1, 0, 0, 0, 0, 0, 0], id="no field"),
        pytest.param([1, 0, 0, 1, 0, 0, 0], id="one polarisation passes"),
        pytest.param([0, 0, 0, 0, 1, 0, 0], id="rotation alone"),
        pytest.param([1, 0.5, 0, 0, 0.5, 0, 0], id="no eigenvectors"),
    ],
)
def test_it_has_no_singular_point(elements, depth):
    assert_exact(depth * np.array(elements, float))
