"""The derivatives of the brightness by the absorption and the source at each node of a branch, and by its geometry.

A slab adds S·(Q − Q′) to the brightness. S is its source, and Q and Q′ are the transmittances from the sensor to its
two sides. Its optical depth also dims everything behind it. So the derivative by its depth is S·Q − B, where B is what
the slab and everything behind it add. From one slab to the next, B changes by Q times the step in S.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rtcore.arrays import Array, add_up, scan_out_of_place, sum_of_rows
from rtcore.transfer.emission import (
    Passage,
    Radiance,
    Segments,
    Slabs,
    Weights,
    by_node,
    in_slab,
    running_sums,
    weights_of,
)
from rtcore.transfer.rays import AimedRays, Course

_OPAQUE = 1e-5


class WeightSlopes(NamedTuple):
    """The derivatives of a branch's weights by the terms of the rays' `Course`. Those are an axis after the segment."""

    by_beam_term: Weights
    by_node_term: Weights | None  # for each term, by the lower, the middle and the upper node of the segment

    @classmethod
    def of(cls, aimed: AimedRays, *, by_nodes: bool) -> dict[int, "WeightSlopes"]:
        """For each half of the rays.

        A segment has three nodes in a row. So moving every third node at once tells the effect of each.
        """
        course = jax.tree.map(lambda values: jnp.asarray(values, float), aimed.course)
        node_terms, beam_terms = len(course.of_nodes), len(course.of_beams)
        nodes, beams = len(course.of_nodes[0]), len(course.of_beams[0])
        move = np.arange(beam_terms + 3 * node_terms * by_nodes)[:, None]
        moves = Course(
            tuple(1.0 * (move == beam_terms + 3 * term + np.arange(nodes) % 3) for term in range(node_terms)),
            tuple((move == term) * np.ones(beams) for term in range(beam_terms)),
        )

        def slope(one_move: Course) -> dict[int, Weights]:
            return jax.jvp(lambda moved: weights_of(aimed.along(moved)), (course,), (one_move,))[1]

        segment = np.arange(nodes // 2)[:, None]
        move_of_node = np.hstack(
            [beam_terms + 3 * term + (2 * segment + np.arange(3)) % 3 for term in range(node_terms)]
        )
        return {
            half: cls(
                by_beam_term=Weights(*(values[:beam_terms].swapaxes(0, 1) for values in slopes)),
                by_node_term=Weights(*(values[move_of_node, segment] for values in slopes)) if by_nodes else None,
            )
            for half, slopes in jax.vmap(slope)(moves).items()
        }


class WantedDerivatives(NamedTuple):
    """Which results are wanted from the derivatives by the slabs."""

    pencil_weight: Float[Array, "group pencil"]  # neighbouring beams are added up with these
    by_source: bool
    weight_slopes: WeightSlopes | None  # if the rays change


class Sensitivity(NamedTuple):
    by_absorption: Float[Array, "node group frequency"]
    by_source: Float[Array, "node group frequency"] | None
    by_node_term: Float[Array, "_term node group frequency"] | None
    by_beam_term: Float[Array, "_term beam frequency"] | None  # without the pencils' weights


class _OfSegments(NamedTuple):
    """A `Sensitivity` before the segments are joined."""

    by_absorption: Float[Array, "*segment 3 group frequency"]
    by_source: Float[Array, "*segment 3 group frequency"] | None
    by_node_term: Float[Array, "*segment 3 _term group frequency"] | None

    def joined(self, by_beam_term: Array | None) -> Sensitivity:
        by_absorption, by_source, by_node_term = jax.tree.map(by_node, self)
        by_node_term = None if by_node_term is None else by_node_term.swapaxes(0, 1)
        return Sensitivity(by_absorption, by_source, by_node_term, by_beam_term)


class WalkStart(NamedTuple):
    """How the brightness depends on a branch as a whole, at the end where a walk through it begins."""

    gain: Radiance  # on the emission that leaves the branch there
    behind_k: Radiance  # what the branch and everything behind it add
    on_return: Radiance | None  # the same gain for the way back, if the ray crosses the branch twice

    @classmethod
    def of(cls, passage: Passage, gains: Passage, *, up: bool, down: bool) -> "WalkStart":
        """The sensor looks through the branch upward, downward, or both."""
        gain, emitted_k = (gains.upward_k, passage.upward_k) if down else (gains.downward_k, passage.downward_k)
        behind_k = gain * emitted_k + gains.transmittance * passage.transmittance
        return cls(gain, behind_k, gains.downward_k * passage.transmittance if up and down else None)


def sum_pencils(
    by_beam: Float[Array, "*state beam frequency"], pencil_weight: Float[Array, "group pencil"]
) -> Float[Array, "*state group frequency"]:
    by_pencil = by_beam.reshape(*by_beam.shape[:-2], *pencil_weight.shape, -1)
    return (by_pencil * pencil_weight[..., None].astype(by_beam.dtype)).sum(axis=-2)


def differentiate_upward_view(
    branch: Segments, slabs: Slabs, passage: Passage, gains: Passage, wanted: WantedDerivatives
) -> Sensitivity:
    """The derivatives for an upward view, all at once. `gains` are those of the brightness by the passage."""
    before, after, source_k = slabs
    gain = gains.downward_k.astype(after.dtype)
    by_source = gain * (before - after)
    beyond_k = (gains.transmittance * passage.transmittance).astype(after.dtype)
    by_depth = gain * source_k * before - running_sums(source_k * by_source, from_the_end=True) - beyond_k
    by_slab = [[values[slab::2] for slab in range(2)] for values in (by_depth, by_source)]
    of_segment = functools.partial(_at_nodes, wanted._replace(weight_slopes=None))
    found, by_beam_term = jax.vmap(of_segment)(branch, wanted.weight_slopes, *by_slab)
    return found.joined(jax.tree.map(sum_of_rows, by_beam_term))


def walk_branch(
    branch: Segments, start: WalkStart, wanted: WantedDerivatives, *, down: bool, count: Array | None
) -> Sensitivity:
    """The derivatives for many beams, segment by segment.

    A ray that is seen both ways crosses each slab twice. One walk down serves both ways. The transmittance of the way
    back is the square of that of the whole branch, divided by that of the way there.
    """
    precision = branch.source_k.dtype
    darkest = jnp.finfo(precision).tiny ** 0.5
    gain, behind_k, on_return = jax.tree.map(lambda values: values.astype(precision), start)

    def there_and_back(clear: Array) -> tuple[Array, Array]:
        """The sum and the difference of the two ways' transmittances."""
        if on_return is None:
            return gain * clear, gain * clear
        back = on_return / jnp.maximum(clear, darkest)
        return gain * clear + back, gain * clear - back

    def step(state: tuple, inputs: tuple[Segments, WeightSlopes | None]) -> tuple[tuple, _OfSegments]:
        (clear, slope, last_source_k, by_beam_term), (segment, weight_slopes) = state, inputs
        by_depth, by_source = {}, {}
        for slab in (1, 0) if down else (0, 1):
            source_k, further = segment.mean_source_k(slab), clear * jnp.exp(-segment.depth(slab))
            (both, net), (_, further_net) = there_and_back(clear), there_and_back(further)
            slope = slope + (source_k - last_source_k) * both
            if precision == jnp.float32:  # deep in an opaque branch, only rounding is left of it
                slope = slope * (jnp.abs(both) > _OPAQUE * jnp.abs(gain))
            by_depth[slab], by_source[slab] = slope, net - further_net
            clear, last_source_k = further, source_k
        slabs = [[by[0], by[1]] for by in (by_depth, by_source)]
        found, of_segment = _at_nodes(wanted, segment, weight_slopes, *slabs)
        return (clear, slope, last_source_k, jax.tree.map(jnp.add, by_beam_term, of_segment)), found

    by_beam_term = None
    if wanted.weight_slopes is not None:
        by_beam_term = jnp.zeros((wanted.weight_slopes.by_beam_term.source.shape[1], *gain.shape), precision)
    first = jnp.ones_like(gain), -behind_k, jnp.zeros_like(gain), by_beam_term
    (*_, by_beam_term), found = scan_out_of_place(
        step, first, (branch, wanted.weight_slopes), axis=-2, reverse=down, count=count
    )
    return found.joined(by_beam_term)


