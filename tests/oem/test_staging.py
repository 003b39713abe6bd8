import jax
import jax.numpy as jnp
import numpy as np
import pytest

import oem
from oem.staging import dependencies, hoisted


def test_what_the_argument_does_not_change_is_computed_beforehand():
    def outer(table):
        rest, _ = hoisted(lambda x: jnp.sin(table) * x, jnp.ones(3))
        assert "sin" not in str(jax.make_jaxpr(rest)(jnp.ones(3)))
        return rest(jnp.full(3, 2.0))

    np.testing.assert_allclose(jax.jit(outer)(jnp.arange(3.0)), 2 * np.sin(np.arange(3.0)))


@pytest.mark.parametrize("other", [None, lambda closed, required: closed], ids=["gone", "other arguments"])
def test_with_another_interface_of_jax_the_solver_gives_the_same(monkeypatch, other):
    from jax.extend import core

    def solved():
        y, weights = np.array([1.0, 2.5]), np.array([[1.0, 0.5], [0.2, 2.0]])
        return oem.solve(lambda x: jnp.exp(weights @ x), y, np.zeros(2), np.eye(2), 0.01 * np.eye(2)).x

    usual = solved()
    if other:
        monkeypatch.setattr(core, "jaxpr_as_fun", other)
    else:
        monkeypatch.delattr(core, "jaxpr_as_fun")
    with pytest.warns(UserWarning, match="repeats work.*The results are the same"):
        np.testing.assert_allclose(solved(), usual, rtol=1e-12)


def test_each_result_knows_its_arguments():
    found = dependencies(lambda a, b: (2 * a, {"both": a + b}, jnp.ones(3), 1.0, b), jnp.ones(2), jnp.ones(2))
    assert found == [{0}, {0, 1}, set(), set(), {1}]
