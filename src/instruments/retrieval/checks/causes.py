"""The causes of a poor fit that no parameter stands for, from the shape of its residual, and their cures.

This code runs only for the few fits that fail or are in doubt. `tested_cause.py` finds the other causes.
"""

import numpy as np
from jaxtyping import Float

from instruments.retrieval.checks.statistics import Scale, runs_of
from instruments.retrieval.checks.view import FittedView
from instruments.sensor.robust import LEAST_CHANNELS, rough_spread

_FLAT_RATIO = 5.0  # white noise has about the same mean square at every scale
_LOCAL_PROMINENCE = 7.0
_LINE_BAND_SHARE = 1 / 16  # what is wider is no help in finding a line
_SPIKE_CHANNELS = 3
_LEAST_STRENGTH = 0.2  # of a line that was found elsewhere, beside the model's; and the most that is left in its place
_ALIKE_SHARE, _DISTINCT_SHARE, _DISTINCT_CHI2 = 0.7, 0.05, 200.0


def explain_frequency_offset(view: FittedView, residual: Float[np.ndarray, " channel"]) -> str:
    """Describe an offset in frequency that is too large for a linear test, or give an empty text.

    `residual` is in sigmas.
    """
    if np.isfinite(residual).sum() < LEAST_CHANNELS or not view.summit.any():
        return ""
    offset_hz = _large_offset_hz(view, residual)
    if not offset_hz:
        return ""
    return (
        f"a frequency offset is likely: the line lies about {abs(offset_hz) / 1e6:.2g} MHz "
        f"{'above' if offset_hz > 0 else 'below'} the model's. Set sensor.frequency_correction_hz, or retrieve a "
        "frequency-shift with a sigma of that size."
    )


def _white_level(residual: Float[np.ndarray, " channel"]) -> float:
    return max(rough_spread(np.diff(residual[np.isfinite(residual)])) / np.sqrt(2), 1.0)


def explain_noise(residual: Float[np.ndarray, " channel"], levels: list[Scale]) -> str:
    """Describe a residual that is larger than the noise and has no structure, or give an empty text."""
    if np.isfinite(residual).sum() < LEAST_CHANNELS or (white := _white_level(residual)) <= 1.5:
        return ""
    mean_squares = [np.mean(scale.sigmas[scale.is_filled] ** 2) for scale in levels]
    if (
        max(mean_squares) >= _FLAT_RATIO * mean_squares[0]
        or max(_prominence(scale, white) for scale in levels) > _LOCAL_PROMINENCE
    ):
        return ""
    return (
        f"the noise is understated: the residual is {np.sqrt(np.nanmean(residual**2)):.3g} times as large, and has no "
        'structure. Raise noise.sigma_k, or set it to "estimate".'
    )


def _prominence(scale: Scale, white: float) -> float:
    return scale.peak / max(rough_spread(scale.sigmas[scale.is_filled]), white)


def explain_residual(
    view: FittedView, residual: Float[np.ndarray, " channel"], levels: list[Scale], *, is_local: bool, searched: bool
) -> str:
    """Describe the likely cause of a residual. `levels` are its scales, and it `is_local` if only a few bins failed."""
    rms = float(np.sqrt(np.nanmean(residual**2)))
    if np.isfinite(residual).sum() < LEAST_CHANNELS:
        return f"the residual is {rms:.3g} times the noise. Check the values, the noise and the a priori atmosphere."
    white = _white_level(residual)
    worst = max(levels, key=lambda scale: _prominence(scale, white))
    if is_local or _prominence(worst, white) > _LOCAL_PROMINENCE:
        peak = int(abs(worst.sigmas).argmax())
        run = slice(peak * worst.size, min((peak + 1) * worst.size, len(residual)))
        if worst.size == 1 and not searched:
            return f"a bad channel is likely at {_ghz(view, run)}. Set checks.bad_channels, or sensor.exclude_channels."
        return explain_local_feature(view, run, is_emission=bool(worst.sigmas[peak] > 0))

    mean_squares = [np.mean(scale.sigmas[scale.is_filled] ** 2) for scale in levels]
    coarsest = levels[int(np.argmax(mean_squares))]
    width_mhz = coarsest.size * float(np.median(np.diff(view.frequency_hz))) / 1e6
    found = f"over {width_mhz:.3g} MHz the residual is {max(mean_squares) ** 0.5:.1f} times the noise"
    if view.ripple_k is not None:
        return (
            f"fine ripple or correlated noise is likely: {found}. Lower the ripple's shortest_period_hz, or give "
            "noise.correlation."
        )
    return (
        f'ripple is likely: {found}. Add a [[retrieve]] of kind "ripple". If that does not help, look for a missing '
        "line, or give noise.correlation."
    )


