import jax
import jax.numpy as jnp
import numpy as np
import pytest

import oem

TIMES = np.linspace(0, 2, 23)


def decay(times, power):
    return lambda x: x[0] * jnp.exp(-x[1] * times**power)


def fitted(forward, y):
    return np.asarray(oem.solve(forward, y, np.ones(2), np.full(2, 100.0), np.full(23, 1e-8)).x)


def test_a_plain_solve_compiles_a_handful_of_programs_once(compilations):
    assert fitted(decay(TIMES, 1), 2 * np.exp(-0.5 * TIMES)) == pytest.approx([2, 0.5])
    assert 0 < len(compilations) <= 8
    compilations.clear()
    assert fitted(decay(3 * TIMES, 1), 1.5 * np.exp(-2.4 * TIMES)) == pytest.approx([1.5, 0.8])
    assert not compilations


def test_a_function_whose_numbers_have_changed_is_not_taken_for_the_one_before():
    settings = {"rate": 1.0}

    def forward(x):
        return x[0] * jnp.exp(-settings["rate"] * x[1] * TIMES)

    assert fitted(forward, np.exp(-TIMES)) == pytest.approx([1, 1])
    settings["rate"] = 1 + 1e-3
    assert fitted(forward, np.exp(-TIMES)) == pytest.approx([1, 1 / settings["rate"]])
    assert fitted(decay(TIMES, 2), np.exp(-(TIMES**2))) == pytest.approx([1, 1])


def test_two_classes_with_like_fields_never_share_a_program():
    square = np.eye(2)
    for one, other in [(oem.Huber(2.0), oem.StudentT(2.0)), (oem.Dense(square), oem.Banded(square))]:
        assert jax.tree.structure(one) != jax.tree.structure(other)
