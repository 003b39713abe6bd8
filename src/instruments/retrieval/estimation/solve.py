"""The one solve of a measurement. With ripple, it finds the ripple's covariance at a solution, and solves again."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from instruments.retrieval.estimation.problem import Problem, Solution
from instruments.retrieval.ripple.folding import FoldedRipple
from instruments.retrieval.ripple.likelihood import Likelihood
from instruments.retrieval.ripple.search import find_most_likely
from oem.algebra import branch, placeholder, repeat
from oem.iteration import Iteration
from oem.quadratic import Quadratic
from rtcore.arrays import Array, add_up, namespace

_FIRST_SLACK = 1e4  # on the tolerance: the first solution only has to make the model nearly linear
_LINEAR_MISFIT = 4.0  # if the linear model missed the next solution by more χ², the covariance is found again
_TRUSTED_STEP = 1.0  # in squared sigmas for each element. A longer one is left to the solver, which can damp it.
_MAX_SEARCHES = 3


class _Round(NamedTuple):
    ripples: dict[str, FoldedRipple]
    start_z: Float[Array, " state"]
    done: Iteration
    searches: Int[Array, ""]
    goes_on: Bool[Array, ""]


def solve_problem(problem: Problem, apriori: Float[Array, " state"] | None = None, slack: float = 1.0) -> Solution:
    """Solve a problem. All other results derive from this solution. `slack` is a factor on the tolerance."""
    xp = namespace(problem.prior.root)
    if problem.observation.ripples or all(ripple.is_fixed for ripple in problem.model.ripples):
        return Solution.of(problem, problem.iterate(apriori, slack=slack))

    def iterate_with(ripples: dict[str, FoldedRipple], start_z: Array, is_first: Bool[Array, ""]) -> Iteration:
        """The first solution leaves its last step to the search, which takes it with the ripple that it finds."""
        own_slack = slack * xp.where(is_first, _FIRST_SLACK, 1.0)
        return problem.with_ripples(ripples).iterate(
            apriori, start_z=start_z, slack=own_slack, leaves_last_step=is_first
        )

    at_apriori = xp.zeros(len(problem.prior.apriori))
    iterate, nothing = placeholder(iterate_with, problem.ripples, at_apriori, np.array(True))

    def next_round(last: _Round) -> _Round:
        current, is_first = problem.with_ripples(last.ripples), last.searches == 0
        done = iterate(last.ripples, last.start_z, is_first)
        is_stale = is_first
        if last.done is not None:
            is_stale |= _linear_misfit(current, last.done, done) > _LINEAR_MISFIT
            done = done._replace(iterations=last.done.iterations + done.iterations)
        goes_on = is_stale & (last.searches < _MAX_SEARCHES) & xp.isfinite(done.cost)
        found, start_z = branch(goes_on, lambda: _search(current, done), lambda: (last.ripples, done.z))
        return _Round(ripples=found, start_z=start_z, done=done, searches=last.searches + 1, goes_on=goes_on)

    start = _Round(
        ripples=problem.ripples, start_z=at_apriori, done=nothing, searches=np.array(0), goes_on=np.array(True)
    )
    last = repeat(next_round, start, as_long_as=lambda state: state.goes_on)
    return Solution.of(problem.with_ripples(last.ripples), last.done)


def _search(problem: Problem, done: Iteration) -> tuple[dict[str, FoldedRipple], Float[Array, " state"]]:
    """Find the covariance of each band's ripple, with the others held. Also give the expected next solution."""
    xp, (signals, jacobians) = namespace(done.z), done.extra
    root, z = problem.root_with_parameters(done.z)
    prior = Quadratic(misfit=z @ z, gradient=-z, information=xp.eye(len(z)))
    step = xp.zeros_like(z)
    for ripple in problem.model.ripples:
        name = ripple.band
        others = (band for band in signals if band != name)
        compared = [problem.compare_band(band, signals[band], jacobians[band]).substitute(root) for band in others]
        likelihood = Likelihood(
            band=problem.compare_with_knots(name, signals[name], xp.tensordot(root.T, jacobians[name], 1)),
            rest=add_up([prior, *compared]),
            channel_count=problem.model.kept_variance * xp.isfinite(problem.observation.sigma_k[name]).sum(),
        )
        covariance, _, step = find_most_likely(ripple, likelihood)
        problem = problem.with_ripples(problem.ripples | {name: problem.fold(ripple, covariance)})
    step = xp.where(step @ step < _TRUSTED_STEP * len(step), step, 0.0)
    is_linear = problem.model.options.method == "linear"  # its one step is from the a priori
    return problem.ripples, 0 * done.z if is_linear else done.z + step[: len(done.z)]


def _linear_misfit(problem: Problem, before: Iteration, after: Iteration) -> Float[Array, ""]:
    """The χ² by which the model, linearised at one solution, misses the signal at the next."""
    old, new, misfits = before.extra, after.extra, []
    for band in problem.ripples:
        expected = old.signals[band] + old.change(after.x - before.x, slice(len(after.x)))[band]
        missed = new.signals[band] - expected
        misfits.append(problem.compare_band(band, expected, missed[None]).information[0, 0])
    return add_up(misfits)
