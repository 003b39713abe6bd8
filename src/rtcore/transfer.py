"""Emission and absorption along rays. Radiances are Rayleigh-Jeans temperatures, as [beam, frequency]."""

from typing import NamedTuple

import numpy as np

from rtcore.arrays import Array, namespace
from rtcore.rays import Leg, Observer, Rays

Nodes = tuple[Array, Array, Array]  # a segment's lower, middle and upper node, each [segment, 1 or beam, frequency]


class _Passage(NamedTuple):
    from_below_k: Array
    from_above_k: Array
    transmittance: Array


def transfer_k(
    observer: Observer, rays: Rays, absorption_per_m: Nodes, source_k: Nodes, space_k: Array, surface_k: Array
) -> Array:
    """The radiance at the sensor. The ground reflects like a mirror what it does not absorb."""
    xp = namespace(rays, absorption_per_m, source_k, space_k, surface_k)
    outward = _pass_through(rays.outward, absorption_per_m, source_k)
    sky_k = outward.from_below_k + outward.transmittance * space_k
    if not observer.may_look_down:
        return sky_k
    emissivity = xp.where(rays.grounded, observer.surface_emissivity, 0.0)[:, None]
    inward = outward if rays.inward is None else _pass_through(rays.inward, absorption_per_m, source_k)
    return inward.from_above_k + inward.transmittance * (sky_k + emissivity * (surface_k - sky_k))


def _pass_through(leg: Leg, absorption_per_m: Nodes, source_k: Nodes) -> _Passage:
    xp = namespace(leg, absorption_per_m, source_k)

    def halves(weights: Array, nodes: Nodes) -> list[Array]:
        return [sum(weights[half, k][..., None] * nodes[k] for k in range(3)) for half in range(2)]

    lower_depth, upper_depth = halves(leg.length_m, absorption_per_m)
    lower_k, upper_k = halves(leg.source_weight, source_k)
    lower_clear, upper_clear = xp.exp(-lower_depth), xp.exp(-upper_depth)
    depth = lower_depth + upper_depth
    # A triangular product is several times faster than XLA's cumulative sum, in both directions of autodiff.
    up_to_top = np.cumsum(depth, 0) if xp is np else xp.tensordot(xp.tri(depth.shape[0]), depth, 1)
    total = up_to_top[-1]
    seen_from_below = lower_k * (1 - lower_clear) + lower_clear * upper_k * (1 - upper_clear)
    seen_from_above = upper_k * (1 - upper_clear) + upper_clear * lower_k * (1 - lower_clear)
    return _Passage(
        xp.sum(seen_from_below * xp.exp(depth - up_to_top), axis=0),
        xp.sum(seen_from_above * xp.exp(up_to_top - total), axis=0),
        xp.exp(-total),
    )
