"""Changing a setup before it is validated: by another setup, by a period, or one key at a time."""

import copy
import difflib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from instruments.setups.level1 import as_stored
from instruments.setups.schema import ROLES
from oem.covariance import Covariance
from rtcore.errors import InputError, suggest

Raw = dict[str, Any]
NAMED_LISTS = ("retrieve", "uncertainty", "fixed", "band", "line")
OTHER_UNITS = {
    "_ghz": ("_hz", 1e9),
    "_mhz": ("_hz", 1e6),
    "_khz": ("_hz", 1e3),
    "_km": ("_m", 1e3),
    "_mm": ("_m", 1e-3),
    "_hpa": ("_pa", 100.0),
    "_h": ("_s", 3600.0),
    "_nt": ("_t", 1e-9),
    "sigma_ppmv": ("sigma_absolute", 1e-6),
}
ELEVATIONS = {"elevation_deg": "zenith_angle_deg", "reference_elevation_deg": "reference_zenith_angle_deg"}
_RATE_ENDINGS = ("_hz", "_k", "_m", "_per")  # a unit that follows one of these divides it, as in air_width_hz_pa
# Keys that say the same thing in different ways. Setting one way removes the others.
_RIVALS = [
    [{"zenith_angle_deg"}, {"tangent_altitude_m", "tangent_range_m"}],
    [{"length_decades"}, {"length_m"}],
    [{"smear_deg"}, {"smear_m"}],
    [{"frequency_hz"}, {"frequency_file"}],
    [{"sigma"}, {"covariance"}, *({f"sigma_{unit}"} for unit in ("hz", "hz_pa", "per_pa", "deg", "k", "m", "m_s"))],
]
_RIVALS_IN = {
    "channels": [{"first_hz", "spacing_hz", "count"}, {"frequency_hz"}, {"file"}],
    "covariance": [{"matrix"}, {"file"}, {"ensemble"}],
    "noise": [{"system_temperature_k"}, {"receiver_temperature_k"}],
    "solver": [{"loss_sigmas"}, {"loss_dof"}],
    "level1": [{"elevation"}, {"zenith_angle"}, {"tangent_altitude"}],
    "mixer": [{"image_gain"}, {"martin_puplett_m"}, {"file"}, {"offset_hz", "gain"}],
    "antenna": [{"fwhm_deg"}, {"file"}, {"offset_deg", "gain"}],
    **{key: [{"pressure_pa"}, {"altitude_m"}] for key in ("retrieve", "uncertainty", "fixed", "sigma")},
}
_SWITCHES = """
    mirror refraction great_circle weather_wind hydrostatic per_view relinearise fold_uncertainties remove select
    zeeman shared per_sub_band prefer_level1
""".split()  # noqa: SIM905


def normalise(node: Any) -> Any:
    """Return the setup with its keys in lower case and its values in mesoline's units."""
    if isinstance(node, list | tuple):
        return [normalise(item) for item in node]
    if isinstance(node, Covariance):
        node = node.dense()
    if not isinstance(node, Mapping):
        node = np.asarray(node) if hasattr(node, "__array__") else node
        return node.tolist() if hasattr(node, "tolist") else node
    result: Raw = {}
    for given, value in node.items():
        key, value = given.strip().lower(), normalise(value)
        for suffix, (ours, factor) in OTHER_UNITS.items():
            if key.endswith(suffix):
                stem = key.removesuffix(suffix)
                key = stem + ours
                value = _scale(value, 1 / factor if stem.endswith(_RATE_ENDINGS) else factor, given)
        if key in ELEVATIONS:
            key, value = ELEVATIONS[key], _from_the_zenith(value, given)
        if key in result:
            raise InputError(f"'{given}' is given twice, in different spellings. Keep one.")
        result[key] = value
    return result


def _scale(value: Any, factor: float, key: str) -> Any:
    if isinstance(value, list):
        return [_scale(item, factor, key) for item in value]
    if type(value) not in (int, float):
        raise InputError(f"'{key}' must be a number or a list of numbers.")
    return float(f"{value * factor:.15g}")  # 142.175 GHz becomes exactly 142175000000 Hz


def _from_the_zenith(elevation_deg: Any, key: str) -> Any:
    if isinstance(elevation_deg, list):
        return [_from_the_zenith(item, key) for item in elevation_deg]
    if elevation_deg is False or elevation_deg is None:
        return elevation_deg
    if type(elevation_deg) not in (int, float) or not -90 <= elevation_deg <= 90:
        raise InputError(f"'{key}' must be from −90 to 90. For a view over the zenith, turn the azimuth by 180°.")
    return round(90.0 - elevation_deg, 12)


