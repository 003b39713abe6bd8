"""Array types and records for one physics in two array libraries.

Retrievals run the physics in JAX. Planning runs the same functions in NumPy, where changing shapes cost no
compilation. Annotations such as `Float[Array, "beam frequency"]` name each axis; a `#` marks one that may also have
length 1. They cost nothing at run time, and the tests check them.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Real

from rtcore.errors import InputError

if TYPE_CHECKING:
    Array: TypeAlias = jax.Array | np.ndarray
else:  # where JAX gives an array without axes, NumPy gives a number
    Array = jax.Array | np.ndarray | np.generic
Scalar: TypeAlias = Real[Array, ""] | float
# An argument of a formula that acts value by value. All such arguments of one call must broadcast together.
Elementwise: TypeAlias = Real[Array, "*#elementwise"] | float
T = TypeVar("T")

DOUBLE, MIXED = "double", "mixed"  # the precisions
_MOST_COMPARISONS = 100_000
RECORDS: dict[str, type] = {}


def namespace(*trees: Any) -> ModuleType:
    """`jax.numpy` if any array in `trees` belongs to JAX, else `numpy`."""
    if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)):
        return np
    require_double_precision()
    return jnp


def require_double_precision() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            "JAX's 64-bit numbers were switched off, and single precision rounds a frequency to some 16 kHz. Call "
            'jax.config.update("jax_enable_x64", True). For speed on a GPU, set solver.precision = "mixed" instead.'
        )


@functools.cache
def trace_once(function: Callable[..., T]) -> Callable[..., T]:
    """Wrap a function of arrays that a Jacobian calls many times, so that JAX traces it once for each shape."""
    traced = jax.jit(function)
    return functools.wraps(function)(lambda *arrays: (function if namespace(arrays) is np else traced)(*arrays))


def same_structure(one: Any, other: Any) -> bool:
    return bool(jax.tree.structure(one) == jax.tree.structure(other))  # type: ignore[operator]


def select_rows(tree: T, rows: Any) -> T:
    """Index the first axis of every array in a tree."""
    return jax.tree.map(lambda values: values[rows, ...], tree)


def add_up(arrays: Iterable[Any]) -> Any:
    """The sum of one or more arrays. Unlike `sum`, it is never the number 0, which a type checker can see."""
    return functools.reduce(operator.add, arrays)


def computed_once(arrays: T) -> T:
    """The same arrays. XLA would else compute them again for each value of a larger result."""
    return jax.tree.map(
        lambda leaf: jax.lax.optimization_barrier(leaf) if isinstance(leaf, jax.Array) else leaf, arrays
    )


def sum_of_rows(values: Array) -> Array:
    """Sum an array of three or more axes over its first.

    On a CPU, XLA's own sum over an outer axis takes one value at a time, and so does a product with a single row.
    """
    if isinstance(values, np.ndarray):
        return values.sum(axis=0)
    ones = jnp.ones((*values.shape[1:-1], 2, len(values)), values.dtype)
    return product(ones, jnp.moveaxis(values, 0, -2))[..., 0, :]


def scan_out_of_place(
    step: Callable[[Any, Any], tuple],
    start: Any,
    inputs: Any,
    *,
    axis: int = 0,
    reverse: bool = False,
    count: Array | None = None,
) -> tuple:
    """Do what `jax.lax.scan` does, but carry the state in reverse order along an outer axis of its arrays.

    Otherwise XLA would update the state in place, which its CPU kernels do one value at a time. With a `count`, only
    the first inputs are visited, and the results of the rest are zero. Such a loop has no reverse derivative.
    """
    turned = functools.partial(jax.tree.map, lambda values: jnp.flip(values, axis))

    def turned_step(state: Any, given: Any) -> tuple[Any, Any]:
        state, results = step(turned(state), given)
        return turned(state), results

    if count is None:
        state, results = jax.lax.scan(turned_step, turned(start), inputs, reverse=reverse)
    else:
        state, results = _scan_first(turned_step, turned(start), inputs, count, reverse=reverse)
    return turned(state), results


def _scan_first(step: Callable[[Any, Any], tuple], start: Any, inputs: Any, count: Array, *, reverse: bool) -> tuple:
    """`jax.lax.scan` over the first `count` inputs, where that number is known only when the program runs."""
    traced_step, length = jax.jit(step), len(jax.tree.leaves(inputs)[0])

    def row_of(index: Any) -> Any:
        return jax.tree.map(lambda values: values[index], inputs)

    def visit(number: Array, done: tuple) -> tuple:
        state, results = done
        index = count - 1 - number if reverse else number
        state, found = traced_step(state, row_of(index))
        put_in_place = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
        return state, jax.tree.map(put_in_place, results, found)

    shapes = jax.eval_shape(traced_step, start, row_of(0))[1]
    zeros = jax.tree.map(lambda row: jnp.zeros((length, *row.shape), row.dtype), shapes)
    return jax.lax.fori_loop(0, count, visit, (start, zeros))


def count_below(nodes: Array, at: Array | float, side: Literal["left", "right"] = "left") -> Array:
    """Do what `searchsorted` does. In JAX, a short search compares with every node, because a loop would be slow."""
    if namespace(nodes, at) is np:
        return np.searchsorted(nodes, at, side)
    is_short = len(nodes) * jnp.size(at) <= _MOST_COMPARISONS
    return jnp.searchsorted(nodes, jnp.asarray(at), side, method="compare_all" if is_short else "scan")


@trace_once
def interpolate(at: Array | float, nodes: Array, values: Array) -> Any:
    """Do what `numpy.interp` does, without the loop that JAX would compile for it. The last node may be repeated."""
    if namespace(at, nodes, values) is np:
        return np.interp(at, nodes, values)
    nodes, values = jnp.asarray(nodes), jnp.asarray(values)
    right = jnp.minimum(count_below(nodes, at, "right"), len(nodes) - 1)
    left = jnp.maximum(right - 1, 0)
    step = nodes[right] - nodes[left]
    inside = values[left] + (at - nodes[left]) / jnp.where(step > 0, step, np.inf) * (values[right] - values[left])
    return jnp.where(at < nodes[0], values[0], jnp.where(at > nodes[-1], values[-1], inside))


def product(left: Array, right: Array) -> Array:
    """Compute `left @ right` in full precision. In float32, a GPU would by default keep only three digits."""
    if namespace(left, right) is np:
        return left @ right
    return jnp.matmul(left, right, precision="highest" if right.dtype == np.float32 else None)


def in_precision(arrays: T, precision: str) -> T:
    """With `MIXED`, JAX's real numbers become float32. Planning in NumPy keeps float64."""
    if precision != MIXED or namespace(arrays) is np:
        return arrays
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, "f4" if jnp.result_type(leaf).kind == "f" else None), arrays)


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
    return _register(frozen)


def _register(cls: Any) -> Any:
    """Tell JAX how to take a dataclass apart.

    `jax.tree_util.register_dataclass` lets two classes with like fields count as equal. `jax.jit` then sometimes runs
    the program of one class for the other.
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


def first_known(values: np.ndarray, axis: int) -> np.ndarray:
    """The first known value along an axis."""
    return np.take_along_axis(values, np.isfinite(values).argmax(axis, keepdims=True), axis).squeeze(axis)
