"""JAX's transformations, around `solve` and `solve_sequence`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import oem

TIMES = np.linspace(0, 2, 5)
Y = 2 * np.exp(-0.7 * TIMES) + 0.05 * np.random.default_rng(0).normal(size=(4, 5))
XA = jnp.array([1.5, 1.0])


def decay(x):
    return x[0] * jnp.exp(-x[1] * TIMES)


def plain(y):
    return oem.solve(decay, y, XA, jnp.eye(2), 0.01, tolerance=1e-14)


def with_everything(y):
    blocks = {"x": oem.Block(XA, oem.from_ensemble(Y[:, :2]), oem.Log(), upper=jnp.array([9.0, 1.001]))}
    noise = oem.Banded(np.array([[0.01] * 5, [0.002] * 5]))
    return oem.solve(lambda x: decay(x["x"]), y, blocks, None, noise, loss=oem.Huber(), method="levenberg-marquardt")


def sequence(y, time=2.0, sigma=0.5):
    blocks = {
        "size": oem.Block(XA[0], oem.Linked(sigma**2, time)),
        "rate": oem.Block(XA[1], oem.Shared(1.0), oem.Log()),
    }
    return oem.solve_sequence(lambda x: decay([x["size"], x["rate"]]), y, np.arange(4.0), blocks, 0.01, tolerance=1e-18)


def test_jit_takes_an_apriori_that_is_a_closed_over_jax_array_and_still_checks_it():
    np.testing.assert_allclose(jax.jit(plain)(Y[0]).x, plain(Y[0]).x)
    blocks = {"amount": oem.Block(-XA, 1.0, oem.Log())}
    with pytest.raises(oem.ProblemError, match="outside its transform"):
        jax.jit(lambda y: oem.solve(lambda x: decay(x["amount"]), y, blocks, None, 0.01))(Y[0])


@pytest.mark.parametrize(
    ("solve", "batch"),
    [
        (with_everything, Y),
        pytest.param(sequence, Y[None], marks=pytest.mark.full),
        pytest.param(plain, Y, marks=pytest.mark.full),
    ],
)
def test_shard_map_gives_what_a_plain_call_does(solve, batch):
    mesh, split = Mesh(np.array(jax.devices()[:1]), "spectrum"), PartitionSpec("spectrum")
    sharded = jax.shard_map(jax.vmap(lambda y: solve(y).x), mesh=mesh, in_specs=split, out_specs=split)
    np.testing.assert_allclose(jax.jit(sharded)(batch)[-1], solve(batch[-1]).x)


def test_a_mapped_result_has_a_message_for_each():
    messages = jax.vmap(plain)(np.array([Y[0], np.nan * Y[1]])).message
    assert messages.tolist() == ["converged.", oem.Status.NOT_FINITE.explanation]


@pytest.mark.full
def test_second_derivatives_match_differences_of_the_first():
    def summary(y):
        return plain(y).x[1] + plain(y).error[0] + plain(y).gain[0, 2]

    slope, step = jax.jit(jax.grad(summary)), 1e-5 * np.eye(5)[1]
    expected = (slope(Y[0] + step) - slope(Y[0] - step)) / 2e-5
    np.testing.assert_allclose(jax.jit(jax.hessian(summary))(Y[0])[1], expected, rtol=1e-4)


def test_a_derivative_through_a_model_that_jax_cannot_trace_is_refused():
    def solve(y):
        return oem.solve(lambda x: np.exp(x), y, np.zeros(5), 1.0, 1.0, jacobian="finite-difference").x[0]

    with pytest.raises(oem.ProblemError, match="needs a model that JAX can trace"):
        jax.grad(solve)(Y[0])


@pytest.mark.full
def test_gradients_pass_through_a_sequence():
    @jax.jit
    def summary(values):
        result = sequence(Y + values[0] * np.cos(Y), *values[1:])
        return jnp.array([*result.x[1], result.error[2, 0], result.cost, result.log_evidence, result["size"].dof[0]])

    values = np.array([0.0, 2.0, 0.5])
    expected = np.array([(summary(values + step) - summary(values - step)) / 2e-5 for step in 1e-5 * np.eye(3)]).T
    np.testing.assert_allclose(jax.jit(jax.jacrev(summary))(values), expected, rtol=1e-5, atol=1e-8)
