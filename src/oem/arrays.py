"""Array types, and records that pass through JAX's transformations.

Annotations such as `Float[Array, "measurement state"]` name each axis. They cost nothing at run time, and the tests
check them.
"""

import dataclasses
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
    return jax.tree_util.register_dataclass(frozen)
