"""Guessing the `[level1]` of a station's file from the names, shapes and values of its variables."""

import datetime
import itertools
import re
from typing import Any

import numpy as np

from instruments.files.conventions import names
from instruments.files.datasets.containers import open_flat
from instruments.files.datasets.netcdf import Group
from instruments.files.datasets.product import Product
from instruments.files.level1.mapping import list_variables, require_path
from instruments.workbench.drafting.sheet import Sheet
from rtcore.errors import InputError
from rtcore.text.columns import Column
from rtcore.text.units import UNITS, normal_unit

_SPECTRUM = names.BRIGHTNESS._replace(spare_stems=f"{names.BRIGHTNESS.spare_stems} spectrum spectra spec ta tant")
_FREQUENCY = names.FREQUENCY._replace(spare_stems=f"{names.FREQUENCY.spare_stems} freqs f_backend nu")
_ANGLES = {"elevation": names.ELEVATION, "zenith_angle": names.ZENITH, "azimuth": names.AZIMUTH}
_OTHERS = {
    "tangent_altitude": names.TANGENT_ALTITUDE,
    "latitude": names.LATITUDE,
    "longitude": names.LONGITUDE,
    "altitude": names.SENSOR_ALTITUDE,
    "integration_time": names.INTEGRATION_TIME,
}
_VIEWS = ("tangent_altitude", "elevation", "zenith_angle")  # of these, the first that a file has is used
_TIMES = {
    "date": ("date",),
    "time": ("time", "timestamp", "datetime", "utc", "mjd", "datenum"),
    "start_time": ("start_time",),
    "end_time": ("end_time", "stop_time"),
}
_CLOCK = re.compile(r"\d\d?([-_:]?\d\d){1,2}(\.\d+)?")
_TIME_PARTS = ("year", "month", "day", "hour", "minute", "second")
_CLOCK_FORMATS = ("%H-%M-%S", "%H_%M_%S", "%H%M%S")
_LEAST_CHANNELS = 8
# The range in which a band's middle lies, in each unit. They do not overlap.
_FREQUENCY_RANGES = {"GHz": (5.0, 3e3), "MHz": (5e3, 3e6), "kHz": (5e6, 3e9), "Hz": (5e9, 3e12)}
# Nor do these, which are those of the years 1980 to 2100.
_TIME_RANGES = {"mjd": (44_000, 88_000), "matlab": (723_000, 767_000), "unix": (3.1e8, 4.1e9)}


def guess_layout(path: str, given: dict[str, Any], sheet: Sheet) -> None:
    """Add the table `[level1]` to the draft. `given` holds those of its keys that the user has set."""
    with open_flat(path) as stored:
        spectrum = _find_spectrum(stored, given)
        folder = spectrum.rpartition("/")[0]
        beside = _variables_of_group(stored, folder)
        if unit := _unit_in_name(beside, _SPECTRUM):
            sheet.put("level1.spectrum", {"variable": spectrum, "unit": unit})
        elif stored.unit(spectrum):
            sheet.put("level1.spectrum", {"variable": spectrum})
        else:
            sheet.assume("level1.spectrum", {"variable": spectrum, "unit": "K"}, "the file states no unit")
        _frequency(stored, beside, spectrum, given, sheet)
        _add_circumstances(beside, folder, sheet)
        _times(beside, folder, sheet)
        _add_view_dimension(stored, spectrum, sheet)
        used = str(sheet.values["level1"])
        unused = {name: one for name, one in stored.product.variables.items() if f"'{name}'" not in used}
        if any("@" not in name for name in unused):
            sheet.notes.append(f"Not used of the file: {list_variables(Group(Product(unused, {}), path))}.")


def _variables_of_group(stored: Group, folder: str) -> Group:
    """Return the variables of one group, named without the group's path."""
    variables = {
        name.rpartition("/")[2]: one
        for name, one in stored.product.variables.items()
        if "@" not in name and name.rpartition("/")[0] == folder
    }
    return Group(Product(variables, {}), stored.source)


def _path(folder: str, name: str) -> str:
    return f"{folder}/{name}" if folder else name


def _unit_in_name(group: Group, column: Column) -> str:
    found = group.find_columns([column])
    return found[column.key].unit if found else ""


def _find_spectrum(stored: Group, given: dict[str, Any]) -> str:
    """Return the path of the spectrum, from the first group that has one."""
    if named := _given_variable(stored, given, "spectrum"):
        return named
    for folder in dict.fromkeys(name.rpartition("/")[0] for name in stored.product.variables):
        group = _variables_of_group(stored, folder)
        found = group.find_columns([_SPECTRUM]).get(_SPECTRUM.key)
        if found and max(group.product.variables[found.name].values.shape, default=0) >= _LEAST_CHANNELS:
            return _path(folder, found.name)
    raise InputError(
        f"{stored.source}: no variable has the name of a spectrum. It has: {list_variables(stored)}. "
        "Name it with --set level1.spectrum=NAME."
    )


def _given_variable(stored: Group, given: dict[str, Any], key: str) -> str | None:
    where = given.get(key)
    name = where.get("variable") if isinstance(where, dict) else where
    return require_path(stored, name, key) if isinstance(name, str) else None


