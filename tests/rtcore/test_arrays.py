import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rtcore.arrays import count_below, interpolate, record

NODES, VALUES = np.array([0.0, 1.0, 2.5, 4.0, 4.0]), np.array([1.0, -2.0, 0.5, 3.0, 3.0])
AT = np.array([-1.0, 0.0, 0.3, 1.0, 3.9, 4.0, 7.0, np.nan])


@pytest.mark.parametrize("count", [1, 4, 5])
def test_interpolation_is_numpy_s_also_with_one_node_or_a_repeated_one(count):
    arguments = AT[: 7 if count == 1 else 8], NODES[:count], VALUES[:count]
    np.testing.assert_allclose(jax.jit(interpolate)(*arguments), np.interp(*arguments), rtol=1e-14)


def test_interpolation_has_jax_s_own_derivatives():
    arguments = AT[:7], NODES[:4], VALUES[:4]
    ours, expected = (jax.jit(jax.jacrev(one, (0, 1, 2)))(*arguments) for one in (interpolate, jnp.interp))
    for found, exact in zip(ours, expected):
        np.testing.assert_allclose(found, exact, atol=1e-14)


@pytest.mark.parametrize("count", [10, 100_000])
def test_short_and_long_searches_are_numpy_s(count):
    at = np.r_[np.linspace(-1, 5, count), NODES]
    np.testing.assert_array_equal(jax.jit(count_below)(NODES, at), np.searchsorted(NODES, at))


def test_two_records_with_like_fields_never_share_a_program():
    def define():
        @record
        class Offset:
            value: float

        return Offset

    assert jax.tree.structure(define()(1.0)) != jax.tree.structure(define()(1.0))
