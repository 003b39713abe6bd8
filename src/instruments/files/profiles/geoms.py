"""GEOMS files of the microwave template, read as level 2."""

import contextlib
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from instruments.files.conventions.time_numbers import from_counts
from instruments.files.datasets.containers import open_flat
from instruments.files.datasets.hdf4 import open_hdf4
from instruments.files.datasets.netcdf import Group, is_hdf4, open_group
from instruments.files.datasets.product import Product, Variable, time_variable, variable
from instruments.files.profiles.level2 import temperature_name
from oem import Status
from rtcore.arrays import first_known
from rtcore.atmosphere import nominal_pressure_pa
from rtcore.errors import InputError, InputWarning
from rtcore.text.units import PER_CENT, convert

EPOCH = np.datetime64("2000-01-01", "ms")  # of MJD2K
WIND = "WIND"  # in DATA_SOURCE, in the place of a gas
WIND_STEMS = {
    "eastward_wind": "WIND.SPEED.EASTWARD_EMISSION",
    "northward_wind": "WIND.SPEED.NORTHWARD_EMISSION",
}  # assumed
CORRELATED_IN_TIME = "correlated in time"  # in the notes on the random error of a record
_PROFILE = re.compile(r"([A-Za-z0-9]+)\.MIXING\.RATIO(\.VOLUME)?_EMISSION")
# Our name, GEOMS's, the quantity, our unit, and the meaning.
_OF_TIME = [
    ("lat", "LATITUDE.INSTRUMENT", "place", "degrees_north", "latitude"),
    ("lon", "LONGITUDE.INSTRUMENT", "place", "degrees_east", "longitude"),
    ("alt", "ALTITUDE.INSTRUMENT", "length", "m", "altitude of the sensor"),
    ("obs_za", "ANGLE.VIEW_ZENITH_MEAN", "angle", "degree", "zenith angle"),
    ("obs_aa", "ANGLE.VIEW_AZIMUTH", "angle", "degree", "azimuth of the view"),
    ("solar_zenith_angle", "ANGLE.SOLAR_ZENITH_MEAN", "angle", "degree", "solar zenith angle"),
    ("tropospheric_opacity", "OPACITY.ATMOSPHERIC_EMISSION", None, "1", "opacity of the troposphere"),
]
_SAME_PRESSURE = 1e-5
_ERRORS = {"eo": "RANDOM", "error_systematic": "SYSTEMATIC"}


@contextlib.contextmanager
def open_profiles(source: Any, common_grid_pa: Callable[[], np.ndarray] | None = None) -> Iterator[Group]:
    """Open a file of profiles. A GEOMS file, in HDF4, HDF5 or netCDF, gets the names of level 2.

    The pressures of GEOMS profiles may differ. With `common_grid_pa`, they are interpolated to the grid it gives.
    """
    with _open_any(source) as (root, geoms_attrs):
        yield root if geoms_attrs is None else _as_level2(root, geoms_attrs, common_grid_pa)


@contextlib.contextmanager
def _open_any(source: Any) -> Iterator[tuple[Group, dict[str, Any] | None]]:
    """Open a file. If it is GEOMS, give its global attributes too."""
    if isinstance(source, str | os.PathLike) and is_hdf4(source):
        with open_hdf4(source) as root:
            yield root, root.product.attrs
        return
    with open_group(source, one_of_many=True) as root:
        if "DATA_SOURCE" not in root.product.attrs or "DATA_VARIABLES" not in root.product.attrs:
            yield root, None
            return
        attrs = dict(root.product.attrs)
    with open_flat(source) as root:
        yield root, attrs


def grid_of_geoms_files(sources: Iterable[Any]) -> Float[np.ndarray, " level"]:
    """One grid for the GEOMS files among these.

    It is their pressures, if all profiles have the same. Otherwise it stands for the first file's altitudes.
    """
    grid_pa = nominal_pa = None
    for source in sources:
        with _open_any(source) as (root, attrs):
            if attrs is None:
                continue
            altitude_m, pressure_pa = _levels(root)
        if grid_pa is None or nominal_pa is None:
            grid_pa, nominal_pa = first_known(pressure_pa, axis=0), _nominal_pa(altitude_m, root.source)
        if not _lie_on(pressure_pa, grid_pa):
            return nominal_pa
        grid_pa = first_known(np.vstack([grid_pa, pressure_pa]), axis=0)
    assert grid_pa is not None and nominal_pa is not None
    return grid_pa if np.isfinite(grid_pa).all() else nominal_pa


def _lie_on(pressure_pa: Float[np.ndarray, "time level"], grid_pa: Float[np.ndarray, " other"]) -> bool:
    """Whether these are the grid's pressures, as far as both are known."""
    return pressure_pa.shape[1] == len(grid_pa) and not np.any(abs(pressure_pa / grid_pa - 1) > _SAME_PRESSURE)


