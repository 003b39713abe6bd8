"""The errors and kernels of `solve`, in square-root form. Equation numbers are those of Rodgers (2000)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from oem.algebra import cholesky, held, invert_lower
from oem.arrays import Array, State, StateMatrix
from oem.bounds import hold_at_bounds
from oem.factored import Factored, measured_directions
from oem.prior import Prior


class Analysis(NamedTuple):
    covariance: StateMatrix  # 2.27
    averaging_kernel: StateMatrix  # 2.80
    noise_covariance: StateMatrix  # 3.19
    smoothing_covariance: StateMatrix  # 3.17
    whitened_gain: Float[Array, "state measurement"]
    log_determinant: Float[Array, ""]  # of the cost's curvature in z
    condition: State  # as `Factored.condition` gives it


def analyse(jacobian: Float[Array, "measurement state"], prior: Prior, at_bound: Bool[Array, " state"]) -> Analysis:
    """Analyse the estimate that a whitened Jacobian gives. The values at a bound count as fixed."""
    directions = measured_directions(jacobian)
    measured = Factored(jnp.zeros(()), jnp.zeros(directions.shape[1]), directions.T @ jacobian, jnp.zeros(()))
    basis, upper = jnp.linalg.qr(measured.stack_with(prior))
    inverse_factor = invert_lower(upper.T).T
    # The rest of the Jacobian is rounding, and so is set to zero. Its derivatives are real, and stay. They add rows to
    # the basis, which a small factor then makes orthonormal again.
    rest = jacobian - directions @ measured.jacobian
    rest -= held(rest)
    to_rows, rest_information = prior.root @ inverse_factor, rest.T @ rest
    of_rest = to_rows.T @ rest_information @ to_rows
    correction = invert_lower(cholesky(np.eye(len(upper)) + of_rest)).T
    spread = to_rows @ correction
    if prior.bounds is not None:
        spread = hold_at_bounds(spread, at_bound)
    by_row = spread @ correction.T
    by_measured, by_prior = jnp.split(by_row @ basis.T, [directions.shape[1]], axis=1)
    return Analysis(
        covariance=spread @ spread.T,
        averaging_kernel=by_measured @ measured.jacobian + by_row @ to_rows.T @ rest_information,
        noise_covariance=by_measured @ by_measured.T + by_row @ of_rest @ by_row.T,
        smoothing_covariance=by_prior @ by_prior.T,
        whitened_gain=by_measured @ directions.T + by_row @ to_rows.T @ rest.T,
        log_determinant=2 * jnp.log(jnp.abs(upper.diagonal()) / correction.diagonal()).sum(),
        condition=held(measured.condition(prior, inverse_factor)),
    )
