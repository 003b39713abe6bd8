"""The frequency axes that a band has met so far.

If an axis differs from a known one only by a small offset and stretch, it needs no new plan. It uses the channels of
the known axis, and the model is moved by the difference. That difference is called the spectrum's drift.
"""

import collections
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.sensor.channels import SAME_HZ, Channels, measured_channels
from instruments.sensor.selection import Selection, selection_of
from instruments.setups.schema import BaseSetup
from instruments.setups.sensor import Sensor

_DRIFT_WIDTHS = 0.25
_MAX_DRIFT_HZ = 250e3  # with more, a line's centre would leave the nodes that were placed for it
# What an offset and a stretch leave over is dropped if it is rounding, or if it is smooth but tiny.
_ROUNDING_WIDTHS, _BEND_WIDTHS = 0.15, 0.002
_KEPT = 12


class Drift(NamedTuple):
    """The stated frequencies minus the planned ones."""

    offset_hz: float = 0.0  # at the middle of the band
    slope: float = 0.0

    def largest_hz(self, channels: Channels) -> float:
        ends_hz = channels.frequency_hz[[0, -1]] - channels.middle_hz
        return float(abs(self.offset_hz + self.slope * ends_hz).max())

    def apply_to(self, channels: Channels) -> Float[np.ndarray, " channel"]:
        moved_hz = channels.frequency_hz + self.offset_hz
        return moved_hz + self.slope * (channels.frequency_hz - channels.middle_hz) if self.slope else moved_hz


def _drift_allowance_hz(setup: BaseSetup, channels: Channels) -> float:
    """Return the largest drift that needs no new plan.

    It is 0 for a grid that the user gave, which is used unchanged.
    """
    if setup.grids.given("frequency_hz", "frequency_file") or len(channels.frequency_hz) < 3:
        return 0.0
    return min(_DRIFT_WIDTHS * float(channels.unbinned.width_hz.min()), _MAX_DRIFT_HZ)


class Axes:
    def __init__(self, setup: BaseSetup, sensor: Sensor | None, channels: Channels) -> None:
        """`channels` are the channels that the setup describes."""
        self._setup, self._sensor = setup, sensor
        self.of_setup = selection_of(sensor, channels)
        # By whether their files stated widths.
        self._met = {has_widths: collections.deque[Selection](maxlen=_KEPT) for has_widths in (False, True)}

    def match(
        self, frequency_hz: np.ndarray | None, width_hz: np.ndarray | None, *, may_drift: bool
    ) -> tuple[Selection, Drift]:
        """Return the channels to use, and the drift, for the rising frequencies and the widths that a file states."""
        if frequency_hz is None or self._sensor is None:
            return self.of_setup, Drift()
        has_widths = width_hz is not None
        for known in (self.of_setup, *self._met[has_widths]):
            drift = self._drift_from(known, frequency_hz, width_hz)
            if drift is not None and (may_drift or drift == Drift()):
                return known, drift
        stated = measured_channels(self._sensor, self.of_setup.stated, frequency_hz, width_hz)
        selection = selection_of(self._sensor, stated)
        self._met[has_widths].appendleft(selection)
        return selection, Drift()

    def _drift_from(self, known: Selection, frequency_hz: np.ndarray, width_hz: np.ndarray | None) -> Drift | None:
        """Return the drift from a known axis, or None if the axes differ by more than a small offset and stretch."""
        stated = known.stated
        if frequency_hz.shape != stated.frequency_hz.shape:
            return None
        if width_hz is not None and not np.allclose(width_hz, stated.width_hz, rtol=1e-4, atol=0):
            return None
        apart_hz = frequency_hz - stated.frequency_hz
        if abs(apart_hz).max() < SAME_HZ:
            return Drift()
        allowance_hz = _drift_allowance_hz(self._setup, known.used)
        if not allowance_hz:
            return None
        across_hz = stated.frequency_hz - stated.frequency_hz.mean()
        slope = float(np.mean(across_hz * apart_hz) / across_hz.var())
        straight_hz = apart_hz.mean() + slope * across_hz
        rest = (apart_hz - straight_hz) / stated.width_hz
        is_rounding = np.mean(np.diff(rest) ** 2) > np.mean(rest**2)
        allowed_widths = _ROUNDING_WIDTHS if is_rounding else _BEND_WIDTHS
        if abs(straight_hz).max() > allowance_hz or abs(rest).max() > allowed_widths:
            return None
        return Drift(float(np.interp(known.used.middle_hz, stated.frequency_hz, straight_hz)), slope)
