"""Integrating a ripple out: Se + ΦΦᵀ in place of Se, by the Woodbury identity, on a band's normal equations.

The iteration then runs as it does without ripple, and its kernels and errors include it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from instruments.sensor.ripple import Ripple, RippleCovariance
from instruments.sensor.spectrometer import NormalEquations, Signal, SignalJacobian
from rtcore.arrays import Array


class Folded(NamedTuple):
    covariance: RippleCovariance
    equations: NormalEquations  # of the signal alone
    root: Float[Array, "knot shape"]  # Φ, as coefficients of the knots
    factor: Float[Array, "view shape shape"]  # L, with L Lᵀ = I + ΦᵀSe⁻¹Φ
    cross: Float[Array, "view shape signal"]  # L⁻¹ΦᵀSe⁻¹D
    pull: Float[Array, "view shape"]  # L⁻¹ΦᵀSe⁻¹y

    def knots_k(self, signal: Signal) -> Float[Array, "view knot"]:
        """The ripple that best explains what a signal leaves over."""
        left_over = self.pull - jnp.einsum("vms,vs->vm", self.cross, signal - self.equations.centre)
        return self._back(left_over[..., None])[..., 0] @ self.root.T

    def pull_on_state(self, jacobian: SignalJacobian) -> Float[Array, "pattern state"]:
        """What each of the ripple's independent patterns, at one sigma, adds to KᵀS⁻¹y."""
        return self._back(jnp.einsum("vms,nvs->vmn", self.cross, jacobian)).reshape(-1, len(jacobian))

    def _back(self, columns: Float[Array, "view shape column"]) -> Float[Array, "view shape column"]:
        return solve_triangular(self.factor, columns, lower=True, trans=1)


def folded(ripple: Ripple, whole: NormalEquations, covariance: RippleCovariance) -> Folded:
    """`whole` covers the signal and then the ripple's knots."""
    root = ripple.root(covariance)
    signal, knots = slice(-ripple.knot_count), slice(-ripple.knot_count, None)
    weight = covariance.noise_factor**-2

    def one_view(view: NormalEquations) -> tuple[NormalEquations, Array, Array, Array]:
        seen = weight * root.T @ view.gram[knots]
        factor = jnp.linalg.cholesky(seen[:, knots] @ root + jnp.eye(root.shape[1]))
        columns = jnp.column_stack([weight * view.moment[knots] @ root, seen[:, signal]])
        whitened = solve_triangular(factor, columns, lower=True)
        pull, cross = whitened[:, 0], whitened[:, 1:]
        equations = NormalEquations(
            gram=weight * view.gram[signal, signal] - cross.T @ cross,
            moment=weight * view.moment[signal] - pull @ cross,
            square=weight * view.square - pull @ pull,
            centre=view.centre[signal],
        )
        return equations, factor, cross, pull

    equations, factor, cross, pull = jax.vmap(one_view)(whole)
    return Folded(covariance=covariance, equations=equations, root=root, factor=factor, cross=cross, pull=pull)
