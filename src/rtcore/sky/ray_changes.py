"""Small changes of the rays' course and of their ends, and their effect on the brightness."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Float

from rtcore.arrays import Array, product
from rtcore.sky.brightness import Sky, aimed_rays_of, scalar_ends
from rtcore.transfer.emission import RayEnds
from rtcore.transfer.rays import Course, Rays
from rtcore.transfer.sensitivity import Sensitivity, sum_pencils


class RayChanges(NamedTuple):
    """An end differs either from beam to beam, or from frequency to frequency."""

    course: Course
    ends_of_beams: list[Float[Array, "*change beam"]]
    ends_of_frequencies: list[Float[Array, "*change frequency"]]

    @classmethod
    def values_in(cls, sky: Sky, at_hz: Float[Array, " frequency"], rays: Rays) -> "RayChanges":
        """The values whose derivatives are the changes."""
        of_beams, of_frequencies = _by_axis(scalar_ends(sky, at_hz, rays))
        return cls(aimed_rays_of(sky).course, [one[:, 0] for one in of_beams], [one[0] for one in of_frequencies])

    def effect_k(
        self, found: Sensitivity, by_ends: RayEnds, pencil_weight: Float[Array, "group pencil"]
    ) -> Float[Array, "change group frequency"]:
        (groups, pencils), (by_ends_of_beams, by_ends_of_frequencies) = pencil_weight.shape, _by_axis(by_ends)
        moves = [
            one.reshape(-1, groups, pencils) * pencil_weight for one in (*self.course.of_beams, *self.ends_of_beams)
        ]
        slopes = [one.reshape(groups, pencils, -1) for one in (*cast(Array, found.by_beam_term), *by_ends_of_beams)]
        by_group = product(jnp.concatenate(moves, axis=2).swapaxes(0, 1), jnp.concatenate(slopes, axis=1))
        effect_k = by_group.swapaxes(0, 1)
        for move, slope in zip(self.ends_of_frequencies, by_ends_of_frequencies):
            effect_k += move[:, None] * sum_pencils(slope, pencil_weight)
        if found.by_node_term is None:
            return effect_k
        of_nodes = jnp.concatenate(self.course.of_nodes, axis=1)
        return effect_k + product(of_nodes, found.by_node_term.reshape(of_nodes.shape[1], -1)).reshape(effect_k.shape)


def _by_axis(ends: RayEnds) -> tuple[list[Array], list[Array]]:
    """The ends that differ from beam to beam, and those that differ from frequency to frequency."""
    emissivity, surface_k = ends.surface or (None, None)
    return jax.tree.leaves([emissivity, ends.gain]), jax.tree.leaves([ends.space_k, surface_k])
