"""Emission and absorption along rays. Radiances are Rayleigh-Jeans temperatures.

A ray has a branch from its lowest point to space. If it looks down, it has another from there to the sensor. Each
branch is a stack of slabs, with two slabs for each segment.
"""

import functools
import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rtcore.arrays import Array, Scalar, T, add_up, namespace, product, scan_out_of_place, sum_of_rows
from rtcore.transfer.rays import RayBranch, Rays, segment_nodes

Radiance: TypeAlias = Float[Array, "beam frequency"]
OUTWARD, INWARD = 0, -1  # along an axis for the two halves of a ray, which has length 1 if they are alike
AlongRays: TypeAlias = Float[Array, " node _half _beam _frequency"]  # an axis of length 1 stands for all
_RUN = 12  # slabs
_VALUES_AT_ONCE = 20_000  # they stay in the processor's cache


class Optics(NamedTuple):
    """The absorption and the source function at each node."""

    absorption_per_m: AlongRays
    source_k: AlongRays
    split_per_m: AlongRays | None = None  # what a magnetic field changes, at the polarised frequencies


class Weights(NamedTuple):
    """The weights with which the three nodes of a segment enter its two slabs."""

    length_m: Float[Array, "*segment 2 3 beam"]
    source: Float[Array, "*segment 2 3 beam"]

    @classmethod
    def of(cls, branch: RayBranch) -> "Weights":
        return cls(branch.length_m.transpose(2, 0, 1, 3), branch.source_weight.transpose(2, 0, 1, 3))


class Segments(NamedTuple):
    """All segments of a branch, or one of them."""

    weights: Weights
    absorption_per_m: Float[Array, "*segment 3 #beam frequency"]
    source_k: Float[Array, "*segment 3 #beam frequency"]

    def depth(self, slab: int) -> Float[Array, "*segment beam frequency"]:
        return in_slab(self.weights.length_m, self.absorption_per_m, slab)

    def mean_source_k(self, slab: int) -> Float[Array, "*segment beam frequency"]:
        return in_slab(self.weights.source, self.source_k, slab)


class RayEnds(NamedTuple):
    """What a ray ends on: space and the ground. Each array has a value for every beam and frequency."""

    space_k: Radiance
    surface: tuple[Radiance, Radiance] | None  # its emissivity and radiance; None if no ray looks down
    gain: Radiance | None = None  # the receiver's weight of I, if it has a polarisation


class Passage(NamedTuple):
    """What a branch emits towards each of its ends, and what it lets through."""

    downward_k: Float[Array, "*segment beam frequency"]
    upward_k: Float[Array, "*segment beam frequency"]  # NaN where nothing looks at it from above
    transmittance: Float[Array, "*segment beam frequency"]


class Slabs(NamedTuple):
    """A whole branch as it is seen from below. With few beams, that is faster than a loop over tiny steps."""

    before: Float[Array, "slab beam frequency"]  # the transmittance up to each slab
    after: Float[Array, "slab beam frequency"]  # and through it
    source_k: Float[Array, "slab beam frequency"]

    @classmethod
    def of(cls, branch: Segments) -> "Slabs":
        def by_slab(weights: Array, values: Array) -> Array:
            both = add_up(weights[:, :, node, :, None] * values[:, None, node] for node in range(3))
            return both.reshape(-1, *both.shape[2:])

        after = jnp.exp(-running_sums(by_slab(branch.weights.length_m, branch.absorption_per_m)))
        before = jnp.pad(after[:-1], ((1, 0), (0, 0), (0, 0)), constant_values=1)
        return cls(before, after, by_slab(branch.weights.source, branch.source_k))

    def passage(self) -> Passage:
        emitted_k = (self.source_k * (self.before - self.after)).astype(float)
        downward_k = sum_of_rows(emitted_k)
        return Passage(downward_k, jnp.full_like(downward_k, jnp.nan), self.after[-1].astype(float))


def by_segment(values: Float[Array, " node *rest"]) -> Float[Array, " segment 3 *rest"]:
    return namespace(values).stack(segment_nodes(values), axis=1)


def by_node(values: Float[Array, " segment 3 *rest"]) -> Float[Array, " 2*segment+1 *rest"]:
    """Collect the values of the segments at their nodes. A node between two segments gets the sum of both values."""

    def padded(part: Array, before: int, after: int) -> Array:
        return jnp.pad(part, [(before, after)] + [(0, 0)] * (part.ndim - 1))

    at_edges = padded(values[:, 0], 0, 1) + padded(values[:, 2], 1, 0)
    return jnp.stack([at_edges, padded(values[:, 1], 0, 1)], axis=1).reshape(-1, *values.shape[2:])[:-1]


def in_slab(weights: Float[Array, "*segment 2 3 beam"], values: Array, slab: int) -> Array:
    return add_up(weights[..., slab, node, :, None] * values[..., node, :, :] for node in range(3))


def weights_of(rays: Rays) -> dict[int, Weights]:
    """The weights for each half of the rays. Without an inward branch, both halves use the outward one."""
    return {OUTWARD: Weights.of(rays.outward)} | ({INWARD: Weights.of(rays.inward)} if rays.inward else {})


