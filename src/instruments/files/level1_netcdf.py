"""Level 1 in netCDF: GROMORA's level 1b, and the same names with a `view` dimension for scans."""

from typing import Any

import numpy as np
from jaxtyping import Float

from instruments.files.measurement import AIR_TEMPERATURE, BandData, Measurement
from instruments.files.netcdf import Group
from instruments.files.times import UNKNOWN_TIME
from instruments.setups.schema import MAIN
from instruments.setups.sensor import MAX_CHANNELS, MAX_VIEWS
from rtcore.errors import InputError

_SPECTRUM = ("Tb_win_corr", "Tb", "tb_k", "y")
_FREQUENCY = ("frequencies", "frequency", "frequency_hz", "f", "f_by_time")
_PER_MEASUREMENT = {
    "latitude_deg": (("lat", "latitude"), "place", "deg"),
    "longitude_deg": (("lon", "longitude"), "place", "deg"),
    "altitude_m": (("alt", "altitude_m"), "length", "m"),
    "azimuth_deg": (("azimuth_angle", "obs_aa"), "angle", "deg"),
    "integration_time_s": (("integration_time", "calibration_time"), "duration", "s"),
}


class Spectra:
    """The variables of one band: those of a group, or those that begin with a prefix."""

    def __init__(self, group: Group, prefix: str = "") -> None:
        self.group, self.prefix = group, prefix
        self.name = group.require(*(prefix + name for name in _SPECTRUM))
        self.frequency = self.find(*_FREQUENCY)
        dims = group.dims(self.name)
        sizes = group.product.sizes
        free = [dim for dim in dims if dim not in ("time", "view")]
        if self.frequency and len(free) > 1:
            free = [dim for dim in free if dim in group.dims(self.frequency)]
        others = [dim for dim in dims if dim not in ("view", *free[-1:])]
        if not free or len(others) > 1:
            raise InputError(f"{group.source}: {self.name} has the dimensions {dims}. Give it time, view and channel.")
        self.axes = (*(others or ["time"]), "view", free[-1])
        self.count = sizes[others[0]] if others else 1
        self.values_each = sizes.get("view", 1) * sizes[free[-1]]
        if not 0 < sizes[free[-1]] <= MAX_CHANNELS or not 0 < sizes.get("view", 1) <= MAX_VIEWS:
            raise InputError(f"{group.source} must have 1 to {MAX_CHANNELS} channels and 1 to {MAX_VIEWS} views.")

    def find(self, *names: str) -> str | None:
        return self.group.find(*(self.prefix + name for name in names))

    def read(self, name: str, rows: slice, quantity: str | None = None, unit: str = "") -> np.ndarray:
        """A variable as [time, view, channel], of length 1 along a view or channel axis that it lacks."""
        dims = self.group.dims(name)
        chosen = {self.axes[0]: rows}
        if not set(dims) <= set(self.axes):
            raise InputError(f"{self.group.source}: {name} has the dimensions {dims}, which {self.name} lacks.")
        values = self.group.quantity(name, quantity, chosen, unit) if quantity else self.group.numbers(name, chosen)
        values = values.transpose([dims.index(axis) for axis in self.axes if axis in dims])
        values = np.expand_dims(values, [place for place, axis in enumerate(self.axes) if axis not in dims])
        return np.broadcast_to(values, (len(range(self.count)[rows]), *values.shape[1:]))

    def optional(self, names: tuple[str, ...], rows: slice, quantity: str | None, unit: str = "") -> Any:
        return self.read(name, rows, quantity, unit) if (name := self.find(*names)) else None

    def times(self) -> np.ndarray:
        name = self.group.find("time")
        times = self.group.times(name) if name else UNKNOWN_TIME
        if np.shape(times) not in ((), (self.count,)):
            raise InputError(f"{self.group.source} has {np.size(times)} times for {self.count} spectra. Correct it.")
        return np.broadcast_to(times, self.count)

    def bands(self, rows: slice) -> list[BandData]:
        """`frequency_hz` is left as [view, channel]."""
        y_k = self.read(self.name, rows, "brightness")
        for name, good in [("good_channels", 1), ("bad_channels", 0)]:
            if (mask := self.optional((name,), rows, None)) is not None:
                y_k = np.where(mask == good, y_k, np.nan)
        frequency_hz = self.optional(_FREQUENCY, rows, "frequency", "Hz")
        width_hz = self.optional(("width_hz", "channel_width"), rows, "frequency", "Hz")
        width_hz = None if width_hz is None else np.broadcast_to(width_hz[:, 0], y_k[:, 0].shape)
        sigma_k = self.optional(("sigma_k", "noise_level"), rows, "brightness")
        optional = frequency_hz, width_hz, sigma_k
        return [
            BandData(y_k[row], *(None if values is None else values[row] for values in optional))
            for row in range(len(y_k))
        ]


def main_spectra(root: Group) -> Spectra:
    return Spectra(root.child("spectrometer1") or root)


