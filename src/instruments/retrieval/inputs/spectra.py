"""One band of a measurement as the retrieval takes it: on rising channels, selected, and with its noise."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from instruments.files.measurement import AIR_TEMPERATURE, PLAUSIBLE_K, BandData, Measurement
from instruments.sensor.axes import Axes, Drift
from instruments.sensor.channels import Channels, sub_band_edges_hz
from instruments.sensor.noise import channel_noise_k, lag_correlations
from instruments.sensor.selection import bin_spectrum, excluded_mask
from instruments.setups.schema import MAIN
from instruments.setups.sensor import MAX_CHANNELS, Band, Sensor
from rtcore.errors import InputError, InputWarning

_MOST_WILD = 0.3  # with more, the unit is likely wrong
_PLAUSIBLE_AIR_K = (150.0, 350.0)
_DEAD_RUN = 16  # channels


class Origin(NamedTuple):
    """Where a band's values lie in level 1."""

    shape: tuple[int, ...]  # [view, channel] there
    rows: Int[np.ndarray, " used"]
    order: Int[np.ndarray, " channel"] | slice  # by rising frequency
    listed_order: Int[np.ndarray, " channel"] | None  # the same for a list in the setup
    kept: slice  # of those
    good_members: Bool[np.ndarray, "used member"] | None  # of the kept channels, if they are binned


class Spectrum(NamedTuple):
    """The spectra of one band, with their noise. Both arrays are NaN at bad channels."""

    channels: Channels
    y_k: Float[np.ndarray, "view channel"]
    sigma_k: Float[np.ndarray, "view channel"]
    drift: Drift = Drift()
    wild: Bool[np.ndarray, "view channel"] | None = None  # the channels that are bad for an implausible value
    excluded_share: float = 0.0  # of the channels, which the setup leaves out
    origin: Origin | None = None

    @classmethod
    def blank(cls, channels: Channels, views: int = 1) -> "Spectrum":
        nothing = np.full((views, len(channels.frequency_hz)), np.nan)
        return cls(channels, nothing, nothing)


def spectrum_of(
    measurement: Measurement,
    band: Band,
    axes: Axes,
    rows: Int[np.ndarray, " used"],
    *,
    time_s: Float[np.ndarray, " used"],
    drop_wild: bool,
    may_drift: bool,
) -> Spectrum:
    """Take one band from a measurement. `rows` are the views that are used. Unusable data raise an `InputError`."""
    data = measurement.bands.get(band.name) or (None if band.sensor else measurement.bands.get(AIR_TEMPERATURE))
    rows = rows if band.follows_views else np.zeros(1, int)
    if data is None or (band.name != MAIN and not np.isfinite(data.y_k).any()):
        warnings.warn(
            f"a measurement lacks the band {band.name}, and is retrieved without it.", InputWarning, stacklevel=2
        )
        return Spectrum.blank(axes.of_setup.used, len(rows))
    if len(data.y_k) != (len(measurement.bands[MAIN].y_k) if band.follows_views else 1):
        raise InputError(f"it has {len(data.y_k)} views, which do not match the setup's. Correct the file.")
    shape = data.y_k.shape
    sigma_k = None if data.sigma_k is None else np.broadcast_to(data.sigma_k, data.y_k.shape)[rows]
    data = data._replace(y_k=data.y_k[rows], sigma_k=sigma_k)
    if data.is_intermediate and band.sensor:
        data = _on_sky_frequencies(data, band.sensor, axes.of_setup.stated)
    order = _rising_order(data, axes.of_setup.stated) if band.sensor else slice(None)
    data = _correct_frequencies(data.channels(order), band.sensor)
    (stated, kept, used), drift = axes.match(data.frequency_hz, data.width_hz, may_drift=may_drift)
    if data.y_k.shape[1] != len(stated.frequency_hz):
        raise InputError(
            f"it has {data.y_k.shape[1]} channels and the setup {len(stated.frequency_hz)}. Give frequencies."
        )

    is_wanted = ~excluded_mask(band.sensor, stated.frequency_hz, order) if band.sensor else np.ones(1, bool)
    if band.noise.sigma_k != "wing":  # which may lie outside the range that is kept
        is_wanted[: kept.start or 0] = is_wanted[kept.stop or len(is_wanted) :] = False
    y_k = np.array(data.y_k, float)
    y_k[np.isinf(y_k) | ~is_wanted] = np.nan
    low_k, high_k = PLAUSIBLE_K if band.sensor else _PLAUSIBLE_AIR_K
    wild = (y_k < low_k) | (y_k > high_k)
    if wild.any():
        if not drop_wild or wild.sum() > _MOST_WILD * np.isfinite(y_k).sum():
            raise InputError(f"{y_k[wild][0]:g} is implausible in kelvin. Leave a bad channel empty, or name the unit.")
        y_k[wild] = np.nan
    if data.sub_band is not None:
        after_edges = np.flatnonzero(np.diff(data.sub_band)) + 1
        used = used._replace(stated_edges_hz=stated.frequency_hz[after_edges] - stated.width_hz[after_edges] / 2)
    if band.sensor and len(sub_band_edges_hz(band.sensor, used)):
        y_k[_dead_channels(y_k)] = np.nan
    sigma_k = channel_noise_k(
        noise=band.noise,
        channels=stated,
        y_k=y_k,
        stated_k=data.sigma_k,
        integration_time_s=time_s if band.follows_views else measurement.integration_time_s,
    )
    y_k, sigma_k = y_k[:, kept], sigma_k[:, kept]
    origin = Origin(shape, rows, order, stated.order, kept, None if used.members is None else np.isfinite(y_k))
    if used.members is not None:
        y_k, sigma_k = bin_spectrum(used, y_k, sigma_k, lag_correlations(band.noise.correlation))
    return Spectrum(
        channels=used,
        y_k=y_k,
        sigma_k=sigma_k,
        drift=drift,
        wild=wild[:, kept] if used.members is None else None,
        excluded_share=1 - np.count_nonzero(is_wanted[kept]) / len(is_wanted[kept]),
        origin=origin,
    )


