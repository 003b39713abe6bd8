"""Finding the bad channels of a view from its residual: spikes, dead channels and narrow interference.

A feature that an error of the model could explain is never taken for a bad channel. It stays in the fit, and the
verdict sees it.
"""

import numpy as np
from jaxtyping import Bool, Float

from instruments.retrieval.checks.statistics import runs_of
from instruments.retrieval.checks.view import FittedView
from instruments.sensor.robust import LEAST_CHANNELS, rough_spread, subsample

_TAIL_SIGMAS = 2.5
_FIRST_TRIAL_RELIEFS = 30.0


def find_outliers(
    view: FittedView, suspects: Bool[np.ndarray, " channel"], *, limit_sigmas: float, is_first_fit: bool
) -> Bool[np.ndarray, " channel"]:
    """Find the suspects that the residual confirms, and any other narrow runs of channels that stand out of it."""
    residual = view.residual
    sample = subsample(residual)
    known = sample[np.isfinite(sample)]
    if len(known) < LEAST_CHANNELS:
        return np.zeros_like(suspects)
    spread = max(rough_spread(known), 1.0)
    mask = np.zeros_like(suspects)
    for run in runs_of(suspects):
        peak = _peak_of(residual, run)
        # The first fit was made without the suspects, so a line's centre among them may be far from its a priori.
        may_be_line = is_first_fit and residual[peak] > 0 and view.summit[run].any()
        reliefs = _FIRST_TRIAL_RELIEFS if may_be_line else 1.0
        if _stands_out(view, peak, reliefs) and np.median(abs(residual[run])) > limit_sigmas * spread:
            mask[run] = abs(residual[run]) > _TAIL_SIGMAS * spread
    for run in _find_excursions(view, suspects if is_first_fit else mask, spread, limit_sigmas):
        length = run.stop - run.start
        is_line_error = length > 1 and view.is_near_summit(run)
        if length <= view.narrow_channels and not is_line_error and _stands_out(view, _peak_of(residual, run)):
            mask[run] = np.isfinite(residual[run])
    return mask


def _peak_of(residual: Float[np.ndarray, " channel"], run: slice) -> int:
    return run.start + int(np.nan_to_num(abs(residual[run])).argmax())


def _stands_out(view: FittedView, channel: int, reliefs: float = 1.0) -> bool:
    """Whether a channel misses the model by more than `reliefs` times the model's own variation around it."""
    return bool(abs(view.y_k[channel] - view.explained_k[channel]) > reliefs * view.relief_k(channel))


def _find_excursions(
    view: FittedView, ignored: Bool[np.ndarray, " channel"], spread: float, limit_sigmas: float
) -> list[slice]:
    """Find the runs that lie far above or below zero.

    Fine scales come first, so that a spike does not spoil a wide bin.
    """
    signs = np.zeros(len(ignored), np.int8)
    levels = view.scales_without(ignored)
    for index in range(sum(scale.size <= view.narrow_channels / 2 for scale in levels)):
        scale = levels[index]
        if scale.peak > limit_sigmas * spread:
            is_far = abs(scale.sigmas) > limit_sigmas * max(spread, rough_spread(scale.sigmas[scale.is_filled]))
            bin_signs = (np.sign(scale.sigmas) * is_far).astype(np.int8)
            signs = np.where(signs, signs, np.repeat(bin_signs, scale.size)[: len(signs)])
            levels = view.scales_without(ignored | (signs != 0))
    if not signs.any():
        return []
    residual, runs = view.residual_without(ignored), []
    for sign in (1, -1):
        is_core = signs == sign
        in_tail = is_core | (sign * residual > _TAIL_SIGMAS * spread)
        for run in runs_of(in_tail | np.isnan(residual), touching=is_core):
            is_lone = np.count_nonzero(is_core[run]) == 1  # a lone spike has no tails
            first, last = np.flatnonzero((is_core if is_lone else in_tail)[run])[[0, -1]].tolist()
            runs.append(slice(run.start + first, run.start + last + 1))
    return runs
