"""Guessing the `[level1]` of a station's file from the names, shapes and values of its variables."""

import datetime
import itertools
import re
from typing import Any, NamedTuple

import numpy as np

from instruments.files.conventions import names
from instruments.files.datasets.containers import open_flat
from instruments.files.datasets.fits import is_fits
from instruments.files.datasets.netcdf import Group
from instruments.files.datasets.product import Product, Variable
from instruments.files.level1.mapping import list_variables, require_path
from instruments.files.level1.variables import require_spectra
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
VIEW_KEYS = ("tangent_altitude", "elevation", "zenith_angle")  # of these, the first that a file has is used
_TIMES = {
    "date": tuple(names.DATE.spare_stems.split()),
    "time": ("time", "timestamp", "datetime", "date_time", "utc", "utc_time", "time_utc", "obs_time", "mjd", "datenum"),
    "start_time": ("start_time", "time_start", "time_coverage_start"),
    "end_time": ("end_time", "stop_time", "time_end", "time_coverage_end"),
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
        require_spectra(stored)
        spectrum = _find_spectrum(stored, given)
        beside = _variables_of_group(stored, spectrum.rpartition("/")[0])
        if unit := _unit_in_name(beside, _SPECTRUM):
            sheet.put("level1.spectrum", {"variable": spectrum, "unit": unit})
        elif stored.unit(spectrum):
            sheet.put("level1.spectrum", {"variable": spectrum})
        else:
            sheet.assume("level1.spectrum", {"variable": spectrum, "unit": "K"}, "the file states no unit")
        _frequency(stored, beside, spectrum, given, sheet)
        places = _places(stored, spectrum)
        for place in places:
            _add_circumstances(place, sheet)
        _add_times(places, sheet)
        if is_fits(path) and (where := sheet.values["level1"].get("time")):
            sheet.assume("level1.time", where, "the middle of the measurement, although FITS often states the start")
        _add_view_dimension(stored, spectrum, sheet)
        used = str(sheet.values["level1"])
        unused = {name: one for name, one in stored.product.variables.items() if f"'{name}'" not in used}
        if any("@" not in name for name in unused):
            sheet.notes.append(f"Not used of the file: {list_variables(Group(Product(unused, {}), path))}.")


class _Place(NamedTuple):
    """The variables of a group, or the attributes of a group or of the spectrum, under their short names."""

    values: Group
    prefix: str  # of their paths
    doubt: str = ""  # why they may describe something other than the spectrum

    def put(self, sheet: Sheet, key: str, value: Any, doubt: str = "") -> None:
        if doubts := ", and ".join(filter(None, [doubt, self.doubt])):
            sheet.assume(f"level1.{key}", value, doubts)
        else:
            sheet.put(f"level1.{key}", value)


def _places(stored: Group, spectrum: str) -> list[_Place]:
    """Where a spectrum's time and angles may be, the likeliest first. Groups with a spectrum of their own are not."""
    folder, _, name = spectrum.rpartition("/")
    variables = stored.product.variables
    around = [folder.rsplit("/", up)[0] for up in range(folder.count("/") + 1)]
    attributes: dict[str, dict[str, Variable]] = {owner: {} for owner in (spectrum, *around, "")}
    own = set(attributes)
    for path, variable in variables.items():
        owner, is_attribute, key = path.partition("@")
        if is_attribute and (owner in own or not (owner in variables or _path(owner, name) in variables)):
            attributes.setdefault(owner, {})[key] = variable
    return [
        _Place(_variables_of_group(stored, folder), _path(folder, "")),
        *(
            _Place(
                Group(Product(held, {}), stored.source), f"{owner}@", "" if owner in own else "it is of another group"
            )
            for owner, held in attributes.items()
        ),
    ]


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


def _add_circumstances(place: _Place, sheet: Sheet) -> None:
    """Map the angles, the site and the other values that describe each spectrum, unless they are mapped already.

    A variable without a unit is left out. Angles are kept if one of them is too large to be in radians.
    """
    beside, layout = place.values, sheet.values["level1"]
    named = {
        key: found
        for key, found in beside.find_columns([*_ANGLES.values(), *_OTHERS.values()]).items()
        if beside.raw(found.name).dtype.kind in "fiu"
    }
    angles = [named[column.key].name for column in _ANGLES.values() if column.key in named]
    are_degrees = any(np.any(abs(beside.numbers(name)) > 2 * np.pi) for name in angles)
    stated = {key: named[column.key] for key, column in (_ANGLES | _OTHERS).items() if column.key in named}
    views = [key for key in VIEW_KEYS if key in layout] + [key for key in VIEW_KEYS if key in stated]
    for key, (name, column, unit_in_name, _) in stated.items():
        path = place.prefix + name
        if key in layout or key in views[1:]:
            continue
        if normal_unit(beside.unit(name) or unit_in_name) in UNITS[column.quantity]:
            place.put(sheet, key, {"variable": path, "unit": unit_in_name} if unit_in_name else path)
        elif key in _ANGLES and are_degrees:
            place.put(sheet, key, {"variable": path, "unit": "deg"}, "the file states no unit")
    for key in ("good", "bad"):
        if (mask := beside.find(f"{key}_channels")) and not place.prefix.endswith("@"):
            place.put(sheet, key, place.prefix + mask)


class _Times(NamedTuple):
    """What some places tell of the time."""

    beside: Group  # all their values
    holders: dict[str, _Place]  # the first place that has each value
    stored: dict[str, str]  # for each key of `[level1]`, the value with such a name
    described: dict[str, Any]  # those keys that together give a whole time


def _times_in(places: list[_Place]) -> _Times:
    holders = {name: place for place in reversed(places) for name in place.values.product.variables}
    variables = {name: place.values.product.variables[name] for name, place in holders.items()}
    beside = Group(Product(variables, {}), places[0].values.source)
    stored = {key: name for key, spellings in _TIMES.items() if (name := beside.find(*spellings))}
    paths = {name: place.prefix + name for name, place in holders.items()}
    return _Times(beside, holders, stored, _whole_time(beside, stored, paths))


def _add_times(places: list[_Place], sheet: Sheet) -> None:
    """Map the time from as few places as give more than a date. The date may be in a later place than the clock."""
    of_first_places = (_times_in(places[:count]) for count in range(1, len(places)))
    enough = next((times for times in of_first_places if times.described.keys() - {"date"}), None)
    beside, holders, stored, described = enough or _times_in(places)
    for key, where in described.items():
        holders[stored.get(key) or str(beside.find("year"))].put(sheet, key, where)
    if list(described) == ["date"] and "time" in stored:
        sheet.assume("level1.time", None, f"the date alone, as it is not clear what {stored['time']} counts")
    elif list(described) == ["date"] and "@" in str(described):
        sheet.assume("level1.date", described["date"], "the day of the measurement, not that of the file's making")
    if described and not any(" since " in beside.unit(name) for name in stored.values()):
        sheet.assume("level1.time_zone", None, 'UTC. Else give the offset, such as "UTC+1"')


def _whole_time(beside: Group, stored: dict[str, str], paths: dict[str, str]) -> dict[str, Any]:
    """Return the keys of `[level1]` that give a time with its date, or nothing."""
    described = {key: where for key, name in stored.items() if (where := _time_source(beside, name, paths[name]))}
    clocks = [key for key in described if key != "date" and _is_clock(beside, stored[key])]
    if set(described) - {"date", *clocks}:  # whole times need no date
        return {key: where for key, where in described.items() if key not in ("date", *clocks)}
    parts = [paths[str(part)] for part in itertools.takewhile(bool, map(beside.find, _TIME_PARTS))]
    if len(parts) >= 3 and not ("date" in described and clocks):
        return {"time_parts": parts}
    return described if "date" in described else {}


def _first(beside: Group, name: str) -> Any:
    return next(iter(beside.raw(name).ravel().tolist()), None)


def _is_clock(beside: Group, name: str) -> bool:
    first = _first(beside, name)
    return bool(_CLOCK.fullmatch(first)) if isinstance(first, str) else _counts_from_midnight(beside, name)


def _counts_from_midnight(beside: Group, name: str) -> bool:
    return name.lower() == "utc" and normal_unit(beside.unit(name)) in UNITS["duration"]


def _time_source(beside: Group, name: str, path: str) -> Any:
    """Return the entry for a time variable, or None if the meaning of its numbers is not clear."""
    first = _first(beside, name)
    if " since " in beside.unit(name) or _counts_from_midnight(beside, name):
        return path
    if isinstance(first, str):
        if not re.search(r"\d", first):  # an attribute may be a description, such as time = "UTC"
            return None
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
