"""Finding the variables of one band in a level-1 netCDF file, and reading them on common axes."""

import contextlib
import functools
import warnings
from typing import Any

import numpy as np

from instruments.files.conventions import names
from instruments.files.conventions.times import UNKNOWN_TIME
from instruments.files.datasets.netcdf import ColumnVariable, Group
from instruments.files.datasets.product import require_kind
from instruments.files.level1.gromora import FURTHER_TIMES, KNOWN_VARIABLES
from instruments.files.measurement import BandData
from instruments.setups.sensor import MAX_CHANNELS, MAX_VIEWS
from rtcore.errors import InputError, InputWarning
from rtcore.text.columns import Column, match, warn_of_unread

MAX_SPECTRA = 2_000_000
# Each column, with the unit that holds where its variable names none.
_UNITS = {
    names.NOISE: "K",
    names.ELEVATION: "deg",
    names.ZENITH: "deg",
    names.AZIMUTH: "deg",
    names.TANGENT_ALTITUDE: "m",
    names.SENSOR_ALTITUDE: "m",
    names.LATITUDE: "deg",
    names.LONGITUDE: "deg",
    names.INTEGRATION_TIME: "s",
    names.BRIGHTNESS: "K",
    names.FREQUENCY: "Hz",
    names.WIDTH: "Hz",
}
_COLUMNS = (*_UNITS, names.TIME, names.DATE)
_MASKS = {"good_channels": 1, "bad_channels": 0}  # and their value for a good channel


class Spectra:
    """The variables of one band: those of a group, or those that begin with a prefix."""

    def __init__(self, group: Group, prefix: str = "") -> None:
        self.group, self.prefix = group, prefix
        named = group.find_columns(_COLUMNS, prefix)
        if corrected := group.find(f"{prefix}Tb_win_corr"):
            named["tb_k"] = ColumnVariable(corrected, names.BRIGHTNESS)
        if "tb_k" not in named:
            listing = ", ".join([*group.product.variables, *(f"{name}/" for name in group.product.groups)])[:300]
            raise InputError(
                f"{group.source} has no variable {prefix}Tb_win_corr or {prefix}Tb, only: {listing}. "
                "Say where the spectrum is in the setup's [level1], which `mesoline setup --from FILE` drafts."
            )
        self.name = named["tb_k"].name
        self.axes = self._axes(named.get("frequency_hz"))
        self.count, views, channels = (group.product.sizes.get(dim, 1) for dim in self.axes)
        self.count = self.count if self.axes[0] in group.dims(self.name) else 1
        self.values_each = views * channels
        if not 0 < channels <= MAX_CHANNELS or not 0 < views <= MAX_VIEWS:
            raise InputError(f"{group.source} must have 1 to {MAX_CHANNELS} channels and 1 to {MAX_VIEWS} views.")
        if self.count > MAX_SPECTRA:
            raise InputError(f"{group.source} has {self.count} spectra, over the limit of {MAX_SPECTRA}. Split it.")
        # On other axes, a spare name is something else, such as the heights of a profile.
        self.named = {
            key: one
            for key, one in named.items()
            if not one.is_spare or key == "frequency_hz" or set(group.dims(one.name)) <= set(self.axes)
        }

    def _axes(self, frequency: ColumnVariable | None) -> tuple[str, str, str]:
        """The dimensions along time, view and channel."""
        dims = self.group.dims(self.name)
        free = [dim for dim in dims if dim not in ("time", "view")]
        if frequency and len(free) > 1:
            free = [dim for dim in free if dim in self.group.dims(frequency.name)]
        others = [dim for dim in dims if dim not in ("view", *free[-1:])]
        if not free or len(others) > 1:
            raise InputError(
                f"{self.group.source}: {self.name} has the dimensions {dims}. Give it time, view and channel."
            )
        return others[0] if others else "time", "view", free[-1]

    def read(self, column: Column, rows: slice) -> Any:
        """Read a column as [time, view, channel], or give None if it is absent. An axis that it lacks has length 1."""
        named = self.named.get(column.key)
        if named is None:
            return None
        return self._arrange(named.name, self.group.values(named, {self.axes[0]: rows}, _UNITS[column]), rows)

    def _arrange(self, name: str, values: np.ndarray, rows: slice) -> np.ndarray:
        dims = self.group.dims(name)
        if not set(dims) <= set(self.axes):
            raise InputError(f"{self.group.source}: {name} has the dimensions {dims}, which {self.name} lacks.")
        values = values.transpose([dims.index(axis) for axis in self.axes if axis in dims])
        values = np.expand_dims(values, [place for place, axis in enumerate(self.axes) if axis not in dims])
        return np.broadcast_to(values, (len(range(self.count)[rows]), *values.shape[1:]))

    @functools.cached_property
    def times(self) -> np.ndarray:
        name = self.group.time_name()
        times = self.group.times(name) if name else UNKNOWN_TIME
        if np.shape(times) not in ((), (self.count,)):
            raise InputError(f"{self.group.source} has {np.size(times)} times for {self.count} spectra. Correct it.")
        return np.broadcast_to(times, self.count)

    def times_of(self, *candidates: str) -> np.ndarray:
        """Read further times, one for each spectrum. They only describe it, so unreadable ones count as unknown."""
        name = self.group.find(*candidates)
        if name and self.group.dims(name) in ((), self.axes[:1]):
            with contextlib.suppress(InputError):
                return np.broadcast_to(self.group.times(name), self.count)
        return np.full(self.count, UNKNOWN_TIME)

    def by_view(self, variable: str, rows: slice) -> np.ndarray | None:
        """Read a plain number as [time, view]. Give None if it is absent, or lies along other axes."""
        name = self.group.find(variable)
        if name is None or not set(self.group.dims(name)) <= set(self.axes[:2]):
            return None
        return self._arrange(name, self.group.numbers(name, {self.axes[0]: rows}), rows)[..., 0]

    def bands(self, rows: slice) -> list[BandData]:
        """Read the band for each of these rows. Its `frequency_hz` is still [view, channel]."""
        y_k = self.read(names.BRIGHTNESS, rows)
        for mask, good in _MASKS.items():
            if name := self.group.find(self.prefix + mask):
                stated = self.group.numbers(name, {self.axes[0]: rows})
                y_k = np.where(self._arrange(name, stated, rows) == good, y_k, np.nan)
        width_hz = self.read(names.WIDTH, rows)
        width_hz = None if width_hz is None else np.broadcast_to(width_hz[:, 0], y_k[:, 0].shape)
        optional = {
            "frequency_hz": self.read(names.FREQUENCY, rows),
            "width_hz": width_hz,
            "sigma_k": self.read(names.NOISE, rows),
        }
        stated_by_row: dict[str, Any] = {name: values for name, values in optional.items() if values is not None}
        return [
            BandData(y_k[row], **{name: values[row] for name, values in stated_by_row.items()})
            for row in range(len(y_k))
        ]


