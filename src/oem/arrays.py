"""Array types, and records that pass through JAX's transformations.

Annotations such as `Float[Array, "measurement state"]` name each axis. They cost nothing at run time, and the tests
check them.
"""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, dataclass_transform

import jax
import numpy as np
from jaxtyping import Float, Real

if TYPE_CHECKING:
    Array: TypeAlias = jax.Array | np.ndarray
else:  # where JAX gives an array without axes, NumPy gives a number
    Array = jax.Array | np.ndarray | np.generic
Scalar: TypeAlias = Real[Array, ""] | float
State: TypeAlias = Float[Array, " state"]
StateMatrix: TypeAlias = Float[Array, "state state"]
T = TypeVar("T")


@dataclass_transform(frozen_default=True)
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that can pass through `jax.jit`, `jax.vmap` and `jax.grad`."""
    frozen: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    return _register(frozen)


def _register(cls: Any) -> Any:
    """Tell JAX how to take a dataclass apart.

    `jax.tree_util.register_dataclass` lets two classes with like fields count as equal. `jax.jit` then sometimes runs
    the program of one class for the other. `rtcore/arrays.py` does the same, since neither may import the other.
    """
    statics = [field.name for field in dataclasses.fields(cls) if field.metadata.get("static")]
    children = [field.name for field in dataclasses.fields(cls) if field.init and field.name not in statics]
    keys, names = list(map(jax.tree_util.GetAttrKey, children)), [*statics, *children]

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, name) for name in children], tuple([getattr(node, name) for name in statics])

    def flatten_with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        values, fixed = flatten(node)
        return list(zip(keys, values)), fixed

    def unflatten(fixed: tuple[Any, ...], values: Iterable[Any]) -> Any:
        return cls(**dict(zip(names, (*fixed, *values))))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls
