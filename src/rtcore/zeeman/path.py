"""The polarised path: what each slab absorbs and emits, and how the field lies in it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rtcore.arrays import Array, Scalar, add_up, namespace
from rtcore.transfer.emission import INWARD, OUTWARD, Optics
from rtcore.transfer.rays import Observer, RayBranch, Rays, segment_nodes
from rtcore.zeeman.field import MagneticField, direction_factors
from rtcore.zeeman.stokes import PolarisedEnds, SplitPath, SplitSlabs

_INTENSITY = np.array([1.0, 0.0, 0.0, 0.0])


class BranchGeometry(NamedTuple):
    """The properties of one branch of a ray that do not depend on the frequency."""

    length_m: Float[Array, "2 3 segment beam"]
    source_weight: Float[Array, "2 3 segment beam"]
    direction: Float[Array, "2 4 segment beam"]


def geometries_of(rays: Rays, field_t: MagneticField, observer: Observer) -> dict[int, BranchGeometry]:
    """The geometry of each half of the rays. The halves meet the field at different angles, even in the same air."""

    def geometry(branch: RayBranch, half: int) -> BranchGeometry:
        azimuth_deg = namespace(observer).atleast_1d(observer.azimuth_deg)
        return BranchGeometry(
            branch.length_m, branch.source_weight, direction_factors(field_t, azimuth_deg, branch, half)
        )

    inward = {INWARD: geometry(rays.inward or rays.outward, INWARD)} if observer.may_look_down else {}
    return {OUTWARD: geometry(rays.outward, OUTWARD)} | inward


def polarised_ends_of(
    rays: Rays,
    observer: Observer,
    space_k: Float[Array, " frequency"],
    surface: tuple[Scalar, Float[Array, " frequency"]] | None,
) -> PolarisedEnds:
    """Collect what the rays end on. `surface` is the ground's emissivity and radiance."""
    xp = namespace(rays, observer, space_k, surface)
    shape = len(rays.grounded), len(space_k)
    grounded = xp.broadcast_to(xp.asarray(rays.grounded, float)[:, None], shape)
    emissivity, surface_k = surface or (0.0, 0.0)
    weights = _INTENSITY if observer.polarisation is None else xp.asarray(observer.polarisation, float)
    return PolarisedEnds(
        space_k=xp.broadcast_to(space_k, shape),
        emissivity=emissivity * grounded,
        surface_k=xp.broadcast_to(xp.asarray(surface_k), shape),
        grounded=grounded,
        weights=tuple(xp.broadcast_to(weights[..., part, None], shape) for part in range(4)),
    )


def split_path_of(geometries: dict[int, BranchGeometry], optics: Optics, ends: PolarisedEnds) -> SplitPath:
    """Build the polarised path.

    The absorption in `optics` holds the `SPLIT_TERMS`, and the first includes the scalar one.
    """
    xp = namespace(geometries, optics, ends)

    def in_slabs(weights: Array, values: Array) -> Array:
        by_node = zip(weights.transpose(1, 2, 0, 3), segment_nodes(values))
        return add_up(weight[..., None] * node[:, None] for weight, node in by_node)

    def slabs(geometry: BranchGeometry, half: int) -> SplitSlabs:
        return SplitSlabs(
            depth=in_slabs(geometry.length_m, optics.absorption_per_m[:, half]),
            source_k=in_slabs(geometry.source_weight, optics.source_k[:, half]),
            direction=xp.repeat(geometry.direction.transpose(2, 0, 3, 1), ends.space_k.shape[1], axis=-1),
        )

    return SplitPath({half: slabs(geometry, half) for half, geometry in geometries.items()}, ends)
