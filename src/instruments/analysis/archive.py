"""An index of the usable profiles in many level-2 files, from which rows are read as they are needed."""

import functools
import os
import warnings
from collections.abc import Collection, Hashable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int

from instruments.analysis.index import Facts, is_first_copy, read_facts
from instruments.analysis.screening import OUTSIDE, Screening, count_reasons, find_reasons
from instruments.files.conventions.dates import Dates
from instruments.files.datasets.joining import Joiner
from instruments.files.datasets.netcdf import Group
from instruments.files.datasets.product import MADE_FROM, Product, Variable, require_kind, stamp
from instruments.files.inputs import GEOMS_SUFFIXES, MADE_OF_LEVEL2, NETCDF_SUFFIXES, as_list
from instruments.files.profiles.geoms import grid_of_geoms_files, open_profiles
from instruments.files.profiles.level2 import SHARED, has_verdict
from instruments.files.profiles.sources import expand_sources
from rtcore.errors import InputError, InputWarning

OF_SCREENING = ("screened_out", "left_out", "doubtful", "copies")  # the attributes that tell of it
_BYTES_AT_ONCE = 10e6
_MOST_ROWS_SKIPPED = 8  # between two that are read in one call
_ATTRIBUTES_OF_EACH_FILE = ("line_checksum", "simulated")

_GIVE_LEVEL2 = "Give level 2, the output of `mesoline retrieve`."


