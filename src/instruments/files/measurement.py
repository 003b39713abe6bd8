"""One measurement as a level-1 file states it. Any value that is None or NaN comes from the setup."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from instruments.files.conventions.times import UNKNOWN_TIME

PLAUSIBLE_K = (-900.0, 9000.0)  # beyond these lie fill values and other units
HOUSEKEEPING = ("tropospheric_opacity", "number_of_sky_spectra")  # what level 2 takes over
AIR_TEMPERATURE = "air_temperature"  # the band name under which a file's weather station appears


class BandData(NamedTuple):
    y_k: Float[np.ndarray, "view channel"]  # NaN at bad channels
    frequency_hz: Float[np.ndarray, "..."] | None = None  # [channel]
    width_hz: Float[np.ndarray, "..."] | None = None  # [channel]
    sigma_k: Float[np.ndarray, "..."] | None = None  # broadcasts to y_k
    sub_band: Int[np.ndarray, "..."] | None = None  # [channel]: a number that the channels of one sub-band share
    is_intermediate: bool = False  # then the frequencies are distances from the oscillator

    def channels(self, index: np.ndarray | slice) -> "BandData":
        """Select some of the channels, or put them in another order."""

        def chosen(values: np.ndarray | None) -> np.ndarray | None:
            return None if values is None else values[..., index]

        return self._replace(
            y_k=self.y_k[..., index],
            frequency_hz=chosen(self.frequency_hz),
            width_hz=chosen(self.width_hz),
            sigma_k=chosen(self.sigma_k),
            sub_band=chosen(self.sub_band),
        )


class StoredAir(NamedTuple):
    """Profiles in the file's own order. They are not yet checked."""

    pressure_pa: Float[np.ndarray, " level"]
    temperature_k: Float[np.ndarray, " level"]
    altitude_m: Float[np.ndarray, " level"] | None
    vmr: dict[str, Float[np.ndarray, " level"]]


@dataclasses.dataclass(frozen=True)
class Measurement:
    bands: dict[str, BandData]
    time: np.datetime64 = UNKNOWN_TIME
    latitude_deg: float = math.nan
    longitude_deg: float = math.nan
    altitude_m: float = math.nan
    azimuth_deg: float = math.nan  # of all views together; NaN if they look to opposite sides
    view_azimuth_deg: Float[np.ndarray, " azimuth"] | None = None  # of each, if the file tells them apart
    integration_time_s: float = math.nan  # of a view; if they differ, a typical one
    view_integration_time_s: Float[np.ndarray, " integration"] | None = None  # of each, if the file tells them apart
    zenith_deg: Float[np.ndarray, " view"] | None = None
    tangent_altitude_m: Float[np.ndarray, " tangent"] | None = None
    oscillator_hz: float = math.nan  # that the first band's frequencies are stated for
    view_oscillator_hz: Float[np.ndarray, " oscillator"] | None = None  # each view's channels move with its own
    from_elevation: bool = False  # then a negative zenith angle is a view over the zenith, to the other side
    start_time: np.datetime64 = UNKNOWN_TIME
    end_time: np.datetime64 = UNKNOWN_TIME
    housekeeping: dict[str, float] = dataclasses.field(default_factory=dict)  # by the names in `HOUSEKEEPING`
    air: StoredAir | None = None
    views_in_order: bool = True  # the rows of a table have no order
    unit: str | None = None
    flags: dict[str, float] = dataclasses.field(default_factory=dict)  # 1 is good
    source: str = ""
    problem: str | None = None  # why it cannot be used, if the reader could tell
