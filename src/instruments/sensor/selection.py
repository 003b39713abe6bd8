"""The channels of a spectrum that a setup uses, after it excludes some, cuts them to a range, and bins them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from instruments.sensor.channels import Channels
from instruments.setups.sensor import Sensor
from rtcore.errors import InputError

_GAP_STEPS = 1.5  # channels further apart than this many widths do not share a bin


class Selection(NamedTuple):
    stated: Channels  # as a file or the setup has them
    kept: slice  # of the stated ones
    used: Channels  # the kept ones, binned


def selection_of(sensor: Sensor | None, stated: Channels) -> Selection:
    if sensor is None or not (sensor.keep_hz or sensor.bin > 1):
        return Selection(stated, slice(None), stated)
    low_hz, high_hz = sensor.keep_hz or (0.0, np.inf)
    inside = np.flatnonzero((stated.frequency_hz >= low_hz) & (stated.frequency_hz <= high_hz))
    if not inside.size:
        raise InputError(
            f"sensor.keep_hz holds no channel: they lie from {stated.frequency_hz[0]:.0f} to "
            f"{stated.frequency_hz[-1]:.0f} Hz. Correct the range."
        )
    kept = slice(int(inside[0]), int(inside[-1]) + 1)
    used = Channels(stated.frequency_hz[kept], stated.width_hz[kept], np.arange(len(inside)), stated.ends_hz)
    return Selection(stated, kept, _bin_channels(used, sensor.bin) if sensor.bin > 1 else used)


def _bin_channels(channels: Channels, size: int) -> Channels:
    """Join the channels into bins of `size`. The last bin before a gap or before the end may be smaller."""
    frequency_hz, width_hz = channels.frequency_hz, channels.width_hz
    after_gaps = np.flatnonzero(np.diff(frequency_hz) > _GAP_STEPS * np.maximum(width_hz[1:], width_hz[:-1])) + 1
    runs = np.split(np.arange(len(frequency_hz)), after_gaps)
    starts = np.concatenate([run[::size] for run in runs])
    counts = np.diff(starts, append=len(frequency_hz))
    return Channels(
        frequency_hz=np.add.reduceat(frequency_hz, starts) / counts,
        width_hz=np.add.reduceat(width_hz, starts),
        order=np.arange(len(starts)),
        whole_ends_hz=channels.ends_hz,
        members=channels,
        member_counts=counts,
    )


def excluded_mask(
    sensor: Sensor, frequency_hz: Float[np.ndarray, " channel"], order: Int[np.ndarray, " channel"] | slice
) -> Bool[np.ndarray, " channel"]:
    """Return the mask of excluded channels.

    `order` gives each channel's place in its file. A number beyond the file's last channel excludes nothing.
    """
    in_file = np.zeros(len(frequency_hz), bool)
    for numbers in sensor.exclude_channels or ():
        in_file[numbers[0] : numbers[-1] + 1] = True
    mask = in_file[order]
    for low_hz, high_hz in sensor.exclude_hz or ():
        mask |= (frequency_hz >= low_hz) & (frequency_hz <= high_hz)
    return mask


def bin_spectrum(
    bins: Channels,
    y_k: Float[np.ndarray, "view member"],
    sigma_k: Float[np.ndarray, "view member"],
    lag_correlations: Float[np.ndarray, " lag"],
) -> tuple[Float[np.ndarray, "view channel"], Float[np.ndarray, "view channel"]]:
    """Return the mean of each bin, and its noise. A bin is bad unless most of its channels are good.

    A bad channel is interpolated, because the mean of the other channels would belong to another frequency.
    """
    counts = np.ones(y_k.shape[1], int) if bins.member_counts is None else bins.member_counts
    starts = np.cumsum(counts) - counts
    good = np.isfinite(y_k)
    at_hz = bins.unbinned.frequency_hz
    filled_k = [np.interp(at_hz, at_hz[ok], view_k[ok]) if ok.any() else view_k for view_k, ok in zip(y_k, good)]
    good_counts = np.add.reduceat(good, starts, axis=1, dtype=int)
    good_counts = np.where(2 * good_counts > counts, good_counts, np.nan)
    variance_k2 = np.add.reduceat(np.where(good, sigma_k**2, 0.0), starts, axis=1) / good_counts**2
    sizes, size_index = np.unique(counts, return_inverse=True)
    inflation = np.array([sum_covariance(lag_correlations, int(size)) / size for size in sizes])[size_index]
    mean_k = np.add.reduceat(filled_k, starts, axis=1) / counts
    return np.where(np.isnan(good_counts), np.nan, mean_k), np.sqrt(inflation * variance_k2)


def sum_covariance(lag_correlations: Float[np.ndarray, " lag"], size: int, apart: int = 0) -> float:
    """Return the covariance between the sums over two bins, for noise of variance 1.

    Each bin has `size` channels, and the bins are `apart` bins from each other.
    """
    lags = np.arange(1 - len(lag_correlations), len(lag_correlations))
    pair_counts = np.maximum(size - abs(lags - apart * size), 0)
    return float(pair_counts @ lag_correlations[abs(lags)])
