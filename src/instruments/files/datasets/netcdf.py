"""Reading netCDF and HDF5 files, or xarray data, by name, in our units, with NaN for what is missing."""

import contextlib
import dataclasses
import functools
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import netCDF4
import numpy as np

from instruments.files.conventions.frequencies import undo_rounding, was_single_precision
from instruments.files.conventions.names import DATE, TIME
from instruments.files.conventions.time_numbers import from_counts
from instruments.files.conventions.times import DATELESS_DAY, times_in_zone, zone_offset
from instruments.files.datasets.product import Product, Variable, check_version
from rtcore.errors import InputError
from rtcore.text.columns import Column, fill_values, match
from rtcore.text.decode import PathLike, read_bytes
from rtcore.text.units import UNITS, convert, normal_unit

# GROMORA writes its valid ranges as text. netCDF4 then ignores them, as it should.
warnings.filterwarnings("ignore", "WARNING: valid_(min|max|range) not used")

Selection = Mapping[str, Any]
_MAX_VALUES_AT_ONCE = 200_000_000
_OF_STORED_TIMES = ("units", "calendar", "timezone", "time_zone")
_OF_MASKS = {"missing_value", "valid_min", "valid_max", "valid_range"}
_ALWAYS_POSSIBLE_VALUES = 10_000_000
_HIGHEST_HPA = 1200
_MOST_VALUES_PER_BYTE = 2000  # twice what deflate can reach


