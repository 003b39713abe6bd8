"""The pressure, temperature and altitude that Odin/SMR's service gives for each scan, in its ptz files."""

import dataclasses
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from instruments.atmospheres.climatology import temperature_on
from instruments.atmospheres.places import Place
from instruments.atmospheres.weather import lower_share
from instruments.files.datasets.netcdf import is_netcdf
from instruments.files.datasets.odin_json import WEATHER, OdinObject, is_json, require_objects
from instruments.files.inputs import odin_weather_files
from instruments.setups.schema import AtmosphereTable
from rtcore import Atmosphere, hydrostatic_altitude_m
from rtcore.atmosphere import interpolate_in_log_pressure
from rtcore.errors import InputError, InputWarning

_SAME_SCAN_S = 40.0  # a scan takes over 80 s


class OdinWeather:
    """A set of ptz files. Each belongs to the scan of its time."""

    def __init__(self, paths: Sequence[Path], blend_decades: float) -> None:
        self._blend_decades = blend_decades
        found = [
            (path, place, one.times()) for path in paths for place, one in enumerate(require_objects(path, WEATHER))
        ]
        self._where = [(path, place) for path, place, _ in found]
        self._times = np.array([time for *_, time in found])

    def _of_scan(self, time: np.datetime64) -> OdinObject:
        if np.isnat(time) and len(self._times) > 1:
            raise InputError(
                "Odin's ptz files are chosen by the scan's time. Give it in the file, or as observer.time."
            )
        apart_s = np.nan_to_num(abs(self._times - time) / np.timedelta64(1, "s"), nan=np.inf)
        path, place = self._where[apart_s.argmin()]
        if apart_s.min() > _SAME_SCAN_S and not np.isnat(time):
            raise InputError(
                f"no ptz file is of the scan at {np.datetime_as_string(time, 's')}: the nearest, {path}, is "
                f"{apart_s.min():.0f} s away. Fetch this scan's own."
            )
        return require_objects(path, WEATHER)[place]

    def join_to(self, air: Atmosphere, place: Place) -> Atmosphere:
        """The air with the scan's temperatures and altitudes. Above the file's top, it returns to its own."""
        ptz = self._of_scan(place.time)
        levels_pa = ptz.numbers("Pressure", None)
        altitude_m, kelvin = (ptz.numbers(name, len(levels_pa)) for name in ("Altitude", "Temperature"))
        own = Atmosphere(levels_pa, altitude_m, kelvin, {}).validated(ptz.source)
        bottom_pa, top_pa = own.pressure_pa[[0, -1]]
        share = lower_share(air.pressure_pa, top_pa * 10**self._blend_decades, top_pa)
        of_scan_k = temperature_on(air.pressure_pa, own.pressure_pa, own.temperature_k)
        kelvin = air.temperature_k + share * (of_scan_k - air.temperature_k)
        balanced_m = hydrostatic_altitude_m(air.pressure_pa, kelvin, bottom_pa, own.altitude_m[0])
        # The file's own altitudes hold where it has them, and hydrostatic steps continue them.
        is_covered = (air.pressure_pa <= bottom_pa) & (air.pressure_pa >= top_pa)
        if not is_covered.any():
            raise InputError(f"{ptz.source} covers no level of the atmosphere. Check that its pressures are in Pa.")
        covered_pa = air.pressure_pa[is_covered]
        excess_m = interpolate_in_log_pressure(covered_pa, own.pressure_pa, own.altitude_m) - balanced_m[is_covered]
        altitude_m = balanced_m + np.interp(-np.log(air.pressure_pa), -np.log(covered_pa), excess_m)
        return dataclasses.replace(air, temperature_k=kelvin, altitude_m=altitude_m).validated(ptz.source)


def find_odin_weather(paths: Sequence[str], table: AtmosphereTable) -> OdinWeather | None:
    """The ptz files among these weather files and folders, if there are any."""
    for path in filter(is_json, paths):
        require_objects(path, WEATHER)
    if not (files := odin_weather_files(paths)):
        return None
    if any(os.path.isfile(path) and is_netcdf(path) for path in paths):
        raise InputError("atmosphere.file names both Odin's ptz files and other weather data. Keep one kind.")
    defaults = AtmosphereTable()
    for key in ("time_matching", "max_gap_s", "weather_gases", "weather_wind"):
        if getattr(table, key) != getattr(defaults, key):
            message = f"atmosphere.{key} has no effect on Odin's ptz files, which hold one scan's temperature."
            warnings.warn(f"{message} Remove it.", InputWarning, stacklevel=2)
    return OdinWeather(files, table.blend_decades)
