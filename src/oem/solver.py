"""`solve`: from a forward function and covariances to an estimate and its diagnostics."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Bool, Float

from oem import diagnostics
from oem.algebra import block_diagonal, cholesky, solve_lower
from oem.arrays import Array, Scalar, State, StateMatrix
from oem.blocks import Block, Slot, lay_out
from oem.covariance import Covariance, as_covariance, check
from oem.errors import ProblemError, warn_of_single_precision
from oem.forward import Evaluation, Formula, StateFunction, as_state_function
from oem.iteration import Iteration, Options, iterate
from oem.quadratic import Quadratic
from oem.result import Result
from oem.status import Status

_KEPT_PROGRAMS = 32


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
) -> Result:
    """The most probable state, given a measurement and an a priori state (Rodgers 2000).

    `jax.jit`, `jax.vmap` and `jax.grad` work through it. Under `jit`, an invalid covariance becomes a status.
    A further call compiles nothing if `forward` computes the same formula, whatever the values of the arrays.

    Args:
        forward: maps a state to a measurement, in JAX.
        y: [measurement] what was measured.
        xa: [state] the a priori; or a dictionary of `Block`s. Then `forward` gets a dictionary, and the blocks hold
            the prior.
        prior_covariance: a matrix [state, state], variances, or a structured covariance.
        noise_covariance: the same for the measurement.
        jacobian: a function from `forward`'s argument to [measurement, state], or "finite-difference". By default,
            autodiff.
        method: "linear", "gauss-newton" or "levenberg-marquardt".
        mask: [measurement] True for each to use.
        penalty: [row, state] an operator R that adds |R (x − xa)|² to the cost; see `tikhonov`.
        x0: [state] the vector to start from. By default, the a priori.
        max_iterations: the most steps to try.
        tolerance: converged when d² < tolerance × the length of the state (5.29).
    """
    warn_of_single_precision()
    options = Options(method, max_iterations)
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
    blocks = as_blocks(xa, prior_covariance, penalty)
    slots, state_a = lay_out(blocks)
    root, are_valid = prior_root(blocks, slots, named)
    noise = _masked(as_covariance(noise_covariance, len(y), "the noise covariance"), mask)
    are_valid.append(check(noise, "the noise covariance"))
    start = state_a if x0 is None else jnp.asarray(x0, float)
    if start.shape != state_a.shape:
        raise ProblemError(f"x0 has the shape {start.shape}, but the state has {state_a.shape}.")
    model = as_state_function(
        forward=forward, jacobian=jacobian, slots=slots, named=named, sigma=_sigmas(root), count=len(y)
    )
    problem = _Problem(y, mask, noise, xa=state_a, root=root, start=start, tolerance=tolerance, are_valid=are_valid)
    if not model.traceable:
        return _estimate(problem, model, options, slots, named)
    formula, arrays = Formula.of(model.evaluate, state_a)
    return _compiled_estimate(formula, options, slots, named)(problem, arrays)


class _Problem(NamedTuple):
    y: Float[Array, " measurement"]
    mask: Bool[Array, " measurement"]
    noise: Covariance
    xa: State
    root: StateMatrix
    start: State
    tolerance: Scalar
    are_valid: list[Array]  # for each covariance


@functools.lru_cache(maxsize=_KEPT_PROGRAMS)
def _compiled_estimate(
    formula: Formula, options: Options, slots: tuple[Slot, ...], named: bool
) -> Callable[[_Problem, list[Array]], Result]:
    def estimate(problem: _Problem, arrays: list[Array]) -> Result:
        return _estimate(
            problem, StateFunction(functools.partial(formula.evaluate, arrays), True), options, slots, named
        )

    return jax.jit(estimate)


_masked = jax.jit(lambda noise, mask: noise.masked(mask))
_sigmas = jax.jit(lambda root: jnp.linalg.norm(root, axis=1))


def as_blocks(xa: npt.ArrayLike | Mapping[str, Block], covariance: Any, penalty: Array | None) -> Mapping[str, Block]:
    return xa if isinstance(xa, Mapping) else {"x": Block(xa, covariance, penalty=penalty)}


def prior_root(blocks: Mapping[str, Block], slots: tuple[Slot, ...], named: bool) -> tuple[StateMatrix, list[Array]]:
    """A square root of the prior covariance, narrowed by any penalty, and whether each block's covariance is valid."""
    priors, are_valid = [], list[Array]()
    for slot, block in zip(slots, blocks.values()):
        name = f"the prior covariance of block '{slot.name}'" if named else "the prior covariance"
        size = slot.span[1] - slot.span[0]
        covariance = as_covariance(block.covariance, size, name)
        are_valid.append(check(covariance, name))
        if block.penalty is not None and (np.ndim(block.penalty) != 2 or block.penalty.shape[1] != size):
            raise ProblemError(
                f"the penalty of '{slot.name}' has the shape {np.shape(block.penalty)}. Give it {size} columns."
            )
        priors.append((covariance, block.penalty))
    return _joined_root(priors), are_valid


