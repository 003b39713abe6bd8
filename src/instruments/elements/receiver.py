"""The kinds that change a number of a band's `Receiver`: its frequencies, sidebands and calibration."""

import abc
import dataclasses
from typing import ClassVar, cast

import numpy as np
from jaxtyping import Float

from instruments.elements.entry import BandEntry, BuildContext, Margins
from instruments.elements.parameter import Effect, ParameterEntry, ShiftEntry
from instruments.forward.scene import Scene
from instruments.sensor.receiver import Mixer, Receiver
from instruments.setups.base import Numbers
from instruments.setups.schema import BaseSetup
from rtcore.arrays import Array, record, static
from rtcore.errors import InputError

_MAX_LOG_WIDTH = 0.7


class ReceiverEntry(ParameterEntry, BandEntry):
    @staticmethod
    @abc.abstractmethod
    def changed(receiver: Receiver, value: Array) -> Receiver:
        """The receiver at this value of the parameter."""

    def effect(self, context: BuildContext) -> Effect:
        return ChangeReceivers(self.band_names, type(self))


@record
class ChangeReceivers:
    bands: tuple[str, ...] = static()
    entry_class: type[ReceiverEntry] = static()  # not the entry, or each new sigma would compile a new program

    def apply(self, value: Float[Array, "*view"], scene: Scene) -> Scene:
        return scene.with_receivers(self.bands, lambda receiver: self.entry_class.changed(receiver, value))


class FrequencyShift(ReceiverEntry, ShiftEntry):
    """The true frequency of the channels minus their stated frequency."""

    per_view: bool | None = None

    prefix = "freq_shift"

    @staticmethod
    def changed(receiver: Receiver, value: Array) -> Receiver:
        return receiver.changed(shift_hz=receiver.shift_hz + value)

    def check(self, role: str, setup: BaseSetup) -> None:
        super().check(role, setup)
        if self.per_view:
            self.require_one_band()

    def view_count(self, context: BuildContext) -> int | None:
        return context.view_counts[self.band_names[0]] if self.per_view else None

    def margins(self, held: bool) -> Margins:
        return Margins(channel_shift_hz=self.largest_shift_hz(held))


class FrequencyStretch(ReceiverEntry):
    """A factor on each channel's distance from the middle of the band."""

    prefix = "freq_stretch"
    is_factor = True
    smallest_factor = 0.5
    usual_sigma = 2e-5

    @staticmethod
    def changed(receiver: Receiver, value: Array) -> Receiver:
        return receiver.changed(stretch=receiver.stretch * value)

    def bounds(self) -> tuple[float, float]:
        return self.apriori_value - self.reach, self.apriori_value + self.reach

    def margins(self, held: bool) -> Margins:
        return Margins(stretch=max(abs(factor - 1) for factor in self.extremes(held)))


class ChannelWidth(ReceiverEntry):
    """A factor on the width of the channel response."""

    is_factor = True
    smallest_factor = 0.1
    usual_sigma = 0.05

    @staticmethod
    def changed(receiver: Receiver, value: Array) -> Receiver:
        return receiver.changed(width_factor=receiver.width_factor * value)

    def bounds(self) -> tuple[float, float]:
        log_reach = min(self.reach, _MAX_LOG_WIDTH)
        return self.apriori_value * np.exp(-log_reach), self.apriori_value * np.exp(log_reach)

    def margins(self, held: bool) -> Margins:
        return Margins(width_factors=self.extremes(held))


class MixerEntry(ReceiverEntry):
    """An offset of one number of the mixer, which each of its bands must have."""

    mixer_field: ClassVar[str]

    @classmethod
    def changed(cls, receiver: Receiver, value: Array) -> Receiver:
        moved = {cls.mixer_field: getattr(receiver.mixer, cls.mixer_field) + value}
        return receiver.changed(mixer=dataclasses.replace(cast(Mixer, receiver.mixer), **moved))

    def effect(self, context: BuildContext) -> Effect:
        for band in context.setup.bands:
            if band.name in self.band_names and band.sensor:
                mixer = Receiver.of(band.sensor).mixer
                if mixer is None or getattr(mixer, self.mixer_field) is None:
                    raise InputError(
                        "it needs sensor.mixer. Add that table; for a path difference, it must have martin_puplett_m."
                    )
        return super().effect(context)


class SidebandGain(MixerEntry):
    """An offset of the image sideband's share."""

    mixer_field = "image_gain"


class SidebandPath(MixerEntry):
    """An offset of the Martin-Puplett filter's path difference."""

    sigma_m: Numbers | None = None

    units = "m"
    mixer_field = "martin_puplett_m"


class CalibrationScale(ReceiverEntry):
    """A factor on the calibrated spectrum."""

    is_factor = True

    @staticmethod
    def changed(receiver: Receiver, value: Array) -> Receiver:
        return receiver.changed(calibration_scale=receiver.calibration_scale * value)


class LoadEntry(ReceiverEntry):
    sigma_k: Numbers | None = None

    units = "K"
    sensor_tables = ("loads",)
    hot_and_cold: ClassVar[tuple[int, int]]  # 1 for the load that it changes

    @classmethod
    def changed(cls, receiver: Receiver, value: Array) -> Receiver:
        return receiver.changed(load_errors_k=receiver.load_errors_k + value * np.array(cls.hot_and_cold))


class HotLoad(LoadEntry):
    """The hot load's true minus its assumed temperature."""

    hot_and_cold = (1, 0)


class ColdLoad(LoadEntry):
    """The cold load's true minus its assumed temperature."""

    hot_and_cold = (0, 1)


class WindowTransmittance(ReceiverEntry):
    """A factor on the window's transmittance."""

    is_factor = True
    sensor_tables = ("window",)

    @staticmethod
    def changed(receiver: Receiver, value: Array) -> Receiver:
        return receiver.changed(window_transmittance=receiver.window_transmittance * value)


class ReferenceTransmittance(ReceiverEntry):
    """A factor on the transmittance of the absorber in the reference beam."""

    is_factor = True

    @staticmethod
    def changed(receiver: Receiver, value: Array) -> Receiver:
        return receiver.changed(reference_transmittance=value * cast(Array, receiver.reference_transmittance))

    def check(self, role: str, setup: BaseSetup) -> None:
        super().check(role, setup)
        if any(
            band.name in self.band_names and band.sensor and not band.sensor.reference_absorber for band in setup.bands
        ):
            raise InputError("it needs sensor.reference_absorber. Add that.")
