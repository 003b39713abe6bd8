"""From pencil beams to the spectrum that enters the spectrometer: antenna, window, mixer, switching, calibration."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from instruments.files.curves import gain_curve
from instruments.setups.sensor import Sensor
from rtcore import radiance_k
from rtcore.arrays import Array, namespace, record, static
from rtcore.constants import LIGHT_M_S
from rtcore.spline import Spline


@record
class Mixer:
    lo_hz: Array
    image_gain: Array  # the image's share; added to the filter's or the table's, if there is one
    martin_puplett_m: Array | None
    table: tuple[Array, Array] | None  # gain against the signed distance from the oscillator

    def image_share(self, sky_hz: Array, lo_hz: Array) -> Array:
        xp = namespace(self, sky_hz, lo_hz)
        if self.martin_puplett_m is not None:
            per_hz = np.pi * self.martin_puplett_m / LIGHT_M_S
            primary = xp.sin(per_hz * sky_hz) ** 2
            image = xp.sin(per_hz * (2 * lo_hz - sky_hz)) ** 2
        elif self.table is not None:
            primary = xp.interp(sky_hz - lo_hz, *self.table)
            image = xp.interp(lo_hz - sky_hz, *self.table)
        else:
            return self.image_gain
        return self.image_gain + image / (primary + image)


@record
class Receiver:
    """A band's adjustable parameters. State elements change these."""

    mixer: Mixer | None
    shift_hz: Array  # [1 or view]: a channel's true frequency minus its stated one
    lo_offset_hz: Array  # [1 or view]
    window_transmittance: Array
    window_k: Array
    calibration_scale: Array
    loads_k: Array  # hot and cold, as the calibration assumed them
    load_errors_k: Array  # true minus assumed
    width_factor: Array
    baselines: dict[str, Array]  # [view, coefficient] for each baseline element
    throw_hz: float = static()

    @classmethod
    def of(cls, sensor: Sensor) -> "Receiver":
        mixer = None
        if table := sensor.mixer:
            tabulated = table.file or table.offset_hz
            curve = gain_curve(table.file, table.offset_hz, table.gain, "frequency") if tabulated else None
            mixer = Mixer(
                lo_hz=table.lo_hz,
                image_gain=table.image_gain or 0.0,
                martin_puplett_m=table.martin_puplett_m,
                table=curve,
            )
        window = sensor.window
        loads_k = np.array([sensor.loads.hot_k, sensor.loads.cold_k])
        return cls(
            mixer,
            np.zeros(1),
            np.zeros(1),
            window.transmittance,
            window.temperature_k,
            1.0,
            loads_k,
            np.zeros(2),
            1.0,
            {},
            sensor.frequency_throw_hz or 0.0,
        )

    @property
    def phases(self) -> list[tuple[float, float]]:
        """The sign and the oscillator's offset of each phase of frequency switching."""
        return [(1.0, -self.throw_hz / 2), (-1.0, self.throw_hz / 2)] if self.throw_hz else [(1.0, 0.0)]

    def changed(self, **values: Array) -> "Receiver":
        return dataclasses.replace(self, **values)

    def spectrum_k(self, antenna_k: Array, spline: Spline, nodes_hz: Array, load_share: Array, unit: str) -> Array:
        """Calibrated brightness [view, node], from the antenna's [view, frequency].

        `load_share` is 1, or 0 with beam switching, where whatever both beams share cancels.
        """
        signs, offsets_hz = np.array(self.phases).T[:, :, None]
        sky_hz = nodes_hz + offsets_hz + self.shift_hz[:, None, None]  # [1 or view, phase, node]
        if self.mixer is None:
            seen_k = spline(antenna_k, sky_hz)
        else:
            lo_hz = self.mixer.lo_hz + offsets_hz + self.lo_offset_hz[:, None, None]
            both_k = spline(antenna_k, jnp.stack(jnp.broadcast_arrays(sky_hz, 2 * lo_hz - sky_hz), axis=1))
            seen_k = both_k[:, 0] + self.mixer.image_share(sky_hz, lo_hz) * (both_k[:, 1] - both_k[:, 0])

        def black_body_k(kelvin: Array) -> Array:
            return kelvin if unit == "planck" else radiance_k(nodes_hz, kelvin)

        shared = load_share * signs.sum()
        loss = 1 - self.window_transmittance
        entering_k = (1 - loss) * jnp.sum(signs * seen_k, axis=1) + shared * loss * black_body_k(self.window_k)
        hot_k, cold_k = (black_body_k(kelvin) for kelvin in self.loads_k)
        true_hot_k, true_cold_k = (black_body_k(kelvin) for kelvin in self.loads_k + self.load_errors_k)
        slope = (hot_k - cold_k) / (true_hot_k - true_cold_k)
        return self.calibration_scale * (shared * cold_k + slope * (entering_k - shared * true_cold_k))
