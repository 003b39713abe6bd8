"""The likely cause of a poor fit, and its cure. It runs only for fits that have failed, so it need not be quick."""

import numpy as np
from jaxtyping import Float

from instruments.retrieval.checks.outliers import LEAST_CHANNELS
from instruments.retrieval.checks.statistics import Scale
from instruments.retrieval.checks.view import FittedView
from instruments.sensor.robust import rough_spread

_FLAT_RATIO = 5.0  # white noise has about the same mean square at every scale
_LOCAL_BINS, _LOCAL_SHARE = 3, 0.6
_SLOPE_SHARE = 0.4
_LINE_BAND_SHARE = 1 / 16  # what is wider is no help in finding a line
_SPIKE_CHANNELS = 2


def likely_cause(
    view: FittedView, residual: Float[np.ndarray, " channel"], levels: list[Scale], *, has_ripple: bool, searched: bool
) -> str:
    """`residual` is in sigmas, and `levels` are its scales."""
    good = np.isfinite(residual)
    rms = float(np.sqrt(np.mean(residual[good] ** 2)))
    if good.sum() < LEAST_CHANNELS:
        return f"the residual is {rms:.3g} times the noise. Check the values, the noise and the a priori atmosphere."
    white = max(rough_spread(np.diff(residual[good])) / np.sqrt(2), 1.0)
    if offset_hz := _large_offset_hz(view, residual) or _small_offset_hz(view, residual, white):
        return (
            f"a frequency offset is likely: the line lies about {abs(offset_hz) / 1e6:.2g} MHz "
            f"{'above' if offset_hz > 0 else 'below'} the model's. Set sensor.frequency_correction_hz, or retrieve a "
            "frequency-shift with a sigma of that size."
        )

    worst = max(levels, key=lambda scale: abs(scale.sigmas).max())
    peak = int(abs(worst.sigmas).argmax())
    excess = worst.sigmas[worst.is_filled] ** 2 - white**2
    near = slice(max(peak - _LOCAL_BINS, 0), peak + _LOCAL_BINS + 1)
    is_narrow = worst.size <= _SPIKE_CHANNELS and abs(worst.sigmas[peak]) > 6 * white
    is_local = abs(worst.sigmas[peak]) > 6 * white and np.sum(worst.sigmas[near] ** 2) > _LOCAL_SHARE * excess.sum()
    run = slice(peak * worst.size, min((peak + 1) * worst.size, len(residual)))
    if is_narrow or (is_local and len(worst.sigmas) > 4 * _LOCAL_BINS):
        return _local_cause(view, run, is_emission=bool(worst.sigmas[peak] > 0), is_spike=is_narrow and not searched)

    mean_squares = [np.mean(scale.sigmas[scale.is_filled] ** 2) for scale in levels]
    if white > 1.5 and max(mean_squares) < _FLAT_RATIO * mean_squares[0]:
        return (
            f"the noise is understated: the residual is {rms:.3g} times as large, and has no structure. "
            'Raise noise.sigma_k, or set it to "estimate".'
        )
    coarsest = levels[int(np.argmax(mean_squares))]
    width_mhz = coarsest.size * float(np.median(np.diff(view.frequency_hz))) / 1e6
    found = f"over {width_mhz:.3g} MHz the residual is {max(mean_squares) ** 0.5:.1f} times the noise"
    if has_ripple:
        return (
            f"fine ripple or correlated noise is likely: {found}. Lower the ripple's shortest_period_hz, or give "
            "noise.correlation."
        )
    return (
        f'ripple is likely: {found}. Add a [[retrieve]] of kind "ripple". If that does not help, look for a missing '
        "line, or give noise.correlation."
    )


def at_line_centre(view: FittedView, run: slice) -> str:
    return (
        f"the line's centre, at {_ghz(view, run)}, does not follow the model: interference is likely, or a wrong "
        "channel response. Leave it out with sensor.exclude_hz, or correct sensor.channel_response."
    )


def _local_cause(view: FittedView, run: slice, *, is_emission: bool, is_spike: bool) -> str:
    if view.is_near_summit(run):
        return at_line_centre(view, run)
    if is_spike:
        return f"a bad channel is likely near {_ghz(view, run)}. Set checks.bad_channels, or sensor.exclude_channels."
    if is_emission:
        return (
            f"a missing line, or interference, is likely near {_ghz(view, run)}. Add its gas to absorption.species, or "
            "leave it out with sensor.exclude_hz."
        )
    return (
        f"the spectrum lies under the model near {_ghz(view, run)}: bad channels are likely, or a line that is too "
        "strong. Leave it out with sensor.exclude_hz, or retrieve its gas."
    )


def _ghz(view: FittedView, run: slice) -> str:
    return f"{view.frequency_hz[run].mean() / 1e9:.4f} GHz"


def _large_offset_hz(view: FittedView, residual: Float[np.ndarray, " channel"]) -> float:
    """Where the model's line matches the spectrum best, if it is there and not where it belongs. Else 0."""
    from scipy.ndimage import shift, uniform_filter1d
    from scipy.signal import correlate

    good = np.isfinite(residual)
    filled_k = np.interp(view.frequency_hz, view.frequency_hz[good], view.y_k[good])
    window = max(int(_LINE_BAND_SHARE * len(good)), 8) | 1
    seen_k, line_k = (values - uniform_filter1d(values, window, mode="nearest") for values in (filled_k, view.line_k))
    lag = int(correlate(seen_k, line_k, "full").argmax()) - (len(good) - 1)
    peak = int(view.line_k.argmax())
    if abs(lag) < 2 or not 0 <= peak + lag < len(good) or not view.summit.any():
        return 0.0
    moved_k = shift(line_k, lag, order=0)
    in_place, moved = np.linalg.lstsq(np.c_[line_k, moved_k], seen_k)[0]
    near = slice(max(peak + lag - window, 0), peak + lag + window)
    seen_power = np.sum(seen_k[near] ** 2) - np.nansum(view.sigma_k[near] ** 2)
    is_alike = np.sum((moved * moved_k[near]) ** 2) > 0.7 * seen_power
    is_moved = moved > 0.2 and abs(in_place) < 0.2 * moved and is_alike
    return float(view.frequency_hz[peak + lag] - view.frequency_hz[peak]) if is_moved else 0.0


def _small_offset_hz(view: FittedView, residual: Float[np.ndarray, " channel"], white: float) -> float:
    """If the line's slope explains much of what the noise does not, near the line. Else 0."""
    peak, reach = int(view.line_k.argmax()), 4 * view.narrow_channels
    near = np.isfinite(residual) & (abs(np.arange(len(residual)) - peak) <= reach)
    slope = (np.gradient(view.line_k, view.frequency_hz) / view.sigma_k)[near]
    if not (view.summit.any() and slope.any()):
        return 0.0
    offset_hz = -float(slope @ residual[near] / (slope @ slope))
    explained = offset_hz**2 * float(slope @ slope)
    excess_near = np.sum(residual[near] ** 2 - white**2)
    excess_all = np.nansum(residual**2 - white**2) - 4 * np.sqrt(2 * len(residual)) * white**2
    return offset_hz if explained > max(_SLOPE_SHARE * max(excess_near, excess_all), 36 * white**2) else 0.0
