"""The operation that holds a solver, under every transformation of JAX. The solver here finds a square root."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from instruments.execution import one_by_one


def make_root():
    def results(a, root):
        return {"root": root, "not_a_number": jnp.sqrt(-a), "steps": jnp.array(3)}

    def solve(inputs):
        square = inputs["a"] * inputs["b"]
        root = jax.lax.while_loop(lambda x: abs(x * x - square) > 1e-13, lambda x: (x + square / x) / 2, square)
        return root, results(inputs["a"], root)

    def step(inputs, root, point):
        """With a slope that is a little wrong, as that of a Gauss-Newton step is."""
        x = root + point[0]
        return point - (x * x - inputs["a"] * inputs["b"]) / (2.2 * root), results(inputs["a"], x)

    function = one_by_one.with_implicit_derivative(solve, step, {"a": np.ones(()), "b": np.ones(())}, lambda root: 1)
    return lambda a, b: function({"a": jnp.asarray(a, float), "b": jnp.asarray(b, float)})["root"]


A, B = np.array([1.0, 2.0, 3.0, 5.0]), 1.5
TRANSFORMS = {
    "plain": lambda f: f(2.0, B),
    "grad": lambda f: jax.grad(f, (0, 1))(2.0, B),
    "jvp": lambda f: jax.jvp(f, (2.0, B), (1.0, 0.5)),
    "hessian": lambda f: jax.jit(jax.hessian(f, (0, 1)))(2.0, B),
    "grad of grad": lambda f: jax.grad(jax.grad(f))(2.0, B),
    "vmap of vmap": lambda f: jax.vmap(jax.vmap(f, (0, None)), (None, 0))(A, A),
    "vmap of grad": lambda f: jax.jit(jax.vmap(jax.grad(f, 1), (0, None)))(A, B),
    "grad of vmap": lambda f: jax.grad(lambda a, b: jax.vmap(jax.jit(f), (0, None))(a, b) @ A, (0, 1))(A, B),
    "jacfwd of vmap": lambda f: jax.jacfwd(jax.vmap(f))(A, A[::-1]),
    "checkpoint": lambda f: jax.grad(jax.checkpoint(f))(2.0, B),
}


@pytest.mark.parametrize("side_by_side", [False, True])
@pytest.mark.parametrize("name", TRANSFORMS)
def test_it_is_transformed_like_the_formula(name, side_by_side, monkeypatch):
    monkeypatch.setattr(one_by_one, "runs_side_by_side", lambda: side_by_side)
    found, expected = TRANSFORMS[name](make_root()), TRANSFORMS[name](lambda a, b: jnp.sqrt(a * b))
    jax.tree.map(np.testing.assert_allclose, found, expected)


def check_on_two_devices():
    from jax.sharding import AxisType, NamedSharding, PartitionSpec

    import rtcore  # noqa: F401  (for float64)

    split, mapped = PartitionSpec("batch"), jax.vmap(make_root(), (0, None))
    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((2,), ("batch",), axis_types=(kind,))
        shared = jax.shard_map(mapped, mesh=mesh, in_specs=(split, PartitionSpec()), out_specs=split)
        a = jax.device_put(A, NamedSharding(mesh, split))
        for function in (mapped, shared):
            np.testing.assert_allclose(jax.jit(function)(a, B), np.sqrt(A * B))
            with jax.set_mesh(mesh):
                slope = jax.jit(jax.grad(lambda b, a, function=function: function(a, b).sum()))(B, a)
            np.testing.assert_allclose(slope, np.sqrt(A / B).sum() / 2)


@pytest.mark.full
def test_devices_share_a_batch():
    program = f"import runpy; runpy.run_path({str(Path(__file__))!r})['check_on_two_devices']()"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
