"""A function of physics that a user has written in JAX, in a form that the cache, the planning and programs can use.

It is traced once, for one point and one frequency, and that trace is mapped over any others. So each value depends on
its own point alone, as the structured Jacobian needs, and a later edit of the user's code cannot change a result that
is stored under the earlier code's digest.
"""

import functools
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Float

from rtcore.arrays import Array, namespace, require_double_precision, select_rows
from rtcore.errors import InputError, choose
from rtcore.support.cache import digest

_TRIAL_SHAPE = (3, 5)  # points and frequencies
# NumPy's arrays go through a compiled function in blocks of points and frequencies, so that few shapes are compiled.
_TALL_BLOCK, _WIDE_BLOCK = (256, 8), (32, 256)
_TRACING_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


class OwnFunction:
    """A subclass says what a point is, and how the user's function is called.

    The coefficients are the function's further arguments whose defaults are floats.
    """

    role: ClassVar[str]  # what messages call it

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        require_double_precision()
        self.function, self.name = function, name
        if not callable(function):
            raise InputError(f"{self} is of the type {type(function).__name__}. Give a function.")
        self.defaults: dict[str, Array] = self._coefficients()
        try:
            self._point = self.example_point()
            self._check_shape()
            example = self.defaults, select_rows(self._point, 0), np.float64(1.0)
            self._trace = jaxpr_as_fun(jax.make_jaxpr(self._at_one)(*example))
            with_slopes = jax.jit(lambda *given: jax.jvp(self._replay, given, given)).lower(*example)
        except InputError:
            raise
        except _TRACING_ERRORS as error:
            raise InputError(
                f"JAX cannot trace {self}: {_first_sentence(error)} Write it with jax.numpy in place of NumPy or math, "
                "and with jax.numpy.where in place of `if`."
            ) from error
        except Exception as error:
            raise InputError(
                f"{self} failed when JAX traced it, with {type(error).__name__}: {_first_sentence(error)} Correct it."
            ) from error
        self.cache_key = digest([self.role, name, str(jax.tree.structure(example)), with_slopes.as_text()])

    def example_point(self) -> Any:
        """A tree of arrays of length 1, with all that the function reads of one point."""
        raise NotImplementedError

    def call(self, coefficients: Mapping[str, Array], points: Any, frequency_hz: Array) -> Any:
        """Call the user's function, for arrays [point] and [frequency]."""
        raise NotImplementedError

    def __str__(self) -> str:
        return f"the {self.role} '{self.name}'"

    def __repr__(self) -> str:
        return f"<{self.role} {self.name} {self.cache_key[:20]}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OwnFunction) and other.cache_key == self.cache_key

    def __hash__(self) -> int:
        return hash(self.cache_key)

    def coefficients(self, changes: Mapping[str, float]) -> dict[str, Array]:
        if changes and not self.defaults:
            raise InputError(f"{self} has no coefficients. Give it arguments whose defaults are floats, such as 1.0.")
        what = f"coefficient of {self.name}"
        return self.defaults | {choose(key, self.defaults, what): np.asarray(changes[key], float) for key in changes}

    def evaluate(
        self, coefficients: Mapping[str, Array], points: Any, frequency_hz: Float[Array, "#point frequency"]
    ) -> Float[Array, "point frequency"]:
        """The function's values, in the library of the arguments."""
        used = {key: coefficients[key] for key in self.defaults}
        if namespace(used, points, frequency_hz) is not np:
            return _map_over_points(self, used, points, frequency_hz)
        shape = len(jax.tree.leaves(points)[0]), frequency_hz.shape[1]
        block = _TALL_BLOCK if shape[1] <= 4 * _TALL_BLOCK[1] else _WIDE_BLOCK
        rows, columns = (
            np.minimum(np.arange(math.ceil(size / step) * step), size - 1).reshape(-1, step)
            for size, step in zip(shape, block)
        )
        blocks = []
        for row in rows:
            chosen = jax.tree.map(lambda values, row=row: values[row], points)
            at_hz = frequency_hz if len(frequency_hz) == 1 else frequency_hz[row]
            with jax.core.eval_context():  # even while JAX traces the caller
                blocks.append([np.asarray(_map_over_points(self, used, chosen, at_hz[:, part])) for part in columns])
        return np.block(blocks)[: shape[0], : shape[1]] if math.prod(shape) else np.zeros(shape)

    def require_sound(
        self, coefficients: Mapping[str, Array], points: Any, frequency_hz: Float[np.ndarray, " frequency"]
    ) -> None:
        """Raise an `InputError` if the function mixes points or frequencies, as a sum or a mean over them does."""
        used = {key: coefficients[key] for key in self.defaults}
        together = np.asarray(jax.jit(lambda *given: self.call(*given))(used, points, frequency_hz))
        apart = self.evaluate(used, points, frequency_hz[None])
        if not np.allclose(together, apart, rtol=1e-7, atol=1e-9 * np.abs(apart).max(), equal_nan=True):
            raise InputError(
                f"{self} gives other values for one point and frequency than for many together. Each value may depend "
                "only on its own point and frequency. Remove any sum, mean or index over them. If you have changed the "
                "function since, make a new Retrieval."
            )

    def _coefficients(self) -> dict[str, Array]:
        try:
            arguments = list(inspect.signature(self.function).parameters.values())[2:]
        except ValueError:  # a function that is not written in Python
            return {}
        return {
            one.name: np.asarray(one.default, float)
            for one in arguments
            if isinstance(one.default, float | np.floating)
        }

    def _check_shape(self) -> None:
        points = jax.tree.map(lambda value: np.full(_TRIAL_SHAPE[0], value), self._point)
        found = jax.eval_shape(lambda *given: self.call(*given), self.defaults, points, np.ones(_TRIAL_SHAPE[1]))
        if not isinstance(found, jax.ShapeDtypeStruct) or found.dtype.kind != "f":
            what = f"numbers of the type {found.dtype}" if hasattr(found, "dtype") else type(found).__name__
            raise InputError(f"{self} gives {what}. It must give one array of real numbers, [point, frequency].")
        if found.shape != _TRIAL_SHAPE:
            raise InputError(
                f"{self} gives the shape {found.shape} for {_TRIAL_SHAPE[0]} points and {_TRIAL_SHAPE[1]} frequencies. "
                f"It must give [point, frequency], which is {_TRIAL_SHAPE}."
            )

    def _at_one(self, coefficients: Mapping[str, Array], point: Any, frequency_hz: Array) -> Array:
        points, at_hz = jax.tree.map(lambda value: value[None], (point, frequency_hz))
        return jnp.asarray(self.call(coefficients, points, at_hz), float).reshape(())

    def _replay(self, *arguments: Any) -> Array:
        return self._trace(*(jnp.asarray(leaf, "f8") for leaf in jax.tree.leaves(arguments)))[0]


@functools.partial(jax.jit, static_argnums=0)
def _map_over_points(
    own: OwnFunction, coefficients: Mapping[str, Array], points: Any, frequency_hz: Float[Array, "#point frequency"]
) -> Float[Array, "point frequency"]:
    at_one = functools.partial(own._replay, coefficients)  # noqa: SLF001
    is_shared = len(frequency_hz) == 1
    by_point = jax.vmap(at_one, (0, None if is_shared else 0))  # innermost, since the points are often many more
    return jax.vmap(by_point, (None, 0))(points, frequency_hz[0] if is_shared else frequency_hz.T).T


def _first_sentence(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:200].rstrip(".") + "."