def dotted_keys(changes: Mapping[str, Any]) -> set[str]:
    """The keys that these changes set, in our spelling, with the tables among the values written out."""
    keys = set()
    for given, value in changes.items():
        *path, last = given.strip().lower().split(".")
        ((last, value),) = normalise({last: value}).items()
        inner = dotted_keys(value) if isinstance(value, dict) else {""}
        keys |= {".".join(filter(None, [*path, last, rest])) for rest in inner}
    return keys


def labels(entry: Raw) -> list[str]:
    """Return the names by which a key such as retrieve.o3.sigma finds an entry. The most specific comes first."""
    kind = str(entry.get("kind", "")).replace("_", "-")
    species = entry.get("species")
    if kind == "gas" and "isotopologue" in entry:
        species = f"{species}-{entry['isotopologue']}"
    # A gas, or a changed line, goes by its species alone.
    specific = [species] if kind in ("gas", "") else [species and f"{kind}-{species}"]
    if component := entry.get("component"):
        specific.append(f"{component}-{kind}")
    return [str(label).lower() for label in (entry.get("name"), *specific, kind) if label]


def identity(entry: Raw) -> tuple[str, ...]:
    """Return the values that two entries must share to be merged into one."""
    keys = ("name",) if "name" in entry else ("kind", "species", "near_hz", "model", "coefficient", "component")
    values = [entry.get(key) for key in keys]
    if "name" not in entry and str(entry.get("kind")).lower() == "gas":
        values.append(entry.get("isotopologue"))
    return tuple(str(float(value) if type(value) is int else value).lower() for value in values)


def merge_tables(base: Raw, changes: Raw, table: str = "") -> Raw:
    """Return `base` with `changes` applied.

    Tables are merged key by key. Entries are matched by kind and species, or by name. The value false removes a key.
    """
    result = dict(base)
    for rivals in [*_RIVALS, _RIVALS_IN.get(table, [])]:
        if any(group & set(changes) for group in rivals):
            beaten = set().union(*(group for group in rivals if not group & set(changes)))
            result = {key: value for key, value in result.items() if key not in beaten}
    if table == "noise" and changes.get("receiver_temperature_k"):  # or simulations would keep a constant noise
        result.pop("simulated_k", None)
    if table == "noise" and changes.keys() & {"sigma_k", "system_temperature_k", "receiver_temperature_k"}:
        result.pop("prefer_level1", None)  # or the file's noise would be used in place of the new one
    if table == "antenna" and changes.keys() & {"smear_deg", "smear_m"}:
        result.pop("smear_s", None)  # a new smear holds for every view, unless it comes with its time
    if table == "atmosphere" and changes.get("climatology", base.get("climatology")) != base.get("climatology"):
        result.pop("stand_in_for", None)  # which speaks of the climatology that is replaced
    if table == "channel_response" and changes.get("shape", base.get("shape")) != base.get("shape"):
        result = {}
    for key, value in changes.items():
        old = as_stored(result.get(key)) if table == "level1" else result.get(key)
        if value is None or (value is False and key not in _SWITCHES and table != "checks"):
            if old is None and (meant := difflib.get_close_matches(key, _SWITCHES, n=1, cutoff=0.8)) and value is False:
                raise InputError(f"unknown key '{key}'. Did you mean '{meant[0]}'?")
            result.pop(key, None)
        elif key in NAMED_LISTS and value and _is_entry_list(value) and _is_entry_list(old or []):
            result[key] = _merge_entries(old or [], value, key)
        elif key == "period" and value and isinstance(value, list):
            result[key] = [*(old or []), *value]
        elif key == "channels" and isinstance(value, dict) and _is_entry_list(old) and len(result[key]) == 1:
            result[key] = merge_tables(result[key][0], value, key)
        elif isinstance(value, dict):
            result[key] = merge_tables(old if isinstance(old, dict) else {}, value, key)
        else:
            result[key] = value
    return result


def extend_setup(parent: Raw, child: Raw) -> Raw:
    """Merge a child setup into its parent.

    If the parent has an entry only for some dates, the child's entry of that kind replaces it on all dates.
    """
    parent = copy.deepcopy(parent)
    periods = parent.get("period", [])
    for table in ROLES:
        given, inherited = child.get(table), parent.get(table, [])
        if not (_is_entry_list(given) and _is_entry_list(inherited) and _is_entry_list(periods)):
            continue
        new = set(map(identity, child[table])) - set(map(identity, inherited))
        for period in (period for period in periods if _is_entry_list(period.get(table))):
            if kept := [entry for entry in period[table] if identity(entry) not in new]:
                period[table] = kept
            elif period[table]:  # an empty list would remove every entry
                del period[table]
    return merge_tables(parent, child)


