"""The parts of a measurement, each of which turns the brightness of its beams into a signal.

A signal is the short vector that a band's spectrometer maps to its channels; see `sensor/spectrometer.py`.
"""

from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float, Int

from instruments.forward.scene import Scene
from instruments.sensor.distortion import BandShape
from instruments.sensor.receiver import Receiver
from instruments.sensor.spectrometer import Signal, Spectrometer
from instruments.setups.polarisation import rotate_weights
from rtcore.arrays import Array, Scalar, interpolate, namespace, record, static
from rtcore.planning.spline import Spline, Taps
from rtcore.transfer.sensitivity import sum_pencils


@record
class Pointing:
    """The pencil beams of a band. Each view has the same number, and they are ordered view by view."""

    offset_deg: Float[Array, " pencil"]
    follows_view: Float[Array, " pencil"]  # 1 where the offset is from the view's zenith angle, 0 from the zenith
    weight: Float[Array, " pencil"]  # negative for the reference beam of beam switching

    @property
    def beam_count(self) -> int:
        return self.views * len(self.weight)

    first_beam: int = static()
    views: int = static()
    polarisation: Float[Array, " 4"] | None = None  # None where no band's makes a difference
    polarisation_per_azimuth: int = static(default=0)  # the degrees that a scanning mirror turns it by, for each

    def zenith_deg(
        self, view_deg: Float[Array, " view"], stretch: Float[Array, "view 2"] | None = None
    ) -> Float[Array, " beam"]:
        """`stretch` holds a factor on each view's offsets, and an angle to add to them."""
        middle_deg = view_deg[: self.views, None]
        if stretch is not None:
            middle_deg = middle_deg + (stretch[:, :1] - 1) * self.offset_deg + stretch[:, 1:]
        return (middle_deg * self.follows_view + self.offset_deg).ravel()

    def polarisations(self, azimuth_deg: Float[Array, " view"] | None) -> Float[Array, "beam 4"] | None:
        if self.polarisation is None:
            return None
        weights = namespace(self).tile(self.polarisation, (self.beam_count, 1))
        if azimuth_deg is None or not self.polarisation_per_azimuth:
            return weights
        return rotate_weights(weights, self.polarisation_per_azimuth * azimuth_deg[self.view_numbers()])

    @property
    def load_share(self) -> Scalar:
        """The antenna temperature for an unpolarised sky of 1 K in all directions."""
        return self.weight.sum() if self.polarisation is None else self.weight.sum() * self.polarisation[0]

    def view_numbers(self) -> Int[np.ndarray, " beam"]:
        return np.repeat(np.arange(self.views), len(self.weight))

    @property
    def beams(self) -> slice:
        """The place of this band's beams among those of all bands."""
        return slice(self.first_beam, self.first_beam + self.beam_count)

    def pencil_weight(self, receiver: Receiver) -> Float[Array, "view pencil"]:
        xp, weight = namespace(self, receiver), self.weight
        if receiver.reference_transmittance is not None:
            weight = xp.where(weight < 0, receiver.reference_transmittance * weight, weight)
        return xp.broadcast_to(weight, (self.views, len(weight)))


class BandResponse(NamedTuple):
    """How a band's nodes follow a small change of the antenna's spectrum."""

    taps: Taps
    distortion_gain: Float[Array, "view node"] | None


@record
class BandModel:
    """One part of a measurement.

    It is a spectrum, or, without `pointing` and `receiver`, a thermometer at the sensor.
    """

    spectrometer: Spectrometer
    pointing: Pointing | None
    receiver: Receiver | None
    name: str = static()

    def signal_and_response(
        self, scene: Scene, brightness_k: Float[Array, "beam frequency"], spline: Spline
    ) -> tuple[Signal, BandResponse | None]:
        if self.pointing is None:
            air = scene.sky.air
            return interpolate(scene.sky.observer.altitude_m, air.altitude_m, air.temperature_k).reshape(1, 1), None
        receiver, unit = scene.receivers[self.name], scene.sky.unit
        taps, offset_k = receiver.response(spline, self.spectrometer.nodes_hz, self.pointing.load_share, unit)
        antenna_k = sum_pencils(brightness_k[self.pointing.beams], self.pointing.pencil_weight(receiver))
        spectrum_k, gain = spline.sum_taps(antenna_k[None], taps)[..., 0].T + offset_k, None
        if not receiver.distortion.is_absent:
            spectrum_k, gain = receiver.distortion.apply(spectrum_k, self._shape, receiver.load_brightness_k(unit))
        return self.spectrometer.signal(spectrum_k, receiver), BandResponse(taps, gain)

    def signal_slopes(
        self, scene: Scene, antenna_slopes: Float[Array, "state view frequency"], response: BandResponse, spline: Spline
    ) -> Float[Array, "signal view state"]:
        receiver, slopes = scene.receivers[self.name], spline.sum_taps(antenna_slopes, response.taps)
        if response.distortion_gain is not None:
            slopes = receiver.distortion.apply_to_slopes(slopes, self._shape, response.distortion_gain)
        return self.spectrometer.signal_slopes(slopes, receiver)

    @property
    def _shape(self) -> BandShape:
        return cast(BandShape, self.spectrometer.band_shape)

    @property
    def views(self) -> int:
        return self.pointing.views if self.pointing else 1
