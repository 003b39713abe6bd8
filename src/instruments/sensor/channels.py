"""Channel centres and widths, from the setup or from a level-1 file."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from instruments.files.curves import read_frequencies_hz
from instruments.setups.sensor import MAX_CHANNELS, Sensor
from rtcore.errors import InputError

SAME_HZ = 1.0
OSCILLATOR_STEP_HZ = 1e6


class Tuning(NamedTuple):
    """An oscillator that a file states, rounded so that many spectra share a plan."""

    lo_hz: float
    spread_hz: float  # by which a view's oscillator may differ from that of the stated frequencies

    @classmethod
    def of(cls, lo_hz: float, view_shift_hz: Float[np.ndarray, " view"]) -> "Tuning":
        steps = max(1.0, abs(view_shift_hz).max() / OSCILLATOR_STEP_HZ)
        return cls(
            OSCILLATOR_STEP_HZ * round(lo_hz / OSCILLATOR_STEP_HZ),
            OSCILLATOR_STEP_HZ * 2 ** math.ceil(math.log2(steps)),
        )


class Channels(NamedTuple):
    frequency_hz: Float[np.ndarray, " channel"]  # rising
    width_hz: Float[np.ndarray, " channel"]
    # It sorts a list that the setup gives for each channel. It is None if a file has another number of channels.
    order: Int[np.ndarray, " channel"] | None
    whole_ends_hz: tuple[float, float] | None = None  # if these are a part of the band, or bins
    members: Any = None  # if these are bins: the `Channels` that they average
    member_counts: Int[np.ndarray, " channel"] | None = None
    stated_edges_hz: Float[np.ndarray, " edge"] | None = None  # between sub-bands, if the file states them
    tuning: Tuning | None = None

    @property
    def unbinned(self) -> "Channels":
        return self if self.members is None else self.members

    @property
    def ends_hz(self) -> tuple[float, float]:
        """The first and the last channel of the whole band."""
        return self.whole_ends_hz or (float(self.frequency_hz[0]), float(self.frequency_hz[-1]))

    @property
    def middle_hz(self) -> float:
        """The middle of the whole band."""
        return sum(self.ends_hz) / 2

    @property
    def half_span_hz(self) -> float:
        """Half the width of the whole band."""
        return self.ends_hz[1] - self.middle_hz

    @property
    def span_hz(self) -> float:
        return float(self.frequency_hz[-1] - self.frequency_hz[0])


def sub_band_edges_hz(sensor: Sensor, channels: Channels) -> Float[np.ndarray, " edge"]:
    """The frequencies at which each further sub-band begins. A file's own come before the setup's."""
    return (
        np.array(sensor.sub_band_edges_hz or [], float)
        if channels.stated_edges_hz is None
        else channels.stated_edges_hz
    )


def setup_channels(sensor: Sensor) -> Channels:
    centres, widths = [], []
    for run in sensor.channels:
        width_hz = None
        if run.first_hz and run.spacing_hz and run.count:
            frequency_hz = run.first_hz + run.spacing_hz * np.arange(run.count)
            width_hz = np.abs([run.spacing_hz])
        elif run.file:
            frequency_hz, width_hz = read_frequencies_hz(run.file)
        else:
            frequency_hz = np.array(run.frequency_hz)
        width_hz = np.array(run.width_hz) if run.width_hz else width_hz
        width_hz = _spacing_hz(np.sort(frequency_hz), sensor) if width_hz is None else width_hz
        if len(width_hz) not in (1, len(frequency_hz)) or not np.all(width_hz > 0):
            raise InputError(f"sensor.channels needs one positive width_hz, or one for each of {len(frequency_hz)}.")
        centres.append(frequency_hz)
        widths.append(np.broadcast_to(width_hz, frequency_hz.shape))
    frequency_hz = np.concatenate(centres)
    width_hz = np.concatenate(widths)
    order = np.argsort(frequency_hz, kind="stable")
    if len(order) > MAX_CHANNELS or not np.all(np.diff(frequency_hz[order], prepend=1e8) > 0):
        raise InputError(f"sensor.channels must be distinct sky frequencies, {MAX_CHANNELS} at most. Correct them.")
    return Channels(frequency_hz[order], width_hz[order], order)


def measured_channels(
    sensor: Sensor, planned: Channels, frequency_hz: np.ndarray, width_hz: np.ndarray | None
) -> Channels:
    """Return the channels that a level-1 file states. They override the setup's channels."""
    stated_hz = planned.frequency_hz
    if frequency_hz.shape == stated_hz.shape and abs(frequency_hz - stated_hz).max() < SAME_HZ:
        return planned if width_hz is None else planned._replace(width_hz=width_hz)
    if frequency_hz[0] > stated_hz[-1] * 1.01 or frequency_hz[-1] < stated_hz[0] / 1.01:
        raise InputError(
            f"the spectrum lies at {frequency_hz[0] / 1e9:.6g} to {frequency_hz[-1] / 1e9:.6g} GHz, but the setup's "
            f"band at {stated_hz[0] / 1e9:.6g} to {stated_hz[-1] / 1e9:.6g} GHz. Check the unit and the instrument."
        )
    if width_hz is None and (len(frequency_hz) == 1 or np.ptp(planned.width_hz) or sensor.channels[0].width_hz):
        width_hz = planned.width_hz[np.searchsorted((stated_hz[1:] + stated_hz[:-1]) / 2, frequency_hz)]
    elif width_hz is None:
        width_hz = np.broadcast_to(_spacing_hz(frequency_hz, sensor), frequency_hz.shape)
    return Channels(frequency_hz, width_hz, planned.order if frequency_hz.shape == stated_hz.shape else None)


def _spacing_hz(frequency_hz: np.ndarray, sensor: Sensor) -> np.ndarray:
    """Return the spacing of an even grid that may have gaps.

    If the channel response is given in hertz, a rough spacing is enough.
    """
    steps_hz = np.diff(frequency_hz)
    response = sensor.channel_response
    spacing_hz = np.median(steps_hz) if steps_hz.size else np.nan
    with np.errstate(all="ignore"):
        ratio = steps_hz / spacing_hz
    if steps_hz.size and np.all(abs(ratio - np.maximum(ratio.round(), 1)) < 0.05 + 0.45 * (ratio > 10)):
        return np.array([steps_hz[ratio < 1.5].mean()])
    if response.fwhm_hz or response.shape == "tabulated":
        return np.array([spacing_hz if spacing_hz > 0 else 1.0])
    raise InputError("the channels are not evenly spaced, so their widths are unknown. Give width_hz for each.")
