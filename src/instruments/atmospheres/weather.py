"""Weather analyses at a spectrum's time, joined smoothly to the atmosphere above them."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import cast

import numpy as np
from jaxtyping import Float

from instruments.atmospheres.climatology import temperature_on
from instruments.atmospheres.places import Place, distance_m
from instruments.files.atmospheres.weather import Analysis, Anchor, WeatherFile
from instruments.files.measurement import Measurement, StoredAir
from instruments.setups import schema
from rtcore import Atmosphere, hydrostatic_altitude_m
from rtcore.arrays import Array, add_up
from rtcore.atmosphere import bottom_up, interpolate_in_log_pressure
from rtcore.errors import InputError, InputWarning
from rtcore.sky.fields import HORIZONTAL_WINDS, with_local_fields

_ROWS_AT_ONCE = 32
_FAR_M = 300e3
_NEAR_THE_GROUND = 0.87  # of the pressure: over about 1 km, the lowest level is continued downward
_FADE_BELOW = 1.4  # in pressure: data that begins higher gives way over 2 km under its lowest level


def lower_share(pressure_pa: Float[Array, " level"], bottom_pa: float, top_pa: float) -> Float[np.ndarray, " level"]:
    """A weight that is 1 below the bottom and 0 above the top, and changes smoothly between them."""
    depth = np.clip(np.log(pressure_pa / top_pa) / np.log(bottom_pa / top_pa), 0, 1)
    return depth**2 * (3 - 2 * depth)


class Weather:
    """A set of weather files, from which the analyses around each time are read when they are needed."""

    def __init__(self, paths: list[Path], table: schema.AtmosphereTable, gases: list[str], wind: bool) -> None:
        files = list(map(WeatherFile.of, paths))
        self._files = [file for file in files if not file.is_of_surface]
        if not self._files:
            raise InputError(f"{paths[0]} has no variable temperature or t. Add the file that holds the temperature.")
        self._surfaces = {
            time: (file, row) for file in files if file.is_of_surface for row, time in enumerate(file.times)
        }
        self._table = table
        self._gases, self._wind = gases, wind
        times = np.concatenate([file.times for file in self._files])
        where = [(number, row) for number, file in enumerate(self._files) for row in range(len(file.times))]
        dated = np.flatnonzero(~np.isnat(times))
        if not dated.size:
            raise InputError(f"{paths[0]} holds no time. Check that it was written completely.")
        self._times, first = np.unique(times[dated], return_index=True)
        self._where = np.array(where)[dated[first]]
        self._read = functools.lru_cache(8)(self._read_rows)
        self._read_surface = functools.lru_cache(8)(self._read_surface_at)

    def join_to(self, air: Atmosphere, place: Place, keep_bottom: bool, lowest_m: float) -> Atmosphere:
        """Join the weather at this place and time to the air above it.

        With `keep_bottom`, the lowest level stays at its altitude. `lowest_m` is the lowest altitude that rays reach.
        """
        lowest_pa = _pressure_at(air, lowest_m)
        shares = self._shares(place.time)
        parts = [(share, self._join_analysis(air, index, place, keep_bottom, lowest_pa)) for index, share in shares]
        winds = {
            name: add_up(share * getattr(part, name) for share, part in parts)
            for name in HORIZONTAL_WINDS
            if self._wind
        }
        return dataclasses.replace(
            with_local_fields(air, winds),
            temperature_k=add_up(share * part.temperature_k for share, part in parts),
            altitude_m=add_up(share * part.altitude_m for share, part in parts),
            vmr=air.vmr | {gas: add_up(share * part.vmr[gas] for share, part in parts) for gas in self._gases},
        )

    def _shares(self, time: np.datetime64) -> list[tuple[int, float]]:
        if np.isnat(time):
            raise InputError("weather data needs the spectrum's time. Give it in the file, or as observer.time.")
        after = int(np.searchsorted(self._times, time))
        around = [index for index in (after - 1, after) if 0 <= index < len(self._times)]
        apart_s = abs(self._times[around] - time) / np.timedelta64(1, "s")
        limit_s = self._table.max_gap_s
        bracketed = len(around) == 2 and apart_s.min() > 0 and apart_s.sum() <= limit_s
        if self._table.time_matching == "interpolate" and bracketed:
            return list(zip(around, apart_s[::-1] / apart_s.sum()))
        if apart_s.min() <= limit_s / 2:
            return [(around[apart_s.argmin()], 1.0)]
        first, last, wanted = np.datetime_as_string(np.r_[self._times[[0, -1]], time], "m")
        raise InputError(
            f"the weather data ({first} to {last}) does not cover {wanted}: the nearest analysis is "
            f"{apart_s.min() / 3600:.1f} h away. Add that day's file, or raise atmosphere.max_gap_s."
        )

    def _read_rows(self, file: int, block: int, place: tuple[tuple[str, int], ...]) -> list[Analysis]:
        rows = range(len(self._files[file].times))[block * _ROWS_AT_ONCE :][:_ROWS_AT_ONCE]
        return self._files[file].read(rows, dict(place), self._gases, self._wind)

    def _read_surface_at(self, time: np.datetime64, point: tuple[tuple[str, int], ...]) -> Anchor:
        file, row = self._surfaces[time]
        return file.read_surface(row, dict(point))

    def _surface(self, time: np.datetime64, place: Place, levels: WeatherFile, lowest_pa: float) -> Anchor:
        """The surface pressure and altitude, for model levels whose own file lacks them."""
        if time in self._surfaces:
            point = self._surfaces[time][0].nearest(place.latitude_deg, place.longitude_deg)[0]
            return self._read_surface(time, tuple(point.items()))
        warnings.warn(
            f"{levels.path}: its model levels need the surface pressure, so the atmosphere's pressure at the "
            "observer is used. That moves only the levels under about 70 hPa. Add lnsp or sp, or give their file too.",
            InputWarning,
            stacklevel=2,
        )
        return lowest_pa, np.nan

    def _join_analysis(
        self, air: Atmosphere, index: int, place: Place, keep_bottom: bool, lowest_pa: float
    ) -> Atmosphere:
        number, row = self._where[index]
        file = self._files[number]
        point, *there = file.nearest(place.latitude_deg, place.longitude_deg)
        if (away_m := distance_m(place.latitude_deg, place.longitude_deg, *there)) > _FAR_M:
            message = (
                f"the weather data is for {there[0]:g}° N {there[1]:g}° E, {away_m / 1e3:.0f} km from the spectrum."
            )
            if max(len(file.latitude_deg), len(file.longitude_deg)) > 1:
                raise InputError(f"{message} Give a file that covers the place.")
            warnings.warn(f"{message} Check the file.", InputWarning, stacklevel=2)
        analysis = self._read(number, row // _ROWS_AT_ONCE, tuple(point.items()))[row % _ROWS_AT_ONCE]
        if analysis.surface_share is not None:
            surface_pa, surface_m = self._surface(self._times[index], place, file, lowest_pa)
            analysis = analysis._replace(
                pressure_pa=analysis.pressure_pa + analysis.surface_share * surface_pa,
                anchor=None if np.isnan(surface_m) else (surface_pa, surface_m),
            )
        return _joined(
            air,
            analysis,
            blend_decades=self._table.blend_decades,
            keep_bottom=keep_bottom,
            lowest_pa=lowest_pa,
            source=str(file.path),
            time=self._times[index],
        )


def join_stored_air(
    air: Atmosphere, measurement: Measurement, *, blend_decades: float, keep_bottom: bool, lowest_m: float
) -> Atmosphere:
    """Join the profiles of a level-1 file to the air above them, like a weather analysis."""
    stored, source = cast(StoredAir, measurement.air), f"the atmosphere in {measurement.source}"
    levels = np.flatnonzero(np.isfinite(stored.pressure_pa))
    if len(levels) < 2:
        raise InputError(f"{source} has no pressures at {measurement.time}. Fill them in.")
    levels = levels[bottom_up(stored.pressure_pa[levels], source)]
    anchor = None
    if stored.altitude_m is not None:
        anchors = zip(stored.pressure_pa[levels].tolist(), stored.altitude_m[levels].tolist())
        anchor = next((one for one in anchors if np.isfinite(one[1])), None)
    analysis = Analysis(
        pressure_pa=stored.pressure_pa[levels],
        temperature_k=stored.temperature_k[levels],
        vmr={gas: values[levels] for gas, values in stored.vmr.items()},
        winds={},
        anchor=anchor,
        surface_share=None,
    )
    return _joined(
        air,
        analysis,
        blend_decades=blend_decades,
        keep_bottom=keep_bottom,
        lowest_pa=_pressure_at(air, lowest_m),
        source=source,
        time=measurement.time,
    )


def _pressure_at(air: Atmosphere, altitude_m: float) -> float:
    return float(np.exp(np.interp(altitude_m, air.altitude_m, np.log(air.pressure_pa))))


def _joined(
    air: Atmosphere,
    analysis: Analysis,
    *,
    blend_decades: float,
    keep_bottom: bool,
    lowest_pa: float,
    source: str,
    time: np.datetime64,
) -> Atmosphere:
    def blended(analysed: np.ndarray, above: Array, interpolate: Callable[[Array, Array, Array], Array]) -> Array:
        known = np.isfinite(analysed)
        if known.sum() < max(2, len(analysed) / 2):
            raise InputError(f"{source} lacks most of its values at {time}. Fetch it again.")
        levels_pa = analysis.pressure_pa[known]
        share = lower_share(air.pressure_pa, levels_pa[-1] * 10**blend_decades, levels_pa[-1])
        if levels_pa[0] < _NEAR_THE_GROUND * lowest_pa:
            warnings.warn(
                f"{source}: the weather data begins at {levels_pa[0] / 100:.0f} hPa, so the atmosphere's own "
                "values are used below that. Give data that reaches the ground.",
                InputWarning,
                stacklevel=2,
            )
            share = share * (1 - lower_share(air.pressure_pa, _FADE_BELOW * levels_pa[0], levels_pa[0]))
        return above + share * (interpolate(air.pressure_pa, levels_pa, analysed[known]) - above)

    kelvin = blended(analysis.temperature_k, air.temperature_k, temperature_on)
    vmr = air.vmr | {
        gas: blended(analysed, air.vmr[gas], interpolate_in_log_pressure) for gas, analysed in analysis.vmr.items()
    }
    winds = {
        name: blended(analysed, getattr(air, name), interpolate_in_log_pressure)
        for name, analysed in analysis.winds.items()
    }
    air = with_local_fields(air, winds)
    anchor = air.pressure_pa[0], air.altitude_m[0]
    if analysis.anchor and not keep_bottom:
        anchor = analysis.anchor
        if anchor[0] > air.pressure_pa[0]:  # the atmosphere starts above the ground, so go up through the analysis
            known = np.isfinite(analysis.temperature_k)
            heights_m = hydrostatic_altitude_m(analysis.pressure_pa[known], analysis.temperature_k[known], *anchor)
            at_pa = max(air.pressure_pa[0], analysis.pressure_pa[known][-1])
            anchor = at_pa, interpolate_in_log_pressure(at_pa, analysis.pressure_pa[known], heights_m)
    altitude_m = hydrostatic_altitude_m(air.pressure_pa, kelvin, *anchor, vmr.get("H2O", 0.0))
    return dataclasses.replace(air, temperature_k=kelvin, altitude_m=altitude_m, vmr=vmr).validated(source)
