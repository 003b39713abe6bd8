"""Gauss-Newton steps on a whole sequence. A step that raises the cost is halved.

The caller linearises and smooths. It can thus keep the sequence in memory or on a disk.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from oem.arrays import Array, Scalar
from oem.iteration import Options
from oem.sequences.smoother import Point, Proposal
from oem.status import Status

RUNNING = -1
_ROUNDING = 1e-10  # of the cost


class Search(NamedTuple):
    trial: Point  # where to linearise next. At the end, the solution.
    best: Point
    best_cost: Float[Array, ""]
    step_size: Float[Array, " step"]  # d² of the last proposal
    iterations: Int[Array, ""]
    status: Int[Array, ""]

    @classmethod
    def starting_at(cls, point: Point) -> "Search":
        return cls(
            trial=point,
            best=jax.tree.map(jnp.zeros_like, point),
            best_cost=jnp.array(jnp.inf, float),
            step_size=jnp.full(len(point.whitened), jnp.inf, float),
            iterations=jnp.int32(0),
            status=jnp.int32(RUNNING),
        )


@jax.jit(static_argnames="options")
def advance_search(
    search: Search, misfit: Scalar, proposal: Proposal, threshold: Scalar, options: Options, *, slack: Scalar = 0.0
) -> Search:
    """Judge the trial point after its linearisation, and choose the next.

    The search has converged when no step moves by more than `threshold` in d². That last move is still made. `slack` is
    the amount by which the misfit may be wrong.
    """
    cost = misfit + jnp.vdot(*search.trial)
    is_finite = jnp.isfinite(cost) & jnp.isfinite(proposal.step_size).all()
    has_converged = is_finite & (proposal.step_size.max() < threshold)
    is_better = cost <= search.best_cost + threshold + slack + _ROUNDING * jnp.abs(cost)
    is_accepted = has_converged | (is_finite & (is_better | (not options.cost_judges_steps)))
    iterations = search.iterations + 1
    outcomes = {
        Status.CONVERGED: has_converged,
        Status.NOT_FINITE: ~is_finite & ~search.trial.whitened.any(),
        Status.MAX_ITERATIONS: iterations >= options.max_iterations,
    }
    status = jnp.select(list(outcomes.values()), [jnp.int32(code) for code in outcomes], jnp.int32(RUNNING))

    def next_trial(proposed: Array, trial: Array, best: Array) -> Array:
        has_failed = status > Status.CONVERGED
        return jnp.select([has_failed, is_accepted], [trial, proposed], (trial + best) / 2)

    return Search(
        trial=jax.tree.map(next_trial, proposal.point, search.trial, search.best),
        best=jax.tree.map(lambda trial, best: jnp.where(is_accepted, trial, best), search.trial, search.best),
        best_cost=jnp.where(is_accepted, cost, search.best_cost),
        step_size=proposal.step_size,
        iterations=iterations,
        status=status,
    )
