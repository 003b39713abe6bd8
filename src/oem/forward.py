"""The user's forward model and Jacobian, as one function of the state vector, whether JAX can trace it or not."""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from oem.arrays import Array, State
from oem.blocks import Slot, argument_of
from oem.errors import ProblemError, unknown

Evaluation: TypeAlias = tuple[Float[Array, " measurement"], Float[Array, "measurement state"]]  # F(x) and K(x)

_STEP = 1e-5  # about the cube root of the rounding error, for central differences
_UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


class StateFunction(NamedTuple):
    evaluate: Callable[[State], Evaluation]
    traceable: bool


@dataclasses.dataclass(frozen=True)
class Formula:
    """What a traced function computes, without the arrays that it closes over. Equal formulas share compiled code.

    The function itself would be a bad key: the values that it reads may have changed, and a new lambda may compute the
    same.
    """

    digest: object
    jaxpr: Any = dataclasses.field(compare=False)

    @classmethod
    def of(cls, evaluate: Callable[[State], Evaluation], x: State) -> tuple["Formula", list[Array]]:
        """Trace a function. Give its formula, and the arrays that it closes over."""
        shape = jax.ShapeDtypeStruct(x.shape, float)
        traced = jax.make_jaxpr(evaluate)(shape)
        unique = cls(object(), traced.jaxpr)
        if traced.effects:
            return unique, traced.consts
        shapes = [jax.ShapeDtypeStruct(np.shape(array), jnp.result_type(array)) for array in traced.consts]
        text = jax.jit(unique.evaluate, keep_unused=True).lower(shapes, shape).as_text()
        if "callback" in text or "jax.const" in text:  # the text does not show what these stand for
            return unique, traced.consts
        return cls(hashlib.sha256(text.encode()).digest(), traced.jaxpr), traced.consts

    def evaluate(self, arrays: list[Array], x: State) -> Evaluation:
        fit, jacobian = jax.core.eval_jaxpr(self.jaxpr, arrays, x)
        return fit, jacobian


def as_state_function(
    forward: Callable[[Any], Array], jacobian: Any, slots: tuple[Slot, ...], named: bool, sigma: State, count: int
) -> StateFunction:
    """Wrap the user's functions. The prior's `sigma` scales any finite differences, and `count` is the length of y."""
    size = len(sigma)

    def argument(x: State, host: bool) -> Any:
        values = argument_of(slots, named, x)
        return jax.tree.map(np.array, values) if host else values

    def fit(x: State, host: bool = False) -> Array:
        values = (np if host else jnp).asarray(forward(argument(x, host)), float)
        if values.shape != (count,):
            raise ProblemError(f"forward returns the shape {values.shape}, but y has {(count,)}. Make them agree.")
        return values

    def supplied(x: State, host: bool = False) -> Evaluation:
        matrix = jacobian(argument(x, host))
        if isinstance(matrix, dict):
            matrix = jnp.hstack([jnp.reshape(jnp.asarray(matrix[slot.name]), (count, -1)) for slot in slots])
        if np.shape(matrix) != (count, size):
            raise ProblemError(f"jacobian returns the shape {np.shape(matrix)}. It must be {(count, size)}.")
        slopes = jax.grad(lambda state: sum(slot.values(state).sum() for slot in slots))(x)  # of the transforms
        return fit(x, host), jnp.asarray(matrix, float) * slopes

    def differenced(x: State, sigma: State) -> Evaluation:
        x = np.asarray(x)
        scale = np.minimum(sigma, np.maximum(abs(x), 1))
        wanted = np.maximum(_STEP * scale, 1e-8 * abs(x))
        steps = np.diag((x + wanted) - x)  # as rounding leaves them
        columns = [(fit(x + step, True) - fit(x - step, True)) / (2 * step.sum()) for step in steps]
        return fit(x, True), np.stack(columns, axis=1)

    def automatic(x: State) -> Evaluation:
        return fit(x), (jax.jacfwd if size <= count else jax.jacrev)(fit)(x)

    def on_host(function: Callable[[Array, Array], Evaluation]) -> StateFunction:
        def evaluate(x: State) -> Evaluation:
            if not isinstance(x, jax.core.Tracer):
                return jax.tree.map(jnp.asarray, function(x, sigma))
            shapes = jax.ShapeDtypeStruct((count,), float), jax.ShapeDtypeStruct((count, size), float)
            return jax.pure_callback(function, shapes, x, sigma, vmap_method="sequential")

        return StateFunction(evaluate, False)

    if isinstance(jacobian, str):
        if jacobian != "finite-difference":
            raise unknown(jacobian, ["finite-difference"], "jacobian")
        return on_host(differenced)
    try:
        jax.eval_shape(lambda x: fit(x) if jacobian is None else supplied(x), sigma)
    except _UNTRACEABLE as error:
        if jacobian is None:
            raise ProblemError(
                'JAX cannot trace forward. Write it with jax.numpy, or pass jacobian="finite-difference".'
            ) from error
        return on_host(lambda x, _: supplied(x, True))
    return StateFunction(automatic if jacobian is None else supplied, True)
