"""The cost near a state, as a parabola in z, and the steps that lower it within the bounds."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from oem.algebra import cholesky, invert_lower, namespace, repeat, solve_lower
from oem.arrays import Array, Scalar, State, StateMatrix
from oem.factored import Factored
from oem.prior import Prior
from oem.quadratic import Quadratic
from oem.roots import whiten_information

_RADIUS_SLACK = 1.01


class Step(NamedTuple):
    move: State  # of z
    side: Float[Array, " state"]  # as in `Projection`
    damping: Float[Array, ""]
    is_found: Bool[Array, ""]


class LocalCost(NamedTuple):
    """The cost after a move of z, over its present value, is |factorᵀ·move − target|² − |target|²."""

    factor: StateMatrix  # lower triangular
    target: State
    z: State
    prior: Prior

    @classmethod
    def of(cls, chi2: Quadratic | Factored, prior: Prior, z: State) -> "LocalCost":
        if isinstance(chi2, Quadratic):
            factor = cholesky(whiten_information(chi2.information, prior.root, prior.blocks) + np.eye(len(z)))
            return cls(factor, solve_lower(factor, chi2.gradient @ prior.root - z), z, prior)
        xp = namespace(chi2, prior, z)
        rows, residual = chi2.stack_with(prior), xp.concatenate([chi2.residual, -prior.rows() @ z])
        upper = xp.linalg.qr(xp.column_stack([rows, xp.pad(residual, (0, len(rows) - len(residual)))]), mode="r")
        return cls(upper[: len(z), :-1].T, upper[: len(z), -1], z, prior)

    def column_lengths(self) -> State:
        """The root of the curvature along each z. Steps are measured in these, so that units do not matter."""
        return namespace(self).linalg.norm(self.factor, axis=1)

    def reduction(self, move: State) -> Float[Array, ""]:
        change = move @ self.factor
        return change @ (2 * self.target - change)

    def squared_sigmas(self, step: Step) -> Float[Array, ""]:
        """d², the square of a step's length in the posterior's sigmas (Rodgers 2000, Eq. 5.29)."""
        change = step.move @ self.factor
        return namespace(change).where(step.is_found, change @ change, np.nan)

    def slope(self, newton: Step) -> State:
        """Half the gradient, without the part that bounds take up, in units of `column_lengths`."""
        return self.factor @ (newton.move @ self.factor) / self.column_lengths()

    def newton_step(self) -> Step:
        """The Gauss-Newton step (Eq. 5.9)."""
        move = solve_lower(self.factor, self.target, transposed=True)
        spread = None if self.prior.bounds is None else invert_lower(self.factor).T
        return self._within_bounds(move, spread, damping=np.zeros(()))

    def damped_step(self, newton: Step, scale: State, radius: Scalar) -> Step:
        """The best step whose length, in units of 1 / `scale`, is about the radius (Moré 1978)."""
        xp = namespace(self)
        scaled = self.factor.T / scale
        left, sizes, right = xp.linalg.svd(xp.where(xp.isfinite(scaled).all(), scaled, 0.0))
        damping = _damping_for(sizes, sizes * (newton.move @ self.factor @ left), radius)
        curvatures = sizes**2 + damping
        directions = right.T / scale[:, None]
        move = directions @ (sizes * (self.target @ left) / curvatures)
        return self._within_bounds(move, directions / xp.sqrt(curvatures), damping)

    def _within_bounds(self, move: State, spread: StateMatrix | None, damping: Float[Array, ""]) -> Step:
        """`spread` is a root of the inverse curvature, so the shortest correction in its terms costs the least."""
        if self.prior.bounds is None or spread is None:
            return Step(move, np.zeros(len(move)), damping, np.array(True))
        found = self.prior.bounds.project(self.prior.state(self.z + move), self.prior.root @ spread)
        return Step(move + spread @ found.move, found.side, damping, found.is_found)


def _damping_for(sizes: State, slopes: State, radius: Scalar) -> Float[Array, ""]:
    """Solve |slopes / (sizes² + damping)| = radius. Newton's method on its inverse rises to the root from below."""
    xp = namespace(sizes)

    def length(damping: Array) -> Array:
        return xp.linalg.norm(slopes / (sizes**2 + damping))

    def improve(damping: Array) -> Array:
        shares = slopes / (sizes**2 + damping) / length(damping)
        return damping + (length(damping) / radius - 1) / (shares**2 / (sizes**2 + damping)).sum()

    least = xp.maximum(xp.abs(slopes) / radius - sizes**2, np.finfo(float).tiny).max()
    return repeat(improve, least, as_long_as=lambda damping: length(damping) > _RADIUS_SLACK * radius)
