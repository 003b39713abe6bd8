"""`solve`: from a forward function and covariances to an estimate and its diagnostics."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from oem.algebra import ROUNDING, is_traced
from oem.arrays import Array
from oem.blocks import Block
from oem.covariance import as_covariance, check
from oem.errors import ProblemError, warn_of_single_precision
from oem.estimate import Estimate, Form, Problem, estimate, lost_at_start
from oem.forward import Formula, StateFunction, as_state_function
from oem.iteration import Options
from oem.losses import as_loss
from oem.measurement import Measurement
from oem.prior import StatedPrior, typical_sizes
from oem.result import Result
from oem.roots import is_unused
from oem.status import Status

_KEPT_PROGRAMS = 32
_MOST_CONDITION = 1e-4 / ROUNDING  # rounding then changes a kernel or an error by at most about 1e-4
_MOST_CONDITION_OF_DIFFERENCES = 1e9  # they have only ten or eleven digits


def solve(
    forward: Callable[[Any], Any],
    y: npt.ArrayLike,
    xa: npt.ArrayLike | Mapping[str, Block],
    prior_covariance: Any = None,
    noise_covariance: Any = None,
    *,
    jacobian: Callable[[Any], Any] | str | None = None,
    method: str = "gauss-newton",
    mask: npt.ArrayLike | None = None,
    penalty: Array | None = None,
    x0: npt.ArrayLike | None = None,
    max_iterations: int = 50,
    tolerance: float = 1e-6,
    loss: Callable[[Array], Array] | None = None,
) -> Result:
    """The most probable state, given a measurement and an a priori state (Rodgers 2000).

    `jax.jit`, `jax.vmap` and `jax.grad` work through it. Under `jit`, an invalid covariance becomes a status.
    A further call compiles nothing if `forward` computes the same formula, whatever the values of the arrays.

    Args:
        forward: maps a state to a measurement, in JAX.
        y: [measurement] what was measured.
        xa: [state] the a priori; or a dictionary of `Block`s. Then `forward` gets a dictionary, and the blocks hold
            the prior.
        prior_covariance: a matrix [state, state], variances, a structured covariance, or `Flat()`. It may be singular.
        noise_covariance: the same for the measurement, but positive definite.
        jacobian: a function from `forward`'s argument to [measurement, state], or "finite-difference". By default,
            autodiff.
        method: "linear", "gauss-newton" or "levenberg-marquardt".
        mask: [measurement] True for each to use.
        penalty: [row, state] an operator R that adds |R (x − xa)|² to the cost; see `tikhonov`.
        x0: [state] the vector to start from. By default, the a priori.
        max_iterations: the most steps to try.
        tolerance: converged when d² < tolerance × the length of the state (5.29).
        loss: `Huber()`, `StudentT()`, or a function in JAX that takes the place of r² for each whitened residual r.
            With a loss, the method is always Levenberg-Marquardt.
    """
    warn_of_single_precision()
    # A loss has corners or bends down, so that whole steps often overshoot.
    options = Options(
        "levenberg-marquardt" if loss is not None and method == "gauss-newton" else method, max_iterations
    )
    named = isinstance(xa, Mapping)
    if noise_covariance is None or (prior_covariance is None) != named or (named and penalty is not None):
        raise ProblemError(
            "give xa as a vector with prior_covariance, or as blocks that hold their own covariance and penalty; "
            "and give noise_covariance."
        )
    y = jnp.asarray(y, float)
    mask = jnp.asarray(np.ones(y.shape, bool) if mask is None else mask, bool)
    if y.ndim != 1 or mask.shape != y.shape:
        raise ProblemError(f"y has the shape {y.shape} and its mask {mask.shape}. Give two vectors of the same length.")
    if not isinstance(xa, Mapping) and jnp.ndim(jnp.asarray(xa)) != 1:
        raise ProblemError(f"xa has the shape {jnp.asarray(xa).shape}. Give a vector.")
    if loss is not None and method == "linear":
        raise ProblemError('a loss needs several steps, but the method "linear" takes one. Choose another method.')
    slots, prior = StatedPrior.of(as_blocks(xa, prior_covariance, penalty), named)
    noise = _masked(as_covariance(noise_covariance, len(y), "the noise covariance"), mask)
    start = prior.xa if x0 is None else jnp.asarray(x0, float)
    if start.shape != prior.xa.shape:
        raise ProblemError(f"x0 has the shape {start.shape}, but the state has {prior.xa.shape}.")
    is_differenced = isinstance(jacobian, str)
    problem = Problem(
        measurement=Measurement(y, mask, noise, as_loss(loss)),
        prior=prior,
        start=None if x0 is None else start,
        tolerance=tolerance,
        most_condition=_MOST_CONDITION_OF_DIFFERENCES if is_differenced else _MOST_CONDITION,
        is_noise_valid=check(noise, "the noise covariance"),
    )
    sigma = typical_sizes(prior, slots) if is_differenced else np.ones(len(start))
    model = as_state_function(forward, jacobian, slots, named=named, count=len(y), sigma=sigma, bounds=prior.bounds)
    form = Form(options, slots, named)
    if model.traceable:
        formula, arrays = Formula.of(model.evaluate, start)
        found = _compiled_estimate(formula, form)(problem, arrays)
    else:
        found = estimate(problem, model, form)
    _refuse_ill_posed(found, problem, model)
    return found.result


@functools.lru_cache(maxsize=_KEPT_PROGRAMS)
def _compiled_estimate(formula: Formula, form: Form) -> Callable[[Problem, list[Array]], Estimate]:
    def solve_traced(problem: Problem, arrays: list[Array]) -> Estimate:
        return estimate(problem, StateFunction(functools.partial(formula.evaluate, arrays), True), form)

    return jax.jit(solve_traced)


_masked = jax.jit(lambda noise, mask: noise.masked(mask))


def as_blocks(xa: npt.ArrayLike | Mapping[str, Block], covariance: Any, penalty: Array | None) -> Mapping[str, Block]:
    return xa if isinstance(xa, Mapping) else {"x": Block(xa, covariance, penalty=penalty)}


def _refuse_ill_posed(found: Estimate, problem: Problem, model: StateFunction) -> None:
    """Raise an error for what only the solver can find. Under JAX's transformations, it stays a status."""
    result, prior = found.result, found.result.prior
    assert prior is not None
    if is_traced(found) or (prior.bounds is None and not prior.flat):
        return
    if int(result.status) == Status.INVALID_COVARIANCE:
        is_bounded = np.isfinite(np.array(prior.bounds)).sum(axis=0) > 0
        is_fixed = is_unused(np.asarray(prior.root))
        parts = {slot.name: slice(*slot.span) for slot in result.slots}
        names = [name for name, part in parts.items() if is_fixed[part].any() and is_bounded[part].any()]
        raise ProblemError(
            f"the covariance of block {_listed(names)} is singular, and lets no state reach the bounds. Move the a "
            "priori within them, or widen them."
        )
    is_free = np.asarray(found.is_lost) & prior.is_flat
    if int(result.status) != Status.SINGULAR or not is_free.any():
        return
    # If the model depended on it at the start, then the iteration has strayed, and that is no fault of the problem.
    is_free &= np.asarray(lost_at_start(problem, model.evaluate(result.history.x[0]), result.slots))
    if is_free.any():
        names = [slot.name for slot in result.slots if is_free[slice(*slot.span)].any()]
        raise ProblemError(
            f"block {_listed(names)} has a flat prior, but the measurement does not determine the state at "
            f"{np.flatnonzero(is_free)[:8].tolist()}, or only a combination of those. Give it a covariance or a "
            "penalty, or start where the model depends on it."
        )


def _listed(names: list[str]) -> str:
    return " and ".join(f"'{name}'" for name in names)
