"""χ² in square-root form. It never multiplies the Jacobian by itself, and so keeps twice as many digits."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import qr
from jaxtyping import Bool, Float

from oem.algebra import ROUNDING, held, namespace
from oem.arrays import Array, State, StateMatrix
from oem.prior import Prior

# Of each column of the Jacobian. Under a flat prior, this keeps a step finite where nothing is measured.
_LEAST_CURVATURE = 1e-12
_ONLY_ROUNDING = 16 * ROUNDING
_FEW_ROWS = 64
_CANCELLATION_MARGIN = 1e3  # the parts that cancel have themselves lost digits


class Factored(NamedTuple):
    """χ²(step) = misfit − |residual|² + |residual − jacobian·step|²."""

    misfit: Float[Array, ""]
    residual: Float[Array, " row"]
    jacobian: Float[Array, "row state"]
    rounding: Float[Array, ""]  # about the error of the misfit

    @classmethod
    def of_whitened(cls, columns: Float[Array, "measurement column"], misfit: Array, rounding: Array) -> "Factored":
        """Make it from columns: first the whitened Jacobian, and last the whitened residual."""
        columns = jnp.linalg.qr(columns, mode="r") if _is_tall(columns) else columns
        rows = measured_directions(columns[:, :-1]).T @ columns
        return cls(misfit, residual=rows[:, -1], jacobian=rows[:, :-1], rounding=rounding)

    def is_finite(self) -> Bool[Array, ""]:
        return namespace(self).isfinite(self.residual).all() & namespace(self).isfinite(self.jacobian).all()

    def stack_with(self, prior: Prior) -> Float[Array, "stacked state"]:
        """The Jacobian in z, over the prior's rows."""
        xp = namespace(self, prior)
        rows = xp.concatenate([self.jacobian @ prior.root, prior.rows()])
        if not prior.flat:
            return rows
        lengths = xp.linalg.norm(held(rows), axis=0)
        floor = xp.diag(_LEAST_CURVATURE * xp.where(lengths > 0, lengths, 1.0))
        return xp.concatenate([rows, floor[prior.is_flat]])

    def condition(self, prior: Prior, inverse_factor: StateMatrix) -> State:
        """For each element, the factor by which rounding grows. `inverse_factor` is that of `stack_with`.

        It grows where columns nearly cancel, and where a narrow posterior is the difference of wide parts of the prior.
        """
        xp = namespace(self, prior)
        lengths = xp.linalg.norm(xp.concatenate([xp.abs(self.jacobian) @ xp.abs(prior.root), prior.rows()]), axis=0)
        of_columns = xp.where(lengths > 0, lengths * xp.linalg.norm(inverse_factor, axis=1), np.inf)
        parts = xp.linalg.norm(xp.abs(prior.root) @ xp.abs(inverse_factor), axis=1)
        sigma = xp.linalg.norm(prior.root @ inverse_factor, axis=1)
        return xp.maximum(of_columns, _CANCELLATION_MARGIN * parts / xp.where(parts > 0, sigma, 1.0))


def measured_directions(jacobian: Float[Array, "measurement state"]) -> Float[Array, "measurement row"]:
    """Orthonormal columns that span a Jacobian's range. Those that only rounding reaches are zero.

    A wide prior would otherwise let the state follow that rounding.
    """
    jacobian = held(jacobian)
    if _is_tall(jacobian):
        basis, upper = jnp.linalg.qr(jacobian)
        return basis @ measured_directions(upper)
    lengths = jnp.linalg.norm(jacobian, axis=0)
    directions, upper, _ = qr(jacobian / jnp.where(lengths > 0, lengths, 1.0), mode="economic", pivoting=True)
    return directions * ~(jnp.abs(upper.diagonal()) <= _ONLY_ROUNDING * np.sqrt(len(lengths)))


def _is_tall(matrix: Float[Array, "row column"]) -> bool:
    """Whether it pays to reduce a matrix by plain QR, before the slower one with pivots."""
    return matrix.shape[0] > max(2 * matrix.shape[1], _FEW_ROWS)
