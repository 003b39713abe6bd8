"""Emission and absorption along rays. Radiances are Rayleigh-Jeans temperatures.

A ray has a leg from its lowest point to space, and if it looks down, another from there to the sensor. Each is a stack
of slabs, two for each segment.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rtcore.arrays import Array, Scalar, add_up, along, namespace, product, sum_of_rows
from rtcore.rays import Leg, Rays, segment_nodes

Radiance: TypeAlias = Float[Array, "beam frequency"]
OUTWARD, INWARD = 0, -1  # along an axis for the two halves of a ray, which has length 1 if they are alike
AlongRays: TypeAlias = Float[Array, " node _half _beam _frequency"]  # an axis of length 1 stands for all
_LONGEST_PRODUCT = 256  # up to this many slabs, a matrix product is the quickest running sum


class Optics(NamedTuple):
    """What the air does at each node."""

    absorption_per_m: AlongRays
    source_k: AlongRays
    split_per_m: AlongRays | None = None  # what a magnetic field changes, at the polarised frequencies


class Weights(NamedTuple):
    """With which the three nodes of a segment enter its two slabs."""

    length_m: Float[Array, "*segment 2 3 beam"]
    source: Float[Array, "*segment 2 3 beam"]

    @classmethod
    def of(cls, leg: Leg) -> "Weights":
        return cls(leg.length_m.transpose(2, 0, 1, 3), leg.source_weight.transpose(2, 0, 1, 3))


class Segments(NamedTuple):
    """All of a leg's, or one of them."""

    weights: Weights
    absorption_per_m: Float[Array, "*segment 3 #beam frequency"]
    source_k: Float[Array, "*segment 3 #beam frequency"]

    def depth(self, slab: int) -> Float[Array, "*segment beam frequency"]:
        return in_slab(self.weights.length_m, self.absorption_per_m, slab)

    def mean_source_k(self, slab: int) -> Float[Array, "*segment beam frequency"]:
        return in_slab(self.weights.source, self.source_k, slab)


class Ends(NamedTuple):
    """Each array has its own value for every beam and frequency."""

    space_k: Radiance
    surface: tuple[Radiance, Radiance] | None  # its emissivity and radiance; None if no ray looks down
    gain: Radiance | None = None  # the receiver's weight of I, if it has a polarisation


class Passage(NamedTuple):
    """What a leg emits towards either end, and lets through."""

    downward_k: Radiance
    upward_k: Radiance  # NaN where nothing looks at it from above
    transmittance: Float[Array, "beam frequency"]


class Slabs(NamedTuple):
    """A leg as it is seen from below, all at once. With few beams, a loop would spend its time between tiny steps."""

    before: Float[Array, "slab beam frequency"]  # the transmittance up to each slab
    after: Float[Array, "slab beam frequency"]  # and through it
    source_k: Float[Array, "slab beam frequency"]

    @classmethod
    def of(cls, leg: Segments) -> "Slabs":
        def by_slab(weights: Array, values: Array) -> Array:
            both = add_up(weights[:, :, node, :, None] * values[:, None, node] for node in range(3))
            return both.reshape(-1, *both.shape[2:])

        after = jnp.exp(-running_sums(by_slab(leg.weights.length_m, leg.absorption_per_m))[1:])
        before = jnp.pad(after[:-1], ((1, 0), (0, 0), (0, 0)), constant_values=1)
        return cls(before, after, by_slab(leg.weights.source, leg.source_k))

    def passage(self) -> Passage:
        emitted_k = (self.source_k * (self.before - self.after)).astype(float)
        downward_k = sum_of_rows(emitted_k)
        return Passage(downward_k, jnp.full_like(downward_k, jnp.nan), self.after[-1].astype(float))


def by_segment(values: Float[Array, " node *rest"]) -> Float[Array, " segment 3 *rest"]:
    return namespace(values).stack(segment_nodes(values), axis=1)


def by_node(values: Float[Array, " segment 3 *rest"]) -> Float[Array, " 2*segment+1 *rest"]:
    """Neighbouring segments share a node, which gets the sum of their values."""

    def padded(part: Array, before: int, after: int) -> Array:
        return jnp.pad(part, [(before, after)] + [(0, 0)] * (part.ndim - 1))

    at_edges = padded(values[:, 0], 0, 1) + padded(values[:, 2], 1, 0)
    return jnp.stack([at_edges, padded(values[:, 1], 0, 1)], axis=1).reshape(-1, *values.shape[2:])[:-1]