def _nominal_pa(altitude_m: Float[np.ndarray, "time level"], source: str) -> Float[np.ndarray, " level"]:
    known_m = first_known(altitude_m, axis=0)
    if np.isfinite(known_m).sum() < 2:
        raise InputError(f"{source}: ALTITUDE has fewer than two values. Check the file.")
    return np.asarray(nominal_pressure_pa(np.unique(known_m[np.isfinite(known_m)])))


def _levels(root: Group) -> tuple[Float[np.ndarray, "time level"], Float[np.ndarray, "time level"]]:
    """The altitudes and the pressures. Either may be the same for all profiles."""
    count, altitude = root.raw(root.require("DATETIME")).size, root.require("ALTITUDE")
    shape = count, max(root.raw(altitude).shape[-1:], default=1)
    altitude_m = _read_in_shape(root, altitude, "length", shape)
    if np.any(np.diff(altitude_m) <= 0):
        raise InputError(f"{root.source}: ALTITUDE must rise from level to level. Check the file.")
    pressure_pa = _read_in_shape(root, root.require("PRESSURE_INDEPENDENT"), "pressure", shape)
    return altitude_m, np.where(pressure_pa > 0, pressure_pa, np.nan)


def _numbers(root: Group, name: str, quantity: str | None = None) -> np.ndarray:
    attrs, values = root.attrs(name), root.numbers(name)
    fill = np.float32(attrs.get("VAR_FILL_VALUE", np.nan))
    values = np.where(values.astype("f4") == fill, np.nan, values)
    return convert(values, str(attrs.get("VAR_UNITS", "")), quantity, f"{root.source}: {name}") if quantity else values


def _read_in_shape(root: Group, name: str, quantity: str | None, shape: tuple[int, ...]) -> np.ndarray:
    """Read a variable in this shape. A constant variable may lack the axis of time."""
    values = _numbers(root, name, quantity)
    if values.size not in (np.prod(shape), np.prod(shape[1:])):
        raise InputError(
            f"{root.source}: {name} has the shape {values.shape}, where {shape} is expected. Check the file."
        )
    return np.broadcast_to(values.reshape(-1, *shape[1:]), shape).copy()


def _times(root: Group, name: str) -> np.ndarray:
    is_single = root.raw(name).dtype == np.float32 or root.attrs(name).get("VAR_DATA_TYPE") == "REAL"
    return from_counts(_numbers(root, name).ravel(), "mjd2k", f"{root.source}: {name}", is_single=is_single)


def _as_level2(root: Group, attrs: dict[str, Any], common_grid_pa: Callable[[], np.ndarray] | None) -> Group:
    gases = [found for name in root.product.variables if (found := _PROFILE.fullmatch(name))]
    stems = {gas[1].lower(): gas[0] for gas in gases[:1]} or {
        name: stem for name, stem in WIND_STEMS.items() if root.find(stem)
    }
    if not stems:
        raise InputError(
            f"{root.source} is not of GEOMS's microwave template: it has no variable such as "
            "O3.MIXING.RATIO.VOLUME_EMISSION. Convert its profiles to CSV."
        )
    times = _times(root, root.require("DATETIME"))
    altitude_m, pressure_pa = _levels(root)
    shape = pressure_pa.shape
    by_level: dict[str, Variable] = {}
    for prefix, stem in stems.items():
        by_level |= _by_level(root, stem, prefix, shape)
        by_level[f"{prefix}_z"] = variable(f"time {prefix}_p", altitude_m, "m", "altitude")

    grid_pa: Any = first_known(pressure_pa, axis=0)
    # Like level 2, our own files keep the grid of their setup.
    is_ours = str(attrs.get("DATA_PROCESSOR", "")).startswith("mesoline") and np.all(pressure_pa == grid_pa)
    if not is_ours:
        grid_pa = common_grid_pa() if common_grid_pa else pressure_pa
    if common_grid_pa and not _lie_on(pressure_pa, grid_pa):
        by_level = _regrid(by_level, pressure_pa, grid_pa, root.source)
    for axis in (f"{prefix}_p" for prefix in stems):
        grid_name, grid_dims = (axis, axis) if grid_pa.ndim == 1 else (f"{axis}_by_time", f"time {axis}")
        by_level[grid_name] = variable(
            grid_dims, grid_pa, "Pa", "pressure", standard_name="air_pressure", positive="down"
        )

    has_profile = np.isfinite(by_level[f"{next(iter(stems))}_x"].values).any(axis=1)
    status = np.where(has_profile, 0, Status.NO_MEASUREMENT).astype("i4")
    variables = {
        "time": time_variable(times),
        "status": variable("time", status, None, "0 where the file has a profile"),
        **by_level,
    }
    for ours, name, quantity, units, meaning in _OF_TIME:
        if root.find(name):
            variables[ours] = variable("time", _read_in_shape(root, name, quantity, shape[:1]), units, meaning)
    for ours, name in [("first_sky_time", "DATETIME.START"), ("last_sky_time", "DATETIME.STOP")]:
        if root.find(name) and len(moments := _times(root, name)) == len(times):
            variables[ours] = variable("time", moments, None, f"{name}, UTC")
    return Group(Product(variables, {"instrument": str(attrs.get("DATA_SOURCE", ""))}), root.source)


