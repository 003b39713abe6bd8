"""Checking a measurement against its setup, and filling in what it does not state.

What cannot be used raises `Rejected`, which flags that one measurement.
"""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from instruments.atmospheres.places import Place
from instruments.atmospheres.source import setup_place
from instruments.elements.setup import Setup
from instruments.files.measurement import AIR_TEMPERATURE, BandData, Measurement
from instruments.planning.views import limb_zenith_deg, setup_zenith_deg
from instruments.sensor.channels import Channels, measured_channels
from instruments.sensor.noise import channel_noise_k
from instruments.setups.schema import MAIN
from instruments.setups.sensor import MAX_CHANNELS, MAX_VIEWS, Band
from instruments.status import Outcome, Rejected
from oem import Status
from rtcore.constants import EARTH_RADIUS_M
from rtcore.errors import InputError, InputWarning, suggest

_PLAUSIBLE_K = (-900.0, 9000.0)  # beyond these lie fill values and other units


class Geometry(NamedTuple):
    """Of the views that are used."""

    altitude_m: float
    zenith_deg: Float[np.ndarray, " view"]
    tangent_m: Float[np.ndarray, " view"] | None  # of a limb scan
    rows: Int[np.ndarray, " view"]  # of the measurement

    @property
    def view_count(self) -> int:
        return len(self.rows)


class Spectrum(NamedTuple):
    """One band of a measurement, on rising channels. Both arrays are NaN at bad channels."""

    channels: Channels
    y_k: Float[np.ndarray, "view channel"]
    sigma_k: Float[np.ndarray, "view channel"]

    @classmethod
    def blank(cls, channels: Channels, views: int = 1) -> "Spectrum":
        nothing = np.full((views, len(channels.frequency_hz)), np.nan)
        return cls(channels, nothing, nothing)


class Screened(NamedTuple):
    """A measurement that suits its setup, with nothing left unstated."""

    geometry: Geometry
    spectra: dict[str, Spectrum]  # for every band of the setup


def screen(measurement: Measurement, setup: Setup, channels: dict[str, Channels]) -> Screened:
    """`channels` are the setup's, for each band."""
    _check_whole(measurement, setup)
    geometry = geometry_of(measurement, setup, len(measurement.bands[MAIN].y_k))
    return Screened(geometry, _spectra_of(measurement, setup, channels, geometry.rows))


def stated(value: float, default: float | None) -> float:
    return (np.nan if default is None else default) if np.isnan(value) else value


def place_of(measurement: Measurement, setup: Setup) -> Place:
    default = setup_place(setup)
    return Place(
        default.time if np.isnat(measurement.time) else measurement.time,
        stated(measurement.latitude_deg, default.latitude_deg),
        stated(measurement.longitude_deg, default.longitude_deg),
    )


def geometry_of(measurement: Measurement, setup: Setup, count: int) -> Geometry:
    """For a measurement of `count` views."""
    observer = setup.observer
    altitude_m = stated(measurement.altitude_m, setup.observer.altitude_m)
    zenith_deg = measurement.zenith_deg
    tangent_m = measurement.tangent_altitude_m
    setup_deg = setup_zenith_deg(setup)
    if abs(measurement.latitude_deg) > 90 or np.isinf(measurement.longitude_deg):
        raise _invalid(f"the place, {measurement.latitude_deg:g}° N {measurement.longitude_deg:g}° E, is impossible.")
    if tangent_m is not None and not setup.limb:
        raise _invalid("it is a limb scan, but the setup looks up. Use a setup with observer.tangent_altitude_m.")
    if zenith_deg is None and tangent_m is None:
        if count != len(setup_deg):
            raise _invalid(f"it has {count} views and the setup {len(setup_deg)}. State each view's angle or altitude.")
        zenith_deg = setup_deg
        tangent_m = np.array(observer.tangent_altitude_m) if setup.limb else None
    if setup.limb and tangent_m is None and zenith_deg is not None:
        tangent_m = (EARTH_RADIUS_M + altitude_m) * np.sin(np.radians(zenith_deg)) - EARTH_RADIUS_M
    views = np.asarray(tangent_m if setup.limb else zenith_deg, float)
    rows = np.flatnonzero(np.isfinite(views))
    if not 0 < len(rows) <= MAX_VIEWS or len(views) != count:
        raise _invalid(f"{len(rows)} of its {count} views have an angle or altitude. Give 1 to {MAX_VIEWS}.")
    if not measurement.views_in_order:
        listed = observer.tangent_altitude_m or setup_deg
        rows = rows[np.argsort(views[rows] if listed[0] <= listed[-1] else -views[rows], kind="stable")]
    if not setup.limb:
        return Geometry(altitude_m=altitude_m, zenith_deg=views[rows], tangent_m=None, rows=rows)
    limb_zenith_deg(altitude_m, views[rows])  # refuses an impossible view, even one outside the usable range
    low_m, high_m = observer.tangent_range_m or (-np.inf, np.inf)
    usable = rows[(views[rows] >= low_m) & (views[rows] <= high_m)]
    if not usable.size:
        raise _invalid(
            f"no view lies in the usable range, {low_m:g} to {high_m:g} m: its tangent altitudes run from "
            f"{views[rows].min():g} to {views[rows].max():g} m. Check their unit, or widen observer.tangent_range_m."
        )
    return Geometry(
        altitude_m=altitude_m,
        zenith_deg=limb_zenith_deg(altitude_m, views[usable]),
        tangent_m=views[usable],
        rows=usable,
    )


