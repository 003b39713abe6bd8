"""Level 1 in netCDF: GROMORA's level 1b, and the same names with a `view` dimension for scans."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from instruments.files.conventions import names
from instruments.files.datasets.netcdf import Group
from instruments.files.level1.group_times import matching_rows, values_at_main_times, weather_at
from instruments.files.level1.mapped_air import read_air
from instruments.files.level1.variables import Spectra, main_spectra, warn_of_unread_variables
from instruments.files.measurement import AIR_TEMPERATURE, HOUSEKEEPING, BandData, Measurement
from instruments.setups.schema import MAIN
from rtcore.errors import InputWarning

_SPANS = {"start_time": ("first_sky_time", "start_time"), "end_time": ("last_sky_time", "end_time", "stop_time")}


def read_measurements(root: Group, rows: slice, band_names: list[str]) -> list[Measurement]:
    """Read these rows. `band_names` are the further bands to look for, as groups or as variables `<band>_y`."""
    main = main_spectra(root)
    warn_of_unread_variables(root, main, band_names)
    times = main.times[rows]
    bands = {MAIN: main.bands(rows)} | _further_bands(root, main, rows, band_names)
    circumstances = _circumstances(main, rows)
    view_key, views = _views(main, rows)
    by_view = {
        "view_azimuth_deg": main.read(names.AZIMUTH, rows),
        "view_integration_time_s": main.read(names.INTEGRATION_TIME, rows),
    }
    flags = _flags(root, main, rows)
    unit = main.group.attrs(main.name).get("brightness_unit")
    spans = {field: main.times_of(*variables)[rows] for field, variables in _SPANS.items()}
    housekeeping = _housekeeping(main, rows)
    airs = read_air(root, rows, len(times))
    measurements = []
    for row, time in enumerate(times):
        row_bands, problem = _with_one_axis({name: data[row] for name, data in bands.items()})
        stated: dict[str, Any] = {name: float(values[row]) for name, values in circumstances.items()}
        stated |= {field: values[row] for field, values in spans.items()}
        stated["housekeeping"] = {name: float(values[row]) for name, values in housekeeping.items()}
        stated["air"] = airs[row]
        stated["from_elevation"] = names.ELEVATION.key in main.named
        if views is not None:
            stated[view_key] = np.broadcast_to(views[row, :, 0], len(row_bands[MAIN].y_k))
        stated |= {key: one[row, :, 0] for key, one in by_view.items() if one is not None and one.shape[1] > 1}
        row_flags = {name: float(values[row]) for name, values in flags.items()}
        measurements.append(
            Measurement(row_bands, time, **stated, unit=unit, flags=row_flags, source=root.source, problem=problem)
        )
    return measurements


def _further_bands(root: Group, main: Spectra, rows: slice, band_names: list[str]) -> dict[str, list[BandData]]:
    bands = {}
    for name in band_names:
        if group := root.child(name):
            bands[name] = _at_times(Spectra(group), main, rows)
        elif main.group.find_columns([names.BRIGHTNESS], f"{name}_"):
            bands[name] = Spectra(main.group, f"{name}_").bands(rows)
    meteo = root.child("meteo") or main.group
    if band_names and (thermometer := meteo.find(AIR_TEMPERATURE)):
        kelvin = weather_at(meteo, meteo.quantity(thermometer, "temperature", unit="K"), main, rows)
        bands[AIR_TEMPERATURE] = [BandData(np.full((1, 1), value)) for value in kelvin]
    return bands


def _circumstances(main: Spectra, rows: slice) -> dict[str, Float[np.ndarray, " time"]]:
    """The place, azimuth and integration time, as far as the file states them."""
    found = {}
    for column in names.CIRCUMSTANCES:
        if (values := main.read(column, rows)) is not None:
            found[column.key] = _mean_over_views(column.key, values[..., 0])
    return found


def _housekeeping(main: Spectra, rows: slice) -> dict[str, Float[np.ndarray, " time"]]:
    found = {}
    for name in HOUSEKEEPING:
        if (values := main.by_view(name, rows)) is not None:
            found[name] = _mean_over_views(name, np.where(values >= 0, values, np.nan))
    return found


def _views(main: Spectra, rows: slice) -> tuple[str, Float[np.ndarray, "time view channel"] | None]:
    """Read the views.

    Give the name of the `Measurement` field that they belong in, and their values if there are any.
    """
    if (tangent_m := main.read(names.TANGENT_ALTITUDE, rows)) is not None:
        return "tangent_altitude_m", tangent_m
    zenith_deg = main.read(names.ZENITH, rows)
    if (elevation_deg := main.read(names.ELEVATION, rows)) is None:
        return "zenith_deg", zenith_deg
    if zenith_deg is not None and np.any(abs(abs(90 - elevation_deg) - abs(zenith_deg)) > names.SAME_DEG):
        zenith, elevation = (main.named[column.key].name for column in (names.ZENITH, names.ELEVATION))
        message = f"{main.group.source}: {zenith} contradicts {elevation}, which is used. Remove the wrong one."
        warnings.warn(message, InputWarning, stacklevel=2)
    return "zenith_deg", 90 - elevation_deg


def _mean_over_views(key: str, values: np.ndarray) -> np.ndarray:
    if values.shape[1] == 1:
        return values[:, 0]
    if key in ("longitude_deg", "azimuth_deg"):
        return names.mean_direction_deg(values)
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=1) / np.isfinite(values).sum(axis=1)


def _with_one_axis(bands: dict[str, BandData]) -> tuple[dict[str, BandData], str | None]:
    """Give each band one frequency axis for all its views, without any fill values at its end."""
    result, problem = {}, None
    for name, data in bands.items():
        if data.frequency_hz is not None:
            axes_hz = data.frequency_hz
            if len(axes_hz) > 1 and (seen := np.isfinite(data.y_k).any(axis=1)).any():
                axes_hz = axes_hz[seen]
                if np.any(abs(axes_hz - axes_hz[0]) > 1.0):
                    problem = "its views have differing channels. Put them on one frequency axis."
            data = data._replace(frequency_hz=axes_hz[0])
            if np.isnan(axes_hz[0, -1]) and (count := np.isfinite(axes_hz[0]).sum()):
                data = data.channels(slice(count))
        result[name] = data
    return result, problem


def _at_times(spectra: Spectra, main: Spectra, rows: slice) -> list[BandData]:
    index = matching_rows(spectra.group, spectra.count, main, rows)
    first = index[index >= 0].min(initial=spectra.count)
    read = spectra.bands(slice(first, index.max() + 1)) if index.max() >= 0 else []
    return [read[row - first] if row >= 0 else BandData(np.full((1, 0), np.nan)) for row in index]


def _flags(root: Group, main: Spectra, rows: slice) -> dict[str, np.ndarray]:
    group = root.child("flags") or main.group
    name = group.find("calibration_flags")
    if not name or len(group.dims(name)) != 2:
        return {}
    values = values_at_main_times(group, group.numbers(name), main, rows)
    attrs = group.attrs(name)
    return {str(attrs.get(f"errorCode_{k + 1}", f"flag_{k + 1}")): values[:, k] for k in range(values.shape[1])}
