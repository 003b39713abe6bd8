import jax.numpy as jnp

from oem.staging import dependencies


def test_each_result_knows_its_arguments():
    found = dependencies(lambda a, b: (2 * a, {"both": a + b}, jnp.ones(3), 1.0, b), jnp.ones(2), jnp.ones(2))
    assert found == [{0}, {0, 1}, set(), set(), {1}]
