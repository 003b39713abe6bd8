"""An index of the usable profiles in many level-2 files, from which rows are read as they are needed."""

import functools
import os
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from instruments.files.conventions.times import UNKNOWN_TIME
from instruments.files.datasets.joining import Joiner
from instruments.files.datasets.netcdf import Group
from instruments.files.datasets.product import MADE_FROM, Product, require_kind, stamp
from instruments.files.inputs import GEOMS_SUFFIXES, MADE_OF_LEVEL2, NETCDF_SUFFIXES
from instruments.files.profiles.geoms import grid_of_geoms_files, open_profiles
from instruments.files.profiles.level2 import SHARED, VERDICTS, first_of_copies, has_verdict, usable_profiles
from instruments.files.profiles.sources import expand_sources
from rtcore.errors import InputError, InputWarning

_BYTES_AT_ONCE = 10e6
_MOST_ROWS_SKIPPED = 8  # between two that are read in one call
_MARK_ROWS = 8192

_GIVE_LEVEL2 = "Give level 2, the output of `mesoline retrieve`."


class _Index(NamedTuple):
    source: Int[np.ndarray, " profile"]
    row: Int[np.ndarray, " profile"]
    times: np.ndarray
    place_deg: Float[np.ndarray, "profile angle"]
    marks: Float[np.ndarray, "profile mark"]
    is_usable: Bool[np.ndarray, " profile"]
    quality: Int[np.ndarray, " profile"]


