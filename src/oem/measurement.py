"""A measurement with its noise and its loss, and its comparison with a model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from oem.algebra import ROUNDING, repeat
from oem.arrays import Array, State
from oem.covariance import Covariance
from oem.factored import Factored
from oem.forward import Evaluation
from oem.losses import Loss
from oem.prior import Prior
from oem.roots import safe_sqrt
from oem.steps import LocalCost

_SETTLED, _NEGLIGIBLE_SIGMAS, _MOST_ROUNDS = 1e-3, 1e-12, 50
_LEAST_CURVATURE = 0.02  # of a residual's weight, where the loss is straight or bends down


class _Reweighted(NamedTuple):
    move: State  # of z
    rounds: Int[Array, ""]
    goes_on: Bool[Array, ""]


class Weighted(NamedTuple):
    """A residual and a Jacobian, whitened, and multiplied by the root of each measurement's weight."""

    misfit: Float[Array, ""]  # the sum of the loss
    residual: Float[Array, " measurement"]
    jacobian: Float[Array, "measurement state"]
    weights: Float[Array, " measurement"]  # 0 where masked


class Measurement(NamedTuple):
    y: Float[Array, " measurement"]
    mask: Bool[Array, " measurement"]
    noise: Covariance  # with the masked measurements cut off
    loss: Loss | None

    def whiten(self, columns: Float[Array, "measurement column"]) -> Float[Array, "measurement column"]:
        return self.noise.whiten(jnp.where(self.mask[:, None], columns, 0.0))

    def misfit(self, whitened_residual: Float[Array, " measurement"]) -> Float[Array, ""]:
        each = whitened_residual**2 if self.loss is None else self.loss(whitened_residual)
        return jnp.where(self.mask, each, 0.0).sum()

    def compare(self, fit: Float[Array, " measurement"], jacobian: Float[Array, "measurement state"]) -> Weighted:
        columns = self.whiten(jnp.column_stack([self.y - fit, jacobian]))
        misfit, weights = self.misfit(columns[:, 0]), 1.0 * self.mask
        if self.loss is not None:
            weights *= self.loss.weights(columns[:, 0])
            columns *= safe_sqrt(weights)[:, None]
        return Weighted(misfit, residual=columns[:, 0], jacobian=columns[:, 1:], weights=weights)

    def gain(self, of_weighted: Float[Array, "state measurement"], weights: Float[Array, " measurement"]) -> Array:
        """Turn a derivative by the weighted residual into one by y."""
        _, pull_back = jax.vjp(self.whiten, jnp.zeros_like(of_weighted.T))
        return pull_back(safe_sqrt(weights)[:, None] * of_weighted.T)[0].T

    def rounding(self, x: State, jacobian: Float[Array, "measurement state"]) -> Float[Array, " measurement"]:
        """About the error of each whitened residual, from the sizes of what it is the difference of."""
        terms = jnp.abs(self.y) + jnp.abs(jacobian) @ jnp.abs(x)
        return ROUNDING * jnp.abs(self.whiten(terms[:, None])[:, 0])


@jax.jit
def factorise(measurement: Measurement, prior: Prior, z: State, x: State, evaluation: Evaluation) -> Factored:
    """The misfit about a state, from the model and its Jacobian there."""
    fit, jacobian = evaluation
    columns = measurement.whiten(jnp.column_stack([jacobian, measurement.y - fit]))
    residual = slopes = columns[:, -1]
    misfit = measurement.misfit(residual)
    if (loss := measurement.loss) is not None:
        slopes = loss.weights(residual) * residual
        root = safe_sqrt(_curvatures(loss, columns, prior, z))
        columns = jnp.column_stack([root[:, None] * columns[:, :-1], slopes / jnp.where(root == 0, 1.0, root)])
    errors = measurement.rounding(x, jacobian)
    rounding = ROUNDING * jnp.abs(misfit) + jnp.linalg.norm((2 * jnp.abs(slopes) + errors) * errors)
    return Factored.of_whitened(columns, misfit, rounding)


def _curvatures(loss: Loss, columns: Float[Array, "measurement column"], prior: Prior, z: State) -> Array:
    """For each residual, the curvature with which one step reaches the least loss of the linearised model.

    The weights alone would need many steps, each with a call of the model. Those steps are taken here without it.
    """
    jacobian, residual = columns[:, :-1] @ prior.root, columns[:, -1]

    def reweight(last: _Reweighted) -> _Reweighted:
        weighted = safe_sqrt(loss.weights(residual - jacobian @ last.move))[:, None] * columns
        local = LocalCost.of(Factored.of_whitened(weighted, jnp.zeros(()), jnp.zeros(())), prior, z)
        move = local.newton_step().move
        change, whole = (jnp.linalg.norm(part @ local.factor) for part in (move - last.move, move))
        goes_on = (change > _SETTLED * whole + _NEGLIGIBLE_SIGMAS) & (last.rounds < _MOST_ROUNDS)
        return _Reweighted(move, last.rounds + 1, goes_on)

    start = _Reweighted(jnp.zeros(len(z)), jnp.array(0), jnp.array(True))
    change = jacobian @ repeat(reweight, start, as_long_as=lambda last: last.goes_on).move
    weights, after = loss.weights(residual), residual - change
    secants = (weights * residual - loss.weights(after) * after) / change
    is_clear = jnp.abs(change) > _NEGLIGIBLE_SIGMAS * jnp.maximum(jnp.abs(residual), 1.0)
    return jnp.where(is_clear, jnp.maximum(secants, _LEAST_CURVATURE * weights), weights)
