"""Seeing another profile as our retrieval would (Rodgers and Connor 2003)."""

from typing import TYPE_CHECKING, Any

import numpy as np

from instruments.analysis.regridding import Regridding, continued
from instruments.files.profiles.level2 import HORIZONTAL_WINDS, without_mean
from rtcore.errors import InputError, choose

if TYPE_CHECKING:
    import xarray


def profiles_of(data: "xarray.Dataset") -> list[str]:
    """The prefixes of the retrieved profiles, in this order: horizontal winds, ozone and CO, other gases, and the rest.

    If each view has its own profile, only their mean is listed.
    """
    dims = {str(name)[:-2]: data[name].dims for name in data.variables if str(name).endswith("_x")}
    names = [name for name in dims if f"{name}_p" in dims[name] and "view" not in dims[name]]
    return sorted(
        names, key=lambda name: (name not in HORIZONTAL_WINDS, not is_main_gas(name), not _is_gas(data, name))
    )


def _is_gas(data: "xarray.Dataset", name: str) -> bool:
    return data[f"{name}_x"].attrs.get("units", "1").lower() in ("1", "vmr")


def unit_of(data: "xarray.Dataset", name: str) -> str:
    """The unit of a profile. That of a mixing ratio is "1", however its file spells it."""
    return "1" if _is_gas(data, name) else str(data[f"{name}_x"].attrs["units"])


def is_main_gas(name: str) -> bool:
    return without_mean(name) in ("o3", "co")


def gases_of(data: "xarray.Dataset") -> list[str]:
    return [name for name in profiles_of(data) if _is_gas(data, name)]


def choose_gas(data: "xarray.Dataset", gas: str | None) -> str:
    """Find the prefix of the named gas, or else of the first gas."""
    return _choose_prefix(data, gas, gases_of(data), "gas")


def choose_profile(data: "xarray.Dataset", name: str | None) -> str:
    """Find the prefix of the named profile, which may be of any quantity. Without a name, it is the first."""
    return _choose_prefix(data, name, profiles_of(data), "profile")


def _choose_prefix(data: "xarray.Dataset", wanted: str | None, names: list[str], what: str) -> str:
    if not names:
        raise InputError(f"the data holds no retrieved {what}. Give a level-2 file of `mesoline retrieve`.")
    by_label = {name: name for name in names}
    if wanted and wanted.lower() not in by_label:
        by_label = {without_mean(name): name for name in names}
    name = names[0] if wanted is None else by_label[choose(wanted, by_label, f"retrieved {what}")]
    if f"{name}_p" not in data.variables:
        raise InputError(f"the profiles of {name} lie on differing grids. Process the files of each setup separately.")
    return name


def kernel_in_vmr(level2: "xarray.Dataset", name: str) -> np.ndarray:
    """The kernels [time, level, level] for changes of the mixing ratio.

    If the state is relative, a level whose a priori is zero has no effect.
    """
    kernel = level2[f"{name}_avkm"]
    unit = kernel.attrs.get("state_unit", "absolute")
    if unit == "absolute":
        return kernel.values
    scale = level2[f"{name}_x" if unit == "log" else f"{name}_xa"].values
    return scale[:, :, None] * kernel.values / np.where(scale == 0, np.inf, scale)[:, None, :]


def regrid(level2: "xarray.Dataset", pressure_pa: Any, vmr: Any, gas: str | None = None) -> "xarray.DataArray":
    """Interpolate other profiles to our grid [time, level], linearly in ln p.

    The coordinate `covered` marks the levels that have the other's values. Beyond its ends and in its gaps, our a
    priori stands in, so that the result can be smoothed. In a gap it is moved to meet the values on both sides.

    Args:
        level2: our level 2.
        pressure_pa: [other level] or [time, other level], in any order.
        vmr: volume mixing ratios there; NaN where there is none.
        gas: the prefix of any retrieved profile. By default a horizontal wind, ozone, CO, or else the first.
    """
    name = choose_profile(level2, gas)
    apriori = level2[f"{name}_xa"]
    shape = (len(apriori), np.shape(vmr)[-1])
    other_pa, other_vmr = (np.broadcast_to(np.asarray(given, float), shape) for given in (pressure_pa, vmr))
    target_pa = level2[f"{name}_p"].values
    grid = Regridding.of(target_pa, other_pa, np.isfinite(other_vmr))
    values = continued(grid.apply(other_vmr), apriori.values, target_pa, is_gas=_is_gas(level2, name))
    result = apriori.copy(data=values).rename(name)
    return result.assign_coords(covered=(apriori.dims, grid.covered)).assign_attrs(long_name="regridded profile")


def known_kernel(level2: "xarray.Dataset", name: str) -> np.ndarray:
    """The kernels, in which a level that the file lacks has no weight. Files of other stations may lack some."""
    kernel = level2[f"{name}_avkm"].values
    is_absent = np.isnan(level2[f"{name}_xa"].values) | np.isnan(np.diagonal(kernel, axis1=1, axis2=2))
    return np.where(is_absent[:, None, :] & ~is_absent[:, :, None], 0.0, kernel) if is_absent.any() else kernel


def smooth(level2: "xarray.Dataset", vmr: Any, gas: str | None = None) -> "xarray.DataArray":
    """Smooth profiles [time, level] as our retrieval would see them: xa + A (x − xa), in the retrieval's own unit.

    With logarithmic kernels, a profile that is not positive everywhere is linearised about our own.

    Args:
        level2: our level 2, with its kernels.
        vmr: [level] or [time, level] volume mixing ratios on our grid.
        gas: the prefix of any retrieved profile. By default a horizontal wind, ozone, CO, or else the first.
    """
    name = choose_profile(level2, gas)
    if f"{name}_avkm" not in level2:
        raise InputError(
            f"the data has no kernels, {name}_avkm. A series file has none: give level 2, opened with its kernels."
        )
    kernel = level2[f"{name}_avkm"]
    apriori = level2[f"{name}_xa"]
    xa = apriori.values
    ours = level2[f"{name}_x"].values
    x = np.broadcast_to(vmr, apriori.shape)
    unit = kernel.attrs.get("state_unit", "absolute")
    with np.errstate(invalid="ignore", divide="ignore"):
        if unit == "log":
            is_positive = ~(x <= 0).any(axis=1, keepdims=True)
            departure = np.where(is_positive, np.log(x / xa), np.log(ours / xa) + x / ours - 1)
        else:  # where the a priori is zero, a relative state has no say
            departure = x - xa if unit == "absolute" else np.where(xa == 0, 0.0, x / xa - 1)
    seen = np.einsum("tij,tj->ti", known_kernel(level2, name), np.where(np.isnan(xa), 0.0, departure))
    smoothed = xa * np.exp(seen) if unit == "log" else xa + seen * (1 if unit == "absolute" else xa)
    return apriori.copy(data=smoothed).rename(name).assign_attrs(long_name="profile smoothed with our kernels")
