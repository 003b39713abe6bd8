"""Checking a measurement against its setup, and filling in what it does not state.

A measurement that cannot be used raises `Rejected`. Only that measurement is then flagged.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from instruments.atmospheres.places import Place
from instruments.atmospheres.source import setup_place
from instruments.elements.setup import Setup
from instruments.files.measurement import AIR_TEMPERATURE, Measurement
from instruments.planning.views import limb_zenith_deg, setup_zenith_deg
from instruments.retrieval.inputs.azimuths import nearest_setup_views, view_azimuths_deg
from instruments.retrieval.inputs.integration_times import view_times_s
from instruments.retrieval.inputs.spectra import Spectrum, spectrum_of
from instruments.sensor.axes import Axes
from instruments.sensor.channels import Tuning
from instruments.setups.schema import MAIN
from instruments.setups.sensor import MAX_VIEWS
from instruments.status import Outcome, Rejected
from oem import Status
from rtcore.constants import EARTH_RADIUS_M
from rtcore.errors import InputError, suggest

_MOST_VIEW_SHIFT_HZ = 32e6


class ViewGeometry(NamedTuple):
    """The geometry of the views that are used."""

    altitude_m: float
    latitude_deg: float
    zenith_deg: Float[np.ndarray, " view"]
    tangent_m: Float[np.ndarray, " view"] | None  # of a limb scan
    azimuth_deg: Float[np.ndarray, " view"]  # NaN where it is not known
    rows: Int[np.ndarray, " view"]  # of the measurement

    @property
    def view_count(self) -> int:
        return len(self.rows)

    def filled_to(self, count: int) -> Int[np.ndarray, " filled"]:
        """The index of the view for each of `count` places. The last view is repeated to fill them."""
        return np.minimum(np.arange(count), self.view_count - 1)


class Screened(NamedTuple):
    """A measurement that suits its setup, with every missing value filled in."""

    geometry: ViewGeometry
    spectra: dict[str, Spectrum]  # for every band of the setup
    place: Place
    integration_time_s: Float[np.ndarray, " view"] | None = None  # NaN where the setup's holds
    view_shift_hz: Float[np.ndarray, " view"] | None = None  # of its channels, if the file states its oscillator
    lo_offset_hz: Float[np.ndarray, " view"] | None = None  # of that oscillator, from the planned one


def screen(measurement: Measurement, setup: Setup, axes: dict[str, Axes], *, may_drift: bool = True) -> Screened:
    _check_whole(measurement, setup)
    correction_deg = setup.observer.zenith_correction_deg or 0.0
    azimuth_deg = view_azimuths_deg(measurement, setup, len(measurement.bands[MAIN].y_k))
    if measurement.zenith_deg is not None and (correction_deg or measurement.from_elevation):
        zenith_deg = measurement.zenith_deg + correction_deg
        measurement = dataclasses.replace(
            measurement, zenith_deg=np.where(zenith_deg >= -90, abs(zenith_deg), zenith_deg)
        )
    geometry = geometry_of(measurement, setup, azimuth_deg)
    time_s = view_times_s(measurement, setup, geometry.rows)
    spectra = _spectra_of(measurement, setup, axes, geometry.rows, time_s, may_drift)
    return _with_oscillator(Screened(geometry, spectra, place_of(measurement, setup), time_s), measurement, setup)


def _with_oscillator(screened: Screened, measurement: Measurement, setup: Setup) -> Screened:
    """Take over the oscillator that a file states. A recovery finds each view's shift by itself."""
    if measurement.view_oscillator_hz is None:
        return screened
    shift_hz = measurement.view_oscillator_hz[screened.geometry.rows] - measurement.oscillator_hz
    shift_hz = 0 * shift_hz if setup.recovery else shift_hz
    if (largest_hz := abs(shift_hz).max()) > _MOST_VIEW_SHIFT_HZ:
        reason = f"its oscillator moves by {largest_hz / 1e6:.0f} MHz within the scan. Use a setup with [recovery]."
        raise Rejected(Outcome.INVALID_SPECTRUM, reason)
    lo_hz = measurement.oscillator_hz + (setup.sensor.frequency_correction_hz or 0.0)
    tuning, main = Tuning.of(lo_hz, shift_hz), screened.spectra[MAIN]
    return screened._replace(
        spectra=screened.spectra | {MAIN: main._replace(channels=main.channels._replace(tuning=tuning))},
        view_shift_hz=shift_hz,
        lo_offset_hz=lo_hz - tuning.lo_hz + shift_hz,
    )


