"""Joining results along time when their variables, sizes or grids differ, as they do between periods and scans."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from instruments.files.datasets.product import Product, Variable

VIEWS_INSIDE = "coefficient by coefficient, with the views inside"
VIEW_DIMENSION = "view_dimension"  # the attribute that names those views, unless their dimension is "view"
_MERGED_ATTRIBUTES = ("line_checksum",)
_MASK_GAPS = {"good bad": 1, "other outlier": 0}
_GAPS = {"f": np.nan, "M": np.datetime64("NaT", "ns"), "O": ""}


class Joiner:
    """It joins parts in two passes.

    First, `learn` each part. Then `layout` gives the whole, and `align` each part's rows.

    What a part lacks becomes NaN. A grid that differs between parts becomes the variable `<name>_by_time`.
    """

    def __init__(self) -> None:
        self._samples: dict[str, Variable] = {}
        self._varying: set[str] = set()
        self._sizes: dict[str, int] = {}
        self._coefficients: dict[str, int] = {}  # of the dimensions that hold each coefficient once for each view
        self._views_of: dict[str, str] = {}  # the dimension of the views inside each of those
        self._attrs: dict[str, Any] = {}
        self._blanks: dict[str, Variable] | None = None  # the layout of one row

    def learn(self, part: Product) -> None:
        """Note the variables and sizes of a part. One row of the part is enough."""
        sizes, self._blanks = part.sizes, None
        self._sizes |= {dim: max(size, self._sizes.get(dim, 0)) for dim, size in sizes.items()}
        for name, variable in part.variables.items():
            if variable.attrs.get("layout") == VIEWS_INSIDE:
                dim = variable.dims[-1]
                self._views_of[dim] = views = variable.attrs.get(VIEW_DIMENSION, "view")
                self._coefficients[dim] = max(sizes[dim] // sizes.get(views, 1), self._coefficients.get(dim, 0))
            if name.endswith("_by_time"):
                self._varying.add(name.removesuffix("_by_time"))
            if variable.is_along_time:
                if name not in self._samples or len(variable.dims) > len(self._samples[name].dims):
                    self._samples[name] = variable._replace(values=variable.values[:0].copy())
            elif not np.array_equal(self._samples.setdefault(name, variable).values, variable.values):
                self._varying.add(name)
        merged = {
            key: " ".join(sorted({*self._attrs.get(key, "").split(), *part.attrs[key].split()}))
            for key in _MERGED_ATTRIBUTES
            if key in part.attrs
        }
        self._attrs = part.attrs | self._attrs | merged

    def layout(self, rows: int) -> Product:
        """Describe the joined product. Its variables along time are blank, and take no memory."""
        views = {dim: self._sizes.get(name, 1) for dim, name in self._views_of.items()}
        sizes = self._sizes | {dim: count * views[dim] for dim, count in self._coefficients.items()} | {"time": rows}
        variables = {}
        for name, variable in self._samples.items():
            if name in self._varying:
                name = f"{name}_by_time"
                variable = variable._replace(dims=("time", *variable.dims))
            if variable.is_along_time:
                variable = variable._replace(
                    values=np.broadcast_to(_gap(variable), [sizes[dim] for dim in variable.dims])
                )
            variables[name] = variable
        return Product(variables, self._attrs)

    def is_time(self, name: str) -> bool:
        return name in self._samples and self._samples[name].values.dtype.kind == "M"

    def align(self, part: Product, names: Collection[str] | None = None, count: int = 0) -> dict[str, np.ndarray]:
        """Give the part's rows of all variables along time, or of `names`. With a `count`, it may lack them all."""
        self._blanks = self._blanks or {
            name: one for name, one in self.layout(1).variables.items() if one.is_along_time
        }
        sizes, arrays = {"time": count} | part.sizes, {}
        for name in self._blanks if names is None else names:
            blank = self._blanks[name]
            whole_shape = (sizes["time"], *blank.values.shape[1:])
            variable = part.variables.get(name) or part.variables.get(name.removesuffix("_by_time"))
            if variable is None:
                arrays[name] = np.broadcast_to(blank.values, whole_shape)
                continue
            if (variable.dims, variable.values.shape) == (blank.dims, whole_shape):
                arrays[name] = variable.values
                continue
            values = np.expand_dims(
                variable.values, [axis for axis, dim in enumerate(blank.dims) if dim not in variable.dims]
            )
            values = np.broadcast_to(values, (sizes["time"], *values.shape[1:]))
            shape = whole_shape
            if blank.dims[-1] in self._coefficients:
                views = self._views_of[blank.dims[-1]]
                values = values.reshape(*values.shape[:-1], -1, sizes.get(views, 1))
                shape = (*shape[:-1], self._coefficients[blank.dims[-1]], self._sizes.get(views, 1))
            if values.shape != shape:
                whole = np.full(shape, _gap(blank))
                whole[tuple(map(slice, values.shape))] = values
                values = whole
            arrays[name] = values.reshape(whole_shape)
        return arrays


def _gap(variable: Variable) -> np.ndarray:
    """The value that fills a gap. Whole numbers get −1, but a mask of channels gets its value for a missing channel."""
    dtype = np.dtype(object) if variable.values.dtype.kind == "U" else variable.values.dtype
    return np.array(_GAPS.get(dtype.kind, _MASK_GAPS.get(variable.attrs.get("flag_meanings", ""), -1)), dtype)


def join_along_time(parts: Sequence[Product]) -> Product:
    if len(parts) == 1:
        return parts[0]
    joiner = Joiner()
    for part in parts:
        joiner.learn(part)
    pieces = [joiner.align(part) for part in parts]
    whole = joiner.layout(0)
    for name in pieces[0]:
        whole.variables[name] = whole.variables[name]._replace(values=np.concatenate([piece[name] for piece in pieces]))
    return whole
