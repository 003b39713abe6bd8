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
_MOST_VALUES = 10_000_000  # beside reading more, opening the file takes no time


class _Storage(NamedTuple):
    """How a variable is stored, apart from its shape."""

    encoded_type: bytes
    attribute_count: int
    fill: bytes  # as a float64; empty if it has none
    dimension_numbers: bytes


class _VariablePattern(NamedTuple):
    dims: tuple[str, ...]
    dtype: np.dtype
    memory_type: Any  # HDF5's form of the dtype
    storage: _Storage | None  # None if only the netCDF library can decode it


class Pattern(NamedTuple):
    """The names and the dimensions in one group of a file."""

    members: frozenset[bytes]
    dimensions: dict[bytes, tuple[bytes, int]]  # the number of each, and how many variables lie along it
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

    def view(self, group: Any, members: frozenset[bytes], plainly: Callable[[], Product]) -> Product | None:
        """View an HDF5 group as a product, or give None if it is no twin. `plainly` gives netCDF's view of it."""
        if members != self.members or any(_dimension(group, dim) != known for dim, known in self.dimensions.items()):
            return None
        groups = {}
        for name, pattern in self.groups.items():
            inner = h5py.h5g.open(group, name.encode())
            found = pattern.view(inner, _members(inner), functools.partial(_inner_group, plainly, name))
            if found is None:
                return None
            groups[name] = found
        arrays = {name: _TwinArray(group, name, pattern, plainly) for name, pattern in self.variables.items()}
        variables = {name: Variable(array.dims, array, _attributes(array.dataset)) for name, array in arrays.items()}
        return Product(variables, _attributes(lambda: h5py.Group(group)), groups)


_patterns: collections.deque[Pattern] = collections.deque(maxlen=16)


@contextlib.contextmanager
def view_as_twin(path: PathLike, plainly: Callable[[], Product]) -> Iterator[Product]:
    """View a file as the twin of an earlier one. If it is none, give `plainly()`, and keep its pattern."""
    try:
        file = h5py.h5f.open(os.fsencode(path), h5py.h5f.ACC_RDONLY)
    except OSError:  # it is netCDF-3, or the netCDF library will say what is wrong
        yield plainly()
        return
    try:
        yield _twin_or_plain(file, plainly)
    finally:
        for member in h5py.h5f.get_obj_ids(file, h5py.h5f.OBJ_LOCAL | h5py.h5f.OBJ_DATASET | h5py.h5f.OBJ_GROUP):
            member.close()
        file.close()


def _twin_or_plain(file: Any, plainly: Callable[[], Product]) -> Product:
    with contextlib.suppress(OSError, RuntimeError, KeyError):  # the netCDF library decides what is readable
        root = h5py.h5g.open(file, b"/")
        members = _members(root)
        for pattern in tuple(_patterns):
            if twin := pattern.view(root, members, plainly):
                return twin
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
    is_used = h5py.h5a.exists(scale, _ATTACHED)
    attached = h5py.h5a.open(scale, _ATTACHED).get_space().get_simple_extent_npoints() if is_used else 0
    return _numbers_of(scale, _DIMENSION_NUMBER, 1), attached


def _numbers_of(dataset: Any, name: bytes, count: int) -> bytes:
    """The bytes of an attribute that must have `count` numbers."""
    if not count:
        return b""
    attribute, values = h5py.h5a.open(dataset, name), np.empty(count)
    if attribute.get_space().get_simple_extent_npoints() != count:
        raise KeyError(name)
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
    storage = _storage_of(dataset, has_fill=has_fill, dimension_count=len(variable.dims) * needs_numbers)
    return _VariablePattern(variable.dims, dtype, h5py.h5t.py_create(dtype), storage)


def _storage_of(dataset: Any, *, has_fill: bool, dimension_count: int) -> _Storage:
    return _Storage(
        encoded_type=dataset.get_type().encode(),
        attribute_count=h5py.h5a.get_num_attrs(dataset),
        fill=_numbers_of(dataset, _FILL, int(has_fill)),
        dimension_numbers=_numbers_of(dataset, _DIMENSION_NUMBERS, dimension_count),
    )