def value_or_default(value: float, default: float | None) -> float:
    return (np.nan if default is None else default) if np.isnan(value) else value


def place_of(measurement: Measurement, setup: Setup) -> Place:
    default = setup_place(setup)
    return Place(
        default.time if np.isnat(measurement.time) else measurement.time,
        value_or_default(measurement.latitude_deg, default.latitude_deg),
        value_or_default(measurement.longitude_deg, default.longitude_deg),
    )


def geometry_of(measurement: Measurement, setup: Setup, azimuth_deg: Float[np.ndarray, " measured"]) -> ViewGeometry:
    """The geometry of a measurement that has a view at each of these azimuths."""
    observer, count = setup.observer, len(azimuth_deg)
    # A table's views have no order, and take the setup's.
    by_azimuth = observer.has_several_azimuths and not setup.limb and not measurement.views_in_order
    altitude_m = value_or_default(measurement.altitude_m, setup.observer.altitude_m)
    latitude_deg = value_or_default(measurement.latitude_deg, observer.latitude_deg)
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
        zenith_deg = setup_deg[nearest_setup_views(setup, None, azimuth_deg)] if by_azimuth else setup_deg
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
    if by_azimuth:
        rows = rows[np.argsort(nearest_setup_views(setup, views[rows], azimuth_deg[rows]), kind="stable")]
    if not setup.limb:
        return ViewGeometry(
            altitude_m=altitude_m,
            latitude_deg=latitude_deg,
            zenith_deg=views[rows],
            tangent_m=None,
            azimuth_deg=azimuth_deg[rows],
            rows=rows,
        )
    limb_zenith_deg(altitude_m, views[rows])  # refuses an impossible view, even one outside the usable range
    low_m, high_m = observer.tangent_range_m or (-np.inf, np.inf)
    usable = rows[(views[rows] >= low_m) & (views[rows] <= high_m)]
    if not usable.size:
        raise _invalid(
            f"no view lies in the usable range, {low_m:g} to {high_m:g} m: its tangent altitudes run from "
            f"{views[rows].min():g} to {views[rows].max():g} m. Check their unit, or widen observer.tangent_range_m."
        )
    return ViewGeometry(
        altitude_m=altitude_m,
        latitude_deg=latitude_deg,
        zenith_deg=limb_zenith_deg(altitude_m, views[usable]),
        tangent_m=views[usable],
        azimuth_deg=azimuth_deg[usable],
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
    measurement: Measurement, setup: Setup, axes: dict[str, Axes], rows: np.ndarray, time_s: np.ndarray, may_drift: bool
) -> dict[str, Spectrum]:
    spectra = {}
    for band in setup.bands:
        try:
            spectra[band.name] = spectrum_of(
                measurement,
                band,
                axes[band.name],
                rows,
                time_s=time_s,
                drop_wild=setup.checks.bad_channels,
                may_drift=may_drift,
            )
        except InputError as error:
            where = "" if band.name == MAIN else f"band {band.name}: "
            raise Rejected(Outcome.INVALID_SPECTRUM, f"{where}{error}") from None
    if not np.isfinite(spectra[MAIN].y_k).any():
        raise Rejected(Status.NO_MEASUREMENT, "the spectrum has no good channel. Check its values and its mask.")
    return spectra
