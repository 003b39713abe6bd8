"""Integrating a ripple out: Se + ΦΦᵀ in place of Se, by the Woodbury identity.

The iteration then runs as it does without ripple, and its kernels and errors include it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from instruments.sensor.ripple import WAVE_SHAPES, Ripple, RippleCovariance
from instruments.sensor.spectrometer import Compared
from oem.algebra import branch, cholesky, solve_lower
from oem.quadratic import Elimination
from rtcore.arrays import Array, namespace


class FoldedRipple(NamedTuple):
    """The factors that are needed to integrate a ripple out. They are the same at every state."""

    covariance: RippleCovariance
    root: Float[Array, "knot shape"]  # Φ, as coefficients of the knots
    factor: Float[Array, "view shape shape"]  # L, with L Lᵀ = I + ΦᵀSe⁻¹Φ
    from_knots: Float[Array, "view shape knot"]  # L⁻¹Φᵀ, over the factor on the noise's variance

    @property
    def is_absent(self) -> Bool[Array, ""]:
        """Whether the ripple changes nothing."""
        return _is_absent(self.covariance)

    def eliminate(self, compared: Compared) -> Elimination:
        """Integrate the ripple of each view out."""
        return Elimination.of(
            compared.chi2 / self.covariance.noise_factor**2,
            factor=self.factor,
            cross=self.from_knots @ compared.knot_cross,
            gradient=(self.from_knots @ compared.knot_gradient[..., None])[..., 0],
        )


def _is_absent(covariance: RippleCovariance) -> Bool[Array, ""]:
    xp = namespace(covariance)
    return xp.equal(covariance.amplitude_k, 0) & ~covariance.wave_amplitude_k.any() & (covariance.noise_factor == 1)


def fold(
    ripple: Ripple,
    knot_information: Float[Array, "view knot knot"],
    covariance: RippleCovariance,
    shape_count: int | None = None,
) -> FoldedRipple:
    """With a `shape_count`, only so many of the longest sines are used."""
    xp, views = namespace(knot_information, covariance), len(knot_information)

    def of_root(root: Array) -> FoldedRipple:
        weighted = root.T / covariance.noise_factor**2
        factor = cholesky(weighted @ knot_information @ root + np.eye(len(weighted)))
        from_knots = solve_lower(factor, xp.broadcast_to(weighted, (views, *weighted.shape)))
        return FoldedRipple(covariance, root, factor, from_knots)

    def filled_up(folded: FoldedRipple) -> FoldedRipple:
        """In JAX, no shape may follow the values. So the unused shapes are there, and are zero."""
        used = folded.root.shape[1]
        none, more = (0, 0), (0, ripple.sine_count + WAVE_SHAPES * ripple.wave_count - used)
        factor = xp.pad(folded.factor, (none, more, more)) + np.diag(np.pad(np.zeros(used), more, constant_values=1))
        root, from_knots = xp.pad(folded.root, (none, more)), xp.pad(folded.from_knots, (none, more, none))
        return FoldedRipple(covariance, root, factor, from_knots)

    def root_of(count: int | None) -> Array:
        return np.zeros((ripple.knot_count, 0)) if count == 0 else ripple.root(covariance)[:, :count]

    if xp is np:
        root = root_of(0 if _is_absent(covariance) else shape_count)
        return of_root(root[:, root.any(axis=0)])
    return branch(
        xp.asarray(_is_absent(covariance)),
        lambda: filled_up(of_root(root_of(0))),
        lambda: filled_up(of_root(root_of(shape_count))),
    )
