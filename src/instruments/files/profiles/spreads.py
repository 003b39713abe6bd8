"""The spread of a profile, from files: a covariance matrix, a standard deviation, or an ensemble."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.files.conventions import names
from instruments.files.datasets.netcdf import Group, is_hdf4, is_netcdf, open_group
from instruments.files.datasets.odin_json import is_json
from instruments.files.datasets.vertical import require_pressure
from instruments.files.inputs import ENSEMBLE_SUFFIXES, kind_of, list_files
from instruments.files.profiles.sources import read_chosen_profiles
from rtcore.errors import InputError
from rtcore.lines.isotopologues import molecule_numbers
from rtcore.text import arts_xml
from rtcore.text.columns import Column, match
from rtcore.text.decode import MAX_TEXT_BYTES, read_bytes, read_text, require_file
from rtcore.text.header import find_header, first_lines, first_row_of_data, is_comment, split_row
from rtcore.text.numbers import parse_columns
from rtcore.text.table import read_table
from rtcore.text.units import UNITS, convert, normal_unit

MAX_SPREAD_LEVELS = 2000
MAX_SPREAD_VALUES = 20_000_000
_PRESSURE = names.PRESSURE._replace(required=False, spare_stems=f"{names.PRESSURE.spare_stems} plev")
_ALTITUDE = Column("altitude_m", "altitude z height", "length", spare_stems="alt")
_OTHERS = "of values"
_NOT_A_FILL = (-998, math.inf)
_SQUARED = re.compile(r"\(?(.+?)\)?\s*(\^|\*\*)?\s*[2²]")


class Subject(NamedTuple):
    """The profile whose spread is read."""

    name: str  # such as "O3" or "temperature"
    quantity: str  # of its differences, as a key of `UNITS`

    @property
    def sigma_names(self) -> list[str]:
        words = ("std", "sigma", "sd", "stddev")
        return [*(f"{self.name.lower()}_{word}" for word in words), *words]


class Levels(NamedTuple):
    """Where the values of a file or a setup lie. It has pressures or altitudes."""

    pressure_pa: np.ndarray | None = None  # [level], or [member, level]
    altitude_m: np.ndarray | None = None


class Spread(NamedTuple):
    """A covariance [level, level], sigmas [level], or an ensemble's members [member, level]."""

    source: str
    values: Float[np.ndarray, "*row level"]
    levels: Levels | None = None  # None if the source does not state them
    is_physical: bool = False  # in the profile's own unit. Otherwise, the source states none.


def read_covariance(path: str, subject: Subject) -> Spread | None:
    """Read a matrix or sigmas. Give None for a netCDF file whose sigmas depend on the date or the place."""
    if is_netcdf(path):
        with open_group(path) as root:
            return _covariance_in_netcdf(root, subject)
    if (array := _read_bare_array(path)) is not None:
        is_vector = array.ndim < 2 or (1 in array.shape and array.size > 1)
        return Spread(path, array.ravel() if is_vector else array)
    sigma = Column("sigma", " ".join(subject.sigma_names), subject.quantity, required=True)
    if not _has_column(path, sigma):
        levels, values, headers = _read_columns_by_level(path)
        factor = _common_factor(path, list(map(_unit_in, headers)), subject, is_squared=True)
        return Spread(path, values * (factor or 1.0), levels, is_physical=factor is not None)
    columns = read_table(path, [_PRESSURE, _ALTITUDE, sigma], MAX_SPREAD_LEVELS).columns
    return Spread(path, columns["sigma"], _levels_among(columns), is_physical=True)


def read_ensemble(paths: Sequence[str], subject: Subject) -> list[Spread]:
    """Read the members in each of these files and folders, in the profile's own unit."""
    return [_read_members(str(file), subject) for file in list_files(paths, ENSEMBLE_SUFFIXES)]


def _read_members(path: str, subject: Subject) -> Spread:
    if is_netcdf(path) and kind_of(path) is None:
        with open_group(path) as root:
            name = subject.name.lower()
            if found := root.find(name, f"{name}_vmr", "ensemble", "members", "profiles"):
                return _members_in_netcdf(root, found, subject)
    elif not (is_netcdf(path) or is_hdf4(path) or is_json(path)):
        if (array := _read_bare_array(path)) is not None:
            return Spread(path, np.atleast_2d(array), is_physical=True)
        if _has_a_column_for_each_member(path, subject):
            levels, values, headers = _read_columns_by_level(path)
            _refuse_other_quantities(path, headers, subject)
            factor = _common_factor(path, list(map(_unit_in, headers)), subject, is_squared=False)
            members = values.T * factor if factor else convert(values.T, "", subject.quantity, f"{path}: each column")
            return Spread(path, members, levels, is_physical=True)
    profiles = read_chosen_profiles([path], subject.name, lambda part: part)
    return Spread(path, profiles["vmr"], Levels(pressure_pa=profiles["pressure_pa"]), is_physical=True)