def explain_line_centre(view: FittedView, run: slice) -> str:
    if view.is_near_split_core(run):
        return (
            f"the split line at {_ghz(view, run)} does not follow the model: a wrong polarisation, azimuth or field is "
            "likely, or a frequency offset. Check sensor.polarisation, or retrieve a polarisation-angle."
        )
    return (
        f"the line's centre, at {_ghz(view, run)}, does not follow the model: interference is likely, or a wrong "
        "channel response. Leave it out with sensor.exclude_hz, or correct sensor.channel_response."
    )


def explain_local_feature(view: FittedView, run: slice, *, is_emission: bool) -> str:
    if view.is_near_summit(run):
        return explain_line_centre(view, run)
    if is_emission:
        return (
            f"a missing line, or interference, is likely near {_ghz(view, run)}. `mesoline diagnose` tries the gases "
            "that the setup lacks. If it finds none, leave the range out with sensor.exclude_hz."
        )
    return (
        f"the spectrum lies under the model near {_ghz(view, run)}: bad channels are likely, or a line that is too "
        "strong. Run `mesoline diagnose`. If that finds no cause, leave the range out with sensor.exclude_hz."
    )


def _ghz(view: FittedView, run: slice) -> str:
    return f"{view.frequency_hz[run].mean() / 1e9:.4f} GHz"


def _large_offset_hz(view: FittedView, residual: Float[np.ndarray, " channel"]) -> float:
    """The offset at which the model's line matches the spectrum best. It is 0 unless the line has clearly moved."""
    from scipy.ndimage import shift, uniform_filter1d

    good = np.isfinite(residual)
    for run in runs_of(~good & (view.residual > 0)):  # the line itself may have been left out as interference
        good[run] = run.stop - run.start > _SPIKE_CHANNELS
    filled_k = np.interp(view.frequency_hz, view.frequency_hz[good], view.y_k[good])
    count = len(good)
    window = max(int(_LINE_BAND_SHARE * count), 8) | 1
    seen_k, line_k = (values - uniform_filter1d(values, window, mode="nearest") for values in (filled_k, view.line_k))
    overlap = np.fft.irfft(np.fft.rfft(seen_k, 2 * count) * np.fft.rfft(line_k, 2 * count).conj())
    lag = (int(overlap.argmax()) + count) % (2 * count) - count
    peak = int(view.line_k.argmax())
    if abs(lag) < 2 or not 0 <= peak + lag < count:
        return 0.0
    moved_k = shift(line_k, lag, order=0)
    in_place, moved = np.linalg.lstsq(np.c_[line_k, moved_k], seen_k)[0]
    near = slice(max(peak + lag - window, 0), peak + lag + window)
    noise_k2 = np.nanmedian(view.sigma_k) ** 2
    line_power = np.sum((moved * moved_k[near]) ** 2)
    is_alike = line_power > _ALIKE_SHARE * np.sum(seen_k[near] ** 2 - noise_k2)
    difference = np.sum((moved * (moved_k - line_k)) ** 2)
    is_distinct = difference > max(_DISTINCT_SHARE * line_power, _DISTINCT_CHI2 * noise_k2)
    is_moved = moved > _LEAST_STRENGTH and abs(in_place) < _LEAST_STRENGTH * moved
    return (
        float(view.frequency_hz[peak + lag] - view.frequency_hz[peak]) if is_moved and is_alike and is_distinct else 0.0
    )
