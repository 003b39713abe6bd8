"""The magnetic field along the rays: its strength at each node, and its direction in each slab.

A ray's frame has three axes. e₁ points up on the sky. e₂ points to the left of someone who looks along the view. n = e₁
× e₂ is the direction of the photons.
"""

from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Real

from rtcore.arrays import Array, namespace
from rtcore.transfer.emission import OUTWARD
from rtcore.transfer.rays import RayBranch, segment_nodes

# East, north and up: one vector, or one for each half of each beam at each node. Rays keep their azimuths in it.
MagneticField: TypeAlias = Real[Array, " 3"] | Real[Array, "_half _beam _node 3"]
STRENGTH = "magnetic_strength_t"  # its name among the fields that the rays meet
FACTORS = 4
MAX_STRENGTH_T = 1e-3  # fifteen times the Earth's strongest
# Added to the strength in quadrature, it splits nothing, and makes zero field a point like any other.
_LEAST_T = 1e-11


def strength_t(field_t: MagneticField) -> Float[Array, "..."]:
    xp = namespace(field_t)
    return xp.asarray(xp.sqrt(xp.sum(field_t**2, axis=-1) + _LEAST_T**2))


def direction_factors(
    field_t: MagneticField, azimuth_deg: Real[Array, " #beam"], branch: RayBranch, half: int
) -> Float[Array, "2 4 segment beam"]:
    """The factors on the sums of `zeeman.absorption` in each slab.

    The first three multiply the linear sum, for I, Q and U. The last multiplies the circular sum, for V.
    """
    xp = namespace(field_t, azimuth_deg, branch)
    direction = field_t / strength_t(field_t)[..., None]
    if direction.ndim > 1:
        nodes = (2 * branch.zenith_rad.shape[1] + 1, direction.shape[1], 3)
        lower, middle, upper = segment_nodes(xp.broadcast_to(direction[half].swapaxes(0, 1), nodes))
        direction = xp.stack([lower + middle, middle + upper]) / 2
    east, north, up = (direction[..., axis] for axis in range(3))
    azimuth = xp.radians(azimuth_deg)
    ahead = east * xp.sin(azimuth) + north * xp.cos(azimuth)
    zenith = branch.zenith_rad if half == OUTWARD else np.pi - branch.zenith_rad
    along_e1 = up * xp.sin(zenith) - ahead * xp.cos(zenith)
    along_e2 = north * xp.sin(azimuth) - east * xp.cos(azimuth)
    along_n = -(up * xp.cos(zenith) + ahead * xp.sin(zenith))
    return xp.stack([-(along_e1**2) - along_e2**2, along_e1**2 - along_e2**2, 2 * along_e1 * along_e2, along_n], 1)
