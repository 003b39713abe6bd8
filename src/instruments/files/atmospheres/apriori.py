"""A priori climatologies of one gas, by day of year, latitude and day or night."""

import dataclasses
import itertools
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from instruments.files.atmospheres.arts import read_arts_profile
from instruments.files.atmospheres.downloads import downloaded_file
from instruments.files.conventions.names import PRESSURE, gas_column, name_in_files
from instruments.files.conventions.times import day_of_year
from instruments.files.datasets import odin_json
from instruments.files.datasets.containers import is_matlab
from instruments.files.datasets.netcdf import Group, is_netcdf, open_group
from instruments.files.datasets.vertical import require_pressure
from instruments.files.inputs import refuse_grib
from instruments.setups.published import PUBLISHED, find_published
from rtcore.arrays import Array, add_up
from rtcore.atmosphere import (
    MAX_LEVELS,
    Atmosphere,
    bottom_up,
    check_mixing_ratio,
    interpolate_in_log_pressure,
    nominal_pressure_pa,
)
from rtcore.errors import InputError, suggest
from rtcore.text.arts_xml import is_xml
from rtcore.text.decode import MAX_TEXT_BYTES, read_text, require_file
from rtcore.text.table import read_table
from rtcore.text.units import UNITS, convert, normal_unit

_YEAR_DAYS = 366


@dataclasses.dataclass(frozen=True)
class Apriori:
    """A climatology of one gas. Any axis except the level may have length 1."""

    source: str
    pressure_pa: Float[np.ndarray, " #night_and_day #day #latitude level"]
    vmr: Float[np.ndarray, "night_and_day day latitude level"]
    days: Float[np.ndarray, " day"]  # of the year
    latitude_deg: Float[np.ndarray, " latitude"]
    is_by_altitude: bool = False  # its pressures then stand for altitudes, through `nominal_pressure_pa`

    def for_air(self, air: Atmosphere, time: np.datetime64, latitude_deg: float, daytime: bool | None) -> Array:
        pressure_pa = nominal_pressure_pa(air.altitude_m) if self.is_by_altitude else air.pressure_pa
        return self.at(pressure_pa, time, latitude_deg, daytime)

    def at(
        self, pressure_pa: Float[Array, " level"], time: np.datetime64, latitude_deg: float, daytime: bool | None
    ) -> Float[Array, " level"]:
        """Interpolate linearly in date, latitude and ln p. The end values hold beyond the table."""
        halves, days, latitudes, _ = self.vmr.shape
        for what, missing, size in [
            ("time", np.isnat(time), days),
            ("latitude", np.isnan(latitude_deg), latitudes),
            ("time and place", daytime is None, halves),
        ]:
            if missing and size > 1:
                raise InputError(f"{self.source} needs the {what} of the spectrum. Give it in the file or [observer].")
        levels_pa = np.broadcast_to(self.pressure_pa, self.vmr.shape)
        return add_up(
            share * interpolate_in_log_pressure(pressure_pa, levels_pa[index], self.vmr[index])
            for index, share in profiles_around(halves, self.days, self.latitude_deg, (time, latitude_deg, daytime))
        )


def profiles_around(
    halves: int, days: np.ndarray, latitudes_deg: np.ndarray, place: tuple[np.datetime64, float, bool | None]
) -> list[tuple[tuple[int, int, int], float]]:
    """The profiles of a climatology that make up that of a time and place, each as its index and its weight.

    Along an axis on which the place is unknown, all count alike.
    """
    time, latitude_deg, daytime = place
    by_axis = [
        _alike(halves) if daytime is None else [(int(daytime) % halves, 1.0)],
        _alike(len(days)) if np.isnat(time) else _shares(days, day_of_year(time), _YEAR_DAYS),
        _alike(len(latitudes_deg)) if np.isnan(latitude_deg) else _shares(latitudes_deg, latitude_deg, None),
    ]
    return [
        ((half, day, latitude), of_half * of_day * of_latitude)
        for (half, of_half), (day, of_day), (latitude, of_latitude) in itertools.product(*by_axis)
    ]


