"""The way from pencil beams to the spectrometer's input: antenna, window, mixer, switching and calibration."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from instruments.files.curves import gain_curve
from instruments.sensor.distortion import Distortion
from instruments.setups.sensor import Sensor
from rtcore import radiance_k
from rtcore.arrays import Array, Elementwise, Scalar, interpolate, namespace, record, static
from rtcore.constants import LIGHT_M_S
from rtcore.planning.spline import Spline, Taps
from rtcore.support.display import describe_fields


@record
class Mixer:
    lo_hz: Scalar
    image_gain: Scalar  # the image's share; added to the filter's or the table's, if there is one
    martin_puplett_m: Scalar | None
    table: tuple[Float[Array, " offset"], Float[Array, " offset"]] | None  # gain against the distance from lo_hz

    def image_share(self, sky_hz: Elementwise, lo_hz: Elementwise) -> Elementwise:
        xp = namespace(self, sky_hz, lo_hz)
        if self.martin_puplett_m is not None:
            per_hz = np.pi * self.martin_puplett_m / LIGHT_M_S
            primary = xp.sin(per_hz * sky_hz) ** 2
            image = xp.sin(per_hz * (2 * lo_hz - sky_hz)) ** 2
        elif self.table is not None:
            primary = interpolate(sky_hz - lo_hz, *self.table)
            image = interpolate(lo_hz - sky_hz, *self.table)
        else:
            return self.image_gain
        return self.image_gain + image / (primary + image)


@record
class SpillOver:
    share: Scalar  # of the beam, which misses the sky
    temperature_k: Scalar  # of what it meets


@record
class Receiver:
    """A band's adjustable parameters. State elements change these."""

    mixer: Mixer | None
    shift_hz: Float[Array, " #view"]  # a channel's true frequency minus its stated one
    lo_offset_hz: Float[Array, " #view"]
    window_transmittance: Scalar
    window_k: Scalar
    calibration_scale: Scalar
    loads_k: Float[Array, " 2"]  # hot and cold, as the calibration assumed them
    load_errors_k: Float[Array, " 2"]  # true minus assumed
    width_factor: Scalar
    baselines: dict[str, Float[Array, "view _coefficient"]]  # for each baseline element
    throw_hz: float = static()
    stretch: Scalar = 1.0  # a factor on each channel's distance from `middle_hz`
    middle_hz: Scalar = 0.0  # of the band
    reference_transmittance: Scalar | None = None  # of an absorber in the reference beam, if there is one
    reference_k: Scalar = 0.0  # its temperature
    spill_overs: tuple[SpillOver, ...] = ()
    distortion: Distortion = dataclasses.field(default_factory=Distortion)

    __repr__ = describe_fields

    @classmethod
    def of(cls, sensor: Sensor) -> "Receiver":
        """Return the receiver as the setup describes it, before any element acts on it."""
        mixer = None
        if table := sensor.mixer:
            tabulated = table.file or table.offset_hz
            mixer = Mixer(
                lo_hz=table.lo_hz,
                image_gain=table.image_gain or 0.0,
                martin_puplett_m=table.martin_puplett_m,
                table=gain_curve(table.file, table.offset_hz, table.gain, "frequency") if tabulated else None,
            )
        absorber = sensor.reference_absorber
        return cls(
            mixer=mixer,
            shift_hz=np.zeros(1),
            lo_offset_hz=np.zeros(1),
            window_transmittance=sensor.window.transmittance,
            window_k=sensor.window.temperature_k,
            calibration_scale=1.0,
            loads_k=np.array([sensor.loads.hot_k, sensor.loads.cold_k]),
            load_errors_k=np.zeros(2),
            width_factor=1.0,
            baselines={},
            throw_hz=sensor.frequency_throw_hz or 0.0,
            reference_transmittance=absorber.transmittance if absorber else None,
            reference_k=absorber.temperature_k if absorber else 0.0,
        )

    @property
    def phases(self) -> list[tuple[float, float]]:
        """The sign and the oscillator's offset of each phase of frequency switching."""
        return [(1.0, -self.throw_hz / 2), (-1.0, self.throw_hz / 2)] if self.throw_hz else [(1.0, 0.0)]

    def changed(self, **values: Any) -> "Receiver":
        return dataclasses.replace(self, **values)

    def distorted(self, **values: Any) -> "Receiver":
        return self.changed(distortion=dataclasses.replace(self.distortion, **values))

    def load_brightness_k(self, unit: str) -> Float[Array, " 2"]:
        """The brightness of the hot and the cold load in the middle of the band, as the calibration assumed it."""
        return self.loads_k if unit == "planck" else radiance_k(self.middle_hz, self.loads_k)

    def spectrum_k(
        self,
        antenna_k: Float[Array, "view frequency"],
        spline: Spline,
        nodes_hz: Float[Array, " node"],
        load_share: Scalar,
        unit: str,
    ) -> Float[Array, "view node"]:
        """Return the calibrated brightness at the spectrometer's nodes.

        This method is kept for programs written for release 0.1. The forward model uses `response`.
        """
        taps, offset_k = self.response(spline, nodes_hz, load_share, unit)
        return spline.sum_taps(antenna_k[None], taps)[..., 0].T + offset_k

    def response(
        self, spline: Spline, nodes_hz: Float[Array, " node"], load_share: Scalar, unit: str
    ) -> tuple[Taps, Float[Array, " node"]]:
        """Return the taps and the offset that turn the antenna's brightness into the calibrated brightness.

        The result is at the spectrometer's nodes. `load_share` is 1, or 0 with beam switching, where the emission that
        both beams share cancels.
        """
        xp = namespace(self, spline, nodes_hz)
        signs, offsets_hz = np.array(self.phases).T[:, :, None]
        stretched_hz = nodes_hz + (self.stretch - 1) * (nodes_hz - self.middle_hz)
        sky_hz = stretched_hz + offsets_hz + self.shift_hz[:, None, None]  # [1 or view, phase, node]
        gain = signs
        if self.mixer is not None:
            lo_hz = self.mixer.lo_hz + offsets_hz + self.lo_offset_hz[:, None, None]
            share = self.mixer.image_share(sky_hz, lo_hz)
            sky_hz, image_hz, share = xp.broadcast_arrays(sky_hz, 2 * lo_hz - sky_hz, share)
            sky_hz = xp.concatenate([sky_hz, image_hz], axis=1)
            gain = xp.concatenate([signs * (1 - share), signs * share], axis=1)

        # All black bodies are computed together, since XLA compiles a kernel for each exponential.
        loads_k = self.loads_k, self.loads_k + self.load_errors_k
        kelvins = xp.hstack(
            [self.window_k, self.reference_k, *loads_k, *(one.temperature_k for one in self.spill_overs)]
        )
        bodies_k: Any = kelvins if unit == "planck" else radiance_k(nodes_hz, kelvins[:, None])
        window_k, reference_k, hot_k, cold_k, true_hot_k, true_cold_k, *spilled_k = bodies_k
        shared = load_share * signs.sum()
        added_k = shared * (1 - self.window_transmittance) * window_k
        if self.reference_transmittance is not None:
            by_absorber_k = (1 - self.reference_transmittance) * reference_k
            added_k = added_k - self.window_transmittance * signs.sum() * by_absorber_k
        transmittance = self.window_transmittance
        for spill_over, surroundings_k in zip(self.spill_overs, spilled_k):
            added_k = added_k + spill_over.share * (shared * surroundings_k - added_k)
            transmittance = transmittance * (1 - spill_over.share)
        slope = (hot_k - cold_k) / (true_hot_k - true_cold_k)
        offset_k = self.calibration_scale * (shared * cold_k + slope * (added_k - shared * true_cold_k))
        left, weights = spline.taps(sky_hz)
        gain = self.calibration_scale * slope * transmittance * gain
        return Taps(left, weights * gain), xp.broadcast_to(offset_k, nodes_hz.shape)