def branches_of(rays: Rays, optics: Optics) -> dict[int, Segments]:
    return {
        half: Segments(weights, by_segment(optics.absorption_per_m[:, half]), by_segment(optics.source_k[:, half]))
        for half, weights in weights_of(rays).items()
    }


def ends_of(
    rays: Rays, space_k: Float[Array, " frequency"], surface: tuple[Scalar, Float[Array, " frequency"]] | None
) -> RayEnds:
    """Collect what the rays end on. `surface` is the ground's emissivity and radiance."""
    xp = namespace(rays, space_k, surface)
    shape = len(rays.grounded), len(space_k)
    ground = None
    if surface is not None:
        emissivity = xp.where(rays.grounded, surface[0], 0.0)[:, None]
        ground = xp.broadcast_to(emissivity, shape), xp.broadcast_to(surface[1], shape)
    return RayEnds(space_k=xp.broadcast_to(space_k, shape), surface=ground)


def received_k(passages: dict[int, Passage], ends: RayEnds) -> Radiance:
    """The radiance at the sensor. The ground reflects like a mirror what it does not absorb."""
    outward = passages[OUTWARD]
    sky_k = outward.downward_k + outward.transmittance * ends.space_k
    if ends.surface is None:
        return sky_k
    emissivity, surface_k = ends.surface
    inward = passages.get(INWARD, outward)
    return inward.upward_k + inward.transmittance * (sky_k + emissivity * (surface_k - sky_k))


def passage_through(branch: Segments, is_seen_from_above: bool, count: Array | None = None) -> Passage:
    """Integrate along a branch. Only the first `count` segments have a thickness."""
    shape = branch.weights.source.shape[-1], branch.source_k.shape[-1]
    if namespace(branch) is np:
        at_once = max(1, _VALUES_AT_ONCE // math.prod(shape))
        parts = (_rows(branch, slice(start, start + at_once)) for start in range(0, len(branch.source_k), at_once))
        return functools.reduce(_stack_passages, map(_join_in_pairs, parts))
    if not is_seen_from_above:
        return Slabs.of(branch).passage()

    @jax.checkpoint  # in the reverse pass, computing a segment again is faster than storing it
    def with_segment_below(above: Passage, segment: Segments) -> tuple[Passage, None]:
        return _stack_passages(_of_slab(segment, 0), _stack_passages(_of_slab(segment, 1), above)), None

    nothing = jnp.zeros(shape, branch.source_k.dtype)
    passage, _ = scan_out_of_place(
        with_segment_below, Passage(nothing, nothing, nothing + 1), branch, reverse=True, count=count
    )
    return Passage(*(values.astype(float) for values in passage))


def _of_slab(segments: Segments, slab: int) -> Passage:
    depth = segments.depth(slab)
    clear = (np if isinstance(depth, np.ndarray) else jnp).exp(-depth)
    emitted_k = segments.mean_source_k(slab) * (1 - clear)
    return Passage(downward_k=emitted_k, upward_k=emitted_k, transmittance=clear)


def _stack_passages(below: Passage, above: Passage) -> Passage:
    return Passage(
        downward_k=above.downward_k * below.transmittance + below.downward_k,
        upward_k=above.upward_k + above.transmittance * below.upward_k,
        transmittance=above.transmittance * below.transmittance,
    )


def _rows(arrays: T, rows: slice | int) -> T:
    return jax.tree.map(lambda values: values[rows], arrays)


def _join_in_pairs(segments: Segments) -> Passage:
    """Integrate through all segments by joining them in pairs. In NumPy, one step for each segment would be slow."""
    passages, left_over = _stack_passages(_of_slab(segments, 0), _of_slab(segments, 1)), []
    while (count := len(passages.transmittance)) > 1:
        if count % 2:
            left_over.append(_rows(passages, -1))
        passages = _stack_passages(_rows(passages, np.s_[:-1:2]), _rows(passages, np.s_[1::2]))
    return functools.reduce(_stack_passages, reversed(left_over), _rows(passages, 0))


def running_sums(values: Float[Array, " slab *rest"], from_the_end: bool = False) -> Float[Array, " slab *rest"]:
    """The sum of each slab and all slabs before it, or after it.

    Matrix products are the fastest way: first within short runs, and then over the totals of the runs.
    """
    count = len(values)
    runs = jnp.pad(values.reshape(count, -1), ((0, -count % _RUN), (0, 0))).reshape(math.ceil(count / _RUN), _RUN, -1)
    within, over = np.tri(_RUN, dtype=values.dtype), np.tri(len(runs), k=-1, dtype=values.dtype)
    within, over = (within.T, over.T) if from_the_end else (within, over)
    sums = product(np.broadcast_to(within, (len(runs), _RUN, _RUN)), runs)
    sums += product(over, sums[:, 0 if from_the_end else -1])[:, None]
    return sums.reshape(-1, *values.shape[1:])[:count]