def _dead_channels(y_k: Float[np.ndarray, "view channel"]) -> Bool[np.ndarray, "view channel"]:
    """The long runs of exact zeros, which a correlator gives for a module that has failed."""
    is_zero = y_k == 0
    if is_zero.all() or not is_zero.any():  # nothing but zeros is no fault of a module
        return np.zeros_like(is_zero)
    from scipy.ndimage import binary_opening

    return binary_opening(is_zero, np.ones((1, _DEAD_RUN), bool))


def _on_sky_frequencies(data: BandData, sensor: Sensor, planned: Channels) -> BandData:
    """Put intermediate frequencies into the sideband of the setup's channels."""
    if sensor.mixer is None or data.frequency_hz is None:
        raise InputError("its intermediate frequencies need the oscillator. Give sensor.mixer, or sky frequencies.")
    side = np.sign(planned.middle_hz - sensor.mixer.lo_hz)
    return data._replace(frequency_hz=sensor.mixer.lo_hz + side * abs(data.frequency_hz), is_intermediate=False)


def _correct_frequencies(data: BandData, sensor: Sensor | None) -> BandData:
    if data.frequency_hz is None or sensor is None or not sensor.frequency_correction_hz:
        return data
    return data._replace(frequency_hz=data.frequency_hz + sensor.frequency_correction_hz)


def _rising_order(data: BandData, planned: Channels) -> Int[np.ndarray, " channel"] | slice:
    frequency_hz = data.frequency_hz
    if data.width_hz is not None and not np.all(data.width_hz > 0):
        raise InputError("a channel's width is missing or not positive. Give every channel one, or none.")
    if frequency_hz is None:  # the values are in the order in which the setup lists its channels
        return slice(None) if planned.order is None or len(planned.order) != data.y_k.shape[1] else planned.order
    if len(frequency_hz) > MAX_CHANNELS:
        raise InputError(f"it has over {MAX_CHANNELS} channels, the limit. Bin them.")
    if np.all(frequency_hz[1:] > frequency_hz[:-1]) and np.isfinite(frequency_hz[[0, -1]]).all():
        return slice(None)
    order = np.argsort(frequency_hz)
    if not np.all(np.diff(frequency_hz[order], prepend=0) > 0) or np.isinf(frequency_hz).any():
        raise InputError("a frequency is missing or repeated. Give each channel its own.")
    return order