def _frequency(stored: Group, beside: Group, spectrum: str, given: dict[str, Any], sheet: Sheet) -> None:
    named = beside.find_columns([_FREQUENCY]).get(_FREQUENCY.key)
    path = _given_variable(stored, given, "frequency") or (named and _path(spectrum.rpartition("/")[0], named.name))
    if not path:
        raise InputError(
            f"{stored.source}: no variable beside {spectrum} has the name of a frequency. "
            f"It has: {list_variables(stored)}. "
            "Name it with --set level1.frequency=NAME."
        )
    if stored.unit(path):
        sheet.put("level1.frequency", path)
    elif named and named.unit:
        sheet.put("level1.frequency", {"variable": path, "unit": named.unit})
    elif unit := _by_size(stored.numbers(path), _FREQUENCY_RANGES):
        sheet.put("level1.frequency", {"variable": path, "unit": unit}, "no other unit puts it in the microwaves")
    else:
        sheet.put("level1.frequency", path)  # the reader will ask for its unit


def _by_size(values: np.ndarray, ranges: dict[str, tuple[float, float]]) -> str | None:
    known = values[np.isfinite(values)]
    return next((unit for unit, (low, high) in ranges.items() if known.size and low < np.median(known) < high), None)


def _add_circumstances(beside: Group, folder: str, sheet: Sheet) -> None:
    """Map the angles, the site and the other values that describe each spectrum.

    A variable without a unit is left out. Angles are kept if one of them is too large to be in radians.
    """
    named = beside.find_columns([*_ANGLES.values(), *_OTHERS.values()])
    angles = [named[column.key].name for column in _ANGLES.values() if column.key in named]
    are_degrees = any(np.any(abs(beside.numbers(name)) > 2 * np.pi) for name in angles)
    stated = {key: named[column.key] for key, column in (_ANGLES | _OTHERS).items() if column.key in named}
    for second in [key for key in _VIEWS if key in stated][1:]:
        del stated[second]
    for key, (name, column, unit_in_name, _) in stated.items():
        path = _path(folder, name)
        if normal_unit(beside.unit(name) or unit_in_name) in UNITS[column.quantity]:
            sheet.put(f"level1.{key}", {"variable": path, "unit": unit_in_name} if unit_in_name else path)
        elif key in _ANGLES and are_degrees:
            sheet.assume(f"level1.{key}", {"variable": path, "unit": "deg"}, "the file states no unit")
    for key in ("good", "bad"):
        if mask := beside.find(f"{key}_channels"):
            sheet.put(f"level1.{key}", _path(folder, mask))


def _times(beside: Group, folder: str, sheet: Sheet) -> None:
    stored = {key: name for key, spellings in _TIMES.items() if (name := beside.find(*spellings))}
    described = {
        key: where for key, name in stored.items() if (where := _time_source(beside, name, _path(folder, name)))
    }
    clocks = [key for key in described if key != "date" and _is_clock(beside, stored[key])]
    if set(described) - {"date", *clocks}:  # whole times need no date
        described = {key: where for key, where in described.items() if key not in ("date", *clocks)}
    elif "date" not in described:
        parts = list(itertools.takewhile(bool, map(beside.find, _TIME_PARTS)))
        described = {"time_parts": [_path(folder, str(part)) for part in parts]} if len(parts) >= 3 else {}
    for key, where in described.items():
        sheet.put(f"level1.{key}", where)
    if list(described) == ["date"] and "time" in stored:
        sheet.assume("level1.time", None, f"the date alone, as it is not clear what {stored['time']} counts")
    if described and not any(" since " in beside.unit(name) for name in stored.values()):
        sheet.assume("level1.time_zone", None, 'UTC. Else give the offset, such as "UTC+1"')


def _first(beside: Group, name: str) -> Any:
    return next(iter(beside.raw(name).ravel().tolist()), None)


def _is_clock(beside: Group, name: str) -> bool:
    first = _first(beside, name)
    return isinstance(first, str) and bool(_CLOCK.fullmatch(first))


def _time_source(beside: Group, name: str, path: str) -> Any:
    """Return the entry for a time variable, or None if the meaning of its numbers is not clear."""
    first = _first(beside, name)
    if " since " in beside.unit(name):
        return path
    if isinstance(first, str):
        forms = () if name.lower() == "date" else _CLOCK_FORMATS
        form = next((form for form in forms if _has_format(first, form)), None)
        return {"variable": path, "format": form} if form else path
    if isinstance(first, int | float) and _has_format(f"{first:.0f}", "%Y%m%d") and first > 1.9e7:
        return {"variable": path, "format": "%Y%m%d"}
    unit = _by_size(beside.numbers(name), _TIME_RANGES) if isinstance(first, int | float) else None
    return {"variable": path, "unit": unit} if unit else None


def _has_format(text: str, form: str) -> bool:
    try:
        return datetime.datetime.strptime(text, form).strftime(form) == text
    except ValueError:
        return False


def _add_view_dimension(stored: Group, spectrum: str, sheet: Sheet) -> None:
    """Find the dimension of the views. It is the one that belongs neither to the frequency nor to the time."""
    layout, variable = sheet.values["level1"], stored.product.variables[spectrum]
    axes = list(zip(variable.dims, variable.values.shape))
    taken = set()
    for key in ("frequency", "time", "start_time", "date", "time_parts"):
        where = layout.get(key)
        where = where[0] if isinstance(where, list) else where
        if other := stored.product.variables.get(where["variable"] if isinstance(where, dict) else where):
            taken |= set(zip(other.dims, other.values.shape))
    left = [place for place, axis in enumerate(axes) if axis not in taken and axis[1] > 1]
    if len(left) == 1 and (len(axes) > 2 or "tangent_altitude" in layout or {"time", "start_time"} & set(layout)):
        place = left[0]
        sheet.put("level1.view_dimension", axes[place][0] or place - len(axes), "views = [...] would choose some")