def _alike(count: int) -> list[tuple[int, float]]:
    return [(index, 1 / count) for index in range(count)]


def _shares(grid: np.ndarray, value: float, period: float | None) -> list[tuple[int, float]]:
    """The two grid points around a value, each as its index and its weight."""
    if len(grid) == 1:
        return [(0, 1.0)]
    order = np.argsort(grid)
    knots = grid[order]
    if period:
        order = np.r_[order[-1], order, order[0]]
        knots = np.r_[knots[-1] - period, knots, knots[0] + period]
        knots, distinct = np.unique(knots, return_index=True)
        order = order[distinct]
    position = np.interp(value, knots, np.arange(len(knots)))
    below = min(int(position), len(knots) - 2)
    return [(order[below], below + 1 - position), (order[below + 1], position - below)]


def read_apriori(path: str, species: str) -> Apriori:
    """Read a climatology from netCDF, Odin/SMR's MATLAB or JSON, an ARTS profile, or a table of pressure and the gas.

    In place of a path, a published climatology may be named.
    """
    if published := find_published(path):
        return dataclasses.replace(read_apriori(downloaded_file(published, species), species), source=published.name)
    if not os.path.exists(path) and not Path(path).suffix:
        raise InputError(f"{path} is neither a file nor a published a priori. {suggest(Path(path).name, PUBLISHED)}")
    one = np.zeros(1)
    is_by_altitude = False
    refuse_grib(path)
    if is_netcdf(path):
        with open_group(path) as root:
            names = name_in_files(species), f"{name_in_files(species)}_vmr", "vmr"
            pressure_pa, vmr, days, latitude_deg = _from_netcdf(root.holding(*names), names, "mixing ratio")
    elif is_matlab(path):
        pressure_pa, vmr, days, latitude_deg, is_by_altitude = _from_matlab(path)
    elif odin_json.is_json(path):
        pressure_pa, vmr, is_by_altitude = _from_odin_json(path, species)
        days = one
        latitude_deg = one
    elif is_xml(text := read_text(path)):
        pressure_pa, vmr = read_arts_profile(path)
        days = one
        latitude_deg = one
    else:
        gas = gas_column(species, required=True)._replace(key=name_in_files(species))
        columns = read_table(path, [PRESSURE, gas], MAX_LEVELS, text).columns
        pressure_pa = columns["pressure_pa"]
        vmr = columns[gas.key]
        days = one
        latitude_deg = one
    pressure_pa = np.array(pressure_pa, ndmin=4)
    vmr = np.array(vmr, ndmin=4)
    if not (np.isfinite(vmr).all() and np.isfinite(pressure_pa).all()):
        raise InputError(f"{path} has missing values. Fill them in.")
    order = bottom_up(pressure_pa[0, 0, 0], path)
    check_mixing_ratio(species, vmr, path)
    return Apriori(
        source=path,
        pressure_pa=pressure_pa[..., order],
        vmr=vmr[..., order],
        days=days,
        latitude_deg=latitude_deg,
        is_by_altitude=is_by_altitude,
    )


def read_sigma_climatology(path: str, names: Sequence[str], quantity: str) -> Apriori:
    """Read the standard deviation in a netCDF climatology. It takes the place of `vmr`. Its levels stay unsorted."""
    with open_group(path) as root:
        pressure_pa, sigma, days, latitude_deg = _from_netcdf(root, names, quantity)
    if not (np.all(sigma >= 0) and np.isfinite(sigma).all() and np.isfinite(pressure_pa).all()):
        raise InputError(f"{path} has missing values, or a negative standard deviation. Correct them.")
    return Apriori(source=path, pressure_pa=pressure_pa, vmr=sigma, days=days, latitude_deg=latitude_deg)


