"""Reading netCDF and HDF5 files, or xarray data, by name, in our units, with NaN for what is missing."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import netCDF4
import numpy as np

from instruments.files.product import Product, Variable, check_version
from rtcore.errors import InputError
from rtcore.text.decode import PathLike, read_bytes
from rtcore.text.units import convert

Selection = Mapping[str, Any]
_MAX_VALUES_AT_ONCE = 200_000_000
_MAX_MILLISECONDS = 1e14  # three thousand years


def is_netcdf(path: PathLike) -> bool:
    return read_bytes(path, 4) in (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")


@dataclasses.dataclass(frozen=True)
class Group:
    """Names match in any letter case."""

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
        raise InputError(f"{self.source} has no variable {' or '.join(names)}. Add it, or check the file's kind.")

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
        return str(next((value for key, value in self.attrs(name).items() if key.lower() in ("units", "unit")), ""))

    def raw(self, name: str, selection: Selection | None = None) -> np.ndarray:
        variable = self.product.variables[name]
        index = tuple((selection or {}).get(dim, slice(None)) for dim in variable.dims)
        counts = [len(range(size)[at]) for at, size in zip(index, variable.values.shape) if isinstance(at, slice)]
        if np.prod(counts, dtype=float) > _MAX_VALUES_AT_ONCE:
            raise InputError(f"{self.source}: {name} has over {_MAX_VALUES_AT_ONCE} values, the limit. Split the file.")
        try:
            values = variable.values[index or ...]
        except (OSError, RuntimeError) as error:
            raise InputError(f"{self.source} is damaged: {name} cannot be read ({error}). Copy it again.") from None
        return np.ma.filled(values.astype(float), np.nan) if np.ma.is_masked(values) else np.asarray(values)

    def numbers(self, name: str, selection: Selection | None = None) -> np.ndarray:
        values = self.raw(name, selection)
        if values.dtype.kind not in "fiub":
            raise InputError(f"{self.source}: {name} does not hold numbers. Correct it.")
        return values.astype(float, copy=False)

    def quantity(self, name: str, quantity: str, selection: Selection | None = None, unit: str = "") -> np.ndarray:
        """`unit` is the one that the format prescribes, for a variable that names none."""
        return convert(self.numbers(name, selection), self.unit(name) or unit, quantity, f"{self.source}: {name}")

    def times(self, name: str, selection: Selection | None = None) -> np.ndarray:
        values = self.raw(name, selection)
        if values.dtype.kind == "M":
            return (values + np.timedelta64(500, "us")).astype("datetime64[ms]")
        calendar = str(self.attrs(name).get("calendar", "standard")).lower()
        try:
            origin, after_one = np.array(netCDF4.num2date([0, 1], self.unit(name), calendar, False, True))
        except (ValueError, TypeError, OverflowError):
            raise InputError(
                f"{self.source}: {name} has the units '{self.unit(name)}' in the calendar '{calendar}'. "
                "Give units such as 'days since 2000-01-01', in the standard calendar."
            ) from None
        elapsed_ms = self.numbers(name, selection) * ((after_one - origin).total_seconds() * 1e3)
        elapsed_ms = np.where(abs(elapsed_ms) < _MAX_MILLISECONDS, elapsed_ms.round(), np.nan)
        return np.datetime64(origin, "ms") + elapsed_ms.astype("timedelta64[ms]")

    def loaded(
        self, selection: Selection | None = None, wanted: Callable[[str, tuple[str, ...]], bool] = lambda *_: True
    ) -> Product:
        """The variables that are `wanted` by their name and dimensions, in memory."""
        variables = {}
        for name, variable in self.product.variables.items():
            if not wanted(name, variable.dims):
                continue
            is_time = " since " in self.unit(name)
            attrs = {
                key: value for key, value in variable.attrs.items() if not (is_time and key in ("units", "calendar"))
            }
            variables[name] = Variable(variable.dims, (self.times if is_time else self.raw)(name, selection), attrs)
        return Product(variables, self.product.attrs)


@contextlib.contextmanager
def opened(source: Any) -> Iterator[Group]:
    """A file's root group, or the same view of an xarray Dataset or DataTree."""
    if not isinstance(source, str) and not hasattr(source, "__fspath__"):
        yield Group(source if isinstance(source, Product) else Product.of(source), "the dataset")
        return
    if not is_netcdf(source):
        raise InputError(f"{source} is not a netCDF file. Check the path, or copy it again.")
    with contextlib.ExitStack() as stack:
        try:
            product = _lazily(stack.enter_context(netCDF4.Dataset(source)))
        except (OSError, RuntimeError, UnicodeError, AttributeError) as error:
            raise InputError(f"{source} is damaged or cut short ({error}). Copy it again.") from None
        check_version(product.attrs, str(source))
        yield Group(product, str(source))


def _lazily(group: Any) -> Product:
    variables = {
        name: Variable(
            variable.dimensions,
            variable,
            {key: variable.getncattr(key) for key in variable.ncattrs() if key != "_FillValue"},
        )
        for name, variable in group.variables.items()
    }
    return Product(variables, group.__dict__, {name: _lazily(child) for name, child in group.groups.items()})