def _at_nodes(
    wanted: WantedDerivatives,
    segment: Segments,
    weight_slopes: WeightSlopes | None,
    by_depth: Sequence[Float[Array, "beam frequency"]],
    by_source: Sequence[Float[Array, "beam frequency"]],
) -> tuple[_OfSegments, Float[Array, "_term beam frequency"] | None]:
    """Turn the derivatives by a segment's two slabs into derivatives by its nodes, and by the terms of each beam."""
    groups, pencils = wanted.pencil_weight.shape

    def weighted(weights: Array) -> Array:
        return weights * wanted.pencil_weight.ravel().astype(weights.dtype)

    def added_up(by_beam: Array) -> Array:
        """XLA's own sum over so short an axis is slower."""
        by_pencil = by_beam.reshape(*by_beam.shape[:-2], groups, pencils, -1)
        return add_up(by_pencil[..., pencil, :] for pencil in range(pencils))

    def by_own_nodes(weights: Array, by_slab: Sequence[Array]) -> Array:
        return added_up(add_up(weighted(weights)[slab, ..., None] * by_slab[slab] for slab in range(2)))

    def effect_of(changes: Weights) -> Array:
        return add_up(
            by_slab[slab] * in_slab(change, values, slab)
            for by_slab, change, values in zip((by_depth, by_source), changes, segment[1:])
            for slab in range(2)
        )

    by_node_term = None
    if weight_slopes and weight_slopes.by_node_term:
        effects = added_up(effect_of(jax.tree.map(weighted, weight_slopes.by_node_term)))
        by_node_term = effects.reshape(-1, 3, *effects.shape[1:]).swapaxes(0, 1)
    found = _OfSegments(
        by_absorption=by_own_nodes(segment.weights.length_m, by_depth),
        by_source=by_own_nodes(segment.weights.source, by_source) if wanted.by_source else None,
        by_node_term=by_node_term,
    )
    return found, effect_of(weight_slopes.by_beam_term) if weight_slopes else None