def _from_netcdf(root: Group, names: Sequence[str], quantity: str) -> tuple[np.ndarray, ...]:
    gas = root.require(*names)
    pressure = require_pressure(root, root.require("p", "pressure", "plev"))
    dims = root.dims(gas)
    known = [
        next((dim for dim in dims if dim.lower() in names), "")
        for names in [("tod",), ("time", "doy", "day", "month"), ("lat", "latitude")]
    ]
    axes = [*known, *(dim for dim in dims if dim not in known)]
    if len(axes) != 4 or not set(root.dims(pressure)) <= set(dims):
        raise InputError(
            f"{root.source}: {gas} has the dimensions {dims}. "
            "It needs a dimension of levels, and may also have tod, time or lat."
        )

    def arranged(name: str, values: np.ndarray) -> np.ndarray:
        present = root.dims(name)
        values = values.transpose([present.index(axis) for axis in axes if axis in present])
        return np.expand_dims(values, [place for place, axis in enumerate(axes) if axis not in present])

    pressure_pa = arranged(pressure, root.pressure_pa(pressure))
    vmr = arranged(gas, root.quantity(gas, quantity))
    if known[0]:
        labels = [str(label).lower() for label in root.raw(root.require(known[0]))]
        if sorted(labels) != ["day", "night"]:
            raise InputError(f"{root.source}: tod must hold 'day' and 'night'. Correct it.")
        order = [labels.index("night"), labels.index("day")]
        pressure_pa = np.broadcast_to(pressure_pa, vmr.shape)[order]
        vmr = vmr[order]
    days, latitude_deg = (root.numbers(root.require(dim)) if dim else np.zeros(1) for dim in known[1:])
    if known[1].lower() == "month":
        days = (days - 0.5) * _YEAR_DAYS / 12 + 1
    elif known[1] and (" since " in root.unit(root.require(known[1])) or not 12 < days.max() <= _YEAR_DAYS + 1):
        raise InputError(f"{root.source}: {known[1]} must be the day of the year. For months, name it month.")
    return pressure_pa, vmr, days, latitude_deg


def _from_matlab(path: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, bool]:
    """Read an `atmdata` structure of Atmlab, on pressures or on altitudes."""
    from scipy.io import loadmat

    require_file(path, MAX_TEXT_BYTES)
    try:
        variables = loadmat(path, simplify_cells=True)
        tables = {name: value for name, value in variables.items() if isinstance(value, dict) and "DATA" in value}
        (table,) = [tables["Bdx"]] if "Bdx" in tables else tables.values()
        levels, latitude_deg, days = (np.array(table.get(f"GRID{k}", 0), float, ndmin=1) for k in (1, 2, 4))
        values = np.reshape(table["DATA"], (len(levels), len(latitude_deg), len(days))).T.astype(float)
    except Exception as error:  # SciPy raises many kinds for a damaged file
        raise InputError(
            f"{path} is not an Odin/SMR a priori table: one structure with DATA by GRID1, GRID2 and GRID4 "
            f"({error!r}). Check it."
        ) from None
    grid_unit, data_unit = (
        table[key] if isinstance(table.get(key), str) else "" for key in ("GRID1_UNIT", "DATA_UNIT")
    )
    vmr = convert(values, data_unit, "mixing ratio", f"{path}: DATA")
    if is_by_altitude := normal_unit(grid_unit) in UNITS["length"]:
        pressure_pa = np.asarray(nominal_pressure_pa(convert(levels, grid_unit, "length", f"{path}: GRID1")))
    else:
        pressure_pa = convert(levels, grid_unit or "Pa", "pressure", f"{path}: GRID1")
    return pressure_pa, vmr, days, latitude_deg, is_by_altitude


def _from_odin_json(path: str, species: str) -> tuple[np.ndarray, np.ndarray, bool]:
    """Read the a priori of one scan. The service gives that of MIPAS on altitudes, and in ppmv."""
    profile, *_ = odin_json.require_objects(path, odin_json.APRIORI)
    if str(profile.fields["species"]).lower() != species.lower():
        raise InputError(f"{path} holds {profile.fields['species']}, not {species}. Give that gas's file.")
    if profile.fields.get("pressure"):
        pressure_pa = profile.numbers("Pressure", None)
        return pressure_pa, profile.numbers("VMR", len(pressure_pa)), False
    altitude_m = profile.numbers("Altitude", None)
    return np.asarray(nominal_pressure_pa(altitude_m)), 1e-6 * profile.numbers("VMR", len(altitude_m)), True
