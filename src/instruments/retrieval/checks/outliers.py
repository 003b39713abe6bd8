"""The bad channels of a view, from its residual: spikes, dead channels and narrow interference.

What an error of the model could explain is never taken for one. It stays in the fit, and the verdict sees it.
"""

import numpy as np
from jaxtyping import Bool, Float

from instruments.retrieval.checks.statistics import runs_of, scales
from instruments.retrieval.checks.view import FittedView
from instruments.sensor.robust import rough_spread

LEAST_CHANNELS = 32  # fewer have no robust statistics
_TAIL_SIGMAS = 2.5
_FIRST_TRIAL_RELIEFS = 30.0


def outliers(
    view: FittedView, suspects: Bool[np.ndarray, " channel"], *, limit_sigmas: float, is_first_fit: bool
) -> Bool[np.ndarray, " channel"]:
    residual = view.residual
    known = residual[np.isfinite(residual)]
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
    rest = view.residual_without(suspects if is_first_fit else mask)
    for run in _excursions(view, rest, spread, limit_sigmas):
        length = run.stop - run.start
        is_line_error = length > 1 and view.is_near_summit(run)
        if length <= view.narrow_channels and not is_line_error and _stands_out(view, _peak_of(residual, run)):
            mask[run] = np.isfinite(residual[run])
    return mask


def _peak_of(residual: Float[np.ndarray, " channel"], run: slice) -> int:
    return run.start + int(np.nan_to_num(abs(residual[run])).argmax())


def _stands_out(view: FittedView, channel: int, reliefs: float = 1.0) -> bool:
    return bool(abs(view.y_k[channel] - view.explained_k[channel]) > reliefs * view.relief_k(channel))


def _excursions(
    view: FittedView, residual: Float[np.ndarray, " channel"], spread: float, limit_sigmas: float
) -> list[slice]:
    """Runs that lie far above or far below zero. Fine scales go first, so that a spike does not taint a wide bin."""
    signs = np.zeros(len(residual), np.int8)
    rest, searched = residual, 0
    while found := _finest_excess(view, rest, spread=spread, limit_sigmas=limit_sigmas, above=searched):
        searched, bin_signs = found
        signs = np.where(signs, signs, np.repeat(bin_signs, searched)[: len(signs)])
        rest = np.where(signs, np.nan, residual)
    if not searched:
        return []
    runs = []
    for sign in (1, -1):
        in_tail = (signs == sign) | (sign * residual > _TAIL_SIGMAS * spread)
        for run in runs_of(in_tail | np.isnan(residual)):
            core = run.start + np.flatnonzero(signs[run] == sign)
            tails = run.start + np.flatnonzero(in_tail[run])
            if core.size:  # a lone spike has no tails
                first, last = (core if core.size == 1 else tails)[[0, -1]].tolist()
                runs.append(slice(first, last + 1))
    return runs


def _finest_excess(
    view: FittedView, residual: Float[np.ndarray, " channel"], *, spread: float, limit_sigmas: float, above: int
) -> tuple[int, np.ndarray] | None:
    """The least size of bin above `above` at which some bins are outliers, and the sign of each bin that is."""
    for scale in scales(residual, view.lag_correlations, view.narrow_channels / 2):
        size = abs(scale.sigmas)
        if scale.size > above and size.max() > limit_sigmas * spread:
            is_far = size > limit_sigmas * max(spread, rough_spread(scale.sigmas[scale.is_filled]))
            if is_far.any():
                return scale.size, (np.sign(scale.sigmas) * is_far).astype(np.int8)
    return None
