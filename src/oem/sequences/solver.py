"""`solve_sequence`: from a forward function and many measurements to all their states at once."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Bool, Float

from oem.algebra import held, repeat
from oem.arrays import Array, State
from oem.blocks import Block, Slot, find, lay_out
from oem.covariance import Covariance, as_covariance, check
from oem.diagnostics import has_lost_digits
from oem.errors import ProblemError, warn_of_single_precision
from oem.forward import as_state_function
from oem.implicit import fixed_point_at
from oem.iteration import Options
from oem.quadratic import Quadratic
from oem.sequences import whole
from oem.sequences.diagnostics import Probe, StepPosterior, TracedMessage, spacings, step_posterior, sweep_with_trace
from oem.sequences.prior import SequencePrior, sequence_prior
from oem.sequences.result import SequenceResult
from oem.sequences.search import RUNNING, Search, advance_search
from oem.sequences.smoother import Point, Proposal, Step, add_messages
from oem.status import Status


class _Measurement(NamedTuple):
    time: Float[Array, "*step"]
    y: Float[Array, "*step measurement"]
    mask: Bool[Array, "*step measurement"]
    noise_factor: Float[Array, "*step measurement"]
    xa: Float[Array, "*step state"]
    inputs: Any


def solve_sequence(
    forward: Callable[..., Any],
    y: npt.ArrayLike,
    times: npt.ArrayLike,
    blocks: Mapping[str, Block],
    noise_covariance: Any,
    *,
    inputs: Any = None,
    apriori: Mapping[str, npt.ArrayLike] | None = None,
    noise_factor: npt.ArrayLike = 1.0,
    mask: npt.ArrayLike | None = None,
    max_iterations: int = 50,
    tolerance: float = 1e-6,
) -> SequenceResult:
    """The most probable states of many measurements, whose priors are linked.

    `jax.jit`, `jax.vmap` and `jax.grad` work through it.

    Args:
        forward: maps one step's dictionary of values to its measurement, in JAX. With `inputs`, it gets them too.
        y: [step, measurement] what was measured.
        times: [step] numbers in any unit and order. Steps at one time have the same linked state.
        blocks: the state of one step. A block's covariance may be `Linked`, `Shared`, a plain one, which is
            independent from step to step, or a list of these, which add up.
        noise_covariance: of one step: a matrix, variances, or a structured covariance.
        inputs: arrays [step, ...], or any tree of them, with what else differs between the steps.
        apriori: by block, values [step, ...] in place of its own.
        noise_factor: on the noise's sigmas; it broadcasts to the shape of y.
        mask: [step, measurement] True for each to use. A step without any rests on its neighbours.
        max_iterations: the most linearisations in the search.
        tolerance: converged when every step has d² < tolerance × the length of the state.
    """
    warn_of_single_precision()
    y = jnp.asarray(y, float)
    mask = jnp.ones(y.shape, bool) if mask is None else jnp.asarray(mask, bool)
    if y.ndim != 2 or not y.size or mask.shape != y.shape:
        raise ProblemError(f"y has the shape {y.shape} and its mask {mask.shape}. Give both as [step, measurement].")
    if not isinstance(blocks, Mapping):
        raise ProblemError("a sequence's state is made of blocks. Give a dictionary of oem.Block.")
    if any(jnp.shape(leaf)[:1] != y.shape[:1] for leaf in jax.tree.leaves(inputs)):
        raise ProblemError(f"y has {len(y)} steps. Give every array in inputs the same number of rows.")
    slots, xa = lay_out(blocks)
    prior = sequence_prior(blocks, slots)
    noise = as_covariance(noise_covariance, y.shape[1], "the noise covariance")
    measured = _Measurement(
        time=_check_times(times, len(y)),
        y=y,
        mask=mask,
        noise_factor=_for_each_step(noise_factor, y.shape, "noise_factor"),
        xa=_apriori_states(xa, slots, apriori or {}, len(y)),
        inputs=inputs,
    )
    is_valid = prior.is_valid & check(noise, "the noise covariance") & jnp.all(~mask | (measured.noise_factor > 0))
    options = Options(max_iterations=max_iterations)
    estimate = functools.partial(_estimate, forward=forward, slots=slots, options=options, tolerance=tolerance)
    result = jax.jit(estimate)(measured, prior, noise)
    status = jnp.select([~is_valid, ~mask.any()], [Status.INVALID_COVARIANCE, Status.NO_MEASUREMENT], result.status)
    return dataclasses.replace(result, status=status.astype("int32"))


def _check_times(times: Any, count: int) -> Float[Array, " step"]:
    if isinstance(times, jax.core.Tracer):
        is_known = True
    else:
        times = np.asarray(times)
        is_known = times.dtype.kind in "iuf" and np.isfinite(times).all()
    if times.shape != (count,) or not is_known:
        raise ProblemError(f"y has {count} steps. Give each a finite number as its time, such as hours from the first.")
    return jnp.asarray(times, float)


def _for_each_step(values: npt.ArrayLike, shape: tuple[int, ...], name: str) -> Array:
    try:
        return jnp.broadcast_to(jnp.asarray(values, float), shape)
    except ValueError:
        raise ProblemError(f"{name} has the shape {np.shape(values)}. Give one that broadcasts to {shape}.") from None


def _apriori_states(
    xa: State, slots: tuple[Slot, ...], changing: Mapping[str, npt.ArrayLike], count: int
) -> Float[Array, "step state"]:
    states = jnp.tile(xa, (count, 1))
    for name, given in changing.items():
        slot = find(slots, name)
        values = _for_each_step(given, (count, *slot.shape), f"the a priori of '{name}'")
        _, state = lay_out({name: Block(values, None, slot.transform)})
        states = states.at[:, slice(*slot.span)].set(state.reshape(count, -1))
    return states


def _estimate(
    as_given: _Measurement,
    prior: SequencePrior,
    noise: Covariance,
    *,
    forward: Callable[..., Any],
    slots: tuple[Slot, ...],
    options: Options,
    tolerance: float,
) -> SequenceResult:
    order = jnp.argsort(as_given.time)
    measured = jax.tree.map(lambda rows: rows[order], as_given)
    count, size = measured.xa.shape
    linking = prior.correlation_times

    def linearised(whitened: Array) -> tuple[Quadratic, Step, tuple[Array, Array]]:
        departure = whitened @ prior.root.T
        here, extra = jax.vmap(functools.partial(_linearise_step, forward, slots, noise))(
            measured, measured.xa + departure
        )
        return here, Step(jnp.tile(prior.root, (count, 1, 1)), here.recentre(-departure)), extra

    def propose(whitened: Array) -> tuple[Array, Proposal]:
        here, steps, _ = linearised(whitened)
        return here.misfit.sum(), whole.smooth_sequence(steps, whitened, measured.time, linking)

    def advance(search: Search) -> Search:
        return advance_search(search, *held(propose(search.trial.whitened)), held(tolerance * size), options)

    zeros = jnp.zeros((count, prior.root.shape[1]))
    done = repeat(advance, Search.starting_at(Point(zeros, zeros)), as_long_as=lambda search: search.status == RUNNING)
    solution = fixed_point_at(lambda point: propose(point.whitened)[1].point, done.trial)
    here, steps, (fit, log_normaliser) = linearised(solution.whitened)
    departure = solution.whitened @ prior.root.T
    log_likelihood_at_apriori = -(steps.chi2.misfit.sum() + log_normaliser.sum()) / 2

    errors = _posterior(steps, measured.time, prior, blocks=len(slots))
    whitened_variances = errors.whitened_covariance.diagonal(axis1=1, axis2=2)
    is_inexact = has_lost_digits(here.information, steps.root, whitened_variances, steps.chi2.misfit).any()
    area = jnp.sum(errors.averaging_kernel * (prior.state_block[:, None] == prior.state_block), axis=2)
    by_step = {
        "x": measured.xa + departure,
        "covariance": errors.covariance,
        "averaging_kernel": errors.averaging_kernel,
        "own_kernel": errors.own_kernel,
        "noise_error_covariance": errors.noise_covariance,
        "smoothing_error_covariance": errors.smoothing_covariance,
        "time_resolution": area**2 / jnp.diagonal(errors.spread, axis1=1, axis2=2),
        "fit": fit,
        "steps": steps,
    }
    return SequenceResult(
        **jax.tree.map(lambda rows: rows[jnp.argsort(order)], by_step),
        xa=as_given.xa,
        cost=here.misfit.sum() + jnp.vdot(*solution),
        log_evidence=log_likelihood_at_apriori + whole.sequence_log_evidence(steps, measured.time, linking),
        status=jnp.where(is_inexact & (done.status == Status.CONVERGED), Status.SINGULAR, done.status),
        iterations=done.iterations,
        times=as_given.time,
        correlation_times=linking,
        slots=slots,
    )


def _linearise_step(
    forward: Callable[..., Any], slots: tuple[Slot, ...], noise: Covariance, step: _Measurement, x: State
) -> tuple[Quadratic, tuple[Array, Array]]:
    """χ² about x, with the fit and ln det (2π Se)."""
    model = as_state_function(
        forward=forward if step.inputs is None else lambda values: forward(values, step.inputs),
        jacobian=None,
        slots=slots,
        named=True,
        sigma=x,
        count=len(step.y),
    )
    fit, jacobian = model.evaluate(x)
    factor = jnp.where(step.mask, step.noise_factor, 1.0)
    columns = jnp.where(step.mask[:, None], jnp.column_stack([step.y - fit, jacobian]), 0.0)
    noise = noise.masked(step.mask)
    whitened = noise.whiten(columns / factor[:, None])
    log_normaliser = noise.log_determinant() + 2 * jnp.log(factor).sum() + step.mask.sum() * math.log(2 * math.pi)
    return Quadratic.of_whitened(whitened), (fit, log_normaliser)


def _posterior(steps: Step, times: Float[Array, " step"], prior: SequencePrior, *, blocks: int) -> StepPosterior:
    count, size, whitened = steps.root.shape
    probes = Probe(
        state_block=jnp.tile(prior.state_block, (count, 1)),
        whitened_block=jnp.tile(prior.whitened_block, (count, 1)),
        spacing=spacings(times),
        normals=jnp.zeros((count, whitened, 0)),
    )
    linking = prior.correlation_times
    silent = TracedMessage.silent(len(linking), columns=size, blocks=blocks, draws=0)
    neighbours = add_messages(*whole.sweep_both_ways(sweep_with_trace, silent, (steps, probes), times, linking))
    return jax.vmap(step_posterior)(steps, probes, neighbours)
