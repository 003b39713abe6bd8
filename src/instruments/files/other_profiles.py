"""Profiles to compare with: Aura MLS, our own level 2, GROMORA's, or a table."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from instruments.files.joining import joined
from instruments.files.level1 import listed_files
from instruments.files.mls import read_mls
from instruments.files.netcdf import Group, is_netcdf, opened
from instruments.files.product import Product, time_variable, variable
from instruments.files.profiles import PRESSURE, gas_column
from instruments.files.times import UNKNOWN_TIME, table_times
from rtcore.atmosphere import MAX_LEVELS, check_mixing_ratio
from rtcore.errors import InputError
from rtcore.isotopologues import species_name
from rtcore.text.decode import PathLike
from rtcore.text.table import Column, read_table

if TYPE_CHECKING:
    import xarray

MAX_ROWS = 2_000_000
PV = Column("pv", "pv potential_vorticity pv_pvu", "number", gaps=True)
_PER_PROFILE = [Column("lat", "latitude lat", "place"), Column("lon", "longitude lon", "place"), PV]
_DESCRIPTIONS = {
    "lat": ("time", "degrees_north", "latitude"),
    "lon": ("time", "degrees_east", "longitude"),
    "pv": ("time", None, "potential vorticity"),
    "pressure_pa": ("time level", "Pa", "pressure"),
    "vmr": ("time level", "1", "volume mixing ratio"),
    "error": ("time level", "1", "random error, one sigma"),
}


def read_profiles(sources: Any, gas: str) -> "xarray.Dataset":
    """Another instrument's profiles: `vmr`, `error` and `pressure_pa` [time, level], with `lat`, `lon` and `pv` [time].

    Mixing ratios are fractions. What is screened out is NaN.

    Args:
        sources: files or folders of Aura MLS, our level 2, GROMORA's or CSV; or level-2 datasets.
        gas: such as "O3".
    """
    parts, species = [], species_name(gas)
    for given in sources if isinstance(sources, Sequence) and not isinstance(sources, str) else [sources]:
        is_path = isinstance(given, str | os.PathLike)
        for source in listed_files([given], (".nc", ".nc4", ".he5", ".csv", ".tsv")) if is_path else [given]:
            if is_path and not is_netcdf(source):
                fields = _from_table(str(source), species)
            else:
                with opened(source) as root:
                    fields = (read_mls if root.child("HDFEOS") else _from_level2)(root, species)
            seen = abs(fields["vmr"][np.isfinite(fields["vmr"])])
            check_mixing_ratio(species, np.median(seen, keepdims=True) if seen.size else np.zeros(1), str(source))
            unknown = {"time": np.full(len(fields["time"]), np.nan), "time level": np.full(fields["vmr"].shape, np.nan)}
            variables = {
                name: variable(dims, fields.get(name, unknown[dims]), units, meaning)
                for name, (dims, units, meaning) in _DESCRIPTIONS.items()
            }
            parts.append(Product({"time": time_variable(fields["time"]), **variables}, {"species": species}))
    return joined(parts).to_xarray()


def converged(root: Group) -> np.ndarray | None:
    """From our `status`, or the first of ARTS's `oem_diagnostics`."""
    name = root.find("status", "oem_diagnostics")
    if name is None:
        return None
    values = np.atleast_1d(root.numbers(name))
    return values.reshape(len(values), -1)[:, 0] == 0


def _from_level2(root: Group, species: str) -> dict[str, np.ndarray]:
    name = species.lower()
    profile = root.require(f"{name}_x", "vmr")
    grid = root.require(f"{name}_p", f"{name}_p_by_time", "pressure_pa")
    times = np.atleast_1d(root.times("time")) if root.find("time") else None
    pressure_pa = root.quantity(grid, "pressure", unit="Pa")
    level = root.dims(grid)[-1]

    def by_level(variable_name: str) -> np.ndarray:
        values = root.quantity(variable_name, "mixing ratio")
        return np.moveaxis(values, root.dims(variable_name).index(level), -1).reshape(-1, pressure_pa.shape[-1])

    vmr, good = by_level(profile), converged(root)
    times = np.full(len(vmr), UNKNOWN_TIME) if times is None else times
    if len(times) != len(vmr):
        raise InputError(f"{root.source} has {len(vmr)} profiles for {len(times)} times. Select one for each time.")
    fields = {"time": times, "pressure_pa": np.broadcast_to(pressure_pa, vmr.shape)}
    fields["vmr"] = vmr if good is None else np.where(good[:, None], vmr, np.nan)
    fields |= {"error": by_level(error)} if (error := root.find(f"{name}_eo", "error")) else {}
    for key in ("lat", "lon", "pv"):
        if found := root.find(key, f"{name}_{key}"):
            fields[key] = np.broadcast_to(root.numbers(found).ravel(), len(vmr))
    return fields


def _from_table(path: str, species: str) -> dict[str, np.ndarray]:
    """Rows that share a time and place are one profile."""
    gas = gas_column(species, required=True, gaps=True)
    name = species.lower()
    error = Column("error", f"error sigma {name}_error {name}_sigma", "mixing ratio", gaps=True)
    wanted = [PRESSURE, gas._replace(stems=f"{gas.stems} vmr"), error, Column("time", "time", "text"), *_PER_PROFILE]
    table = read_table(path, wanted, MAX_ROWS)
    columns, times = table.columns, table_times(table)
    table.require(columns["pressure_pa"] > 0, "the pressure must be above zero.")
    identity = [times.astype("i8"), *(columns[key] for key in ("lat", "lon") if key in columns)]
    keys = [np.unique(values, return_inverse=True)[1] for values in identity]
    _, first, profile = np.unique(np.stack(keys), axis=1, return_index=True, return_inverse=True)
    profile = profile.ravel()
    order = np.lexsort((-columns["pressure_pa"], profile))
    repeated = np.zeros(len(order), bool)
    repeated[order[1:]] = (np.diff(profile[order]) == 0) & (np.diff(columns["pressure_pa"][order]) == 0)
    table.require(~repeated, "this pressure comes twice in one profile. Give each profile its time.")
    counts = np.bincount(profile)
    if counts.max() > 10 * MAX_LEVELS or counts.max() * len(counts) > 10 * MAX_ROWS:
        raise InputError(f"{path} has a profile of {counts.max()} levels, which is too many. Thin it out.")
    level = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    fields = {"time": times[first]} | {
        column.key: columns[column.key][first] for column in _PER_PROFILE if column.key in columns
    }
    for key, column in [("pressure_pa", "pressure_pa"), ("vmr", species), ("error", "error")]:
        if column in columns:
            fields[key] = np.full((len(counts), counts.max()), np.nan)
            fields[key][profile[order], level] = columns[column][order]
    return fields


def with_vorticity(profiles: "xarray.Dataset", path: PathLike | None) -> "xarray.Dataset":
    """Add `pv` from a table of time and pv: linear between its rows, and NaN beyond them."""
    if path is None or "time" not in profiles.variables:
        return profiles
    table = read_table(path, [Column("time", "time", "text", required=True), PV._replace(required=True)], MAX_ROWS)
    times = table_times(table), profiles.time.values
    table_s, wanted_s = ((time - np.datetime64("2000-01-01")) / np.timedelta64(1, "s") for time in times)
    order = np.argsort(table_s)
    return profiles.assign(pv=("time", np.interp(wanted_s, table_s[order], table.columns["pv"][order], np.nan, np.nan)))
