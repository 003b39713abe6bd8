"""Integrating a ripple out: Se + ΦΦᵀ in place of Se, by the Woodbury identity, on a band's normal equations.

The iteration then runs as it does without ripple, and its kernels and errors include it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.sensor.ripple import Ripple, RippleCovariance
from instruments.sensor.spectrometer import NormalEquations, Signal, SignalJacobian
from oem.quadratic import Elimination
from rtcore.arrays import Array


class Folded(NamedTuple):
    covariance: RippleCovariance
    root: Float[Array, "knot shape"]  # Φ, as coefficients of the knots
    elimination: Elimination  # of each view
    centre: Signal

    @property
    def equations(self) -> NormalEquations:
        """Of the signal alone."""
        return NormalEquations(self.elimination.rest, self.centre)

    def knots_k(self, signal: Signal) -> Float[Array, "view knot"]:
        """The ripple that best explains what a signal leaves over."""
        return self.elimination.best_at(signal - self.centre) @ self.root.T

    def pull_on_state(self, jacobian: SignalJacobian) -> Float[Array, "pattern state"]:
        """What each of the ripple's independent patterns, at one sigma, adds to KᵀS⁻¹y."""
        return (self.elimination.coupling() @ jacobian.transpose(1, 2, 0)).reshape(-1, len(jacobian))


def fold(ripple: Ripple, whole: NormalEquations, covariance: RippleCovariance) -> Folded:
    """`whole` covers the signal and then the ripple's knots."""
    root, centre = ripple.root(covariance), whole.centre[:, : -ripple.knot_count]
    if isinstance(root, np.ndarray):  # whose shape may follow the values
        root = root[:, root.any(axis=0)]
    in_shapes = whole.chi2.substitute(root, start=centre.shape[1])
    return Folded(covariance, root, in_shapes.eliminate(np.ones(root.shape[1]), covariance.noise_factor**2), centre)