@jax.jit
def _joined_root(priors: list[tuple[Covariance, Array | None]]) -> StateMatrix:
    roots = []
    for covariance, penalty in priors:
        root = covariance.root()
        if penalty is not None:
            rough = penalty @ root
            root = solve_lower(cholesky(np.eye(len(root)) + rough.T @ rough), root.T).T
        roots.append(root)
    return block_diagonal(roots)


@jax.jit
def _compare(problem: _Problem, fit: Array, jacobian: Array) -> tuple[Quadratic, Evaluation]:
    jacobian = jnp.where(problem.mask[:, None], jacobian, 0.0)
    columns = jnp.column_stack([jnp.where(problem.mask, problem.y - fit, 0.0), jacobian])
    return Quadratic.of_whitened(problem.noise.whiten(columns)), (fit, jacobian)


def _estimate(
    problem: _Problem, model: StateFunction, options: Options, slots: tuple[Slot, ...], named: bool
) -> Result:
    _, mask, noise, xa, root, start, tolerance, are_valid = problem
    start_z = jnp.linalg.solve(root, start - xa)

    def linearise(x: State) -> tuple[Quadratic, Evaluation]:
        return _compare(problem, *model.evaluate(x))

    def run(first_z: State) -> Iteration:
        return iterate(linearise, xa, root, tolerance * len(xa), options, start_z=first_z)

    if model.traceable:
        z, (status, iterations, history) = _differentiable(
            run, lambda z: linearise(xa + root @ z)[0].substitute(root), options, start_z
        )
        here, evaluation = linearise(xa + root @ z)
    elif any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((problem, start_z))):
        z, _, here, evaluation, _, status, iterations, history = run(start_z)
    else:  # NumPy takes the steps, so that an error of the user's function reaches the user as it was raised
        on_host = jax.device_get({"xa": xa, "root": root, "threshold": tolerance * len(xa), "start_z": start_z})
        with np.errstate(all="ignore"):
            done = iterate(lambda x: jax.device_get(linearise(x)), options=options, **on_host)
        z, _, here, evaluation, _, status, iterations, history = jax.tree.map(jnp.asarray, done)
    # A linear estimate's diagnostics belong to the Jacobian that made it.
    basis, (_, jacobian) = linearise(xa + root @ start_z) if options.method == "linear" else (here, evaluation)
    posterior = diagnostics.posterior(root, basis.information)
    cost = here.misfit + z @ z
    faults = {Status.INVALID_COVARIANCE: ~jnp.array(are_valid).all(), Status.NO_MEASUREMENT: ~mask.any()}
    return Result(
        x=xa + root @ z,
        xa=jnp.asarray(xa),
        covariance=posterior.covariance,
        averaging_kernel=posterior.averaging_kernel,
        noise_error_covariance=posterior.noise_covariance,
        smoothing_error_covariance=posterior.smoothing_covariance,
        gain=posterior.covariance @ noise.solve(jacobian).T,
        jacobian=jacobian,
        fit=evaluation[0],
        cost=cost,
        measurement_cost=here.misfit,
        measurements=mask.sum(),
        information_bits=posterior.information_bits,
        log_evidence=diagnostics.log_evidence(cost, posterior.information_bits, noise.log_determinant(), mask.sum()),
        status=jnp.select(list(faults.values()), list(faults), status).astype("int32"),
        iterations=iterations.astype("int32"),
        history=history,
        noise=noise,
        mask=mask,
        slots=slots,
        named=named,
        method=options.method,
    )


def _differentiable(
    run: Callable[[State], Iteration],
    chi2_about: Callable[[State], Quadratic],
    options: Options,
    start_z: State,
) -> tuple[State, Any]:
    """The solution as the root of the cost's gradient, so that derivatives need not pass through the loop."""

    def downhill(z: Array) -> Array:
        if options.method == "linear":
            return chi2_about(start_z).recentre(z - start_z).gradient - z
        return chi2_about(z).gradient - z

    def find(_: Any, start: Array) -> tuple[Array, Any]:
        done = run(start)
        return done.z, (done.status.astype(float), done.iterations.astype(float), done.history)

    def solve_linear(operator: Callable[[Array], Array], target: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(operator)(jnp.zeros(target.shape)), target)

    return jax.lax.custom_root(downhill, start_z, find, solve_linear, has_aux=True)
