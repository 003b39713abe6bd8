"""Finding suspect channels, which might ruin the first fit. The residual later confirms or clears each of them.

A suspect lies between two jumps. A jump is a step that is far larger than the noise, and than the step outside it. The
flank of a line is steep too, but it becomes steep gradually.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from instruments.sensor.robust import subsample

_JUMP_SIGMAS, _SPIKE_SIGMAS, _QUIET_SIGMAS = 11.0, 6.0, 4.0  # of one channel
_JUMP_RATIO = 6.0
_LONGEST_SHARE = 0.25  # of the band
_EDGE_SHARE = 0.05  # this near the band's edge, one jump is enough
_MAX_JUMPS = 4000
_MAX_INNER_JUMPS = 64
_INNER_CHANNELS = 24


def find_suspects(
    y_k: Float[np.ndarray, " channel"], sigma_k: Float[np.ndarray, " channel"], *, resolves_lines: bool
) -> Bool[np.ndarray, " channel"]:
    """Find single spikes, a wrong run at either edge, and each run between a jump and its return.

    Step k lies between the good channels k and k + 1. If the channels do not resolve every line, a weak line may look
    like a weak spike. Weak spikes are then left for the residual to find.
    """
    mask = np.zeros(len(y_k), bool)
    good = np.flatnonzero(np.isfinite(y_k))
    level_k = y_k[good]
    steps_k = np.diff(level_k)
    sizes_k = abs(steps_k)
    large = np.flatnonzero(sizes_k > _SPIKE_SIGMAS * np.fmin.reduce(sigma_k))
    if not large.size:
        return mask
    step_sigmas = steps_k[large] / sigma_k[good[large]]
    beside_k = np.pad(sizes_k, 1)
    if resolves_lines:
        mask[good[_lone_spikes(large, step_sigmas, beside_k / sigma_k[good[large]].max())]] = True
    jumps = large[abs(step_sigmas) > _JUMP_SIGMAS]
    leaves_quiet, enters_quiet = (jumps[sizes_k[jumps] > _JUMP_RATIO * beside_k[jumps + side]] for side in (0, 2))
    edge = _EDGE_SHARE * len(good)
    resume = 0  # the first good channel after the last suspect
    for jump in enters_quiet[enters_quiet < edge].tolist():
        if _is_off(edge_k=level_k[jump::-1], inner_k=level_k[jump + 1 :]):
            resume = jump + 1
    mask[good[:resume]] = True
    if not resolves_lines:  # a narrow line also leaves a quiet level in one large step, but it then goes on rising
        next_k = np.append(steps_k, 0.0)[leaves_quiet + 1]
        leaves_quiet = leaves_quiet[(steps_k[leaves_quiet] < 0) | (next_k < steps_k[leaves_quiet] / 2)]
    for jump in leaves_quiet[:_MAX_JUMPS].tolist():
        if jump < resume:
            continue
        later = enters_quiet[np.searchsorted(enters_quiet, jump, "right") :][:_MAX_INNER_JUMPS]
        is_back = abs(level_k[later + 1] - level_k[jump]) < sizes_k[jump] / 2
        if (ends := later[is_back & (later - jump <= _LONGEST_SHARE * len(good))]).size:
            resume = ends[0] + 1
        elif len(good) - jump <= edge + 1 and _is_off(edge_k=level_k[jump + 1 :], inner_k=level_k[jump::-1]):
            resume = len(good)
        else:
            continue
        mask[good[jump + 1 : resume]] = True
    return mask


def _lone_spikes(
    large: Int[np.ndarray, " step"], step_sigmas: Float[np.ndarray, " step"], beside: Float[np.ndarray, " padded"]
) -> Int[np.ndarray, " spike"]:
    """Find each large step that returns at once, between quiet steps.

    Such a spike may be too weak to count as a jump.
    """
    returns = (np.diff(large) == 1) & (step_sigmas[:-1] * step_sigmas[1:] < 0)
    is_quiet = np.maximum(beside[large[:-1]], beside[large[1:] + 2]) < _QUIET_SIGMAS
    return large[1:][returns & is_quiet]


def _is_off(*, edge_k: Float[np.ndarray, " edge"], inner_k: Float[np.ndarray, " inner"]) -> bool:
    """Whether the side of a jump towards the band's edge is the wrong one. Both sides begin at the jump."""
    jump_k = abs(edge_k[0] - inner_k[0])
    if abs(np.median(inner_k[:_INNER_CHANNELS]) - inner_k[0]) > jump_k / 2:  # the inner side is a short excursion
        return False
    if len(edge_k) > 3 and np.median(abs(np.diff(edge_k))) > jump_k / _JUMP_RATIO:  # the edge jumps about
        return True
    usual_k = np.median(subsample(inner_k))
    stays_away = np.median(abs(edge_k - inner_k[0])) > jump_k / 2
    return bool(stays_away and np.median(abs(edge_k - usual_k)) > abs(inner_k[0] - usual_k))
