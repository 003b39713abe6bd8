"""Integrating a ripple out: Se + ΦΦᵀ in place of Se, by the Woodbury identity.

The iteration then runs as it does without ripple, and its kernels and errors include it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.sensor.ripple import Ripple, RippleCovariance
from instruments.sensor.spectrometer import Compared
from oem.algebra import cholesky, solve_lower
from oem.quadratic import Elimination
from rtcore.arrays import Array, namespace


class FoldedRipple(NamedTuple):
    """The factors that are needed to integrate a ripple out. They are the same at every state."""

    covariance: RippleCovariance
    root: Float[Array, "knot shape"]  # Φ, as coefficients of the knots
    factor: Float[Array, "view shape shape"]  # L, with L Lᵀ = I + ΦᵀSe⁻¹Φ
    from_knots: Float[Array, "view shape knot"]  # L⁻¹Φᵀ, over the factor on the noise's variance

    @property
    def is_absent(self) -> bool:
        """Whether the ripple changes nothing. Only with NumPy arrays can that be known."""
        return not self.root.size and bool(self.covariance.noise_factor == 1)

    def eliminate(self, compared: Compared) -> Elimination:
        """Integrate the ripple of each view out."""
        return Elimination.of(
            compared.chi2 / self.covariance.noise_factor**2,
            factor=self.factor,
            cross=self.from_knots @ compared.knot_cross,
            gradient=(self.from_knots @ compared.knot_gradient[..., None])[..., 0],
        )


def fold(
    ripple: Ripple, knot_information: Float[Array, "view knot knot"], covariance: RippleCovariance
) -> FoldedRipple:
    root = ripple.root(covariance)
    if isinstance(root, np.ndarray):  # whose shape may follow the values
        root = root[:, root.any(axis=0)]
    weighted = root.T / covariance.noise_factor**2
    factor = cholesky(weighted @ knot_information @ root + np.eye(len(weighted)))
    in_each_view = namespace(weighted).broadcast_to(weighted, (len(factor), *weighted.shape))
    return FoldedRipple(covariance, root, factor, from_knots=solve_lower(factor, in_each_view))
