"""Derivatives of a solution, from the conditions that it meets. They do not pass through the iteration."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from oem.algebra import assign, held, invert_lower, repeat, solve_lower, vary_with
from oem.arrays import Array, State, T
from oem.bounds import span_of_rows, unit_rows
from oem.iteration import Iteration
from oem.measurement import Weighted
from oem.prior import Prior
from oem.steps import LocalCost

_SOLVED, _NEARLY_SOLVED, _MOST_ROUNDS = 1e-10, 1e-5, 300
_REMEMBERED = 24  # corrections


class _Corrected(NamedTuple):
    miss: Array
    result: Any
    moves: Array  # [remembered, size] earlier corrections, combined so that their effects are orthonormal
    effects: Array  # what each takes away from the miss
    first_miss: Array  # its length
    rounds: Array


def with_derivatives(done: Iteration, prior: Prior, compare_at: Callable[[State], Weighted]) -> tuple[State, State]:
    """Give z and x of a finished iteration, as functions of all that the prior and `compare_at` depend on.

    At a solution, the cost's gradient is zero, except for the push of the bounds that hold. The unknowns are those
    pushes and a move in the posterior's sigmas, so that the equations are well conditioned.
    """
    size, is_held = len(done.z), done.side != 0
    to_z = invert_lower(LocalCost.of(done.chi2, held(prior), done.z).factor).T

    def state_at(move: State) -> tuple[State, State]:
        z = done.z + to_z @ move
        change = prior.root @ (to_z @ move)
        unmoved = prior.state(done.z)
        return z, done.x + (unmoved - held(unmoved)) + change  # which keeps a value exactly on its bound

    def downhill(move: State) -> State:
        z, x = state_at(move)
        weighted = compare_at(x)
        of_noise = weighted.residual @ (weighted.jacobian @ prior.root @ to_z)
        return of_noise - (prior.rows() @ z) @ (prior.rows() @ to_z)

    if prior.bounds is None:
        return state_at(_root_at(downhill, vary_with(jnp.zeros(size), done.z)))
    lower, upper = prior.bounds
    _, lengths = unit_rows(held(prior.root) @ to_z)
    normals = is_held[:, None] * (prior.root @ to_z) / lengths[:, None]

    def conditions(unknowns: Array) -> Array:
        move, pushes = jnp.split(unknowns, 2)
        bound = jnp.where(done.side < 0, lower, jnp.where(done.side > 0, upper, 0.0))
        off_bounds = jnp.where(is_held, (state_at(move)[1] - bound) / lengths, pushes)
        return jnp.concatenate([downhill(move) - pushes @ normals, off_bounds])

    basis, triangle = span_of_rows(held(normals), is_held)
    pushes = solve_lower(triangle.T, held(downhill(np.zeros(size))) @ basis, transposed=True)
    return state_at(_root_at(conditions, jnp.concatenate([jnp.zeros(size), pushes]))[:size])


def _root_at(function: Callable[[Array], Array], known: Array) -> Array:
    def solve_linear(operator: Callable[[Array], Array], target: Array) -> Array:
        matrix = jax.vmap(operator, out_axes=1)(vary_with(jnp.eye(len(target)), target))
        return jnp.linalg.solve(matrix, target)

    return jax.lax.custom_root(function, known, lambda _, root: root, solve_linear)


def fixed_point_at(step: Callable[[T], T], known: T) -> T:
    """Give the point at which an iteration has ended, as a function of all that its step depends on.

    A Gauss-Newton step hardly depends on where it starts. So the linear equations of the derivative are close to the
    identity, and repeated corrections solve them without their matrix. If those do not settle, the derivative is NaN.
    """
    values, rebuild = ravel_pytree(known)

    def solve_checked(operator: Callable[[Array], Array], target: Array) -> Array:
        def change_of(move: Array, share: Array) -> tuple[Array, Array]:
            return share * target - operator(move), move

        zeros: Array = jnp.zeros_like(target)
        return correct_repeatedly(change_of, zeros, zeros)

    def solve_linear(operator: Callable[[Array], Array], target: Array) -> Array:
        return jax.lax.custom_linear_solve(operator, target, solve_checked, solve_checked)

    def move(point: jax.Array) -> Array:
        return point - ravel_pytree(step(rebuild(point)))[0]

    return rebuild(jax.lax.custom_root(move, values, lambda _, root: root, solve_linear))


def correct_repeatedly(change_of: Callable[[Array, Array], tuple[Array, T]], unmoved: Array, zeros: T) -> T:
    """Solve linear equations that are close to the identity, and give a result that is linear in their solution.

    `change_of(move, share)` gives what a move of the unknowns, and a share of the constant terms, add to the equations'
    miss and to the result. Both start from zero, as in `unmoved` and `zeros`. Each correction is the miss, after the
    best combination of the earlier corrections has been taken from it (Anderson 1965). So a few slow directions cost
    only a round each. If the corrections do not settle, the result is NaN.
    """

    def correct(last: _Corrected) -> _Corrected:
        shares, is_first = last.effects @ last.miss, last.rounds == 0
        move = shares @ last.moves + (last.miss - shares @ last.effects)
        of_miss, of_result = change_of(move, 1.0 * is_first)
        known = last.effects @ -of_miss
        new_effect = -of_miss - known @ last.effects
        length = jnp.linalg.norm(new_effect)
        scale, row = jnp.where(is_first | (length == 0), 0.0, 1 / length), last.rounds % _REMEMBERED
        return _Corrected(
            miss=last.miss + of_miss,
            result=jax.tree.map(jnp.add, last.result, of_result),
            moves=assign(last.moves, row, scale * (move - known @ last.moves)),
            effects=assign(last.effects, row, scale * new_effect),
            first_miss=jnp.where(is_first, jnp.linalg.norm(of_miss), last.first_miss),
            rounds=last.rounds + 1,
        )

    def is_within(share: float, last: _Corrected) -> Array:
        return jnp.linalg.norm(last.miss) <= share * last.first_miss

    def goes_on(last: _Corrected) -> Array:
        may_settle = jnp.isfinite(last.miss).all() & (last.rounds < _MOST_ROUNDS)
        return (last.rounds == 0) | (may_settle & ~is_within(_SOLVED, last))

    nothing = jnp.zeros_like(unmoved, shape=(_REMEMBERED, len(unmoved)))
    start = _Corrected(unmoved, zeros, nothing, nothing, first_miss=jnp.zeros(()), rounds=jnp.array(0))
    last = repeat(correct, start, as_long_as=goes_on)
    return jax.tree.map(lambda values: jnp.where(is_within(_NEARLY_SOLVED, last), values, jnp.nan), last.result)
