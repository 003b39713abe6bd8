"""Profiles to compare with: Aura MLS, Odin/SMR, HARP's files, our level 2, GROMORA's, GEOMS, a model, or a table."""

import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from instruments.files.atmospheres.weather import TEMPERATURE_NAMES
from instruments.files.conventions import names
from instruments.files.conventions.table_times import has_times, table_times
from instruments.files.conventions.times import UNKNOWN_TIME, seconds_since_2000
from instruments.files.datasets.joining import join_along_time
from instruments.files.datasets.netcdf import ColumnVariable, Group, is_hdf4, is_netcdf
from instruments.files.datasets.odin_json import is_json
from instruments.files.datasets.product import Product, time_variable, variable
from instruments.files.datasets.vertical import require_pressure
from instruments.files.inputs import PROFILE_SUFFIXES, as_list, is_harp, profile_files
from instruments.files.profiles.geoms import open_profiles
from instruments.files.profiles.harp import read_harp
from instruments.files.profiles.level2 import MEAN_OF_VIEWS, NOISE_DRAWS, first_of_copies, usable_profiles
from instruments.files.profiles.mls import read_mls
from instruments.files.profiles.models import read_model
from instruments.files.profiles.odin import is_odin_level2, read_odin_json, read_odin_netcdf
from instruments.files.profiles.quantities import Quantity, find_quantity
from instruments.files.profiles.tables import MAX_ROWS, PER_PROFILE, absolute_error, read_profile_table
from rtcore.atmosphere import check_mixing_ratio
from rtcore.errors import InputError, InputWarning
from rtcore.text.columns import warn_of_unread
from rtcore.text.decode import PathLike
from rtcore.text.table import read_table

if TYPE_CHECKING:
    import xarray

ERROR_DRAWS = "error_draws"
_DESCRIPTIONS = {
    "lat": ("time", "degrees_north", "latitude"),
    "lon": ("time", "degrees_east", "longitude"),
    "pv": ("time", None, "potential vorticity"),
    "pressure_pa": ("time level", "Pa", "pressure"),
}


def read_profiles(sources: Any, gas: str) -> "xarray.Dataset":
    """Read another instrument's profiles.

    The result has `vmr`, `error` and `pressure_pa` [time, level], and `lat`, `lon` and `pv` [time]. Mixing ratios are
    fractions. A wind, in m/s, or a temperature, in K, is called `vmr` too. Values that fail the screening are NaN. A
    copy of a profile is left out. A record also gives `error_draws` [time, draw, level], which hold the correlation
    of its noise.

    Args:
        sources: files or folders of Aura MLS, Odin/SMR, HARP, our level 2, GROMORA's, GEOMS, a model at one place, or
            CSV; or level-2 datasets.
        gas: such as "O3"; or "eastward_wind", "northward_wind" or "temperature".
    """
    return read_chosen_profiles(sources, gas, lambda part: part).to_xarray()


def read_chosen_profiles(
    sources: Any, gas: str, choose: Callable[[Product], Product], station_deg: tuple[float, float] = (np.nan, np.nan)
) -> Product:
    """Read each source, and keep only what `choose` selects. The rest then does not have to fit in memory.

    A model is read at the latitude and longitude of the station.
    """
    quantity = find_quantity(gas)
    parts = [choose(_profiles_of(one, quantity, station_deg)) for one in expand_sources(sources, PROFILE_SUFFIXES)]
    if not parts:
        raise InputError("the other instrument's folder holds no profiles, only other results. Check the path.")
    source = np.repeat(np.arange(len(parts)), [part.sizes["time"] for part in parts])
    whole = join_along_time([part for part in parts if part.sizes["time"]] or parts[:1])
    del parts
    is_seen = np.isfinite(whole["vmr"]).any(axis=1)
    is_first = ~is_seen
    is_first[is_seen] = first_of_copies(
        times=whole["time"][is_seen],
        place_deg=np.column_stack([whole["lat"], whole["lon"]])[is_seen],
        marks=np.nansum(whole["vmr"], axis=1, keepdims=True)[is_seen],
        source=source[is_seen],
    )
    if is_first.all():
        return whole
    message = f"{np.sum(~is_first)} of the other instrument's profiles are copies, and are counted once."
    warnings.warn(message, InputWarning, stacklevel=3)
    return whole.rows(is_first)


def expand_sources(sources: Any, suffixes: tuple[str, ...], *, keeps_budgets: bool = False) -> Iterator[Any]:
    """Yield each dataset among the sources, and then each file of profiles."""
    given = as_list(sources)
    yield from (source for source in given if not isinstance(source, str | os.PathLike))
    yield from profile_files(
        [source for source in given if isinstance(source, str | os.PathLike)], suffixes, keeps_budgets=keeps_budgets
    )


def _profiles_of(source: Any, quantity: Quantity, station_deg: tuple[float, float]) -> Product:
    label = str(source) if isinstance(source, str | os.PathLike) else "the dataset"
    if isinstance(source, str | os.PathLike) and not (is_netcdf(source) or is_hdf4(source)):
        fields = (read_odin_json if is_json(label) else read_profile_table)(label, quantity)
    else:
        with open_profiles(source) as root:
            if root.child("HDFEOS"):
                fields = read_mls(root, quantity.name)
            elif is_harp(root):
                fields = read_harp(root, quantity)
            elif is_odin_level2(root):
                fields = read_odin_netcdf(root, quantity)
            elif isinstance(source, Path) and _is_model(root):
                fields = read_model(source, quantity, station_deg)
            else:
                fields = _from_level2(root, quantity)
    if quantity.is_gas:
        fields["vmr"] = _blank_impossible(fields["vmr"], quantity.name, label)
    descriptions = _DESCRIPTIONS | {
        "vmr": ("time level", quantity.unit, "volume mixing ratio" if quantity.is_gas else quantity.name),
        "error": ("time level", quantity.unit, "random error, one sigma"),
    }
    unknown = {"time": np.full(len(fields["time"]), np.nan), "time level": np.broadcast_to(np.nan, fields["vmr"].shape)}
    variables = {
        name: variable(dims, fields.get(name, unknown[dims]), units, meaning)
        for name, (dims, units, meaning) in descriptions.items()
    }
    variables["error"] = variables["error"]._replace(values=np.array(variables["error"].values))
    if ERROR_DRAWS in fields:
        meaning = "draws of the random error, each correlated over the whole record"
        variables[ERROR_DRAWS] = variable("time draw level", fields[ERROR_DRAWS], quantity.unit, meaning)
    return Product({"time": time_variable(fields["time"]), **variables}, {"species": quantity.name})


