"""Finding spectra, channels and cycles that are outliers. Every test compares with a median."""

import warnings

import numpy as np
from jaxtyping import Bool, Float

_LEVEL_SIGMAS = 6.0
_LEVEL_FLOOR = 1e-3  # of the counts; a steady target would else lose spectra to harmless wobble
_SPIKE_SIGMAS = 8.0
_PERSISTENT_SHARE = 0.3
_CHANNEL_WINDOW = 31
_CYCLE_WINDOW = 13  # over twice the length of a nitrogen refill
_MAD_TO_SIGMA = 1.4826
_ROUNDING = 1e-6


def find_outlier_spectra(
    counts: Float[np.ndarray, "spectrum channel"],
) -> tuple[Bool[np.ndarray, " spectrum"], Bool[np.ndarray, " channel"]]:
    """Find the outlier spectra and the spurious channels in the counts of one target in one cycle.

    A spectrum is an outlier if its level is wrong, or if it has a spike or a gap. A channel that spikes in many spectra
    is marked as spurious.
    """
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # spectra and channels with no value are expected
        median = np.nanmedian if np.isnan(counts).any() else np.median
        ratio = counts / median(counts, axis=0)
        level = np.nanmedian(ratio, axis=1)
        off = abs(level - np.nanmedian(level))
        outlier = ~(off <= max(_LEVEL_SIGMAS * _MAD_TO_SIGMA * np.nanmedian(off), _LEVEL_FLOOR))
        residual = abs(ratio / level[:, None] - 1)
        thinned = residual[:, :: 1 + counts.shape[1] // 2000]
        sigma = max(np.nanmedian(np.nanquantile(thinned, 0.9, axis=1)) / 1.645, _ROUNDING)
        spikes = ~(residual <= _SPIKE_SIGMAS * sigma)
    spurious = spikes[~outlier].sum(axis=0) > max(_PERSISTENT_SHARE * np.sum(~outlier), min(1, len(counts) - 2))
    return outlier | spikes[:, ~spurious].any(axis=1), spurious


def find_spurious_channels(receiver_k: Float[np.ndarray, " channel"]) -> Bool[np.ndarray, " channel"]:
    """Channels whose receiver temperature is impossible, or stands out from their neighbours'.

    The sky is not tested in this way: a narrow line would look like interference.
    """
    from scipy.ndimage import median_filter

    known = np.isfinite(receiver_k) & (receiver_k > 0)
    spurious = ~known
    if known.sum() > _CHANNEL_WINDOW:
        off = abs(receiver_k[known] / median_filter(receiver_k[known], _CHANNEL_WINDOW, mode="nearest") - 1)
        noise = _MAD_TO_SIGMA * median_filter(off, 8 * _CHANNEL_WINDOW + 1, mode="mirror")
        spurious[known] = off > np.maximum(_SPIKE_SIGMAS * noise, 0.01)
    return spurious


def find_receiver_jumps(system_k: Float[np.ndarray, " cycle"], max_share: float) -> Bool[np.ndarray, " cycle"]:
    """Find the cycles whose system temperature is unknown, differs from the cycles around them, or steps to a new
    level.
    """
    jumps = np.isnan(system_k)
    known = np.flatnonzero(np.isfinite(system_k))
    values, half = system_k[known], _CYCLE_WINDOW // 2
    usual = np.array([np.median(values[max(k - half, 0) : k + half + 1]) for k in range(len(values))])
    away = abs(values / usual - 1) > max_share
    jumps[known] = away
    jumps[known[1:]] |= (abs(values[1:] / values[:-1] - 1) > max_share) & ~away[:-1]
    return jumps
