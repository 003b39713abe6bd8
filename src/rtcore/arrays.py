"""One physics for two array libraries.

Retrievals run it in JAX. Planning runs the same functions in NumPy, where changing shapes cost no compilation.
"""

import dataclasses
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = Any  # NumPy array, JAX array or tracer
T = TypeVar("T")

RECORDS: dict[str, type] = {}


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any array in `trees` belongs to JAX, else `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def same_structure(one: Any, other: Any) -> bool:
    return bool(jax.tree.structure(one) == jax.tree.structure(other))  # type: ignore[operator]


def static(**options: Any) -> Any:
    """A field of a `record` that is part of the compiled program instead of an argument to it."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def record(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that can pass through `jax.jit`, `jax.vmap` and `jax.grad`."""
    frozen: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    RECORDS[f"{cls.__module__}.{cls.__qualname__}"] = frozen
    return jax.tree_util.register_dataclass(frozen)