def _covariance_in_netcdf(root: Group, subject: Subject) -> Spread | None:
    shapes = {name: variable.values.shape for name, variable in root.product.variables.items()}
    name = root.find(f"{subject.name}_covariance", f"{subject.name}_cov", "covariance", "cov", "sa", "s_a", "matrix")
    if name is None and (sigma := root.find(*subject.sigma_names)):
        if len(shapes[sigma]) > 1:
            return None
        return Spread(root.source, root.quantity(sigma, subject.quantity), _levels_of(root, sigma), is_physical=True)
    if name is None:
        raise InputError(
            f"{root.source} has no variable covariance or {subject.sigma_names[0]}, only {', '.join(shapes)[:200]}. "
            "Rename the one that you mean. For profiles, use the key ensemble."
        )
    _require_size(root.source, shapes[name])
    factor = _common_factor(f"{root.source}: {name}", [root.unit(name)], subject, is_squared=True)
    return Spread(root.source, root.numbers(name) * (factor or 1.0), _levels_of(root, name), factor is not None)


def _members_in_netcdf(root: Group, name: str, subject: Subject) -> Spread:
    """Every dimension except that of the levels counts members."""
    dims, shape = root.dims(name), root.product.variables[name].values.shape
    vertical = _vertical_variable(root, name)
    along = root.dims(vertical) if vertical else dims
    level = next((dim for dim in along if re.match("lev|p|alt|z|height", dim.lower())), along[-1] if along else "")
    if level not in dims:
        raise InputError(f"{root.source}: {name} has no dimension of levels. Give it one.")
    _require_size(root.source, (math.prod(shape) // shape[dims.index(level)], shape[dims.index(level)]))

    def by_member(values: np.ndarray, own_dims: tuple[str, ...]) -> np.ndarray:
        values = values.transpose([own_dims.index(dim) for dim in dims if dim in own_dims])
        values = np.expand_dims(values, [place for place, dim in enumerate(dims) if dim not in own_dims])
        whole = np.moveaxis(np.broadcast_to(values, shape), dims.index(level), -1)
        return whole.reshape(-1, whole.shape[-1])

    levels = _levels_of(root, name)
    if levels:
        levels = Levels(*(None if values is None else by_member(values, along) for values in levels))
    members = np.where(root.numbers(name) < _NOT_A_FILL[0], np.nan, root.quantity(name, subject.quantity))
    return Spread(root.source, by_member(members, dims), levels, is_physical=True)


def _vertical_variable(root: Group, name: str) -> str | None:
    found = root.find_columns([_PRESSURE, _ALTITUDE])
    candidates = [found[column.key].name for column in (_PRESSURE, _ALTITUDE) if column.key in found]
    candidates += [dim for dim in root.dims(name) if root.find(dim) and _column_by_unit(root.unit(dim))]
    return next((one for one in candidates if root.dims(one) and set(root.dims(one)) <= set(root.dims(name))), None)


def _column_by_unit(unit: str) -> Column | None:
    return next((column for column in (_PRESSURE, _ALTITUDE) if normal_unit(unit) in UNITS[column.quantity]), None)


def _levels_of(root: Group, name: str) -> Levels | None:
    if (vertical := _vertical_variable(root, name)) is None:
        return None
    named = match(vertical, (_PRESSURE, _ALTITUDE), root.unit(vertical))
    unit = named.unit if named else ""
    if (named.column if named else _column_by_unit(root.unit(vertical))) is _ALTITUDE:
        return Levels(altitude_m=root.quantity(vertical, "length", unit=unit))
    return Levels(pressure_pa=root.pressure_pa(require_pressure(root, vertical), unit))


def _levels_among(columns: dict[str, np.ndarray]) -> Levels | None:
    key = next((column.key for column in (_PRESSURE, _ALTITUDE) if column.key in columns), None)
    return Levels(**{key: columns[key]}) if key else None


def _has_column(path: str, column: Column) -> bool:
    try:
        return column in find_header(first_lines(read_text(path)), [column._replace(required=True)], path).found
    except InputError:
        return False


def _has_a_column_for_each_member(path: str, subject: Subject) -> bool:
    """If not, the table has a row for each level of each profile, as for `compare`."""
    own = names.TEMPERATURE if subject.name == "temperature" else names.gas_column(subject.name)
    own = next((wind for wind in names.WINDS if wind.stems == subject.name), own)
    of_sonde = Column("partial pressure", "o3_partial_pressure o3_mpa", "partial pressure")
    wanted = (own._replace(stems=f"{own.stems} vmr", quantity=subject.quantity), of_sonde)
    return not any(_has_column(path, column._replace(required=True)) for column in wanted)


def _refuse_other_quantities(path: str, headers: list[str], subject: Subject) -> None:
    others = (names.TEMPERATURE, *map(names.gas_column, molecule_numbers()))
    for header in (header for header in headers if match(header, others)):
        raise InputError(f"{path} has a column {header}, but none of {subject.name}. Add it, or keep only the members.")


def _read_columns_by_level(path: str) -> tuple[Levels | None, Float[np.ndarray, "level column"], list[str]]:
    """Read a table with a column of pressures or altitudes. Give all other columns, and their headers."""
    vertical = next((one for one in (_PRESSURE, _ALTITUDE) if _has_column(path, one._replace(required=True))), None)
    if vertical is None:
        raise InputError(
            f"{path} has a header, but no column pressure_pa or altitude_m. Add one, or remove the header."
        )
    others = Column(_OTHERS, "", "number", required=True, gaps=True, plausible=_NOT_A_FILL, is_further=bool)
    columns = [column._replace(required=column is vertical) for column in (_PRESSURE, _ALTITUDE)]
    table = read_table(path, [*columns, others], MAX_SPREAD_LEVELS)
    further = table.further[_OTHERS]
    values = np.column_stack([table.columns[_OTHERS], *further.values()])
    headers = [table.headers[_OTHERS], *further]
    return _levels_among(table.columns), values, headers


def _unit_in(header: str) -> str:
    """The unit of a column that may have any name: in brackets, or after the last underscore."""
    if bracketed := re.search(r"[(\[](.*)[)\]]\s*$", header):
        return bracketed[1]
    last = re.split(r"[_ ]", header)[-1]
    is_unit = any(normal_unit(last).removesuffix("2") in units for units in UNITS.values())
    return last if is_unit and not re.fullmatch(r"[\d.]*", last) else ""


def _common_factor(source: str, units: list[str], subject: Subject, *, is_squared: bool) -> float | None:
    """The factor to our unit of values that all state this unit. None if they state none."""
    if len(stated := set(map(normal_unit, units))) > 1:
        raise InputError(f"{source}: its columns have different units. Give all the same.")
    if stated <= {"", "1"}:
        return None
    squared = _SQUARED.fullmatch(units[0].strip()) if is_squared else None
    unit = {"m2s2": "m/s"}.get(normal_unit(units[0]), squared[1] if squared else "") if is_squared else units[0]
    if not unit:
        raise InputError(f"{source} has the unit '{units[0]}', but that of a covariance is a square, such as ppmv^2.")
    return float(convert(np.ones(()), unit, subject.quantity, source)) ** (1 + is_squared)


def _read_bare_array(path: str) -> np.ndarray | None:
    """Read numbers without a header: NumPy's .npy, a matrix in ARTS's XML, or text. Give None if there is a header."""
    if read_bytes(path, 6) == b"\x93NUMPY":
        return _read_npy(path)
    text = read_text(path)
    if arts_xml.is_xml(text):
        root = arts_xml.parse(text, path)
        matrices = list(root.iter("Matrix"))
        if len(matrices) != 1 or len(tensors := arts_xml.tensors_of(root, path)) != 1:
            raise InputError(f"{path} must hold one dense Matrix and nothing else. Save it so.")
        return tensors[0].reshape(-1, int(matrices[0].get("ncols", 1)))
    lines = text.split("\n")
    start = first_row_of_data(lines, 1)
    if start is None or _has_column(path, _PRESSURE._replace(required=True)) or _has_header_above(lines, *start):
        return None
    rows = {
        number: split_row(line.strip(f" \t{start[1]}"), start[1])
        for number, line in enumerate(lines[start[0] :], start[0] + 1)
        if line.strip(" \t,;|") and not is_comment(line)
    }
    width = len(rows[start[0] + 1])
    _require_size(path, (len(rows), width))
    for number in (number for number, row in rows.items() if len(row) != width):
        raise InputError(
            f"{path}, line {number}: {len(rows[number])} values after a first row of {width}. Complete it."
        )
    cells = {str(number): row for number, row in rows.items()}
    return np.array(list(parse_columns(cells, start[1], lambda number, _: f"{path}, line {number}").values()))


def _has_header_above(lines: list[str], first_row: int, separator: str) -> bool:
    """A line of text above the numbers is a title, unless it has a cell for each of their columns."""
    above = [line for line in lines[:first_row] if not is_comment(line)]
    *counts, width = (sum(map(bool, split_row(line, separator))) for line in (*above, lines[first_row]))
    return width in counts


def _read_npy(path: str) -> np.ndarray:
    try:
        array = np.load(require_file(path, MAX_TEXT_BYTES), mmap_mode="r", allow_pickle=False)
    except (ValueError, OSError, EOFError, SyntaxError) as error:
        raise InputError(f"{path} is damaged, or holds no plain numbers ({error}). Save it with numpy.save.") from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"{path} holds no real numbers. Save an array of floats.")
    _require_size(path, array.shape)
    return np.array(array, float)


def _require_size(source: str, shape: tuple[int, ...]) -> None:
    if not 1 <= len(shape) <= 2 or not all(shape):
        raise InputError(f"{source} holds an array of the shape {shape}. Give a vector or a matrix.")
    if shape[-1] > MAX_SPREAD_LEVELS or math.prod(shape) > MAX_SPREAD_VALUES:
        raise InputError(
            f"{source} has the shape {shape}, over the limit of {MAX_SPREAD_LEVELS} levels and {MAX_SPREAD_VALUES} "
            "values. Thin it out."
        )
