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
from jaxtyping import Float

from rtcore.arrays import Array, add_up, scan_out_of_place, sum_of_rows
from rtcore.transfer.emission import Passage, Segments, Slabs, Weights, in_slab, running_sums

_OPAQUE = 1e-5


class WantedDerivatives(NamedTuple):
    """Which results are wanted from the derivatives by the slabs."""

    pencil_weight: Float[Array, "group pencil"]  # neighbouring beams are added up with these
    by_source: bool
    geometries: Weights | None  # changes of the branch's weights, with an axis for them after the segment


class Sensitivity(NamedTuple):
    by_absorption: Float[Array, "*segment 3 group frequency"]
    by_source: Float[Array, "*segment 3 group frequency"] | None
    by_geometry: Float[Array, "change group frequency"] | None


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
    of_segment = functools.partial(_at_nodes, wanted._replace(geometries=None))
    found = jax.vmap(of_segment)(branch, wanted.geometries, *by_slab)
    return found._replace(by_geometry=jax.tree.map(sum_of_rows, found.by_geometry))


def walk_branch(
    branch: Segments,
    passage: Passage,
    gains: Passage,
    wanted: WantedDerivatives,
    *,
    up: bool,
    down: bool,
    count: Array | None,
) -> Sensitivity:
    """The derivatives for many beams, segment by segment.

    The sensor looks through the branch upward, downward, or both.

    A ray that is seen both ways crosses each slab twice. One walk down serves both ways. The transmittance of the way
    back is the square of that of the whole branch, divided by that of the way there.
    """
    precision = branch.source_k.dtype
    darkest = jnp.finfo(precision).tiny ** 0.5
    gain, emitted_k = (gains.upward_k, passage.upward_k) if down else (gains.downward_k, passage.downward_k)
    behind_k = gain * emitted_k + gains.transmittance * passage.transmittance
    on_return = gains.downward_k * passage.transmittance if up and down else None
    gain, behind_k, on_return = jax.tree.map(lambda values: values.astype(precision), (gain, behind_k, on_return))

    def there_and_back(clear: Array) -> tuple[Array, Array]:
        """The sum and the difference of the two ways' transmittances."""
        if on_return is None:
            return gain * clear, gain * clear
        back = on_return / jnp.maximum(clear, darkest)
        return gain * clear + back, gain * clear - back

    def step(state: tuple, inputs: tuple[Segments, Weights | None]) -> tuple[tuple, Sensitivity]:
        (clear, slope, last_source_k, by_geometry), (segment, geometries) = state, inputs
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
        found = _at_nodes(wanted, segment, geometries, *slabs)
        by_geometry = jax.tree.map(jnp.add, by_geometry, found.by_geometry)
        return (clear, slope, last_source_k, by_geometry), found._replace(by_geometry=None)

    by_geometry = None
    if wanted.geometries is not None:
        by_geometry = jnp.zeros(
            (wanted.geometries.source.shape[1], len(wanted.pencil_weight), gain.shape[1]), precision
        )
    start = jnp.ones_like(gain), -behind_k, jnp.zeros_like(gain), by_geometry
    (*_, by_geometry), found = scan_out_of_place(
        step, start, (branch, wanted.geometries), axis=-2, reverse=down, count=count
    )
    return found._replace(by_geometry=by_geometry)


def _at_nodes(
    wanted: WantedDerivatives,
    segment: Segments,
    geometries: Weights | None,
    by_depth: Sequence[Float[Array, "beam frequency"]],
    by_source: Sequence[Float[Array, "beam frequency"]],
) -> Sensitivity:
    """Turn the derivatives by a segment's two slabs into derivatives by its nodes."""
    groups, pencils = wanted.pencil_weight.shape

    def weighted(weights: Array) -> Array:
        return weights * wanted.pencil_weight.ravel().astype(weights.dtype)

    def added_up(by_beam: Array) -> Array:
        """XLA's own sum over so short an axis is slower."""
        by_pencil = by_beam.reshape(*by_beam.shape[:-2], groups, pencils, -1)
        return add_up(by_pencil[..., pencil, :] for pencil in range(pencils))

    def by_node(weights: Array, by_slab: Sequence[Array]) -> Array:
        return added_up(add_up(weighted(weights)[slab, ..., None] * by_slab[slab] for slab in range(2)))

    by_geometry = None
    if geometries is not None:
        terms = [
            by_slab[slab] * in_slab(weighted(change), values, slab)
            for by_slab, change, values in zip((by_depth, by_source), geometries, segment[1:])
            for slab in range(2)
        ]
        by_geometry = added_up(add_up(terms))
    return Sensitivity(
        by_absorption=by_node(segment.weights.length_m, by_depth),
        by_source=by_node(segment.weights.source, by_source) if wanted.by_source else None,
        by_geometry=by_geometry,
    )
