"""Writing a product as netCDF-4: whole, or piece by piece when it does not fit in memory."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import netCDF4
import numpy as np

from instruments.files.datasets.product import TIME_UNITS, Product, Variable
from instruments.files.output.atomic import replace_atomically, start_flushing
from rtcore.text.decode import PathLike

if TYPE_CHECKING:
    import xarray

_MILLISECONDS = {TIME_UNITS: ("1970-01-01", 1), "days since 2000-01-01 00:00:00": ("2000-01-01", 86_400_000)}


def save(data: "xarray.Dataset | xarray.DataTree | Product", path: PathLike) -> None:
    """Write a result to netCDF-4. If the writing fails, any earlier file stays unchanged.

    Args:
        data: a dataset or a tree.
        path: the file. Its folder is made if need be.
    """
    product = data if isinstance(data, Product) else Product.of(data)
    with replace_atomically(path) as scratch:
        write_netcdf(product, scratch)


def write_netcdf(product: Product, scratch: PathLike) -> None:
    with netCDF4.Dataset(scratch, "w") as file:
        _write_group(file, product, ())


def save_in_pieces(layout: Product, pieces: Iterable[dict[str, np.ndarray]], path: PathLike) -> None:
    """Write the variables along time piece by piece. For those variables, `layout` gives only the shapes."""
    along_time = [name for name, variable in layout.variables.items() if variable.is_along_time]
    with replace_atomically(path) as scratch, netCDF4.Dataset(scratch, "w") as file:
        _write_group(file, layout, along_time)
        start = 0
        for piece in pieces:
            stop = start + len(piece[along_time[0]])
            for name in along_time:
                file[name][start:stop] = _values_to_store(layout.variables[name]._replace(values=piece[name]))
            start = stop
            start_flushing(scratch)


def _write_group(group: Any, product: Product, left_empty: Iterable[str]) -> None:
    group.set_fill_off()
    group.setncatts(product.attrs)
    for dim, size in product.sizes.items():
        group.createDimension(dim, size)
    for name, variable in product.variables.items():
        kind, attrs = variable.values.dtype.kind, dict(variable.attrs)
        stored_type = {"U": str, "O": str, "M": "f8", "b": "i1"}.get(kind, variable.values.dtype)
        if kind == "M":
            attrs |= {"units": _time_units(variable), "calendar": "standard"}
            attrs.pop("stored_units", None)
        may_have_gaps = kind in "fM" and variable.dims != (name,)  # CF allows a coordinate no fill value
        fill = np.nan if may_have_gaps else False
        group.createVariable(name, stored_type, variable.dims, fill_value=fill).setncatts(attrs)
    group.set_auto_mask(False)
    for name in product.variables.keys() - set(left_empty):
        group[name][...] = _values_to_store(product.variables[name])
    for name, child in product.groups.items():
        _write_group(group.createGroup(name), child, ())


def _time_units(variable: Variable) -> str:
    return variable.attrs.get("stored_units", TIME_UNITS)


def _values_to_store(variable: Variable) -> np.ndarray:
    values = np.asarray(variable.values)
    if values.dtype.kind == "M":
        origin, step_ms = _MILLISECONDS[_time_units(variable)]
        return (values - np.datetime64(origin)) / np.timedelta64(step_ms, "ms")
    return values.astype({"U": "O", "b": "i1"}.get(values.dtype.kind, values.dtype.str), copy=False)
