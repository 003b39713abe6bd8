"""Any netCDF, HDF5, MATLAB or FITS file as one flat group, whose variables are named by their paths."""

import contextlib
import functools
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from instruments.files.datasets.fits import is_fits, read_fits, warn_of_moving_frames
from instruments.files.datasets.netcdf import Group, check_declared_sizes, is_hdf4, is_netcdf, open_group
from instruments.files.datasets.product import Product, Variable
from rtcore.errors import InputError
from rtcore.text.decode import PathLike, read_bytes, require_file

NAMELESS = ""  # a dimension of HDF5 or MATLAB, which only its length tells apart
MAX_WHOLE_BYTES = 1_000_000_000
_MAX_MATLAB_VALUES = 200_000_000
_MAX_DEPTH = 20


def is_matlab(path: PathLike) -> bool:
    return read_bytes(path, 6) == b"MATLAB"


def is_container(path: PathLike) -> bool:
    return is_netcdf(path) or is_hdf4(path) or is_matlab(path) or is_fits(path)


@contextlib.contextmanager
def open_flat(source: Any) -> Iterator[Group]:
    """Open a file or xarray data as one flat group.

    Attributes become variables, as `group@name` and `variable@name`.
    """
    is_path = isinstance(source, str | os.PathLike)
    if is_path and (is_matlab(source) or is_fits(source)):
        status = require_file(source, MAX_WHOLE_BYTES).stat()
        product = _read_whole(os.fspath(source), status.st_size, status.st_mtime_ns)
        warn_of_moving_frames(product, str(source))
        yield Group(product, str(source))
    elif is_path and _is_plain_hdf5(source):
        import h5py

        with h5py.File(source, "r") as file:
            product = Product(dict(_in_hdf5(file)), {})
            check_declared_sizes(product, str(source))
            yield Group(product, str(source))
    else:
        with open_group(source) as root:
            yield Group(Product(dict(_in_product(root.product, "")), root.product.attrs), root.source)


def _is_plain_hdf5(path: PathLike) -> bool:
    """Whether the file is HDF5 but not netCDF. The netCDF library would open it, but skip the types that it lacks."""
    import h5py

    def marks_netcdf(_: str, node: Any) -> bool | None:
        return "DIMENSION_LIST" in node.attrs or None

    if read_bytes(path, 4) != b"\x89HDF":
        return False
    try:
        with h5py.File(path, "r") as file:
            return not ("_NCProperties" in file.attrs or file.visititems(marks_netcdf))
    except (OSError, RuntimeError, KeyError):  # netCDF's reader will say why
        return False


def _variable(values: Any, attrs: Mapping[str, Any] | None = None) -> Variable:
    return Variable((NAMELESS,) * len(values.shape), values, dict(attrs or {}))


def _attributes(path: str, attrs: Mapping[str, Any]) -> Iterator[tuple[str, Variable]]:
    return ((f"{path}@{key}", _variable(np.asarray(value))) for key, value in attrs.items())


def _in_product(product: Product, prefix: str) -> Iterator[tuple[str, Variable]]:
    yield from _attributes(prefix.rstrip("/"), product.attrs)
    for name, variable in product.variables.items():
        yield prefix + name, variable
        yield from _attributes(prefix + name, variable.attrs)
    for name, group in product.groups.items():
        yield from _in_product(group, f"{prefix}{name}/")


def _decode(value: Any) -> Any:
    values = np.asarray(value)
    if values.dtype.kind not in "SO":
        return value
    texts = [
        item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in values.ravel().tolist()
    ]
    return np.array(texts).reshape(values.shape)[()]


class _Hdf5Array:
    """A dataset, or one field of a table.

    It is read when it is indexed, with its text decoded and its numbers unpacked.
    """

    def __init__(self, dataset: Any, field: str | None, attrs: Mapping[str, Any]) -> None:
        self._dataset, self._field, self._attrs = dataset, field, attrs
        stored = dataset.dtype[field] if field else dataset.dtype
        self.shape, self.dtype = (*dataset.shape, *stored.shape), stored.base

    def __getitem__(self, index: Any) -> np.ndarray:
        index = () if index is ... else index
        own, inner = index[: self._dataset.ndim], index[self._dataset.ndim :]
        values = np.asarray((self._dataset.fields(self._field) if self._field else self._dataset)[own])[..., *inner]
        if values.dtype.kind not in "fiu":
            return np.asarray(_decode(values))
        fills = [np.ravel(self._attrs[key]) for key in ("_FillValue", "missing_value") if key in self._attrs]
        if fills:
            values = np.where(np.isin(values, np.concatenate(fills)), np.nan, values)
        return values * np.ravel(self._attrs.get("scale_factor", 1))[0] + np.ravel(self._attrs.get("add_offset", 0))[0]


