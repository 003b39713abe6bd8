"""The user's forward model and Jacobian, as one function of the state vector, whether JAX can trace it or not."""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from oem.algebra import is_sharded
from oem.arrays import Array, State
from oem.blocks import Slot, argument_of
from oem.bounds import Bounds
from oem.errors import ProblemError, unknown

Evaluation: TypeAlias = tuple[Float[Array, " measurement"], Float[Array, "measurement state"]]  # F(x) and K(x)

_STEP = 1e-5  # about the cube root of the rounding error, for central differences
UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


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
    evaluate: Callable[[list[Array], Array], Any] = dataclasses.field(compare=False)  # takes those arrays first

    @classmethod
    def of(cls, function: Callable[[Array], tuple[Array, ...]], x: Array) -> tuple["Formula", list[Array]]:
        """Trace a function. Give its formula, and the arrays that it closes over."""
        if is_sharded():  # there, the types in a trace depend on which arrays are split among the devices
            return cls(object(), lambda _, x: function(x)), []
        shape = jax.ShapeDtypeStruct(x.shape, float)
        traced = jax.make_jaxpr(function)(shape)
        jaxpr = traced.jaxpr

        def evaluate(arrays: list[Array], x: Array) -> tuple[Array, ...]:
            return tuple(jax.core.eval_jaxpr(jaxpr, arrays, x))

        unique = cls(object(), evaluate)
        if traced.effects:
            return unique, traced.consts
        shapes = [jax.ShapeDtypeStruct(np.shape(array), jnp.result_type(array)) for array in traced.consts]
        text = jax.jit(evaluate, keep_unused=True).lower(shapes, shape).as_text()
        if "callback" in text or "jax.const" in text:  # the text does not show what these stand for
            return unique, traced.consts
        return cls(hashlib.sha256(text.encode()).digest(), evaluate), traced.consts


def central_differences(
    function: Callable[[State], Array], x: State, sigma: State, bounds: Bounds | None = None
) -> Float[np.ndarray, "measurement state"]:
    """The Jacobian of a function, in NumPy. At a bound, the difference is taken on one side."""
    scale = np.minimum(sigma, np.maximum(np.abs(x), 1))
    lower, upper = map(np.asarray, bounds or (-np.inf, np.inf))
    columns = []
    for step in np.diag(np.maximum(_STEP * scale, 1e-8 * np.abs(x))):
        above, below = np.clip(x + step, lower, upper), np.clip(x - step, lower, upper)
        width = (above - below).sum()  # as rounding leaves it
        columns.append((function(above) - function(below)) / (width or np.inf))
    return np.stack(columns, axis=1)


def as_state_function(
    forward: Callable[[Any], Array],
    jacobian: Any,
    slots: tuple[Slot, ...],
    *,
    named: bool,
    count: int,
    sigma: State,
    bounds: Bounds | None = None,
) -> StateFunction:
    """Wrap the user's functions. `count` is the length of y. Finite differences scale with `sigma`, within `bounds`."""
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

    def differenced(x: State, sigma: State, bounds: Bounds | None) -> Evaluation:
        x = np.asarray(x)
        return fit(x, True), central_differences(lambda state: fit(state, True), x, np.asarray(sigma), bounds)

    def automatic(x: State) -> Evaluation:
        return fit(x), (jax.jacfwd if size <= count else jax.jacrev)(fit)(x)

    def on_host(function: Callable[[Array, Array, Bounds | None], Evaluation]) -> StateFunction:
        def evaluate(x: State) -> Evaluation:
            if not isinstance(x, jax.core.Tracer):
                return jax.tree.map(jnp.asarray, function(x, sigma, bounds))
            shapes = jax.ShapeDtypeStruct((count,), float), jax.ShapeDtypeStruct((count, size), float)
            return jax.pure_callback(function, shapes, x, sigma, bounds, vmap_method="sequential")

        return StateFunction(evaluate, False)

    if isinstance(jacobian, str):
        if jacobian != "finite-difference":
            raise unknown(jacobian, ["finite-difference"], "jacobian")
        return on_host(differenced)
    try:
        jax.eval_shape(lambda x: fit(x) if jacobian is None else supplied(x), sigma)
    except UNTRACEABLE as error:
        if jacobian is None:
            raise ProblemError(
                'JAX cannot trace forward. Write it with jax.numpy, or pass jacobian="finite-difference".'
            ) from error
        return on_host(lambda x, *_: supplied(x, True))
    return StateFunction(automatic if jacobian is None else supplied, True)
