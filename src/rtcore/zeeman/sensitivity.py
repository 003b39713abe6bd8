"""Turning derivatives by the slabs of a polarised path into derivatives by the air at its nodes and by the rays."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Float

from rtcore.arrays import Array, add_up
from rtcore.transfer.emission import Optics, by_node
from rtcore.transfer.rays import segment_nodes
from rtcore.zeeman.field import FACTORS
from rtcore.zeeman.path import BranchGeometry
from rtcore.zeeman.stokes import PolarisedEnds, SplitPath


@dataclasses.dataclass(frozen=True)
class Sensitivities:
    """The derivatives of the brightness of each beam and frequency."""

    geometries: dict[int, BranchGeometry]
    optics: Optics
    by_path: SplitPath  # the derivative by each value of the path that these two make

    def to_optics(self, change: Optics, emits: bool) -> dict[int, Float[Array, "node beam frequency"]]:
        """For each half of the rays, the effect on the brightness of a change at each node."""
        by_half: dict[int, Array] = {}
        for half, geometry in self.geometries.items():
            slabs = self.by_path.slabs[half]
            terms = [(geometry.length_m, self._by_weight(slabs.depth, change.absorption_per_m[:, half]))]
            if emits:
                terms.append((geometry.source_weight, self._by_weight(slabs.source_k, change.source_k[:, half])))
            at_nodes = [
                add_up(weights[slab, node, ..., None] * by[node][:, slab] for weights, by in terms for slab in range(2))
                for node in range(3)
            ]
            by_half[half] = by_node(jnp.stack(at_nodes, axis=1))
        return by_half

    def to_change(self, geometries: dict[int, BranchGeometry], ends: PolarisedEnds) -> Float[Array, "beam frequency"]:
        """The change of the brightness for small changes of the geometry and of the ends."""
        terms = jax.tree.leaves(jax.tree.map(jnp.multiply, self.by_path.ends, ends))
        for half, change in geometries.items():
            slabs = self.by_path.slabs[half]
            for weights, derivatives in (
                (change.length_m, self._by_weight(slabs.depth, self.optics.absorption_per_m[:, half])),
                (change.source_weight, self._by_weight(slabs.source_k, self.optics.source_k[:, half])),
                (change.direction, jnp.split(slabs.direction, FACTORS, axis=-1)),
            ):
                terms += [jnp.einsum("hsb,shbf->bf", weights[:, index], by) for index, by in enumerate(derivatives)]
        return add_up(terms)

    def _by_weight(
        self, by_slab: Float[Array, "segment 2 beam parts"], values: Float[Array, " node #beam parts"]
    ) -> list[Float[Array, "segment 2 beam frequency"]]:
        """The derivative by the weight with which each of a segment's three nodes enters a slab."""
        parts = by_slab.shape[-1] // self.by_path.ends.space_k.shape[-1]
        return [add_up(jnp.split(by_slab * node[:, None], parts, axis=-1)) for node in segment_nodes(values)]