def is_netcdf(path: PathLike) -> bool:
    return read_bytes(path, 4) in (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")


def is_hdf4(path: PathLike) -> bool:
    return read_bytes(path, 4) == b"\x0e\x03\x13\x01"


class ColumnVariable(NamedTuple):
    """A variable that holds one of the columns of `names`."""

    name: str
    column: Column
    unit: str = ""  # that its name gives
    is_spare: bool = False


@dataclasses.dataclass(frozen=True)
class Group:
    """One group of a file. Its variables are found by name, in any letter case."""

    product: Product  # of a file, its values are read only when they are indexed
    source: str

    def find(self, *names: str) -> str | None:
        for name in names:
            exact = name if name in self.product.variables else None
            if found := exact or next(
                (stored for stored in self.product.variables if stored.lower() == name.lower()), None
            ):
                return found
        return None

    def require(self, *names: str) -> str:
        if found := self.find(*names):
            return found
        for path, group in self._groups_with(names):
            raise InputError(
                f"{self.source} has {group.find(*names)} only in its group {path}, apart from the other variables. "
                "Put them in one group."
            )
        raise InputError(f"{self.source} has no variable {' or '.join(names)}. Add it, or check the file's kind.")

    def standard_name(self, name: str) -> str:
        return str(self.attrs(name).get("standard_name", "")).strip().lower()

    def with_standard_name(self, standard_name: str) -> list[str]:
        return [name for name in self.product.variables if self.standard_name(name) == standard_name]

    def holding(self, *names: str) -> "Group":
        """This group, or the one inside it that has such a variable. That one also sees the variables around it."""
        found = [] if self.find(*names) else list(self._groups_with(names))
        if len(found) > 1:
            raise InputError(
                f"{self.source} has {names[0]} in several groups: {', '.join(path for path, _ in found)[:200]}. "
                "Save the one that you want as a file of its own."
            )
        return found[0][1] if found else self

    def _groups_with(self, names: Sequence[str]) -> Iterator[tuple[str, "Group"]]:
        for path, inner in self.product.groups.items():
            group = Group(
                Product(self.product.variables | inner.variables, self.product.attrs, inner.groups), self.source
            )
            if group.find(*names):
                yield path, group
            else:
                yield from ((f"{path}/{deeper}", found) for deeper, found in group._groups_with(names))

    def find_columns(self, columns: Sequence[Column], prefix: str = "") -> dict[str, ColumnVariable]:
        """Find the variable with the best name for each column. The result has them by the keys of the columns."""
        ranked, candidates = [], tuple(columns)
        for name, variable in self.product.variables.items():
            stem = name[len(prefix) :]
            is_candidate = name.lower().startswith(prefix) and match(stem, candidates)  # before its unit is read
            if not (found := is_candidate and match(stem, candidates, self.unit(name))):
                continue
            if found.column.quantity == "time":
                is_usable = name.lower() == "time" or " since " in self.unit(name) or _kind(variable) in "MUO"
            else:
                has_its_unit = normal_unit(self.unit(name)) in ("", *UNITS[found.column.quantity])
                is_beyond_doubt = not found.is_spare or found.column.key == "frequency_hz"
                is_usable = is_beyond_doubt or (_kind(variable) in "fiub" and has_its_unit)
            if is_usable:
                ranked.append(
                    (found.is_spare, found.rank, ColumnVariable(name, found.column, found.unit, found.is_spare))
                )
        ranked.sort(key=lambda entry: entry[:2], reverse=True)
        return {named.column.key: named for _, _, named in ranked}

    def time_name(self) -> str | None:
        found = self.find_columns([TIME, DATE])
        return (found.get("time") or found["date"]).name if found else None

    def child(self, path: str) -> "Group | None":
        product: Product | None = self.product
        for part in path.lower().split("/"):
            product = product and next((group for name, group in product.groups.items() if name.lower() == part), None)
        return Group(product, self.source) if product else None

    def dims(self, name: str) -> tuple[str, ...]:
        return self.product.variables[name].dims

    def attrs(self, name: str) -> dict[str, Any]:
        return self.product.variables[name].attrs

    def unit(self, name: str) -> str:
        return _unit_in(self.attrs(name))

    def raw(self, name: str, selection: Selection | None = None) -> np.ndarray:
        variable = self.product.variables[name]
        index = tuple((selection or {}).get(dim, slice(None)) for dim in variable.dims)
        counts = [len(range(size)[at]) for at, size in zip(index, variable.values.shape) if isinstance(at, slice)]
        if math.prod(counts) > _MAX_VALUES_AT_ONCE:
            raise InputError(f"{self.source}: {name} has over {_MAX_VALUES_AT_ONCE} values, the limit. Split the file.")
        try:
            values = variable.values[index or ...]
        except (OSError, RuntimeError) as error:
            raise InputError(f"{self.source} is damaged: {name} cannot be read ({error}). Copy it again.") from None
        has_gaps = isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values)
        return np.ma.filled(values.astype(float), np.nan) if has_gaps else np.asarray(values)

    def numbers(self, name: str, selection: Selection | None = None) -> np.ndarray:
        values = self.raw(name, selection)
        if values.dtype.kind not in "fiub":
            raise InputError(f"{self.source}: {name} does not hold numbers. Correct it.")
        return values.astype(float, copy=False)

    def quantity(self, name: str, quantity: str, selection: Selection | None = None, unit: str = "") -> np.ndarray:
        """Read a variable in our unit.

        `unit` is the one that the format prescribes, in case the variable states none.
        """
        return convert(self.numbers(name, selection), self.unit(name) or unit, quantity, f"{self.source}: {name}")

    def pressure_pa(self, name: str, unit: str = "") -> np.ndarray:
        """Read pressures. Without any unit, only those too high for hPa are beyond doubt."""
        is_in_pa = np.nanmax(self.numbers(name), initial=0.0) > _HIGHEST_HPA
        return self.quantity(name, "pressure", unit=unit or "Pa" * bool(is_in_pa))

    def values(self, named: ColumnVariable, selection: Selection | None = None, unit: str = "") -> np.ndarray:
        """Read a column's variable in our unit. A fill value becomes NaN, even if the file does not declare it."""
        name, column, what = named.name, named.column, f"{self.source}: {named.name}"
        factors = [UNITS[column.quantity].get(normal_unit(given)) for given in (named.unit, self.unit(name)) if given]
        if len(set(factors)) > 1 and None not in factors:
            raise InputError(f"{what} has the units '{self.unit(name)}', which its name contradicts. Correct one.")
        stated = self.numbers(name, selection)
        converted = np.asarray(convert(stated, self.unit(name) or named.unit or unit, column.quantity, what))
        converted[fill_values(stated, converted, column)] = np.nan
        if column.key == "frequency_hz" and stated.ndim and self._is_single(name, stated):
            return np.apply_along_axis(undo_rounding, self._longest_axis(name), converted, self.source, is_single=True)
        return converted

    def _is_single(self, name: str, stated: np.ndarray) -> bool:
        return self.product.variables[name].values.dtype == np.float32 or was_single_precision(stated)

    def _longest_axis(self, name: str) -> int:
        sizes = zip(self.dims(name), self.product.variables[name].values.shape)
        return int(np.argmax([0 if dim in ("time", "view") else size for dim, size in sizes]))

    def times(self, name: str, selection: Selection | None = None) -> np.ndarray:
        """Read a variable as times in UTC."""
        values, what = self.raw(name, selection), f"{self.source}: {name}"
        in_name = match(name, (TIME, DATE))
        attrs = self.attrs(name)
        in_attrs = (str(attrs[key]) for key in attrs if key.lower() in ("timezone", "time_zone"))
        zone = next(in_attrs, in_name.unit if in_name else "")
        if values.dtype.kind in "UO":
            return times_in_zone(values, zone, what)
        if values.dtype.kind == "M":
            times = (values + np.timedelta64(500, "us")).astype("datetime64[ms]") - zone_offset(zone, what)
        else:
            times = from_counts(
                self.numbers(name, selection),
                self.unit(name),
                what,
                zone=zone,
                calendar=str(self.attrs(name).get("calendar", "standard")).lower(),
                is_single=self.product.variables[name].values.dtype == np.float32,
            )
        if times.size and np.all(times.astype("datetime64[D]") == DATELESS_DAY):
            raise InputError(f"{what} holds clock times without a date: all are on 1 January 1900. Give their dates.")
        return times

    def load(
        self, selection: Selection | None = None, wanted: Callable[[str, tuple[str, ...]], bool] = lambda *_: True
    ) -> Product:
        """Load the variables that are `wanted`, by their name and dimensions, into memory."""
        variables = {}
        for name, variable in self.product.variables.items():
            if not wanted(name, variable.dims):
                continue
            attrs = dict(variable.attrs)
            if is_time := " since " in _unit_in(attrs):
                attrs = {key: value for key, value in attrs.items() if key.lower() not in _OF_STORED_TIMES}
            variables[name] = Variable(variable.dims, (self.times if is_time else self.raw)(name, selection), attrs)
        return Product(variables, dict(self.product.attrs))