class Archive:
    """The profiles of many files, numbered in order of time. Screened profiles and copies are left out.

    `flagged` keeps every spectrum, whatever its verdict. If a profile is in both a level-2 file and an error budget,
    the first is kept. `budgets_first` keeps the second.
    """

    def __init__(
        self,
        sources: Any,
        *,
        kernels: bool,
        doubtful: bool,
        failed_calibration: bool,
        flagged: bool = False,
        spectra: bool = False,
        budgets_first: bool = False,
    ) -> None:
        self._kernels, self._spectra, self._flagged = kernels, spectra, flagged
        self._first_kind = "errors" if budgets_first else "level2"
        self._sources: list[Any] = []
        self._joiner = Joiner()
        self._setups: set[int] = set()
        self._units: set[tuple[str, str | None]] = set()
        expanded = list(expand_sources(sources, (*NETCDF_SUFFIXES, *GEOMS_SUFFIXES), keeps_budgets=budgets_first))
        self._geoms_grid_pa = functools.cache(functools.partial(grid_of_geoms_files, expanded))
        index = self._build_index(sources, expanded, failed_calibration)
        is_first = first_of_copies(times=index.times, place_deg=index.place_deg, marks=index.marks, source=index.source)
        # Files of release 0.1 have no quality, and a series made with them has −1 there.
        is_good = index.is_usable & (doubtful | (index.quality <= 0))
        kept = np.flatnonzero(is_good & is_first)
        if not kept.size:
            wanted, where = ("", "`reason`") if doubtful else (" without doubts", "`reason`, `quality`")
            raise InputError(f"the input holds no converged profile{wanted}. Look at its {where} and flags.")
        kept = kept[np.argsort(index.times[kept], kind="stable")]
        self._source, self._row = index.source[kept], index.row[kept]
        self.times, self.quality = index.times[kept], index.quality[kept]
        counts = {"screened_out": is_first & ~is_good, "doubtful": self.quality > 0, "copies": ~is_first}
        self.attrs = self._common_attrs() | {name: np.int32(mask.sum()) for name, mask in counts.items()}

    def __len__(self) -> int:
        return len(self._row)

    @property
    def files(self) -> list[Path]:
        return [source for source in self._sources if isinstance(source, Path)]

    def _build_index(self, sources: Any, expanded: list[Any], failed_calibration: bool) -> _Index:
        listed = sources if isinstance(sources, list | tuple) else [sources]
        named = {Path(source) for source in listed if isinstance(source, str | os.PathLike)}
        parts: list[_Index] = []
        of_later_steps: list[_Index] = []  # their copies give way: a series has blanked levels
        for source in expanded:
            with open_profiles(source, self._geoms_grid_pa) as root:
                kind = root.product.attrs.get("mesoline_product", "level2")
                if kind not in ("level2", *MADE_OF_LEVEL2) or not has_verdict(root) or "time" not in root.product.sizes:
                    if isinstance(source, Path) and source not in named:
                        continue
                    require_kind(root.product.attrs, root.source, ("level2", *MADE_OF_LEVEL2), _GIVE_LEVEL2)
                    raise InputError(f"{root.source} is not level 2. {_GIVE_LEVEL2}")
                if root.product.sizes["time"]:
                    index = _index_of(root, len(self._sources), failed_calibration)
                    index.is_usable[:] |= self._flagged
                    (parts if kind == self._first_kind else of_later_steps).append(index)
                    self._learn(root, index.is_usable)
                    self._sources.append(source if isinstance(source, Path) else root.product)
        parts += of_later_steps
        if not parts:
            raise InputError("the input holds no converged profile, and no level-2 file. Check the path.")
        return _Index(*map(np.concatenate, zip(*parts)))

    def _learn(self, root: Group, is_usable: Bool[np.ndarray, " time"]) -> None:
        if is_usable.any():
            sample = self._read(root, slice(0, 1), None)
            self._joiner.learn(sample)
            self._setups.add(hash(sample.attrs.get("setup")))
            self._units |= {(name, variable.attrs.get("state_unit")) for name, variable in sample.variables.items()}

    def _common_attrs(self) -> dict[str, Any]:
        attrs = dict(self._joiner.layout(0).attrs)
        if len(self._units) > len(dict(self._units)):
            raise InputError("the files hold kernels in differing units. Process the files of each setup separately.")
        if len(self._setups) > 1:
            warnings.warn("the files were retrieved under differing setups.", InputWarning, stacklevel=4)
            attrs.pop("setup", None)
        attrs.pop(MADE_FROM, None)
        return attrs | stamp("series", "A time series of profiles")

    def _read(self, root: Group, rows: slice, names: Collection[str] | None) -> Product:
        def is_wanted(name: str, dims: tuple[str, ...]) -> bool:
            is_spectrum = any(dim == "f" or dim.endswith("_f") for dim in dims)
            is_kernel = any(dim.endswith("_avk") for dim in dims)
            is_large = (is_spectrum and not self._spectra) or (is_kernel and not self._kernels)
            is_of_one_run = SHARED in dims  # the same values stand along time too
            return not (is_large or is_of_one_run) and (names is None or name in names or "time" not in dims)

        part = root.load({"time": rows}, is_wanted)
        for name, variable in part.variables.items():
            if "time" in variable.dims[1:]:
                values = np.moveaxis(variable.values, variable.dims.index("time"), 0)
                dims = ("time", *(dim for dim in variable.dims if dim != "time"))
                part.variables[name] = variable._replace(dims=dims, values=values)
        return part

    def layout(self, count: int, names: Collection[str] | None = None) -> Product:
        """An empty product for `count` profiles. Of the variables along time, only those in `names` are kept."""
        variables = self._joiner.layout(count).variables
        kept = {name: one for name, one in variables.items() if names is None or name in names or not one.is_along_time}
        return Product(kept, self.attrs)

    def batches(self, count: int, names: Collection[str] | None = None) -> Iterator[slice]:
        """Divide `count` profiles into ranges that are small enough to load."""
        row_bytes = sum(one.values.nbytes for one in self.layout(1, names).variables.values() if one.is_along_time)
        size = max(1, int(_BYTES_AT_ONCE // row_bytes))
        return (slice(start, min(start + size, count)) for start in range(0, count, size))

    def load_whole(self, profile: int) -> Product:
        """Load one profile as its file has it, with its spectra."""
        row = int(self._row[profile])
        with open_profiles(self._sources[self._source[profile]], self._geoms_grid_pa) as root:
            return root.load({"time": slice(row, row + 1)})

    def load(self, profiles: slice | Int[np.ndarray, " chosen"], names: Collection[str] | None = None) -> Product:
        """Load some profiles, with all their variables or with those in `names`."""
        source, row = self._source[profiles], self._row[profiles]
        whole = self.layout(len(row), names)
        filled = {name: np.array(one.values) for name, one in whole.variables.items() if one.is_along_time}
        to_read = {*filled, *VERDICTS}  # so that a part has rows, whatever else it lacks
        size = next(self.batches(len(self), names)).stop
        order = np.lexsort((row, source))
        for of_source in np.split(order, np.flatnonzero(np.diff(source[order])) + 1):
            rows = row[of_source]
            is_apart = (np.diff(rows) > _MOST_ROWS_SKIPPED) | (np.diff((rows - rows[0]) // size) > 0)
            with open_profiles(self._sources[source[of_source[0]]], self._geoms_grid_pa) as root:
                for run in np.split(of_source, np.flatnonzero(is_apart) + 1):
                    first, last = row[run[[0, -1]]].tolist()
                    piece = self._joiner.align(self._read(root, slice(first, last + 1), to_read))
                    for name, values in filled.items():
                        values[run] = _as_kind_of(values, piece[name][row[run] - first])
        whole.variables |= {name: whole.variables[name]._replace(values=values) for name, values in filled.items()}
        return whole


def _as_kind_of(target: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Convert values to the kind of the target. A gap in whole numbers is read as NaN, and becomes −1."""
    return np.where(np.isnan(values), -1, values) if target.dtype.kind == "i" and values.dtype.kind == "f" else values


def _index_of(root: Group, source: int, failed_calibration: bool) -> _Index:
    count = root.product.sizes["time"]

    def first_value(name: str) -> np.ndarray:
        is_there = name in root.product.variables and root.dims(name)[:1] == ("time",)
        return root.numbers(name).reshape(count, -1)[:, 0] if is_there else np.full(count, np.nan)

    return _Index(
        source=np.full(count, source),
        row=np.arange(count),
        times=root.times("time") if root.find("time") else np.full(count, UNKNOWN_TIME),
        place_deg=np.column_stack([first_value(name) for name in ("lat", "lon", "obs_za", "obs_aa")]),
        marks=np.column_stack([first_value("cost"), _best_seen_values(root, count)]),
        is_usable=usable_profiles(root, count, failed_calibration=failed_calibration),
        quality=np.nan_to_num(first_value("quality"), nan=-1).astype(int),
    )


def _best_seen_values(root: Group, count: int) -> Float[np.ndarray, " time"]:
    """For each spectrum, the value of its first profile where the response is highest.

    No series has blanked that one.
    """
    variables = root.product.variables
    prefixes = sorted(name[:-3] for name in variables if name.endswith("_mr") and f"{name[:-3]}_x" in variables)
    if not prefixes or root.dims(f"{prefixes[0]}_x")[:1] != ("time",):
        return np.full(count, np.nan)
    values = []
    for start in range(0, count, _MARK_ROWS):
        rows = {"time": slice(start, start + _MARK_ROWS)}
        x, response = (root.numbers(f"{prefixes[0]}_{suffix}", rows) for suffix in ("x", "mr"))
        best = np.where(np.isnan(response), -np.inf, response).reshape(len(x), -1).argmax(axis=1)
        values.append(x.reshape(len(x), -1)[np.arange(len(x)), best])
    return np.concatenate(values)
