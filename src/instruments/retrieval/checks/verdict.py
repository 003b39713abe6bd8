"""Deciding whether the model explains a view.

The noise may be known only roughly. So a residual passes if it is within a factor of the noise at every scale, from
single channels to an eighth of the band. In addition, no single bin may stand far out.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from instruments.retrieval.checks import causes
from instruments.retrieval.checks.statistics import runs_of
from instruments.retrieval.checks.view import FittedView
from instruments.sensor.ripple import KNOTS_PER_PERIOD
from instruments.sensor.robust import chi2_sigmas, rough_spread, sum_of_squares
from instruments.setups.schema import Checks

_CHANCE_SIGMAS = 4.75  # one in a million, for each of some ten scales and each view
_LOCAL_MARGIN = 1.15  # over the limit of the search, so that what it just lets pass does not fail the fit
_PEAK_RATIO, _FEWEST_KNOTS = 20.0, 24
_DOUBTFUL_NOISE_RATIO = 1.4


class Verdict(NamedTuple):
    fault: str = ""  # the likely cause and its cure, if the fit is poor
    noise_is_understated: bool = False
    is_guess: bool = False  # whether the cause comes only from the residual's shape, so that a test may do better


def judge_view(view: FittedView, left_out: Bool[np.ndarray, " channel"], checks: Checks, *, is_far: bool) -> Verdict:
    """Judge one view. `is_far` tells that the state is far from its prior."""
    levels = view.scales_without(left_out)
    counts = np.array([np.count_nonzero(scale.is_filled) for scale in levels])
    if not counts[0]:
        return Verdict()
    mean_squares = np.array([sum_of_squares(scale.sigmas) for scale in levels]) / counts
    # Noise that is understated a little raises all scales alike.
    white_variance = float(np.clip(mean_squares[0], 1.0, checks.max_noise_ratio**2))
    ratios = mean_squares / np.r_[1.0, np.full(len(levels) - 1, white_variance)]
    is_significant = np.asarray(chi2_sigmas(ratios, counts)) > _CHANCE_SIGMAS
    is_large = is_significant & (ratios > checks.max_noise_ratio**2)

    peaks = np.array([scale.peak for scale in levels])
    other_variance = (counts * mean_squares - peaks**2) / np.maximum(counts - 1, 1)
    allowed = np.clip(other_variance, 1.0, white_variance * checks.max_noise_ratio**2)
    stands_out = peaks > _LOCAL_MARGIN * checks.bad_channel_sigmas * np.sqrt(allowed)

    fault = _line_in_ripple(view) or _excess_at_centre(view, left_out)
    is_poor = bool(is_large.any() or stands_out.any() or fault)
    noise_is_understated = bool(is_significant[0] and ratios[0] > _DOUBTFUL_NOISE_RATIO**2)
    if not (is_poor or is_far):  # a bent profile and a ripple together can imitate a line that lies elsewhere
        return Verdict("", noise_is_understated)
    residual = view.residual_without(left_out)
    if offset := causes.explain_frequency_offset(view, residual):
        return Verdict(offset, noise_is_understated)
    if is_large.any() and not fault and (noise := causes.explain_noise(residual, levels)):
        return Verdict(noise, noise_is_understated)
    if is_poor and not fault:
        is_local = not is_large.any()
        fault = causes.explain_residual(view, residual, levels, is_local=is_local, searched=checks.bad_channels)
    return Verdict(fault, noise_is_understated, is_guess=is_poor)


def _line_in_ripple(view: FittedView) -> str:
    """Describe a line that the ripple has hidden, if there is one. A true ripple has no peak far above its others."""
    if view.ripple_k is None or len(view.ripple_k) < _FEWEST_KNOTS:
        return ""
    knots_k, reach = view.ripple_k, KNOTS_PER_PERIOD
    bends_k = knots_k[reach:-reach] - (knots_k[: -2 * reach] + knots_k[2 * reach :]) / 2
    peak = int(abs(bends_k).argmax())
    share_of_band = (peak + reach - 1) / (len(knots_k) - 3)
    channel = int(np.searchsorted(view.frequency_hz, view.frequency_hz[0] + share_of_band * np.ptp(view.frequency_hz)))
    is_inside = reach <= peak < len(bends_k) - reach  # a filter's roll-off at the edge is no line
    least_k = max(_PEAK_RATIO * rough_spread(bends_k), np.nanmin(view.sigma_k))
    if not (is_inside and abs(bends_k[peak]) > least_k):
        return ""
    half_width = len(view.frequency_hz) // len(knots_k) + 1
    return causes.explain_local_feature(
        view, slice(max(channel - half_width, 0), channel + half_width), is_emission=bool(bends_k[peak] > 0)
    )


def _excess_at_centre(view: FittedView, left_out: Bool[np.ndarray, " channel"]) -> str:
    """Describe any emission that was left out at the line's centre.

    It may be the line itself, so the fit stays poor.
    """
    for run in runs_of(left_out):
        if run.stop - run.start > 1 and view.summit[run].any() and np.nanmean(view.residual[run]) > 0:
            return causes.explain_line_centre(view, run)
    return ""
