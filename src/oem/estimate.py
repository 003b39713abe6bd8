"""From a checked problem to its `Result`: the iteration, the derivatives of its solution, and the analysis."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from oem.algebra import held, is_traced
from oem.analysis import analyse
from oem.arrays import Array, Scalar, State
from oem.blocks import Slot
from oem.errors import ProblemError
from oem.factored import Factored
from oem.forward import Evaluation, StateFunction
from oem.implicit import with_derivatives
from oem.iteration import Iteration, Options, iterate
from oem.losses import log_normaliser
from oem.measurement import Measurement, factorise
from oem.prior import Prior, Start, StatedPrior
from oem.result import Result
from oem.status import Status

_MOST_ROUNDING_SIGMAS = 0.1  # in a residual


class Problem(NamedTuple):
    measurement: Measurement
    prior: StatedPrior
    start: State | None  # None for the a priori
    tolerance: Scalar
    most_condition: Scalar  # beyond it, the errors of the Jacobian would show in the result
    is_noise_valid: Bool[Array, ""]


class Form(NamedTuple):
    """What a compiled program is made for."""

    options: Options
    slots: tuple[Slot, ...]
    named: bool


class Estimate(NamedTuple):
    result: Result
    is_lost: Bool[Array, " state"]  # for each z, whether it is too weakly determined


def estimate(problem: Problem, model: StateFunction, form: Form) -> Estimate:
    prior, start, start_x = _prepare(problem, form.slots)
    measurement, first = problem.measurement, None
    if form.options.method == "linear":  # its errors and derivatives belong to the Jacobian that made it
        first = model.evaluate(start_x)

    def linearise(x: State, z: State) -> tuple[Factored, Evaluation]:
        evaluation = held(model.evaluate(x))
        return factorise(held(measurement), known_prior, z, x, evaluation), evaluation

    def evaluate_as_solved(x: State) -> Evaluation:
        return model.evaluate(x) if first is None else (first[0] + first[1] @ (x - start_x), first[1])

    known_prior, threshold, start_z = held((prior, jnp.asarray(problem.tolerance * len(start_x)), start.z))
    if model.traceable or is_traced(problem):
        done = iterate(linearise, known_prior, threshold, form.options, start_z=start_z)
    else:  # NumPy takes the steps, so that an error of the user's function reaches the user as it was raised
        on_host = jax.device_get({"prior": known_prior, "threshold": threshold, "start_z": start_z})
        with np.errstate(all="ignore"):
            done = iterate(lambda x, z: jax.device_get(linearise(x, z)), options=form.options, **on_host)
    if model.traceable:
        z, x = with_derivatives(done, prior, lambda x: measurement.compare(*evaluate_as_solved(x)))
        done = done._replace(z=z, x=x, extra=model.evaluate(x))
    else:
        done = done._replace(z=_without_derivative(done.z, problem), x=_without_derivative(done.x, problem))
    return _conclude(problem, prior, start, done, first, form)


@jax.custom_jvp
def _without_derivative(values: Array, problem: Problem) -> Array:
    return values


@_without_derivative.defjvp
def _refuse_derivative(*_: object) -> tuple[Array, Array]:
    raise ProblemError("a derivative of the solution needs a model that JAX can trace. Write it with jax.numpy.")


@jax.jit(static_argnames="slots")
def _prepare(problem: Problem, slots: tuple[Slot, ...]) -> tuple[Prior, Start, State]:
    prior = problem.prior.build(slots)
    start = held(prior).start_near(held(problem.start))
    x = held(prior.state(start.z))
    x = x if prior.bounds is None else held(prior.bounds).settle(x, start.side)
    wanted = prior.xa if problem.start is None else problem.start
    return prior, start, x + (wanted - held(wanted))


@jax.jit(static_argnames="form")
def _conclude(
    problem: Problem, prior: Prior, start: Start, done: Iteration, first: Evaluation | None, form: Form
) -> Estimate:
    measurement, (fit, jacobian) = problem.measurement, done.extra
    jacobian = jacobian if first is None else first[1]
    weighted = measurement.compare(fit, jacobian)
    errors = analyse(weighted.jacobian, prior, done.side != 0)
    cost, count = weighted.misfit + prior.cost(done.z), measurement.mask.sum()
    cost = done.cost + (cost - held(cost))  # which differs by rounding, and ends the history
    prior_log_determinant, flat_count = prior.normalisation()
    log_gain = errors.log_determinant - prior_log_determinant  # twice the information content (2.73)
    log_spread = measurement.noise.log_determinant() + count * log_normaliser(measurement.loss)
    is_lost = ~(errors.condition < problem.most_condition)
    is_inexact = is_lost.any() | (measurement.rounding(done.x, jacobian) > _MOST_ROUNDING_SIGMAS).any()
    faults = {
        Status.INVALID_COVARIANCE: ~jnp.array([*problem.prior.are_valid, problem.is_noise_valid, start.is_found]).all(),
        Status.NO_MEASUREMENT: count == 0,
        Status.SINGULAR: is_inexact & (done.status != Status.NOT_FINITE) & (done.status != Status.MAX_ITERATIONS),
    }
    at_bound = done.side != 0
    if prior.bounds is not None:
        at_bound |= (done.x == prior.bounds.lower) | (done.x == prior.bounds.upper)
    result = Result(
        x=done.x,
        xa=prior.xa,
        covariance=errors.covariance,
        averaging_kernel=errors.averaging_kernel,
        noise_error_covariance=errors.noise_covariance,
        smoothing_error_covariance=errors.smoothing_covariance,
        gain=measurement.gain(errors.whitened_gain, weighted.weights),
        jacobian=jnp.where(measurement.mask[:, None], jacobian, 0.0),
        fit=fit,
        cost=cost,
        measurement_cost=weighted.misfit,
        measurements=count,
        information_bits=jnp.where(flat_count > 0, np.inf, log_gain / math.log(4)),
        log_evidence=-(cost + log_spread + log_gain - flat_count * math.log(2 * math.pi)) / 2,
        status=jnp.select(list(faults.values()), list(faults), done.status).astype("int32"),
        iterations=done.iterations.astype("int32"),
        history=done.history,
        noise=measurement.noise,
        mask=measurement.mask,
        slots=form.slots,
        named=form.named,
        method=form.options.method,
        weights=weighted.weights,
        at_bound=at_bound,
        y=measurement.y,
        prior=prior,
    )
    return Estimate(result, is_lost)


@jax.jit(static_argnames="slots")
def lost_at_start(problem: Problem, first: Evaluation, slots: tuple[Slot, ...]) -> Bool[Array, " state"]:
    """`Estimate.is_lost` for the model and its Jacobian where the iteration began."""
    jacobian = problem.measurement.whiten(first[1])
    errors = analyse(jacobian, problem.prior.build(slots), jnp.zeros(jacobian.shape[1], bool))
    return ~(errors.condition < problem.most_condition)