def _is_model(root: Group) -> bool:
    names = [name.lower() for name in root.product.variables]
    has_profiles = root.product.groups or any(name == "vmr" or name.endswith("_x") for name in names)
    return not has_profiles and any(name in TEMPERATURE_NAMES for name in names)


def _blank_impossible(vmr: np.ndarray, species: str, source: str) -> np.ndarray:
    """Set impossible mixing ratios to NaN, as fill values.

    If most are impossible, the unit is wrong, and it is an error.
    """
    seen = abs(vmr[np.isfinite(vmr)])
    check_mixing_ratio(species, np.median(seen, keepdims=True) if seen.size else np.zeros(1), source)
    is_impossible = abs(vmr) > names.most_vmr(species)
    if not is_impossible.any():
        return vmr
    warnings.warn(
        f"{source}: {is_impossible.sum()} values of {species}, such as {1e6 * vmr[is_impossible][0]:g} ppmv, are "
        "impossible, and are taken as missing. If they are not fill values, check the unit.",
        InputWarning,
        stacklevel=2,
    )
    return np.where(is_impossible, np.nan, vmr)


def _from_level2(root: Group, quantity: Quantity) -> dict[str, np.ndarray]:
    name = quantity.name.lower()
    root = root.holding(f"{name}_x", "vmr")
    if root.find(f"{name}_{MEAN_OF_VIEWS}_x"):
        name = f"{name}_{MEAN_OF_VIEWS}"
    profile = root.require(f"{name}_x", "vmr")
    grid = root.require(f"{name}_p", f"{name}_p_by_time", "pressure_pa", *root.dims(profile)[-1:])
    pressure_pa = root.quantity(require_pressure(root, grid), "pressure", unit="Pa")
    level = root.dims(grid)[-1]

    def by_level(named: ColumnVariable) -> np.ndarray:
        values = np.moveaxis(root.values(named), root.dims(named.name).index(level), -1)
        return values.reshape(-1, pressure_pa.shape[-1])

    vmr = by_level(ColumnVariable(profile, quantity.column))
    time = root.time_name()
    times = np.atleast_1d(root.times(time)) if time else np.full(len(vmr), UNKNOWN_TIME)
    if len(times) != len(vmr):
        raise InputError(f"{root.source} has {len(vmr)} profiles for {len(times)} times. Select one for each time.")
    vmr[~usable_profiles(root, len(vmr))] = np.nan
    fields = {"time": times, "pressure_pa": np.broadcast_to(pressure_pa, vmr.shape), "vmr": vmr}

    error_column = quantity.error_column
    named = root.find_columns([*PER_PROFILE.values(), error_column])
    error = ColumnVariable(noise, error_column) if (noise := root.find(f"{name}_eo")) else named.get("error")
    if error and root.dims(error.name) == root.dims(profile):
        units = root.unit(error.name) or error.unit, root.unit(profile)
        fields["error"] = by_level(error)
        if quantity.is_gas:
            fields["error"] = absolute_error(fields["error"], vmr, units=units, what=f"{root.source}: {error.name}")
    if "error" in fields and (draws := root.find(f"{name}_{NOISE_DRAWS}", ERROR_DRAWS)):
        order = [root.dims(draws).index(dim) for dim in ("draw", level)]
        by_draw = np.moveaxis(root.raw(draws).astype("f4"), order, [-2, -1])
        fields[ERROR_DRAWS] = by_draw.reshape(len(vmr), *by_draw.shape[-2:])
    for key, column in PER_PROFILE.items():
        found = named.get(column.key) or (ColumnVariable(own, column) if (own := root.find(f"{name}_{key}")) else None)
        if found:  # any unit of vorticity serves, as only its ratio counts
            values = root.numbers(found.name) if key == "pv" else root.values(found)
            fields[key] = np.broadcast_to(values.ravel(), len(vmr))
    stated = {"time": time is not None} | {key: key in fields for key in ("lat", "lon", "error")}
    columns = {"time": names.TIME, "lat": names.LATITUDE, "lon": names.LONGITUDE, "error": error_column}
    lacking = [column for key, column in columns.items() if not stated[key]]
    warn_of_unread(root.source, root.product.variables, lacking, ())
    return fields


def vorticity_from_table(path: PathLike, time_s: np.ndarray) -> np.ndarray:
    """Read a table of time and pv. It is interpolated between the rows, and is NaN beyond them."""
    table = read_table(path, [*names.TIMES, names.VORTICITY._replace(required=True)], MAX_ROWS)
    if not has_times(table):
        raise InputError(f"{path} has no column time. Add or rename the column.")
    table_s = seconds_since_2000(table_times(table))
    order = np.argsort(table_s)[: np.isfinite(table_s).sum()]
    return np.interp(time_s, table_s[order], table.columns["pv"][order], np.nan, np.nan)
