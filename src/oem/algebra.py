"""Linear algebra and control flow for code that is written once, for NumPy and for JAX.

Each function follows its arguments. With NumPy arrays it runs at once, and with JAX arrays it can be compiled. In both
libraries, a matrix that cannot be factorised gives NaN. Axes before the last two of a matrix are a batch.
"""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from oem.arrays import Array, T

ROUNDING = float(np.finfo(float).eps)


def namespace(*trees: Any) -> ModuleType:
    """`jax.numpy` if any array in `trees` belongs to JAX, else `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def held(tree: T) -> T:
    """The same values, as constants for any derivative."""
    return tree if namespace(tree) is np else jax.lax.stop_gradient(tree)


def is_traced(*trees: Any) -> bool:
    """Whether any value is unknown, because one of JAX's transformations is at work."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


# LAPACK holds a matrix column by column, so a transpose reaches it without a copy.


def cholesky(symmetric: Array) -> Array:
    """The lower Cholesky factor of a symmetric matrix."""
    if not symmetric.size:
        return symmetric
    if symmetric.ndim > 2:
        return map_factorisations(cholesky, symmetric)
    if not isinstance(symmetric, np.ndarray):
        return jnp.linalg.cholesky(symmetric.mT, symmetrize_input=False)
    upper, failed_row = scipy.linalg.lapack.dpotrf(symmetric.T)
    return upper.T * np.nan if failed_row else upper.T


def solve_lower(factor: Array, values: Array, transposed: bool = False) -> Array:
    """factor⁻¹·values, or factor⁻ᵀ·values. The values are vectors or matrices."""
    if values.ndim < factor.ndim:
        return solve_lower(factor, values[..., None], transposed)[..., 0]
    if not values.size:
        return values
    if factor.ndim > 2:
        return map_factorisations(functools.partial(solve_lower, transposed=transposed), factor, values)
    if not (isinstance(factor, np.ndarray) and isinstance(values, np.ndarray)):
        return jax.scipy.linalg.solve_triangular(factor, values, lower=True, trans=int(transposed))
    return scipy.linalg.blas.dtrsm(1.0, factor.T, values.T, side=1, trans_a=transposed).T


def solve_factorised(factor: Array, values: Array) -> Array:
    """(factor·factorᵀ)⁻¹·values."""
    return solve_lower(factor, solve_lower(factor, values), transposed=True)


def invert_lower(factor: Array) -> Array:
    if not isinstance(factor, np.ndarray):
        return solve_lower(factor, jnp.broadcast_to(jnp.eye(factor.shape[-1]), factor.shape))
    if factor.ndim > 2:
        return map_rows(invert_lower, factor)
    return scipy.linalg.lapack.dtrtri(factor.T)[0].T


def log_determinant(factor: Array) -> Array:
    """The logarithm of the determinant of factor·factorᵀ, summed over any batch."""
    return 2 * namespace(factor).log(factor.diagonal(axis1=-2, axis2=-1)).sum()


def block_diagonal(blocks: Sequence[Array]) -> Array:
    rows, columns = np.cumsum([(0, 0), *(block.shape for block in blocks)], axis=0).T
    matrix = namespace(blocks).zeros((rows[-1], columns[-1]))
    for index, block in enumerate(blocks):
        matrix = assign(matrix, np.s_[rows[index] : rows[index + 1], columns[index] : columns[index + 1]], block)
    return matrix


def assign(array: Array, index: Any, values: Array | float) -> Array:
    """`array[index] = values`. NumPy's array changes in place, so the caller must own it."""
    if isinstance(array, np.ndarray) and namespace(index, values) is np:
        array[index] = values
        return array
    return jnp.asarray(array).at[index].set(values)


def select(condition: Any, one: T, other: T) -> T:
    """Give `one if condition else other`, for trees of arrays."""
    if isinstance(condition, jax.Array):
        return jax.tree.map(functools.partial(jnp.where, condition), one, other)
    return one if condition else other


def branch(condition: Any, one: Callable[[], T], other: Callable[[], T]) -> T:
    """Like `select`, but only the chosen result is computed."""
    if isinstance(condition, jax.Array):  # within `jax.shard_map`, JAX cannot map a `cond` over a batch
        return select(condition, one(), other()) if is_sharded() else jax.lax.cond(condition, one, other)
    return one() if condition else other()