class Archive:
    """The profiles of many files, numbered in order of time. Screened profiles and copies are left out.

    `flagged` keeps every spectrum, and then `reasons` tells which the screening would leave out. If a profile is in
    both a level-2 file and an error budget, the first is kept. `budgets_first` keeps the second. `skips_unread` goes on
    after a file that cannot be read.

    Attributes:
        facts: the time, the place and the verdict of each profile, and the variables in `further_facts`.
        setups: the text of each setup, with the time of its first profile.
        unread: why a file was not read, here or by the run that made one of these files.
    """

    def __init__(
        self,
        sources: Any,
        screening: Screening,
        *,
        kernels: bool,
        flagged: bool = False,
        spectra: bool = False,
        budgets_first: bool = False,
        skips_unread: bool = False,
        further_facts: Collection[str] = (),
    ) -> None:
        self._screening, self._flagged, self._further_facts = screening, flagged, further_facts
        self._dates = Dates.of(screening.start, screening.end)
        self._is_wanted = functools.partial(_is_wanted, spectra=spectra, kernels=kernels)
        self._first_kind = "errors" if budgets_first else "level2"
        self._sources: list[Any] = []
        self._joiner = Joiner()
        self._layouts: set[Hashable] = set()
        self._units: set[tuple[str, str | None]] = set()
        self.setups: dict[str, np.datetime64] = {}
        self.unread: list[str] = []
        expanded = list(expand_sources(sources, (*NETCDF_SUFFIXES, *GEOMS_SUFFIXES), keeps_budgets=budgets_first))
        self._geoms_grid_pa = functools.cache(functools.partial(grid_of_geoms_files, expanded))
        facts = self._read_facts(sources, expanded, skips_unread)
        is_first = is_first_copy(facts)
        reasons = find_reasons(screening, facts)
        kept = np.flatnonzero(is_first & (~np.isin(reasons, OUTSIDE) if flagged else reasons == ""))
        if not kept.size:
            raise InputError(
                f"the input holds no converged profile that passes the screening: {count_reasons(reasons[is_first])}. "
                "Look at its `reason` and `quality`, or widen the limits."
            )
        kept = kept[np.argsort(facts["time"][kept], kind="stable")]
        self.facts = {name: values[kept] for name, values in facts.items()}
        self.times, self.quality, self.reasons = self.facts["time"], self.facts["quality"], reasons[kept]
        counts = {"screened_out": is_first & (reasons != ""), "doubtful": self.quality > 0, "copies": ~is_first}
        self.attrs = self._common_attrs() | {name: np.int32(mask.sum()) for name, mask in counts.items()}
        self.attrs["left_out"] = count_reasons(reasons[is_first])

    def __len__(self) -> int:
        return len(self.times)

    @property
    def files(self) -> list[Path]:
        return [source for source in self._sources if isinstance(source, Path)]

    def _read_facts(self, sources: Any, expanded: list[Any], skips_unread: bool) -> Facts:
        named = {Path(source) for source in as_list(sources) if isinstance(source, str | os.PathLike)}
        parts: list[Facts] = []
        of_later_steps: list[Facts] = []  # their copies give way: a series has blanked levels
        for source in expanded:
            is_in_folder = isinstance(source, Path) and source not in named
            try:
                with open_profiles(source, self._geoms_grid_pa) as root:
                    kind = root.product.attrs.get("mesoline_product", "level2")
                    if (is_level2(root, kind) or not is_in_folder) and (facts := self._add(source, root, kind)):
                        (parts if kind == self._first_kind else of_later_steps).append(facts)
            except InputError as error:
                if not (skips_unread and is_in_folder):
                    raise
                self.unread.append(str(error))
        parts += of_later_steps
        if not parts:
            raise InputError("the input holds no converged profile, and no level-2 file. Check the path.")
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _add(self, source: Any, root: Group, kind: str) -> Facts | None:
        if not is_level2(root, kind):
            require_kind({"mesoline_product": kind}, root.source, ("level2", *MADE_OF_LEVEL2), _GIVE_LEVEL2)
            raise InputError(f"{root.source} is not level 2. {_GIVE_LEVEL2}")
        sizes = root.product.sizes
        if not sizes["time"]:
            return None
        facts = read_facts(root, sizes["time"], self._screening, self._further_facts)
        facts["source"] = np.full(sizes["time"], len(self._sources))
        self.unread += str(root.product.attrs.get("unread_files", "")).splitlines()
        may_be_used = self._flagged or np.any(facts["status"] == 0) or self._screening.poor_fits
        if may_be_used and self._dates.meet(facts["time"].min(), facts["time"].max() + 1):
            self._learn(root, sizes)
            setup, first = str(root.product.attrs.get("setup", "")), np.fmin.reduce(facts["time"])
            self.setups[setup] = np.fmin(first, self.setups[setup]) if setup in self.setups else first
        self._sources.append(source if isinstance(source, Path) else root.product)
        return facts

    def _learn(self, root: Group, sizes: dict[str, int]) -> None:
        """Learn a file's variables. Of a layout that is known, only the grids and the kernels' units are new."""
        dims = {name: one.dims for name, one in root.product.variables.items() if self._is_wanted(one.dims)}
        layout = (*dims.items(), *(sizes | {"time": 0}).items())
        if layout in self._layouts:
            grids = [name for name in dims if "time" not in dims[name]]
            sample = self._read(root, slice(0, 1), grids)
            stated = root.product.attrs
            sample.attrs = {key: stated[key] for key in _ATTRIBUTES_OF_EACH_FILE if key in stated}
        else:
            sample = _with_time_first(root.load({"time": slice(0, 1)}, lambda name, _: name in dims))
        self._layouts.add(layout)
        self._joiner.learn(sample)
        self._units |= {(name, root.attrs(name).get("state_unit")) for name in dims if "_avkm" in name}

    def _common_attrs(self) -> dict[str, Any]:
        attrs = dict(self._joiner.layout(0).attrs)
        if len(self._units) > len(dict(self._units)):
            raise InputError("the files hold kernels in differing units. Process the files of each setup separately.")
        if len(self.setups) > 1:
            warnings.warn("the files were retrieved under differing setups.", InputWarning, stacklevel=4)
            attrs.pop("setup", None)
        attrs.pop(MADE_FROM, None)
        return attrs | stamp("series", "A time series of profiles")

    def _read(self, root: Group, rows: slice, names: Collection[str]) -> Product:
        """Read values without their attributes, which take longer to read than the values of a day."""
        variables = {
            name: Variable(
                root.dims(name), (root.times if self._joiner.is_time(name) else root.raw)(name, {"time": rows}), {}
            )
            for name in names
        }
        return _with_time_first(Product(variables, {}))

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
        row = int(self.facts["row"][profile])
        with open_profiles(self._sources[self.facts["source"][profile]], self._geoms_grid_pa) as root:
            return root.load({"time": slice(row, row + 1)})

    def load(self, profiles: slice | Int[np.ndarray, " chosen"], names: Collection[str] | None = None) -> Product:
        """Load some profiles, with all their variables or with those in `names`."""
        source, row = self.facts["source"][profiles], self.facts["row"][profiles]
        whole = self.layout(len(row), names)
        filled = {name: np.array(one.values) for name, one in whole.variables.items() if one.is_along_time}
        known = filled.keys() & {"time", "lat", "lon"}
        for name in known:
            filled[name][:] = self.facts[name][profiles]
        unknown = filled.keys() - known
        to_read = unknown | {name.removesuffix("_by_time") for name in unknown}
        size = next(self.batches(len(self), names)).stop
        order = np.lexsort((row, source))
        for of_source in np.split(order, np.flatnonzero(np.diff(source[order])) + 1):
            rows = row[of_source]
            is_apart = (np.diff(rows) > _MOST_ROWS_SKIPPED) | (np.diff((rows - rows[0]) // size) > 0)
            with open_profiles(self._sources[source[of_source[0]]], self._geoms_grid_pa) as root:
                present = [name for name in to_read if name in root.product.variables]
                for run in np.split(of_source, np.flatnonzero(is_apart) + 1):
                    first, last = row[run[[0, -1]]].tolist()
                    part = self._read(root, slice(first, last + 1), present)
                    chosen, places = _as_slice(row[run] - first), _as_slice(run)
                    for name, values in self._joiner.align(part, unknown, last + 1 - first).items():
                        filled[name][places] = _as_kind_of(filled[name], values[chosen])
        whole.variables |= {name: whole.variables[name]._replace(values=values) for name, values in filled.items()}
        return whole


def is_level2(root: Group, kind: str) -> bool:
    is_along_time = any("time" in one.dims for one in root.product.variables.values())
    return kind in ("level2", *MADE_OF_LEVEL2) and has_verdict(root) and is_along_time


@functools.cache
def _is_wanted(dims: tuple[str, ...], *, spectra: bool, kernels: bool) -> bool:
    is_spectrum = any(dim == "f" or dim.endswith("_f") for dim in dims)
    is_kernel = any(dim.endswith("_avk") for dim in dims)
    is_of_one_run = SHARED in dims  # the same values stand along time too
    return not ((is_spectrum and not spectra) or (is_kernel and not kernels) or is_of_one_run)


def _with_time_first(part: Product) -> Product:
    for name, variable in part.variables.items():
        if "time" in variable.dims[1:]:
            values = np.moveaxis(variable.values, variable.dims.index("time"), 0)
            dims = ("time", *(dim for dim in variable.dims if dim != "time"))
            part.variables[name] = variable._replace(dims=dims, values=values)
    return part


def _as_slice(rows: Int[np.ndarray, " row"]) -> slice | Int[np.ndarray, " row"]:
    """A slice, if the rows follow each other. That spares a copy."""
    return slice(rows[0], rows[-1] + 1) if np.all(np.diff(rows) == 1) else rows


def _as_kind_of(target: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Convert values to the kind of the target. A gap in whole numbers is read as NaN, and becomes −1."""
    return np.where(np.isnan(values), -1, values) if target.dtype.kind == "i" and values.dtype.kind == "f" else values