def require_spectra(root: Group) -> None:
    kinds = ("level1a", "level1b", "simulation", "level2")
    require_kind(root.product.attrs, root.source, kinds, "It holds no spectra. Give level 1.")


def main_spectra(root: Group) -> Spectra:
    require_spectra(root)
    return Spectra(root.child("spectrometer1") or root)


def warn_of_unread_variables(root: Group, main: Spectra, band_names: list[str]) -> None:
    """Warn of unread variables beside the main spectra and in the root.

    An attribute counts if no variable states it.
    """
    if root.product.attrs.get("mesoline_product") == "level2":  # its results are many, and none is input
        return
    harmless = KNOWN_VARIABLES | FURTHER_TIMES if "time" in main.named else KNOWN_VARIABLES
    read = {named.name for key, named in main.named.items() if key != "date"} | {main.group.time_name() or ""}
    prefixes = tuple(f"{band}_" for band in band_names)
    groups = [main.group] if main.group.product is root.product else [main.group, root]
    unread = [
        name
        for group in groups
        for name in group.product.variables
        if name not in read and name.lower() not in harmless and not name.lower().startswith(prefixes)
    ]
    for key in (key for group in groups for key in group.product.attrs):
        known = match(key, _COLUMNS)
        if known and known.column.key.replace("date", "time") not in main.named:
            unread.append(key)
    warn_of_unread(root.source, unread, _COLUMNS, main.named)
    for name in root.product.groups:
        if name.lower().startswith("spectrometer") and name.lower() not in ("spectrometer1", *band_names):
            message = f"{root.source}: the group {name} is not read. To use it, add a [[band]] of that name."
            warnings.warn(message, InputWarning, stacklevel=2)
