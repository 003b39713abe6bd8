"""Profiles in HARP's conventions, into which `harpconvert` turns ACE-FTS, MIPAS, SBUV and most other satellites."""

import warnings

import numpy as np

from instruments.files.datasets.netcdf import Group
from instruments.files.profiles.quantities import Quantity
from rtcore.constants import BOLTZMANN_J_K
from rtcore.errors import InputError, InputWarning
from rtcore.text.units import normal_unit

_OF_AIR = {
    "temperature": "temperature",
    "eastward_wind": "zonal_wind_velocity",
    "northward_wind": "meridional_wind_velocity",
}
_PER_M3 = {"molecm3": 1.0, "moleccm3": 1e6, "m3": 1.0, "cm3": 1e6}


def read_harp(root: Group, quantity: Quantity) -> dict[str, np.ndarray]:
    """Read a quantity's profiles. Values whose validity flag is odd are NaN."""
    stem = f"{quantity.name}_volume_mixing_ratio" if quantity.is_gas else _OF_AIR[quantity.name]
    name = root.find(stem, f"{stem}_dry_air", f"{quantity.name}_number_density")
    if not name or not root.find("pressure"):
        raise _underived(root, "pressure" if name else stem)
    times = _times(root)
    pressure_pa = _by_level(root, "pressure", root.quantity("pressure", "pressure"), len(times))

    def in_our_unit(key: str, kind: str) -> np.ndarray:
        if not key.startswith(f"{quantity.name}_number_density"):
            return _by_level(root, key, root.quantity(key, kind), len(times))
        per_m3 = _PER_M3.get(normal_unit(root.unit(key)))
        if not per_m3 or not root.find("temperature"):
            raise _underived(root, stem)
        kelvin = _by_level(root, "temperature", root.quantity("temperature", "temperature"), len(times))
        return per_m3 * _by_level(root, key, root.numbers(key), len(times)) * BOLTZMANN_J_K * kelvin / pressure_pa

    is_good = _is_valid(root, name, len(times)) & (pressure_pa > 0)
    fields = {"vmr": in_our_unit(name, quantity.column.quantity)}
    if error := root.find(f"{name}_uncertainty_random", f"{name}_uncertainty"):
        fields["error"] = in_our_unit(error, quantity.error_column.quantity)
    fields = {key: np.where(is_good, values, np.nan) for key, values in fields.items()}
    for key, stored in ("lat", "latitude"), ("lon", "longitude"):
        if found := root.find(stored, f"sensor_{stored}"):
            degrees = root.numbers(found)
            if "vertical" in root.dims(found):  # the middle level stands for the profile
                degrees = _middle(_by_level(root, found, degrees, len(times)))
            fields[key] = np.broadcast_to(degrees, len(times))
    return fields | {"time": times, "pressure_pa": pressure_pa}


def _underived(root: Group, name: str) -> InputError:
    return InputError(
        f"{root.source} has no {name}. Give that quantity's file, or let HARP derive it: "
        f'harpconvert -a "derive({name} {{time,vertical}})" IN OUT.nc'
    )


def _times(root: Group) -> np.ndarray:
    ends = ["datetime"] if root.find("datetime") else list(filter(root.find, ("datetime_start", "datetime_stop")))
    first, last = (np.atleast_1d(root.times(root.require(name))) for name in (ends or ["datetime"])[:1] + ends[-1:])
    return np.broadcast_to(first + (last - first) // 2, root.product.sizes.get("time", 1))


def _by_level(root: Group, name: str, values: np.ndarray, count: int) -> np.ndarray:
    if root.dims(name) not in (("vertical",), ("time", "vertical")):
        raise InputError(
            f"{root.source}: {name} has the dimensions {root.dims(name)}, and a profile needs time and vertical. "
            "Give level 2, with one profile for each time."
        )
    return np.broadcast_to(values, (count, values.shape[-1]))


def _middle(values: np.ndarray) -> np.ndarray:
    rank = np.cumsum(np.isfinite(values), axis=1)
    return values[np.arange(len(values)), np.argmax(2 * rank > rank[:, -1:], axis=1)]


def _is_valid(root: Group, name: str, count: int) -> np.ndarray:
    """HARP's lowest bit marks an error. For MLS, it sums up the whole screening, and the other bits only inform."""
    flag = root.find(f"{name}_validity", "validity")
    if not flag:
        return np.ones((count, 1), bool)
    flags = root.numbers(flag)
    flags = _by_level(root, flag, flags, count) if "vertical" in root.dims(flag) else flags.reshape(-1, 1)
    is_mls = any("MLS" in str(root.product.attrs.get(key, "")) for key in ("source_product", "history"))
    if not is_mls and np.any((flags != 0) & (flags % 2 == 0)):
        warnings.warn(
            f"{root.source}: {flag} has flags whose meaning depends on the instrument, and only odd ones leave a value "
            f'out. To leave out all, convert with harpconvert -a "{flag}==0".',
            InputWarning,
            stacklevel=2,
        )
    return flags % 2 == 0
