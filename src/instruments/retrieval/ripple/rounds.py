"""A retrieval with ripple: solve, find the ripple's covariance at that solution, and solve again."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from instruments.retrieval.problem import Fit, Problem
from instruments.retrieval.ripple.folding import Folded, folded
from instruments.retrieval.ripple.likelihood import Blocks, Likelihood, Quadratic
from instruments.retrieval.ripple.search import most_likely, plain_covariance
from instruments.sensor.ripple import Ripple, RippleCovariance
from oem.iteration import Iteration
from rtcore.arrays import Array, add_up

_FIRST_SLACK = 1e4  # on the tolerance: the first solution only has to make the model nearly linear
_LINEAR_MISFIT = 4.0  # if the linear model missed the next solution by more χ², the covariance is found again
_TRUSTED_STEP = 1.0  # in squared sigmas for each element. A longer one is left to the solver, which can damp it.
_MAX_SEARCHES = 3


class _Round(NamedTuple):
    ripples: dict[str, Folded]
    start_z: Float[Array, " state"]
    done: Iteration
    searches: Int[Array, ""]
    goes_on: Bool[Array, ""]


def solved(problem: Problem, apriori: Float[Array, " state"] | None = None) -> tuple[Problem, Iteration]:
    """The solution, and the problem with its ripples as they were found."""
    ripples = problem.model.ripples
    problem = with_first_ripples(problem)
    if problem.observation.ripples or all(ripple.is_fixed for ripple in ripples):
        return problem, problem.solve(apriori)

    def next_round(last: _Round) -> _Round:
        current = problem.with_ripples(last.ripples)
        is_first = last.searches == 0
        done = current.solve(apriori, start_z=last.start_z, slack=jnp.where(is_first, _FIRST_SLACK, 1.0))
        is_stale = is_first | (_linear_misfit(current, last.done, done) > _LINEAR_MISFIT)
        goes_on = is_stale & (last.searches < _MAX_SEARCHES) & jnp.isfinite(done.cost)
        found, start_z = jax.lax.cond(goes_on, lambda: _searched(current, done), lambda: (last.ripples, done.z))
        done = done._replace(iterations=last.done.iterations + done.iterations)
        return _Round(ripples=found, start_z=start_z, done=done, searches=last.searches + 1, goes_on=goes_on)

    start = _Round(
        ripples=problem.ripples,
        start_z=jnp.zeros(len(problem.prior.apriori)),
        done=problem.blank_solution(),
        searches=jnp.array(0),
        goes_on=jnp.array(True),
    )
    last = jax.lax.while_loop(lambda state: state.goes_on, next_round, start)
    return problem.with_ripples(last.ripples), last.done


def with_first_ripples(problem: Problem) -> Problem:
    """Those that its observation knows, or else a start for the search."""
    known = problem.observation.ripples
    first = {
        ripple.band: _fold(problem, ripple, known[ripple.band] if known else _start(problem, ripple))
        for ripple in problem.model.ripples
    }
    return problem.with_ripples(first)


def _fold(problem: Problem, ripple: Ripple, covariance: RippleCovariance) -> Folded:
    return folded(ripple, problem.equations_with_knots[ripple.band], covariance)


def _start(problem: Problem, ripple: Ripple) -> RippleCovariance:
    """As much ripple as one channel has noise, which keeps the first solution from bending to explain it."""
    sigma_k = problem.observation.sigma_k[ripple.band]
    typical_k = jnp.nansum(sigma_k) / jnp.maximum(jnp.isfinite(sigma_k).sum(), 1)
    return plain_covariance(ripple, typical_k if ripple.amplitude_k is None else ripple.amplitude_k)


def _searched(problem: Problem, done: Iteration) -> tuple[dict[str, Folded], Float[Array, " state"]]:
    """Band by band, with the others held. Also gives the state at which the next solution is expected."""
    fit: Fit = done.at_solution.extra
    root, z = problem.root_with_parameters(done.z)
    whitened = {band: jnp.tensordot(root.T, jacobian, 1) for band, jacobian in fit.jacobians.items()}
    prior = Quadratic(misfit=z @ z, gradient=-z, information=jnp.eye(len(z)))
    step: Array = jnp.zeros_like(z)
    for ripple in problem.model.ripples:
        others = [band for band in problem.model.bands if band.name != ripple.band]
        compared = [problem.compared(band, fit.signals[band.name], whitened[band.name]) for band in others]
        name = ripple.band
        likelihood = Likelihood(
            blocks=Blocks.of(problem.equations_with_knots[name], fit.signals[name], whitened[name]),
            rest=Quadratic(*map(add_up, zip(prior, *compared))),
            channel_count=jnp.isfinite(problem.observation.sigma_k[name]).sum(),
        )
        covariance, _, step = most_likely(ripple, likelihood)
        problem = problem.with_ripples(problem.ripples | {name: _fold(problem, ripple, covariance)})
    step = jnp.where(step @ step < _TRUSTED_STEP * len(step), step, 0.0)
    is_linear = problem.model.options.method == "linear"  # its one step is from the a priori
    return problem.ripples, 0 * done.z if is_linear else done.z + step[: len(done.z)]


def _linear_misfit(problem: Problem, before: Iteration, after: Iteration) -> Float[Array, ""]:
    """By how much the model that was linearised at one solution misses the signal of the next."""
    old, new, misfits = before.at_solution.extra, after.at_solution.extra, []
    for band, ripple in problem.ripples.items():
        expected = old.signals[band] + jnp.tensordot(after.x - before.x, old.jacobians[band][: len(after.x)], 1)
        missed = new.signals[band] - expected
        misfits.append(jnp.einsum("vr,vrs,vs->", missed, ripple.equations.gram, missed))
    return add_up(misfits)
