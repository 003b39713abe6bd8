"""Array types and records for one physics in two array libraries.

Retrievals run the physics in JAX. Planning runs the same functions in NumPy, where changing shapes cost no
compilation. Annotations such as `Float[Array, "beam frequency"]` name each axis; a `#` marks one that may also have
length 1. They cost nothing at run time, and the tests check them.
"""

import dataclasses
import functools
import operator
from collections.abc import Iterable
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Real

Array: TypeAlias = jax.Array | np.ndarray
Scalar: TypeAlias = Real[Array, ""] | float
# An argument of a formula that acts value by value. All such arguments of one call must broadcast together.
Elementwise: TypeAlias = Real[Array, "*#elementwise"] | float
T = TypeVar("T")

RECORDS: dict[str, type] = {}


def namespace(*trees: Any) -> ModuleType:
    """`jax.numpy` if any array in `trees` belongs to JAX, else `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def same_structure(one: Any, other: Any) -> bool:
    return bool(jax.tree.structure(one) == jax.tree.structure(other))  # type: ignore[operator]


def add_up(arrays: Iterable[Array]) -> Array:
    """The sum of one or more arrays. Unlike `sum`, it is never the number 0, which a type checker can see."""
    return functools.reduce(operator.add, arrays)


def static(**options: Any) -> Any:
    """Declare a field of a `record` that is part of the compiled program instead of an argument to it.

    Its value must be hashable, and a new value compiles a new program.

    Args:
        **options: as for `dataclasses.field`, such as `default`.
    """
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def record(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that can pass through `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        cls: a class whose fields hold arrays, numbers or other records, or are declared `static`.
    """
    frozen: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    RECORDS[f"{cls.__module__}.{cls.__qualname__}"] = frozen
    return jax.tree_util.register_dataclass(frozen)