@jax.custom_batching.custom_vmap
def _any_in_batch(condition: Any) -> Any:
    return condition


@_any_in_batch.def_vmap
def _any_in_mapped_batch(size: int, is_mapped: Any, condition: Any) -> tuple[Any, bool]:
    return _any_in_batch(condition.any()), False


def replace_if(condition: Any, rare: Callable[[], T], usual: T) -> T:
    """`rare() if condition else usual`. Under `jax.vmap`, `rare` is computed only if some member needs it."""
    is_needed = _any_in_batch(condition) if is_traced(condition) and not is_sharded() else condition
    return branch(is_needed, lambda: select(condition, rare(), usual), lambda: usual)


def repeat(step: Callable[[T], T], state: T, *, as_long_as: Callable[[T], Any]) -> T:
    if namespace(state) is not np:
        return jax.lax.while_loop(as_long_as, lambda last: vary_with(step(last)), _first_carry(step, state))
    while as_long_as(state):
        state = step(state)
    return state


def scan(step: Callable[[T, Any], tuple[T, Any]], state: T, rows: Any) -> tuple[T, Any]:
    """`jax.lax.scan`, whose first state may be a constant within `jax.shard_map` too."""

    def next_state(last: T, row: Any) -> tuple[T, Any]:
        new, output = step(last, row)
        return vary_with(new, last), output

    def any_step(last: T) -> T:
        return step(last, jax.tree.map(lambda leaf: jnp.zeros_like(leaf, shape=leaf.shape[1:]), rows))[0]

    return jax.lax.scan(next_state, _first_carry(any_step, state), rows)


def is_sharded() -> bool:
    """Whether this runs within a `jax.shard_map` that tracks which arrays vary between the devices."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    return bool(axes and _varying_axes(jax.lax.axis_index(axes[0])))


def _varying_axes(array: Any) -> frozenset[Any]:
    return jax.typeof(array).manual_axis_type.varying


def vary_with(tree: T, *others: Any) -> T:
    """Within `jax.shard_map`, let each array vary between the devices if any of them, or of the others, does.

    That is part of an array's type there, and the types must agree in all rounds of a loop.
    """
    if not is_sharded():
        return tree
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves((tree, others))))
    return jax.tree.map(lambda leaf: jax.lax.pcast(leaf, tuple(axes - _varying_axes(leaf)), to="varying"), tree)


def _first_carry(step: Callable[[T], T], state: T) -> T:
    return vary_with(state, jax.eval_shape(step, state)) if is_sharded() else state


def map_rows(function: Callable[..., T], *arrays: Array) -> T:
    """Apply `function` to each row of the arrays, and stack the results."""
    if len(arrays[0]) == 1:  # without `jax.vmap`, which would compute both sides of each branch
        return jax.tree.map(lambda row: row[None], function(*(values[0] for values in arrays)))
    if namespace(arrays) is not np:
        return jax.vmap(function)(*arrays)
    return jax.tree.map(lambda *rows: np.stack(rows), *map(function, *arrays))


def map_factorisations(function: Callable[..., T], *arrays: Array) -> T:
    """`map_rows` for a function that factorises or solves. On a CPU, JAX takes one row after another.

    For a batch, jaxlib's LAPACK kernels hand the work to XLA's threads and wait. If all threads do so, they hang.
    """
    if namespace(arrays) is np or len(arrays[0]) == 1:
        return map_rows(function, *arrays)
    in_turn = functools.partial(jax.lax.map, lambda rows: function(*rows))
    return jax.lax.platform_dependent(arrays, cpu=in_turn, default=lambda rows: map_rows(function, *rows))


def placeholder(function: Callable[..., T], *arguments: Any) -> tuple[Callable[..., T], Any]:
    """Prepare a loop that calls `function`. Give the function to call, and a result to start the loop with.

    JAX needs zeros of the right shapes there, and remembers the tracing that found them. NumPy needs nothing.
    """
    if namespace(arguments) is np:
        return function, None
    remembered = jax.jit(function)
    shapes = jax.eval_shape(remembered, *arguments)
    return remembered, jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