class _Attributes(Mapping[str, Any]):
    """The attributes of a group or a variable, as the netCDF library gives them. Each is read when it is wanted."""

    def __init__(self, holder: Callable[[], h5py.HLObject]) -> None:
        self._holder = holder

    @functools.cached_property
    def _stored(self) -> h5py.AttributeManager:
        return self._holder().attrs

    def __contains__(self, name: object) -> bool:
        return name not in _OF_THE_FORMAT and name in self._stored

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise KeyError(name)
        value = self._stored[name]
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.ravel()[0]
        if isinstance(value, h5py.Empty):
            return ""
        return value.decode(errors="replace").replace("\0", "") if isinstance(value, bytes) else value

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._stored if name not in _OF_THE_FORMAT)

    def __len__(self) -> int:
        return sum(1 for _ in self)


def _attributes(holder: Callable[[], h5py.HLObject]) -> dict[str, Any]:
    """Readers only look into the attributes of an open file, so a mapping serves as their dictionary."""
    return cast(dict[str, Any], _Attributes(holder))


class _TwinArray:
    """A variable of a twin. Nothing of it is read before it is needed."""

    def __init__(self, group: Any, name: str, pattern: _VariablePattern, plainly: Callable[[], Product]) -> None:
        self._group, self._name, self._pattern, self._plainly = group, name, pattern, plainly
        self.dims, self.dtype = pattern.dims, pattern.dtype

    @functools.cached_property
    def _dataset(self) -> Any:
        return h5py.h5d.open(self._group, self._name.encode())

    def dataset(self) -> h5py.Dataset:
        return h5py.Dataset(self._dataset)

    @functools.cached_property
    def _stored_shape(self) -> tuple[int, ...] | None:
        """Its shape, or None if it is not stored like the pattern's."""
        if (expected := self._pattern.storage) is None:
            return None
        try:
            dimension_count = len(self.dims) if expected.dimension_numbers else 0
            storage = _storage_of(self._dataset, has_fill=bool(expected.fill), dimension_count=dimension_count)
        except (KeyError, OSError, TypeError):
            return None
        shape = self._dataset.shape or ()
        return (
            shape if storage == expected and len(shape) == len(self.dims) and math.prod(shape) < _MOST_VALUES else None
        )

    def _plain(self) -> tuple[Any, list[int]]:
        """The netCDF library's variable, and the place of each of the pattern's dimensions in it."""
        plain = self._plainly().variables.get(self._name)
        if plain is None or sorted(plain.dims) != sorted(self.dims):
            raise InputError(f"{self._name} has other dimensions in one file than in the others. Give that file alone.")
        is_in_order = plain.dims == self.dims
        return plain.values, list(range(len(self.dims))) if is_in_order else list(map(plain.dims.index, self.dims))

    @property
    def shape(self) -> tuple[int, ...]:
        if self._stored_shape is not None:
            return self._stored_shape
        values, places = self._plain()
        return tuple(values.shape[place] for place in places)

    def __getitem__(self, index: Any) -> Any:
        if self._stored_shape is None:
            values, places = self._plain()
            return values[index] if places == sorted(places) else values[...].transpose(places)[index]
        values = self._read(self._stored_shape, index)
        if self.dtype.kind == "O":
            return np.array([text.decode() for text in values.ravel().tolist()], object).reshape(values.shape)
        assert self._pattern.storage is not None
        if declared := self._pattern.storage.fill:
            fill = np.frombuffer(declared)[0]
            return values if math.isnan(fill) else np.ma.masked_array(values, values == fill)
        has_default_fill = (values == netCDF4.default_fillvals[self.dtype.str[1:]]).any()
        return self._plain()[0][index] if has_default_fill else values

    def _read(self, shape: tuple[int, ...], index: Any) -> np.ndarray:
        is_whole = index is ... or all(
            isinstance(at, slice) and len(range(size)[at]) == size and at.step is None for at, size in zip(index, shape)
        )
        if not is_whole:
            return np.asarray(self.dataset()[index])
        values = np.empty(shape, self.dtype)
        self._dataset.read(h5py.h5s.ALL, h5py.h5s.ALL, values, self._pattern.memory_type)
        return values