def _in_hdf5(file: Any) -> Iterator[tuple[str, Variable]]:
    import h5py

    nodes = [("", file)]
    file.visititems(lambda path, node: nodes.append((path, node)))
    for path, node in nodes:
        attrs = {}
        for key in node.attrs:
            with contextlib.suppress(OSError, TypeError):  # of a type that NumPy does not have
                value = np.asarray(_decode(node.attrs[key]))
                attrs[key] = value.item() if value.size == 1 else value
        yield from _attributes(path, attrs)
        # A dataset that lives in other files is not this file's to give.
        if isinstance(node, h5py.Dataset) and node.shape is not None and not (node.external or node.is_virtual):
            for field in node.dtype.names or [None]:
                yield f"{path}/{field}" if field else path, _variable(_Hdf5Array(node, field, attrs), attrs)


@functools.lru_cache(1)
def _read_whole(path: str, _size: int, _changed_ns: int) -> Product:
    """Read a MATLAB or FITS file. It is read whole, so the result is kept for the next piece of the same file."""
    return Product(dict(_in_product(read_fits(path), "")), {}) if is_fits(path) else _matlab(path)


def _matlab(path: str) -> Product:
    try:
        tree = _matlab_73(path) if b"7.3" in read_bytes(path, 12) else _matlab_5(path)
        return Product({name: _variable(values) for name, values in _leaves(tree, "")}, {})
    except InputError:
        raise
    except Exception as error:  # SciPy and h5py raise many kinds for a damaged file
        raise InputError(f"{path} is a damaged MATLAB file ({error!r}). Copy it, or save it again.") from None


def _too_large(path: str) -> InputError:
    return InputError(f"{path} holds over {_MAX_MATLAB_VALUES} values, the limit for a MATLAB file. Split it.")


def _matlab_5(path: str) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    if sum(np.prod(shape, dtype=float) for _, shape, _ in whosmat(path)) > _MAX_MATLAB_VALUES:
        raise _too_large(path)
    return {name: value for name, value in loadmat(path, simplify_cells=True).items() if not name.startswith("__")}


def _matlab_73(path: str) -> dict[str, Any]:
    """Read a MATLAB 7.3 file. That is HDF5 with the dimensions reversed, text as numbers, and cells as references."""
    import h5py

    room = _MAX_MATLAB_VALUES

    def value(node: Any, depth: int) -> Any:
        nonlocal room
        if isinstance(node, h5py.Group):
            return {
                name: value(child, depth + 1) for name, child in node.items() if name[0] != "#" and depth < _MAX_DEPTH
            }
        room -= max(node.size, 100)
        if room < 0:
            raise _too_large(path)
        values, kind = np.asarray(node[()]).T, _decode(node.attrs.get("MATLAB_class", ""))
        if "MATLAB_empty" in node.attrs or "MATLAB_object_decode" in node.attrs:
            return None
        if h5py.check_ref_dtype(node.dtype):
            return [value(node.file[reference], depth + 1) for reference in values.ravel() if depth < _MAX_DEPTH]
        return np.array(["".join(map(chr, row)) for row in values]) if kind == "char" else values

    with h5py.File(path, "r") as file:
        return value(file, 0)


def _leaves(node: Any, path: str) -> Iterator[tuple[str, np.ndarray]]:
    """Yield every array with its path. An array of structures or cells adds a first dimension, unless it is ragged."""
    if isinstance(node, dict):
        for name, child in node.items():
            yield from _leaves(child, f"{path}/{name}" if path else name)
    elif isinstance(node, list) or (isinstance(node, np.ndarray) and node.dtype == object):
        members = [dict(_leaves(member, path)) for member in (node if isinstance(node, list) else node.ravel())]
        for name, first in members[0].items() if members else ():
            if all(name in member and member[name].shape == first.shape for member in members):
                yield name, np.squeeze([member[name] for member in members])
    elif (values := np.squeeze(node)).size and values.dtype.kind in "fiubU":
        yield path, values
