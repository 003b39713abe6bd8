"""Products with the root of a prior covariance, which is mostly zero if the state has independent parts."""

import itertools
from collections.abc import Sequence
from typing import TypeAlias

from oem.algebra import namespace
from oem.arrays import StateMatrix

Spans: TypeAlias = tuple[tuple[int, int], ...]  # the start and the stop of each block along the diagonal
_LEAST_BLOCK = 48  # a smaller product takes less time than copying its parts


def blocks_of(sizes: Sequence[int]) -> Spans:
    """Divide the state into blocks, from the sizes of its independent parts. A small part joins its neighbours."""
    edges, total = [0], sum(sizes)
    for stop in itertools.accumulate(sizes):
        if min(stop - edges[-1], total - stop) >= _LEAST_BLOCK:
            edges.append(stop)
    return tuple(itertools.pairwise([*edges, total]))


def whiten_information(information: StateMatrix, root: StateMatrix, blocks: Spans = ()) -> StateMatrix:
    """rootᵀ·information·root. Outside any `blocks`, the root must be zero."""
    xp = namespace(information, root)
    if len(blocks) < 2:
        return root.T @ information @ root
    parts = [slice(*block) for block in blocks]
    on_the_right = xp.concatenate([information[:, part] @ root[part, part] for part in parts], axis=1)
    return xp.concatenate([root[part, part].T @ on_the_right[part] for part in parts])
