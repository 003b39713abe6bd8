"""The kinds for faults that a sound radiometer does not have: leakage, non-linearity, a gain slope and spill-over."""

import warnings

from jaxtyping import Float

from instruments.elements.entry import BandEntry, BuildContext
from instruments.elements.parameter import Effect, ParameterEntry
from instruments.elements.receiver import ReceiverEntry
from instruments.forward.scene import Scene
from instruments.sensor.receiver import Receiver, SpillOver
from instruments.setups.base import Numbers, Positive
from instruments.setups.schema import BaseSetup
from rtcore.arrays import Array, Scalar, record, static
from rtcore.errors import InputError, InputWarning

_SURROUNDINGS_K = 290.0


def _added(before: Scalar | None, value: Array) -> Array:
    return value if before is None else before + value


def _require_share(entry: ParameterEntry) -> None:
    if not -1 < entry.apriori_value < 1:
        raise InputError(f"its value is {entry.apriori_value:g}, but it is a share. Write 8 % as 0.08; 0 means none.")


class Leakage(ReceiverEntry):
    """The share of the band's mean that leaks into each channel, in place of the channel's own brightness."""

    @staticmethod
    def changed(receiver: Receiver, value: Array) -> Receiver:
        return receiver.distorted(leakage=_added(receiver.distortion.leakage, value))

    def check(self, role: str, setup: BaseSetup) -> None:
        super().check(role, setup)
        _require_share(self)
        if any(sensor.keep_hz for sensor in self.sensors(setup)):
            warnings.warn(
                "with sensor.keep_hz, the leakage is that of the mean of the kept channels. The mean of the whole band "
                "differs by a constant, so retrieve a polynomial-baseline, or use sensor.exclude_hz.",
                InputWarning,
                stacklevel=2,
            )


class NonLinearity(ReceiverEntry):
    """The bias of a channel whose brightness is halfway between the loads. It is a parabola that is zero at both."""

    sigma_k: Numbers | None = None

    units = "K"
    sensor_tables = ("loads",)

    @staticmethod
    def changed(receiver: Receiver, value: Array) -> Receiver:
        return receiver.distorted(nonlinearity_k=_added(receiver.distortion.nonlinearity_k, value))

    def check(self, role: str, setup: BaseSetup) -> None:
        super().check(role, setup)
        if any(sensor.is_switched for sensor in self.sensors(setup)):
            raise InputError(
                "a switched spectrum is a difference, in which a non-linearity is only a factor. Use the kind "
                '"calibration-scale".'
            )


class GainSlope(ReceiverEntry):
    """The gain at the band's upper end, over that at its middle, minus one."""

    @staticmethod
    def changed(receiver: Receiver, value: Array) -> Receiver:
        return receiver.distorted(gain_slope=_added(receiver.distortion.gain_slope, value))

    def check(self, role: str, setup: BaseSetup) -> None:
        super().check(role, setup)
        _require_share(self)


class BeamSpillOver(ParameterEntry, BandEntry):
    """The share of the beam that misses the sky, and meets surroundings of a given temperature."""

    temperature_k: Positive | None = None

    def check(self, role: str, setup: BaseSetup) -> None:
        super().check(role, setup)
        _require_share(self)

    def effect(self, context: BuildContext) -> Effect:
        return Spill(_SURROUNDINGS_K if self.temperature_k is None else self.temperature_k, self.band_names)


@record
class Spill:
    temperature_k: Scalar
    bands: tuple[str, ...] = static()

    def apply(self, value: Float[Array, ""], scene: Scene) -> Scene:
        spill_over = SpillOver(value, self.temperature_k)
        return scene.with_receivers(self.bands, lambda old: old.changed(spill_overs=(*old.spill_overs, spill_over)))
