"""Branches that Numba's loops walk, within a program of JAX. On a CPU, they are several times as fast as its own.

The loops have no derivatives, and run on no other device. So JAX's form of each stays for all other uses.
"""

import functools
import sys
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rtcore.arrays import Array, computed_once
from rtcore.support.progress import announce
from rtcore.transfer.emission import Optics, Passage, Weights, weights_of
from rtcore.transfer.rays import Rays
from rtcore.transfer.sensitivity import Sensitivity, WalkStart, WantedDerivatives, WeightSlopes

LOOPS = _PASS_THROUGH, _WALK = "mesoline_pass_through", "mesoline_walk"  # their names for XLA
_WORK_ROWS = 8


@functools.cache
@announce("Compiling the loops along the rays, once")
def register_loops() -> bool:
    """Make the loops known to XLA. Tell whether they can be used, which a later XLA may refuse."""
    if sys.maxsize < 2**32 or sys.byteorder != "little":
        return False
    from rtcore.support.numba_loops import register_with_xla
    from rtcore.transfer import numba_walks

    return register_with_xla(_PASS_THROUGH, numba_walks.pass_through) and register_with_xla(_WALK, numba_walks.walk)


class LoopedBranch(NamedTuple):
    weights: Float[Array, "row 12 segment beam"]  # with their slopes, as `numba_walks.py` describes
    absorption_per_m: Float[Array, " node #beam frequency"]
    source_k: Float[Array, " node #beam frequency"]

    def passage(self) -> Passage:
        """Do what `passage_through` does."""
        shape = 1, 3, self.weights.shape[-1], self.source_k.shape[-1]
        (passage,) = self._call(_PASS_THROUGH, [], [shape])
        return Passage(*passage[0])

    def walk(self, start: WalkStart, wanted: WantedDerivatives, *, down: bool) -> Sensitivity:
        """Do what `walk_branch` does. The wanted slopes must be those that the branch was made with."""
        beam_terms, node_rows = (one.source.shape[1] if one else 0 for one in wanted.weight_slopes or (None, None))
        of_optics, (beams, frequencies) = 1 + wanted.by_source, start.gain.shape
        assert beams == wanted.pencil_weight.size == self.weights.shape[-1]
        assert len(self.weights) == 1 + beam_terms + node_rows
        on_return = jnp.zeros_like(start.gain) if start.on_return is None else start.on_return
        arguments = [
            jnp.stack([start.gain, start.behind_k, on_return])[None],
            wanted.pencil_weight[None, None],
            np.array([[[[down, wanted.by_source]]]]),
        ]
        shapes: list[tuple[int, ...]] = [
            (of_optics + node_rows // 3, len(self.source_k), len(wanted.pencil_weight), frequencies),
            (1, max(beam_terms, 1), beams, frequencies),
            (1, 1, _WORK_ROWS, frequencies),
        ]
        by_node, by_beam_term, _ = self._call(_WALK, arguments, shapes)
        return Sensitivity(
            by_absorption=by_node[0],
            by_source=by_node[1] if wanted.by_source else None,
            by_node_term=by_node[of_optics:] if node_rows else None,
            by_beam_term=by_beam_term[0] if beam_terms else None,
        )

    def _call(self, loop: str, arguments: list[Array], shapes: list[tuple[int, ...]]) -> list[Array]:
        """The loops trust the shapes, so those are checked here."""
        *_, segments, beams = self.weights.shape
        for values in self.absorption_per_m, self.source_k:
            assert values.shape in [(2 * segments + 1, count, shapes[0][-1]) for count in (1, beams)]
        arrays = self.weights, self.absorption_per_m[None], self.source_k[None], *arguments
        results = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]
        return list(jax.ffi.ffi_call(loop, results)(*(jnp.asarray(values, float) for values in arrays)))


def looped_branches_of(rays: Rays, optics: Optics, slopes: Mapping[int, WeightSlopes]) -> dict[int, LoopedBranch]:
    def in_one_array(weights: Weights, half: int) -> Array:
        rows = [Weights(*(values[:, None] for values in weights)), *filter(None, slopes.get(half, ()))]
        by_row = [computed_once([jnp.moveaxis(values, 0, -2) for values in row]) for row in rows]
        joined = jnp.concatenate([jnp.stack(row, axis=1) for row in by_row])
        return joined.reshape(-1, 12, *joined.shape[-2:])

    return {
        half: LoopedBranch(in_one_array(weights, half), optics.absorption_per_m[:, half], optics.source_k[:, half])
        for half, weights in weights_of(rays).items()
    }
