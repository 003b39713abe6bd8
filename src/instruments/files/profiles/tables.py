"""Another instrument's profiles in a table: one row for each level."""

import warnings

import numpy as np
from jaxtyping import Float, Int

from instruments.files.conventions import names
from instruments.files.conventions.ozonesondes import convert_ozone, for_ozone_in, ozonesonde_as_table
from instruments.files.conventions.soundings import ascent_rows, find_flights, means_of_runs
from instruments.files.conventions.table_times import table_times
from instruments.files.conventions.times import seconds_since_2000
from instruments.files.profiles.quantities import Quantity
from rtcore.atmosphere import MAX_LEVELS
from rtcore.errors import InputError, InputWarning
from rtcore.text.decode import read_text
from rtcore.text.table import TextTable, read_table
from rtcore.text.units import PER_CENT, normal_unit

MAX_ROWS = 2_000_000
PER_PROFILE = {"lat": names.LATITUDE, "lon": names.LONGITUDE, "pv": names.VORTICITY}


def read_profile_table(path: str, quantity: Quantity) -> dict[str, np.ndarray]:
    """Read the profiles of a table. Rows with the same time and place are one profile, and so is a balloon's ascent."""
    key, wanted = quantity.column.key, [names.PRESSURE._replace(gaps=True), quantity.column, quantity.error_column]
    text = read_text(path)
    ozonesonde = ozonesonde_as_table(text, path)
    wanted = for_ozone_in(ozonesonde or text, [*wanted, *names.TIMES, *PER_PROFILE.values()], path)
    table = _with_pressures(read_table(path, wanted, MAX_ROWS, ozonesonde or text))
    convert_ozone(table)
    if ozonesonde:
        table = table.rows(np.arange(len(table.line_numbers))[ascent_rows(table.columns["pressure_pa"], path)])
    columns, times = table.columns, table_times(table)
    table.require(columns["pressure_pa"] > 0, "the pressure must be above zero.")
    by_row = {"pressure_pa": columns["pressure_pa"], "vmr": columns[key]}
    if "error" in columns and not quantity.is_gas:
        by_row["error"] = columns["error"]
    elif "error" in columns:
        by_row["error"] = absolute_error(
            columns["error"],
            columns[key],
            units=(table.units["error"], table.units[key]),
            what=f"{path}: '{table.headers['error']}'",
        )

    profile = _profile_of_each_row(table, times)
    order = np.lexsort((-columns["pressure_pa"], profile))
    order = order[profile[order] >= 0]
    is_new = np.r_[True, (np.diff(profile[order]) != 0) | (np.diff(columns["pressure_pa"][order]) != 0)]
    starts = np.flatnonzero(is_new)
    if not ozonesonde and np.mean(np.diff(np.r_[starts, len(order)]) > 1) >= 0.5:  # a sonde repeats a few
        repeats = np.isin(np.arange(len(times)), order[~is_new])
        table.require(~repeats, "this pressure comes twice in one profile. Give each profile its time.")

    _, of_level, counts = np.unique(profile[order[starts]], return_inverse=True, return_counts=True)
    if counts.max() > 10 * MAX_LEVELS or counts.max() * len(counts) > 10 * MAX_ROWS:
        raise InputError(f"{path} has a profile of {counts.max()} levels, which is too many. Remove some levels.")
    first_levels = np.cumsum(counts) - counts
    level = np.arange(len(starts)) - np.repeat(first_levels, counts)
    middle = order[starts[first_levels + counts // 2]]
    fields = {"time": times[middle]}
    fields |= {key: columns[column.key][middle] for key, column in PER_PROFILE.items() if column.key in columns}
    for name, values in by_row.items():
        fields[name] = np.full((len(counts), counts.max()), np.nan)
        fields[name][of_level, level] = means_of_runs(values[order], starts)
    return fields


def _with_pressures(table: TextTable) -> TextTable:
    is_kept = np.isfinite(table.columns["pressure_pa"])
    table.require(is_kept | is_kept.any(), "pressure_pa has no value, here or in any other row. Fill it in.")
    if is_kept.all():
        return table
    message = f"{table.source}: {np.sum(~is_kept)} rows have no pressure, and are left out, first on line"
    warnings.warn(f"{message} {table.line_numbers[int(is_kept.argmin())]}.", InputWarning, stacklevel=2)
    return table.rows(np.flatnonzero(is_kept))


def _profile_of_each_row(table: TextTable, times: np.ndarray) -> Int[np.ndarray, " row"]:
    """Number the profiles in order of time. The rows of a balloon's descent get −1."""
    columns = table.columns
    places = [columns[column.key] for column in (names.LATITUDE, names.LONGITUDE) if column.key in columns]
    keys = [np.unique(values, return_inverse=True)[1] for values in (times.astype("i8"), *places)]
    _, first, group = np.unique(np.stack(keys), axis=1, return_index=True, return_inverse=True)
    in_time = np.lexsort((first, times[first].astype("i8")))
    group = np.argsort(in_time)[group.ravel()]
    bottom_pa, top_pa = np.zeros(len(first)), np.full(len(first), np.inf)
    np.maximum.at(bottom_pa, group, columns["pressure_pa"])
    np.minimum.at(top_pa, group, columns["pressure_pa"])
    profile, is_descent = find_flights(seconds_since_2000(times[first[in_time]]), bottom_pa, top_pa)
    if is_descent.any():
        warnings.warn(
            f"{table.source}: {is_descent[group].sum()} rows after the top of an ascent are left out. If they are "
            "profiles of their own, give all rows of a profile the same time and place.",
            InputWarning,
            stacklevel=2,
        )
    return np.where(is_descent, -1, profile)[group]


def absolute_error(
    error: Float[np.ndarray, "*shape"], vmr: Float[np.ndarray, "*shape"], *, units: tuple[str, str], what: str
) -> Float[np.ndarray, "*shape"]:
    """Convert an error to a mixing ratio. `units` are those that the file gave the error and the values."""
    error_unit, gas_unit = map(normal_unit, units)
    if error_unit in PER_CENT and gas_unit not in PER_CENT:
        return error * abs(vmr)
    known = np.isfinite(error) & np.isfinite(vmr)
    is_too_large = known.any() and np.median(error[known]) > 100 * abs(vmr[known]).max()
    if error_unit in PER_CENT or is_too_large:
        warnings.warn(
            f"{what} could be a mixing ratio or a share of the value, so it is not used. "
            "Name its unit, as in error_ppmv or error_percent.",
            InputWarning,
            stacklevel=2,
        )
        return np.full(error.shape, np.nan)
    return error
