"""χ² as a quadratic: all that an estimate needs to know of a measurement, once the model is linearised."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from oem.algebra import ROUNDING, cholesky, namespace, solve_lower
from oem.arrays import Array, pytree


@pytree
class Quadratic:
    """χ²(step) = misfit − 2 step·gradient + step·information·step. With r = y − F and the Jacobian K, these are
    rᵀSe⁻¹r, KᵀSe⁻¹r and KᵀSe⁻¹K.
    """

    misfit: Float[Array, "*batch"]
    gradient: Float[Array, "*batch size"]
    information: Float[Array, "*batch size size"]

    @classmethod
    def of_whitened(cls, columns: Float[Array, "*batch measurement column"]) -> "Quadratic":
        """Make the quadratic from columns: first the whitened residual, and then the whitened Jacobian."""
        products = columns.mT @ columns
        return cls(products[..., 0, 0], products[..., 1:, 0], products[..., 1:, 1:])

    @property
    def rounding(self) -> Float[Array, "*batch"]:
        """The least error of the misfit."""
        return ROUNDING * namespace(self).abs(self.misfit)

    def is_finite(self) -> Bool[Array, ""]:
        return namespace(self).isfinite(self.gradient).all() & namespace(self).isfinite(self.information).all()

    def __add__(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(
            self.misfit + other.misfit, self.gradient + other.gradient, self.information + other.information
        )

    def __truediv__(self, variance: Array | float) -> "Quadratic":
        """The quadratic for noise whose variance is larger by this factor."""
        return Quadratic(self.misfit / variance, self.gradient / variance, self.information / variance)

    def total(self) -> "Quadratic":
        """The sum over the first axis of the batch."""
        if len(self.gradient) == 1:  # which needs no copy
            return Quadratic(self.misfit[0], self.gradient[0], self.information[0])
        return Quadratic(self.misfit.sum(axis=0), self.gradient.sum(axis=0), self.information.sum(axis=0))

    def first(self, count: int) -> "Quadratic":
        """The quadratic in the first `count` variables, with the others held at zero."""
        return Quadratic(self.misfit, self.gradient[..., :count], self.information[..., :count, :count])

    def only(self, places: Int[np.ndarray, " chosen"]) -> "Quadratic":
        """The quadratic in the variables at these places, with the others held at zero."""
        return Quadratic(self.misfit, self.gradient[..., places], self.information[..., places, :][..., places])

    def among(self, places: Int[np.ndarray, " own"], size: int) -> "Quadratic":
        """The same function of `size` variables, among which its own have these places. It must be in NumPy."""
        gradient, information = np.zeros(size), np.zeros((size, size))
        gradient[places], information[np.ix_(places, places)] = self.gradient, self.information
        return Quadratic(self.misfit, gradient, information)

    def recentre(self, step: Array) -> "Quadratic":
        """The same function, about the point that lies this step away. The step may cover only the first variables."""
        count = step.shape[-1]
        gradient = self.gradient - (self.information[..., :count] @ step[..., None])[..., 0]
        misfit = self.misfit - (step * (self.gradient + gradient)[..., :count]).sum(axis=-1)
        return Quadratic(misfit, gradient, self.information)

    def substitute(self, matrix: Float[Array, "*batch last new"]) -> "Quadratic":
        """Replace the last variables with new ones. The old variables are `matrix` times the new."""
        kept = self.gradient.shape[-1] - matrix.shape[-2]
        of_last = self.information[..., kept:, :]
        return self.first(kept).extend(
            gradient=(self.gradient[..., None, kept:] @ matrix)[..., 0, :],
            cross=matrix.mT @ of_last[..., :kept],
            information=matrix.mT @ of_last[..., kept:] @ matrix,
        )

    def extend(self, *, gradient: Array, cross: Array, information: Array) -> "Quadratic":
        """Add further variables after the present ones. `cross` is the information between the new and the old."""
        xp = namespace(gradient, cross, information)
        both = xp.block([[self.information, cross.mT], [cross, information]])
        return Quadratic(self.misfit, xp.concatenate([self.gradient, gradient], axis=-1), both)

    def eliminate(self, sigmas: Float[Array, " last"], noise_variance: Array | float = 1.0) -> "Elimination":
        """Integrate the last variables out, by the Woodbury identity. They are independent, with these prior sigmas.

        `noise_variance` is a factor on Se.
        """
        kept = self.gradient.shape[-1] - len(sigmas)
        weights = sigmas / noise_variance
        of_last = self.information[..., kept:, :] * weights[:, None]
        factor = cholesky(of_last[..., kept:] * sigmas + np.eye(len(sigmas)))
        cross = solve_lower(factor, of_last[..., :kept])
        gradient = solve_lower(factor, self.gradient[..., kept:] * weights)
        return Elimination.of(self.first(kept) / noise_variance, factor=factor, cross=cross, gradient=gradient)


class Elimination(NamedTuple):
    """What integrating some variables out leaves. Φ is their Jacobian in sigmas, and K is that of the rest."""

    rest: Quadratic  # of the others, for the noise Se + ΦΦᵀ
    factor: Float[Array, "*batch last last"]  # L, with L Lᵀ = I + ΦᵀSe⁻¹Φ
    cross: Float[Array, "*batch last kept"]  # L⁻¹ΦᵀSe⁻¹K
    gradient: Float[Array, "*batch last"]  # L⁻¹ΦᵀSe⁻¹r

    @classmethod
    def of(cls, held: Quadratic, *, factor: Array, cross: Array, gradient: Array) -> "Elimination":
        """`held` is χ² of the other variables while the eliminated ones are held at zero."""
        rest = Quadratic(
            misfit=held.misfit - (gradient**2).sum(axis=-1),
            gradient=held.gradient - (gradient[..., None, :] @ cross)[..., 0, :],
            information=held.information - cross.mT @ cross,
        )
        return cls(rest=rest, factor=factor, cross=cross, gradient=gradient)

    def best_at(self, step: Array) -> Float[Array, "*batch last"]:
        """The most probable eliminated variables, in sigmas, after a step of the others."""
        return solve_lower(self.factor, self.gradient - (self.cross @ step[..., None])[..., 0], transposed=True)

    def coupling(self) -> Float[Array, "*batch last kept"]:
        """Φᵀ(Se + ΦΦᵀ)⁻¹K: how much of a step of the others the eliminated variables take up."""
        return solve_lower(self.factor, self.cross, transposed=True)
