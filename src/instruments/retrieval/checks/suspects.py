"""Channels to keep out of the first fit, which they might ruin. The residual then confirms them, or takes them back.

A suspect lies between two jumps: steps that are far larger than the noise, and than a step next to them. The flank of
a line is steep too, but it steepens gradually.
"""

import numpy as np
from jaxtyping import Bool, Float

_JUMP_SIGMAS = 8.0
_JUMP_RATIO = 6.0
_LONGEST_SHARE = 0.25  # of the band
_EDGE_SHARE = 0.05  # this near the band's edge, one jump is enough
_MAX_JUMPS = 4000
_MAX_INNER_JUMPS = 64


def suspects(
    y_k: Float[np.ndarray, " channel"], sigma_k: Float[np.ndarray, " channel"]
) -> Bool[np.ndarray, " channel"]:
    mask = np.zeros(len(y_k), bool)
    good = np.flatnonzero(np.isfinite(y_k))
    steps_k = np.diff(y_k[good])
    sizes_k = abs(steps_k)
    jumps = np.flatnonzero(sizes_k > _JUMP_SIGMAS * np.sqrt(2) * sigma_k[good[1:]])
    if not jumps.size:
        return mask
    # A spike in the last channel but one has its quiet step on one side only.
    beside_k = np.pad(sizes_k, 1, constant_values=np.inf)
    jumps = jumps[sizes_k[jumps] > _JUMP_RATIO * np.minimum(beside_k[jumps], beside_k[jumps + 2])][:_MAX_JUMPS]
    level_k = y_k[good]
    resume = 0
    for index, jump in enumerate(jumps.tolist()):
        if jump < resume:
            continue
        later = jumps[index + 1 : index + _MAX_INNER_JUMPS]
        is_back = abs(level_k[later + 1] - level_k[jump]) < abs(level_k[later] - level_k[jump]) / 2
        ends = later[is_back & (later - jump <= _LONGEST_SHARE * len(good))]
        if jump < _EDGE_SHARE * len(good) and _is_inner_side(level_k, jump + 1, jump):
            mask[good[: jump + 1]] = True
        elif ends.size:
            resume = ends[0] + 1
            mask[good[jump + 1 : resume]] = True
        elif jump >= (1 - _EDGE_SHARE) * len(good) - 1:
            mask[good[jump + 1 :]] = True
    return mask


def _is_inner_side(level_k: Float[np.ndarray, " channel"], one: int, other: int) -> bool:
    """Whether one channel is nearer than the other to the level further into the band."""
    edge = int(_EDGE_SHARE * len(level_k)) + 1
    inner_k = np.median(level_k[edge : 2 * edge + 1])
    starts_wrong = abs(level_k[0] - level_k[other]) < abs(level_k[0] - level_k[one])
    return bool(starts_wrong and abs(level_k[one] - inner_k) < abs(level_k[other] - inner_k))