def read_measurements(root: Group, rows: slice, band_names: list[str]) -> list[Measurement]:
    """`band_names` are the further bands to look for, as groups or as variables `<band>_y`."""
    main = main_spectra(root)
    times = main.times()[rows]
    bands = {MAIN: main.bands(rows)} | _further_bands(root, main, rows, band_names)
    circumstances = _circumstances(main, rows)
    view_key, views = _views(main, rows)
    flags = _flags(root, main, rows)
    unit = main.group.attrs(main.name).get("brightness_unit")
    measurements = []
    for row, time in enumerate(times):
        row_bands, problem = _with_one_axis({name: data[row] for name, data in bands.items()})
        stated: dict[str, Any] = {name: float(values[row]) for name, values in circumstances.items()}
        if views is not None:
            stated[view_key] = np.broadcast_to(views[row, :, 0], len(row_bands[MAIN].y_k))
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
        elif main.group.find(*(f"{name}_{spectrum}" for spectrum in _SPECTRUM)):
            bands[name] = Spectra(main.group, f"{name}_").bands(rows)
    meteo = root.child("meteo") or main.group
    if band_names and (thermometer := meteo.find(AIR_TEMPERATURE)):
        kelvin = matched(meteo, meteo.quantity(thermometer, "temperature", unit="K"), main, rows)
        bands[AIR_TEMPERATURE] = [BandData(np.full((1, 1), value)) for value in kelvin]
    return bands


def _circumstances(main: Spectra, rows: slice) -> dict[str, Float[np.ndarray, " time"]]:
    """The place, azimuth and integration time, as far as the file states them."""
    found = {}
    for key, (names, quantity, unit) in _PER_MEASUREMENT.items():
        if (values := main.optional(names, rows, quantity, unit)) is not None:
            found[key] = _mean_over_views(key, values[..., 0])
    return found


def _views(main: Spectra, rows: slice) -> tuple[str, Float[np.ndarray, "time view channel"] | None]:
    """The field of a `Measurement` under which the file states its views, and their values, if it does."""
    tangent_m = main.optional(("tangent_altitude_m", "tangent_altitude"), rows, "length", "m")
    zenith_deg = main.optional(("zenith_angle_deg", "zenith_angle", "obs_za"), rows, "angle", "deg")
    if (elevation_deg := main.optional(("mean_sky_elevation_angle",), rows, "angle", "deg")) is not None:
        zenith_deg = 90 - elevation_deg
    return ("zenith_deg", zenith_deg) if tangent_m is None else ("tangent_altitude_m", tangent_m)


def _mean_over_views(key: str, values: np.ndarray) -> np.ndarray:
    if values.shape[1] == 1:
        return values[:, 0]
    if key in ("longitude_deg", "azimuth_deg"):
        return np.degrees(np.angle(_mean_over_views("", np.exp(1j * np.radians(values)))))
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=1) / np.isfinite(values).sum(axis=1)


def _with_one_axis(bands: dict[str, BandData]) -> tuple[dict[str, BandData], str | None]:
    """Each band with one frequency axis for all its views, without any filling at its end."""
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


def _rows_at(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The row that holds each wanted time, to within a second; −1 where none does."""
    if not len(times):
        return np.full(len(wanted), -1)
    apart_s = np.nan_to_num(abs(times - wanted[:, None]) / np.timedelta64(1, "s"), nan=np.inf)
    return np.where(apart_s.min(axis=1) <= 1, apart_s.argmin(axis=1), -1)


def _matching_rows(group: Group, count: int, main: Spectra, rows: slice) -> np.ndarray:
    """Groups have their own time axes."""
    name, main_times = group.find("time"), main.times()
    if name and (times := group.times(name)).astype("i8").tolist() != main_times.astype("i8").tolist():
        return _rows_at(np.atleast_1d(times), main_times[rows])
    if count != main.count:
        raise InputError(f"{group.source} has a group of {count} rows without times, for {main.count} spectra.")
    return np.arange(count)[rows]


def matched(group: Group, values: np.ndarray, main: Spectra, rows: slice) -> np.ndarray:
    """A group's values at the times of these rows of the main spectra; NaN where it has none."""
    values = np.atleast_1d(values)
    index = _matching_rows(group, len(values), main, rows)
    return np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])[index]


def _at_times(spectra: Spectra, main: Spectra, rows: slice) -> list[BandData]:
    index = _matching_rows(spectra.group, spectra.count, main, rows)
    first = index[index >= 0].min(initial=spectra.count)
    read = spectra.bands(slice(first, index.max() + 1)) if index.max() >= 0 else []
    return [read[row - first] if row >= 0 else BandData(np.full((1, 0), np.nan)) for row in index]


def _flags(root: Group, main: Spectra, rows: slice) -> dict[str, np.ndarray]:
    group = root.child("flags") or main.group
    name = group.find("calibration_flags")
    if not name or len(group.dims(name)) != 2:
        return {}
    values = matched(group, group.numbers(name), main, rows)
    attrs = group.attrs(name)
    return {str(attrs.get(f"errorCode_{k + 1}", f"flag_{k + 1}")): values[:, k] for k in range(values.shape[1])}