def _by_level(root: Group, stem: str, gas: str, shape: tuple[int, int]) -> dict[str, Variable]:
    def read(name: str, quantity: str | None) -> np.ndarray:
        return _read_in_shape(root, name, quantity, shape) if root.find(name) else np.full(shape, np.nan)

    measure, unit = ("speed", "m s-1") if gas in WIND_STEMS else ("mixing ratio", "1")
    dims, vmr = f"time {gas}_p", read(stem, measure)
    variables = {
        f"{gas}_x": variable(dims, vmr, unit, f"{gas}: retrieved {measure}"),
        f"{gas}_xa": variable(dims, read(f"{stem}_APRIORI", measure), unit, f"{gas}: a priori"),
        f"{gas}_fwhm": variable(dims, read(f"{stem}_RESOLUTION.ALTITUDE", "length"), "m", f"{gas}: resolution"),
        temperature_name(gas): variable(dims, read("TEMPERATURE_INDEPENDENT", "temperature"), "K", "temperature"),
    }
    for suffix, kind in _ERRORS.items():
        name = root.find(f"{stem}_UNCERTAINTY.{kind}.STANDARD", f"{stem}_UNCERTAINTY.{kind}") or ""
        if name and CORRELATED_IN_TIME in str(root.attrs(name).get("VAR_NOTES", "")):
            warnings.warn(
                f"{root.source}: its profiles come from a record, and GEOMS cannot hold the correlation of their "
                "noise. So the standard errors of means and comparisons are too small. Use the record's level 2.",
                InputWarning,
                stacklevel=2,
            )
        is_relative = bool(name) and root.attrs(name).get("VAR_UNITS") in PER_CENT
        error = read(name, measure) * (abs(vmr) if is_relative else 1)
        variables[f"{gas}_{suffix}"] = variable(dims, error, unit, f"{gas}: {kind.lower()} error, one sigma")
    response = 1 - read(f"{stem}_APRIORI.CONTRIBUTION", None) / 100
    if root.find(f"{stem}_AVK"):
        kernel = _read_in_shape(root, f"{stem}_AVK", None, (*shape, shape[1]))
        is_absent = np.isnan(kernel).all(axis=1, keepdims=True)  # a level that the profile lacks
        response = response if np.isfinite(response).any() else np.sum(kernel, axis=2, where=~is_absent)
        meaning = f"{gas}: averaging kernels, one in each row"
        variables[f"{gas}_avkm"] = variable(f"{dims} {gas}_p_avk", kernel, "1", meaning, state_unit="absolute")
    return variables | {f"{gas}_mr": variable(dims, response, "1", f"{gas}: measurement response")}


def _regrid(
    variables: dict[str, Variable],
    pressure_pa: Float[np.ndarray, "time level"],
    grid_pa: Float[np.ndarray, " common"],
    source: str,
) -> dict[str, Variable]:
    """Interpolate profiles linearly in ln p.

    A profile is NaN beyond its levels, but its a priori and kernels continue.
    """
    result = {
        name: one._replace(values=np.full((len(pressure_pa), *[len(grid_pa)] * (one.values.ndim - 1)), np.nan))
        for name, one in variables.items()
    }
    for row, stated_pa in enumerate(pressure_pa):
        known = np.flatnonzero(np.isfinite(stated_pa))
        if len(known) < 2:
            continue
        if not np.all(np.diff(stated_pa[known]) < 0):
            message = f"{source}: a profile whose pressures do not fall with altitude is left out. Check the file."
            warnings.warn(message, InputWarning, stacklevel=2)
            continue
        # A level that lacks only its pressure lies between its neighbours.
        levels = np.arange(known[0], known[-1] + 1)
        own_pa = np.exp(np.interp(levels, known, np.log(stated_pa[known])))
        onto, back = _weights(grid_pa, own_pa), _weights(own_pa, grid_pa)
        is_beyond = (grid_pa > own_pa[0] * (1 + _SAME_PRESSURE)) | (grid_pa < own_pa[-1] * (1 - _SAME_PRESSURE))
        for name, one in variables.items():
            values = one.values[row][levels]
            moved = _product(onto, _product(back.T, values[:, levels].T).T if values.ndim == 2 else values)
            moved[name.endswith("_x") & is_beyond] = np.nan
            result[name].values[row] = moved
    return result


def _weights(target_pa: np.ndarray, pressure_pa: np.ndarray) -> Float[np.ndarray, "target level"]:
    return np.column_stack(
        [np.interp(-np.log(target_pa), -np.log(pressure_pa), hat) for hat in np.eye(len(pressure_pa))]
    )


def _product(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A matrix product that is NaN only where a missing value has a weight."""
    is_missing = np.isnan(values)
    return np.where((weights > 0) @ is_missing, np.nan, weights @ np.where(is_missing, 0, values))