def _invalid(reason: str) -> Rejected:
    return Rejected(Outcome.INVALID_GEOMETRY, reason)


def _check_whole(measurement: Measurement, setup: Setup) -> None:
    names = [band.name for band in setup.bands]
    problem = measurement.problem
    unknown = sorted(set(measurement.bands) - {*names, AIR_TEMPERATURE})
    if unknown and not measurement.views_in_order:  # only a table's rows name their bands
        problem = f"the setup has no band '{unknown[-1]}'. {suggest(unknown[-1], names)}"
    if not problem and MAIN not in measurement.bands:
        problem = f"it has no rows of the band '{MAIN}'. Add the spectrum."
    if measurement.unit not in (None, setup.sensor.unit):
        problem = f"it is in {measurement.unit} temperatures, but sensor.unit is {setup.sensor.unit}. Make them agree."
    if problem:
        raise Rejected(Outcome.INVALID_SPECTRUM, problem)


def _spectra_of(
    measurement: Measurement, setup: Setup, planned: dict[str, Channels], rows: np.ndarray
) -> dict[str, Spectrum]:
    spectra = {}
    for band in setup.bands:
        try:
            spectra[band.name] = _spectrum(measurement, band, planned[band.name], rows)
        except InputError as error:
            where = "" if band.name == MAIN else f"band {band.name}: "
            raise Rejected(Outcome.INVALID_SPECTRUM, f"{where}{error}") from None
    if not np.isfinite(spectra[MAIN].y_k).any():
        raise Rejected(Status.NO_MEASUREMENT, "the spectrum has no good channel. Check its values and its mask.")
    return spectra


def _spectrum(measurement: Measurement, band: Band, planned: Channels, rows: np.ndarray) -> Spectrum:
    data = measurement.bands.get(band.name) or (None if band.sensor else measurement.bands.get(AIR_TEMPERATURE))
    follows_views = band.sensor is not None and band.zenith_angle_deg is None
    rows = rows if follows_views else np.zeros(1, int)
    if data is None or (band.name != MAIN and not np.isfinite(data.y_k).any()):
        warnings.warn(
            f"a measurement lacks the band {band.name}, and is retrieved without it.", InputWarning, stacklevel=2
        )
        return Spectrum.blank(planned, len(rows))
    if len(data.y_k) != (len(measurement.bands[MAIN].y_k) if follows_views else 1):
        raise InputError(f"it has {len(data.y_k)} views, which do not match the setup's. Correct the file.")
    sigma_k = None if data.sigma_k is None else np.broadcast_to(data.sigma_k, data.y_k.shape)[rows]
    data = _rising(data._replace(y_k=data.y_k[rows], sigma_k=sigma_k), planned) if band.sensor else data
    channels = measured_channels(band.sensor, planned, data.frequency_hz, data.width_hz) if band.sensor else planned
    if data.y_k.shape[1] != len(channels.frequency_hz):
        raise InputError(
            f"it has {data.y_k.shape[1]} channels and the setup {len(channels.frequency_hz)}. Give frequencies."
        )
    y_k = np.where(np.isfinite(data.y_k), data.y_k, np.nan)
    low_k, high_k = _PLAUSIBLE_K if band.sensor else (150.0, 350.0)
    if (implausible := (y_k < low_k) | (y_k > high_k)).any():
        raise InputError(
            f"{y_k[implausible][0]:g} is implausible in kelvin. Leave a bad channel empty, or name the unit."
        )
    return Spectrum(
        channels,
        y_k,
        channel_noise_k(
            noise=band.noise,
            channels=channels,
            y_k=y_k,
            stated_k=data.sigma_k,
            integration_time_s=measurement.integration_time_s,
        ),
    )


def _rising(data: BandData, planned: Channels) -> BandData:
    frequency_hz = data.frequency_hz
    if data.width_hz is not None and not np.all(data.width_hz > 0):
        raise InputError("a channel's width is missing or not positive. Give every channel one, or none.")
    if frequency_hz is None:  # the values are in the order in which the setup lists its channels
        order = planned.order if len(planned.order) == data.y_k.shape[1] else slice(None)
    elif len(frequency_hz) > MAX_CHANNELS:
        raise InputError(f"it has over {MAX_CHANNELS} channels, the limit. Bin them.")
    elif np.all(frequency_hz[1:] > frequency_hz[:-1]) and np.isfinite(frequency_hz[[0, -1]]).all():
        return data
    else:
        order = np.argsort(frequency_hz)
        if not np.all(np.diff(frequency_hz[order], prepend=0) > 0) or np.isinf(frequency_hz).any():
            raise InputError("a frequency is missing or repeated. Give each channel its own.")
    return data.channels(order)
