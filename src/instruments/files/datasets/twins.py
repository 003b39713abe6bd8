"""Reading a netCDF-4 file that has the same variables as an earlier one.

The netCDF library reads the description of every variable when it opens a file. That takes 10 ms, and a decade has
thousands of files. HDF5 opens one in 0.2 ms. So the first file gives the pattern, and its twins are read through h5py,
one variable at a time. A variable that is stored in any other way than the pattern's is left to the netCDF library.
"""

import collections
import contextlib
import functools
import math
import os
import struct
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, cast

import h5py
import netCDF4
import numpy as np

from instruments.files.datasets.product import Product, Variable
from rtcore.errors import InputError
from rtcore.text.decode import PathLike

_FILL, _ATTACHED = b"_FillValue", b"REFERENCE_LIST"
_DIMENSION_NUMBER, _DIMENSION_NUMBERS = b"_Netcdf4Dimid", b"_Netcdf4Coordinates"
_OF_THE_FORMAT = {"CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "_FillValue", "_NCProperties", "_nc3_strict"}
_OF_THE_FORMAT |= {"_Netcdf4Coordinates", "_Netcdf4Dimid"}
_OF_DECODING = {"scale_factor", "add_offset", "missing_value", "valid_min", "valid_max", "valid_range", "_Unsigned"}
_ALL = slice(None)
_MOST_FILES = 100_000
_MOST_VALUES = 10_000_000  # beside reading more, opening the file takes no time


class _Storage(NamedTuple):
    """How a variable is stored, apart from its shape."""

    encoded_type: bytes
    attribute_count: int
    fill: bytes  # empty if it has none
    dimension_numbers: bytes


class _VariablePattern(NamedTuple):
    dims: tuple[str, ...]
    dtype: np.dtype
    memory_type: Any  # HDF5's form of the dtype
    storage: _Storage | None  # None if only the netCDF library can decode it


class Pattern(NamedTuple):
    """The names and the dimensions in one group of a file."""

    members: frozenset[bytes]
    dimensions: dict[bytes, tuple[bytes, int]]  # the number of each, and the size of its list of variables
    variables: dict[str, _VariablePattern]
    groups: dict[str, "Pattern"]

    @classmethod
    def of(cls, product: Product, group: Any) -> "Pattern":
        """`product` is the netCDF library's view of the HDF5 `group`."""
        members = _members(group)
        variables = {name: _describe(one, group, name.encode(), members) for name, one in product.variables.items()}
        groups = {name: cls.of(inner, h5py.h5g.open(group, name.encode())) for name, inner in product.groups.items()}
        dims = {dim.encode() for one in product.variables.values() for dim in one.dims} & members
        return cls(members, {dim: _dimension(group, dim) for dim in dims}, variables, groups)

    def fits(self, group: Any, members: frozenset[bytes]) -> bool:
        if members != self.members or any(_dimension(group, dim) != known for dim, known in self.dimensions.items()):
            return False
        inner = ((pattern, h5py.h5g.open(group, name.encode())) for name, pattern in self.groups.items())
        return all(pattern.fits(one, _members(one)) for pattern, one in inner)

    def view(self, group: Any, plainly: Callable[[], Product]) -> Product:
        """View an HDF5 group that fits as a product. `plainly` gives netCDF's view of it."""
        groups = {
            name: pattern.view(h5py.h5g.open(group, name.encode()), functools.partial(_inner_group, plainly, name))
            for name, pattern in self.groups.items()
        }
        arrays = (_TwinArray(group, name, pattern, plainly) for name, pattern in self.variables.items())
        variables = {array.name: Variable(array.dims, array, _attributes(array.dataset)) for array in arrays}
        return Product(variables, _attributes(lambda: group), groups)


_patterns: collections.deque[Pattern] = collections.deque(maxlen=16)
_pattern_of_file: dict[tuple[int, ...], Pattern] = {}  # an analysis opens each file several times


@contextlib.contextmanager
def view_as_twin(path: PathLike, plainly: Callable[[], Product]) -> Iterator[Product]:
    """View a file as the twin of an earlier one. If it is none, give `plainly()`, and keep its pattern."""
    try:
        file = h5py.h5f.open(os.fsencode(path), h5py.h5f.ACC_RDONLY)
    except OSError:  # it is netCDF-3, or the netCDF library will say what is wrong
        yield plainly()
        return
    try:
        status = os.stat(path)
        yield _twin_or_plain(file, (status.st_dev, status.st_ino, status.st_size, status.st_ctime_ns), plainly)
    finally:
        for member in h5py.h5f.get_obj_ids(file, h5py.h5f.OBJ_LOCAL | h5py.h5f.OBJ_DATASET | h5py.h5f.OBJ_GROUP):
            member.close()
        file.close()


def _twin_or_plain(file: Any, identity: tuple[int, ...], plainly: Callable[[], Product]) -> Product:
    with contextlib.suppress(OSError, RuntimeError, KeyError):  # the netCDF library decides what is readable
        root = h5py.h5g.open(file, b"/")
        if known := _pattern_of_file.get(identity):
            return known.view(root, plainly)
        members = _members(root)
        if twin := next((pattern for pattern in tuple(_patterns) if pattern.fits(root, members)), None):
            if len(_pattern_of_file) >= _MOST_FILES:
                _pattern_of_file.clear()
            _pattern_of_file[identity] = twin
            return twin.view(root, plainly)
        _patterns.appendleft(Pattern.of(plainly(), root))
    return plainly()


def _inner_group(plainly: Callable[[], Product], name: str) -> Product:
    return plainly().groups[name]


def _members(group: Any) -> frozenset[bytes]:
    names: list[bytes] = []
    group.links.iterate(names.append)
    return frozenset(names)


def _dimension(group: Any, name: bytes) -> tuple[bytes, int]:
    scale = h5py.h5d.open(group, name)
    attached_bytes = h5py.h5a.open(scale, _ATTACHED).get_storage_size() if h5py.h5a.exists(scale, _ATTACHED) else 0
    is_numbered = h5py.h5a.exists(scale, _DIMENSION_NUMBER)  # it is not in HDF-EOS
    return _numbers_of(scale, _DIMENSION_NUMBER) if is_numbered else b"", attached_bytes


def _numbers_of(dataset: Any, name: bytes) -> bytes:
    """The numbers in an attribute, in a form that serves only to compare them. The first is a float64."""
    attribute = h5py.h5a.open(dataset, name)
    values = np.zeros(attribute.get_storage_size())  # no number takes less than a byte
    attribute.read(values, h5py.h5t.NATIVE_DOUBLE)
    return values.tobytes()


def _describe(variable: Variable, group: Any, name: bytes, members: frozenset[bytes]) -> _VariablePattern:
    is_text = variable.values.dtype is str
    dtype = h5py.string_dtype() if is_text else np.dtype(variable.values.dtype)
    is_renamed = b"_nc4_non_coord_" + name in members  # as a variable is that has the name of another's dimension
    if is_renamed or variable.attrs.keys() & _OF_DECODING or not (is_text or dtype.kind in "fiu"):
        return _VariablePattern(variable.dims, dtype, None, None)
    dataset = h5py.h5d.open(group, name)
    has_fill = not is_text and h5py.h5a.exists(dataset, _FILL)
    # Without the numbers of its dimensions, this raises KeyError. HDF-EOS has none, but it fixes the order of its axes.
    needs_numbers = len(variable.dims) > 1 and not h5py.h5i.get_name(group).startswith(b"/HDFEOS")
    storage = _storage_of(dataset, has_fill=has_fill, has_numbers=needs_numbers)
    return _VariablePattern(variable.dims, dtype, h5py.h5t.py_create(dtype), storage)


def _storage_of(dataset: Any, *, has_fill: bool, has_numbers: bool) -> _Storage:
    return _Storage(
        encoded_type=dataset.get_type().encode(),
        attribute_count=h5py.h5a.get_num_attrs(dataset),
        fill=_numbers_of(dataset, _FILL) if has_fill else b"",
        dimension_numbers=_numbers_of(dataset, _DIMENSION_NUMBERS) if has_numbers else b"",
    )


class _Attributes(Mapping[str, Any]):
    """The attributes of a group or a variable, as the netCDF library gives them. Each is read when it is wanted."""

    def __init__(self, holder: Callable[[], Any]) -> None:
        self._holder = holder

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name not in _OF_THE_FORMAT and h5py.h5a.exists(self._holder(), name.encode())

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise KeyError(name)
        holder = self._holder()
        attribute = h5py.h5a.open(holder, name.encode())
        stored_type, size = attribute.get_type(), attribute.get_storage_size()
        if (
            stored_type.get_class() == h5py.h5t.STRING
            and not stored_type.is_variable_str()
            and size == stored_type.get_size()
        ):
            value = np.empty((), f"S{size}")  # one plain text, as most are
            attribute.read(value, stored_type)
        else:
            value = (h5py.Dataset if isinstance(holder, h5py.h5d.DatasetID) else h5py.Group)(holder).attrs[name]
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.ravel()[0]
        if isinstance(value, h5py.Empty):
            return ""
        return value.decode(errors="replace").replace("\0", "") if isinstance(value, bytes) else value

    def __iter__(self) -> Iterator[str]:
        names: list[bytes] = []
        h5py.h5a.iterate(self._holder(), names.append)
        return (name for name in map(bytes.decode, names) if name not in _OF_THE_FORMAT)

    def __len__(self) -> int:
        return sum(1 for _ in self)


def _attributes(holder: Callable[[], Any]) -> dict[str, Any]:
    """Readers only look into the attributes of an open file, so a mapping serves as their dictionary."""
    return cast(dict[str, Any], _Attributes(holder))


class _TwinArray:
    """A variable of a twin. Nothing of it is read before it is needed."""

    def __init__(self, group: Any, name: str, pattern: _VariablePattern, plainly: Callable[[], Product]) -> None:
        self._group, self.name, self._pattern, self._plainly = group, name, pattern, plainly
        self.dims, self.dtype = pattern.dims, pattern.dtype
        self._dataset: Any = None
        self._is_checked = False
        self._shape_if_alike: tuple[int, ...] | None = None

    def dataset(self) -> Any:
        if self._dataset is None:
            self._dataset = h5py.h5d.open(self._group, self.name.encode())
        return self._dataset

    def _stored_shape(self) -> tuple[int, ...] | None:
        """Its shape, or None if it is not stored like the pattern's."""
        if self._is_checked or (expected := self._pattern.storage) is None:
            return self._shape_if_alike
        self._is_checked = True
        try:
            storage = _storage_of(
                self.dataset(), has_fill=bool(expected.fill), has_numbers=bool(expected.dimension_numbers)
            )
        except (KeyError, OSError, TypeError):
            return None
        shape = self._dataset.shape or ()
        if storage == expected and len(shape) == len(self.dims) and math.prod(shape) < _MOST_VALUES:
            self._shape_if_alike = shape
        return self._shape_if_alike

    def _plain(self) -> tuple[Any, list[int]]:
        """The netCDF library's variable, and the place of each of the pattern's dimensions in it."""
        plain = self._plainly().variables.get(self.name)
        if plain is None or sorted(plain.dims) != sorted(self.dims):
            raise InputError(f"{self.name} has other dimensions in one file than in the others. Give that file alone.")
        is_in_order = plain.dims == self.dims
        return plain.values, list(range(len(self.dims))) if is_in_order else list(map(plain.dims.index, self.dims))

    @property
    def shape(self) -> tuple[int, ...]:
        if (shape := self._stored_shape()) is not None:
            return shape
        values, places = self._plain()
        return tuple(values.shape[place] for place in places)

    def __getitem__(self, index: Any) -> Any:
        if (shape := self._stored_shape()) is None:
            values, places = self._plain()
            return values[index] if places == sorted(places) else values[...].transpose(places)[index]
        values = self._read(shape, index)
        if self.dtype.kind == "O":
            return np.array([text.decode() for text in values.ravel().tolist()], object).reshape(values.shape)
        assert self._pattern.storage is not None
        if declared := self._pattern.storage.fill:
            (fill,) = struct.unpack_from("d", declared)
            return values if math.isnan(fill) else np.ma.masked_array(values, values == fill)
        has_default_fill = (values == netCDF4.default_fillvals[self.dtype.str[1:]]).any()
        return self._plain()[0][index] if has_default_fill else values

    def _read(self, shape: tuple[int, ...], index: Any) -> np.ndarray:
        sizes = () if index is ... else zip(index, shape)
        if not all(at == _ALL or at == slice(0, size) for at, size in sizes):
            return np.asarray(h5py.Dataset(self._dataset)[index])
        values = np.empty(shape, self.dtype)
        self._dataset.read(h5py.h5s.ALL, h5py.h5s.ALL, values, self._pattern.memory_type)
        return values