@contextlib.contextmanager
def open_group(source: Any, *, one_of_many: bool = False) -> Iterator[Group]:
    """Open a file's root group, or make the same view of an xarray Dataset or DataTree.

    A file that is `one_of_many` with the same variables opens faster. Its attributes can be read only while it is open.
    """
    if not isinstance(source, str) and not hasattr(source, "__fspath__"):
        yield Group(source if isinstance(source, Product) else Product.of(source), "the dataset")
        return
    if not is_netcdf(source):
        if is_hdf4(source):
            raise InputError(
                f"{source} is an HDF4 file, as GEOMS files are, which cannot be used here. "
                "Give the netCDF file that it was made from. `series` and `compare` read GEOMS."
            )
        raise InputError(f"{source} is not a netCDF file. Check the path, or copy it again.")
    with contextlib.ExitStack() as stack:
        plainly = functools.cache(lambda: _open_with_netcdf(source, stack))
        if one_of_many:
            from instruments.files.datasets.twins import view_as_twin

            product = stack.enter_context(view_as_twin(source, plainly))
        else:
            product = plainly()
        check_version(product.attrs, str(source))
        yield Group(product, str(source))


def _open_with_netcdf(path: PathLike, stack: contextlib.ExitStack) -> Product:
    try:
        product = _lazily(stack.enter_context(netCDF4.Dataset(path)))
    except (OSError, RuntimeError, UnicodeError, AttributeError) as error:
        if _is_locked(path):
            raise InputError(
                f"{path} is locked: another program has it open for writing. Close it there, or wait."
            ) from None
        raise InputError(f"{path} is damaged or cut short ({error}). Copy it again.") from None
    check_declared_sizes(product, str(path))
    return product


def _is_locked(path: PathLike) -> bool:
    """Whether another process is writing the file. HDF5 gives the same error for that as for a damaged file."""
    if sys.platform == "win32":  # there, the file cannot be read at all, which has its own message
        return False
    import fcntl

    with open(path, "rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return False


def check_declared_sizes(product: Product, source: str) -> None:
    """Refuse a file that declares far more values than it can hold. Reading them would take much time and memory."""
    file_bytes = os.path.getsize(source)
    for name, variable in product.variables.items():
        count = math.prod(map(int, variable.values.shape))
        if count > max(_ALWAYS_POSSIBLE_VALUES, _MOST_VALUES_PER_BYTE * file_bytes):
            raise InputError(
                f"{source}: {name} declares the shape {variable.values.shape}, over the limit of what a file of "
                f"{file_bytes / 1e3:.0f} kB can hold. Write it again, with dimensions that fit its data."
            )
    for group in product.groups.values():
        check_declared_sizes(group, source)


def _unit_in(attrs: Mapping[str, Any]) -> str:
    return str(next((attrs[key] for key in attrs if key.lower() in ("units", "unit")), ""))


def _kind(variable: Variable) -> str:
    return np.dtype(variable.values.dtype).kind


def _lazily(group: Any) -> Product:
    variables = {}
    for name, variable in group.variables.items():
        attrs = {key: variable.getncattr(key) for key in variable.ncattrs()}
        fill = attrs.pop("_FillValue", None)
        if isinstance(fill, float) and math.isnan(fill) and not attrs.keys() & _OF_MASKS:
            variable.set_auto_mask(False)  # it would only turn NaN into NaN, at twice the time of the reading
        variables[name] = Variable(variable.dimensions, variable, attrs)
    return Product(variables, group.__dict__, {name: _lazily(child) for name, child in group.groups.items()})