def in_slab(weights: Float[Array, "*segment 2 3 beam"], values: Array, slab: int) -> Array:
    return add_up(weights[..., slab, node, :, None] * values[..., node, :, :] for node in range(3))


def weights_of(rays: Rays) -> dict[int, Weights]:
    """By half. Without an inward leg, a ray that looks down returns along its outward one."""
    return {OUTWARD: Weights.of(rays.outward)} | ({INWARD: Weights.of(rays.inward)} if rays.inward else {})


def legs_of(rays: Rays, optics: Optics) -> dict[int, Segments]:
    return {
        half: Segments(weights, by_segment(optics.absorption_per_m[:, half]), by_segment(optics.source_k[:, half]))
        for half, weights in weights_of(rays).items()
    }


def ends_of(
    rays: Rays, space_k: Float[Array, " frequency"], surface: tuple[Scalar, Float[Array, " frequency"]] | None
) -> Ends:
    """`surface` is the ground's emissivity and radiance."""
    xp = namespace(rays, space_k, surface)
    shape = len(rays.grounded), len(space_k)
    ground = None
    if surface is not None:
        emissivity = xp.where(rays.grounded, surface[0], 0.0)[:, None]
        ground = xp.broadcast_to(emissivity, shape), xp.broadcast_to(surface[1], shape)
    return Ends(space_k=xp.broadcast_to(space_k, shape), surface=ground)


def received_k(passages: dict[int, Passage], ends: Ends) -> Radiance:
    """The radiance at the sensor. The ground reflects like a mirror what it does not absorb."""
    outward = passages[OUTWARD]
    sky_k = outward.downward_k + outward.transmittance * ends.space_k
    if ends.surface is None:
        return sky_k
    emissivity, surface_k = ends.surface
    inward = passages.get(INWARD, outward)
    return inward.upward_k + inward.transmittance * (sky_k + emissivity * (surface_k - sky_k))


def passage_through(leg: Segments, is_seen_from_above: bool) -> Passage:
    xp = namespace(leg)
    if xp is not np and not is_seen_from_above:
        return Slabs.of(leg).passage()
    nothing = xp.zeros((leg.weights.source.shape[-1], leg.source_k.shape[-1]), leg.source_k.dtype)
    passage = Passage(nothing, nothing, nothing + 1)
    if xp is not np:  # in the reverse pass, computing a segment again is faster than storing it
        add_segment = jax.checkpoint(lambda above, segment: (_with_segment_below(above, segment), None))
        return Passage(*(values.astype(float) for values in along(add_segment, passage, leg, reverse=True)[0]))
    for lengths_m, sources, *optics in reversed(list(zip(*leg.weights, *leg[1:]))):
        passage = _with_segment_below(passage, Segments(Weights(lengths_m, sources), *optics))
    return passage


def _with_segment_below(above: Passage, segment: Segments) -> Passage:
    for slab in (1, 0):
        depth = segment.depth(slab)
        clear = (np if isinstance(depth, np.ndarray) else jnp).exp(-depth)
        emitted_k = segment.mean_source_k(slab) * (1 - clear)
        above = Passage(
            downward_k=above.downward_k * clear + emitted_k,
            upward_k=above.upward_k + above.transmittance * emitted_k,
            transmittance=above.transmittance * clear,
        )
    return above


def running_sums(values: Float[Array, " slab *rest"], from_the_end: bool = False) -> Float[Array, " slab+1 *rest"]:
    """Of all slabs before each edge, or after it."""
    count = len(values)
    if count > _LONGEST_PRODUCT:
        with_empty = jnp.pad(values, [(0, 1) if from_the_end else (1, 0)] + [(0, 0)] * (values.ndim - 1))
        return jax.lax.cumsum(with_empty, reverse=from_the_end)
    is_before = np.tri(count + 1, count, -1, values.dtype)
    return product(1 - is_before if from_the_end else is_before, values.reshape(count, -1)).reshape(
        -1, *values.shape[1:]
    )
