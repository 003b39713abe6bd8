"""Finding which results of a traced function depend on which of its arguments."""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero

from oem.arrays import Array


def dependencies(function: Callable[..., Any], *arguments: Array) -> list[frozenset[int]]:
    """For each leaf of the result, the positions of the array arguments that it may depend on."""
    found: list[set[int]] = []
    traced_once = jax.jit(lambda *given: jax.tree.leaves(function(*given)))

    def probe(position: int, x: Array) -> Any:
        @jax.custom_jvp
        def watched(leaves: list[Array]) -> list[Array]:
            return leaves

        def note(primals: tuple[list[Array]], tangents: tuple[list[Any]]) -> tuple[list[Array], list[Any]]:
            for sources, tangent in zip(found, tangents[0]):
                if not isinstance(tangent, SymbolicZero):
                    sources.add(position)
            return primals[0], tangents[0]

        watched.defjvp(note, symbolic_zeros=True)
        leaves = traced_once(*arguments[:position], x, *arguments[position + 1 :])
        found.extend(set() for _ in leaves[len(found) :])
        return watched(leaves)

    for position, x in enumerate(arguments):
        jax.eval_shape(lambda x, position=position: jax.jvp(lambda x: probe(position, x), (x,), (x,)), x)
    return list(map(frozenset, found))