def _is_entry_list(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(entry, dict) for entry in value)


def _goes_with(entry: Any, removed: Any) -> bool:
    """Whether an entry is the removed one, or an isotopologue of the gas that is removed."""
    if entry is removed:
        return True
    if not _is_entry_list([entry, removed]) or "isotopologue" in removed or "isotopologue" not in entry:
        return False
    are_gases = all(str(one.get("kind")).lower() == "gas" for one in (entry, removed))
    return are_gases and str(entry.get("species")).lower() == str(removed.get("species")).lower()


def _merge_entries(old: list[Raw], new: list[Raw], table: str) -> list[Raw]:
    places = {identity(entry): index for index, entry in enumerate(old)}
    entries: list[Raw | None] = list(old)
    for entry in new:
        index = places.get(identity(entry))
        body = {key: value for key, value in entry.items() if key != "remove"}
        if index is not None and entry.get("remove"):
            entries[: len(old)] = [None if _goes_with(one, old[index]) else kept for one, kept in zip(old, entries)]
        elif index is not None:
            entries[index] = merge_tables(old[index], body, table)
        elif entry.get("remove"):
            raise InputError(f"[[{table}]] has no entry '{' '.join(labels(entry)[:1])}' to remove. Check its kind.")
        else:
            entries.append(body)
    return [entry for entry in entries if entry is not None]


def split_key(key: str) -> list[str]:
    path = [part for part in re.split(r"[.\[\]]", key.strip().lower()) if part]
    if not path:
        raise InputError(f"'{key}' is not a key. Write KEY=VALUE, such as noise.sigma_k=0.5.")
    return path


def with_key(setup: Raw, key: str, value: Any) -> Raw:
    """Set one dotted key, such as noise.sigma_k, retrieve.0.sigma or retrieve.o3.sigma.

    It is set in all periods too.
    """
    path = split_key(key)
    ((path[-1], value),) = normalise({path[-1]: value}).items()
    result = _assign(copy.deepcopy(setup), path, value, "")
    periods = result.get("period", []) if path[0] != "period" else []
    for period in periods if _is_entry_list(periods) else []:
        _remove_from_period(period, setup, path)
    return result


def entry_index(entries: list, part: str, table: str) -> int:
    if part.isdigit() and int(part) < len(entries):
        return int(part)
    names = [labels(entry) if isinstance(entry, dict) else [] for entry in entries]
    matches = [index for index, known in enumerate(names) if part in known or part.replace("_", "-") in known]
    if len(matches) != 1:
        choices = [known[0] for known in names if known] or list(map(str, range(len(entries))))
        raise InputError(f"{table} has {len(matches)} entries called '{part}'. {suggest(part, choices)}")
    return matches[0]


def _assign(node: Any, path: list[str], value: Any, table: str) -> Any:
    part, rest = path[0], path[1:]
    if isinstance(node, list) and len(node) == 1 and table == "channels" and not part.isdigit():
        node = node[0]
    if isinstance(node, list):
        index = entry_index(node, part, table)
        if value is False and not rest:
            others = node[:index] + node[index + 1 :]
            return [one for one in others if not (isinstance(one, dict) and _goes_with(one, node[index]))]
        if rest:
            node[index] = _assign(node[index], rest, value, table)
        else:
            both_tables = isinstance(value, dict) and isinstance(node[index], dict)
            node[index] = merge_tables(node[index], value, table) if both_tables else value
        return node
    if not isinstance(node, dict):
        raise InputError(f"{table} is a value, not a table, so it has no key '{part}'. Set {table} itself.")
    if rest:
        return {**node, part: _assign(node.get(part, {}), rest, value, part)}
    return merge_tables(node, {part: value}, table)


def _remove_from_period(changes: Any, base: Any, path: list[str]) -> None:
    """Remove a key from a period's changes, so that the user's value holds on every date."""
    part, rest = path[0], path[1:]
    if isinstance(changes, dict) and part in changes:
        if rest:
            _remove_from_period(changes[part], base.get(part, {}) if isinstance(base, dict) else {}, rest)
        else:
            del changes[part]
    elif _is_entry_list(changes) and _is_entry_list(base):
        entry = base[entry_index(base, part, "the setup")]
        for twin in [change for change in changes if identity(change) == identity(entry)]:
            if rest:
                _remove_from_period(twin, entry, rest)
            else:
                changes.remove(twin)
