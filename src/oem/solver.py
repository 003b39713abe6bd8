"""`solve`: from a forward function and covariances to an estimate and its diagnostics."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy.typing as npt
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Bool, Float

from oem import diagnostics
from oem.arrays import Array, State, StateMatrix
from oem.blocks import Block, Slot, lay_out
from oem.covariance import Covariance, as_covariance, check
from oem.errors import ProblemError
from oem.forward import Model, as_model
from oem.iteration import Iteration, Linearisation, Options, iterate
from oem.result import Result
from oem.status import Status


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
    options = Options(method, max_iterations)
    named = isinstance(xa, Mapping)
    if noise_covariance is None or (prior_covariance is None) != named or (named and penalty is not None):
        raise ProblemError(
            "give xa as a vector with prior_covariance, or as blocks that hold their own covariance and penalty; "
            "and give noise_covariance."
        )
    y = jnp.asarray(y, float)
    mask = jnp.ones(y.shape, bool) if mask is None else jnp.asarray(mask, bool)
    if y.ndim != 1 or mask.shape != y.shape:
        raise ProblemError(f"y has the shape {y.shape} and its mask {mask.shape}. Give two vectors of one length.")
    if not isinstance(xa, Mapping) and jnp.ndim(jnp.asarray(xa)) != 1:
        raise ProblemError(f"xa has the shape {jnp.asarray(xa).shape}. Give a vector.")
    blocks = as_blocks(xa, prior_covariance, penalty)
    slots, state_a = lay_out(blocks)
    root, valid = prior_root(blocks, slots, named)
    noise = as_covariance(noise_covariance, len(y), "the noise covariance").masked(mask)
    valid &= check(noise, "the noise covariance")
    if x0 is not None and jnp.shape(jnp.asarray(x0)) != state_a.shape:
        raise ProblemError(f"x0 has the shape {jnp.asarray(x0).shape}, but the state has {state_a.shape}.")
    start_z = jnp.zeros(len(root)) if x0 is None else jnp.linalg.solve(root, jnp.asarray(x0) - state_a)
    model = as_model(
        forward=forward, jacobian=jacobian, slots=slots, named=named, sigma=jnp.linalg.norm(root, axis=1), count=len(y)
    )

    estimate = functools.partial(_estimate, model=model, options=options, tolerance=tolerance, slots=slots, named=named)
    run = jax.jit(estimate) if model.traceable else estimate
    result = run(y=y, mask=mask, noise=noise, xa=state_a, root=root, start_z=start_z)
    status = jnp.select([~valid, ~mask.any()], [Status.INVALID_COVARIANCE, Status.NO_MEASUREMENT], result.status)
    return dataclasses.replace(result, status=status.astype("int32"))


def as_blocks(xa: npt.ArrayLike | Mapping[str, Block], covariance: Any, penalty: Array | None) -> Mapping[str, Block]:
    return xa if isinstance(xa, Mapping) else {"x": Block(xa, covariance, penalty=penalty)}


def prior_root(
    blocks: Mapping[str, Block], slots: tuple[Slot, ...], named: bool
) -> tuple[StateMatrix, Bool[Array, ""]]:
    """A square root of the prior covariance, narrowed by any penalty, and whether the covariance is valid."""
    roots, valid = [], jnp.array(True)
    for slot, block in zip(slots, blocks.values()):
        name = f"the prior covariance of block '{slot.name}'" if named else "the prior covariance"
        size = slot.span[1] - slot.span[0]
        covariance = as_covariance(block.covariance, size, name)
        valid &= check(covariance, name)
        root = covariance.root()
        if block.penalty is not None:
            if jnp.ndim(block.penalty) != 2 or block.penalty.shape[1] != size:
                raise ProblemError(
                    f"the penalty of '{slot.name}' has the shape {jnp.shape(block.penalty)}. Give it {size} columns."
                )
            rough = block.penalty @ root
            root = solve_triangular(jnp.linalg.cholesky(jnp.eye(size) + rough.T @ rough), root.T, lower=True).T
        roots.append(root)
    return block_diag(*roots), valid


def _estimate(
    *,
    model: Model,
    options: Options,
    tolerance: float,
    slots: tuple[Slot, ...],
    named: bool,
    y: Float[Array, " measurement"],
    mask: Bool[Array, " measurement"],
    noise: Covariance,
    xa: State,
    root: StateMatrix,
    start_z: State,
) -> Result:
    def linearise(x: State) -> Linearisation:
        fit, jacobian = model.evaluate(x)
        jacobian = jnp.where(mask[:, None], jacobian, 0.0)
        whitened = noise.whiten(jnp.column_stack([jnp.where(mask, y - fit, 0.0), jacobian]))
        products = whitened.T @ whitened
        return Linearisation(
            misfit=products[0, 0], gradient=products[1:, 0], information=products[1:, 1:], extra=(fit, jacobian)
        )

    def run(start: State) -> Iteration:
        in_python = not model.traceable and not isinstance(y[0] + xa[0] + root[0, 0] + start[0], jax.core.Tracer)
        return iterate(
            linearise=linearise,
            xa=xa,
            root=root,
            threshold=tolerance * len(xa),
            options=options,
            start_z=start,
            traceable=not in_python,
        )

    if model.traceable:
        z, (status, iterations, history) = _differentiable(
            run=run, linearise=linearise, options=options, xa=xa, root=root, start_z=start_z
        )
        here = linearise(xa + root @ z)
    else:
        z, _, here, _, status, iterations, history = run(start_z)
    # A linear estimate's diagnostics belong to the Jacobian that made it.
    basis = linearise(xa + root @ start_z) if options.method == "linear" else here
    posterior = diagnostics.posterior(root, basis.information)
    jacobian = basis.extra[1]
    cost = here.misfit + z @ z
    return Result(
        x=xa + root @ z,
        xa=xa,
        covariance=posterior.covariance,
        averaging_kernel=posterior.averaging_kernel,
        noise_error_covariance=posterior.noise_covariance,
        smoothing_error_covariance=posterior.smoothing_covariance,
        gain=posterior.covariance @ noise.solve(jacobian).T,
        jacobian=jacobian,
        fit=here.extra[0],
        cost=cost,
        measurement_cost=here.misfit,
        measurements=mask.sum(),
        information_bits=posterior.information_bits,
        log_evidence=diagnostics.log_evidence(cost, posterior.information_bits, noise.log_determinant(), mask.sum()),
        status=status.astype("int32"),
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
    linearise: Callable[[State], Linearisation],
    options: Options,
    xa: State,
    root: StateMatrix,
    start_z: State,
) -> tuple[State, Any]:
    """The solution as the root of the cost's gradient, so that derivatives need not pass through the loop."""

    def downhill(z: Array) -> Array:
        if options.method == "linear":
            start = linearise(xa + root @ start_z)
            return root.T @ (start.gradient - start.information @ root @ (z - start_z)) - z
        return root.T @ linearise(xa + root @ z).gradient - z

    def find(_: Any, start: Array) -> tuple[Array, Any]:
        done = run(start)
        return done.z, (done.status.astype(float), done.iterations.astype(float), done.history)

    def solve_linear(operator: Callable[[Array], Array], target: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(operator)(jnp.zeros(target.shape)), target)

    return jax.lax.custom_root(downhill, start_z, find, solve_linear, has_aux=True)
