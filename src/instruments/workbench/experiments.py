"""Experiments: the same spectra, or a simulated one for each, retrieved under a grid of variations of one setup."""

import itertools
import json
import math
import re
import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from instruments.analysis.merits import merit_variables
from instruments.elements.setup import Setup, load_setup, load_setup_quietly
from instruments.files.conventions.times import UNKNOWN_TIME, as_time
from instruments.files.datasets.joining import join_along_time
from instruments.files.datasets.product import Product, Variable, stamp, variable
from instruments.files.level1.sources import measurements_of
from instruments.files.measurement import Measurement
from instruments.pipeline import Outputs, Retrieval, require_attempt
from instruments.setups.load import active_periods, with_periods
from instruments.setups.merge import dotted_keys, normalise
from rtcore.errors import InputError, InputWarning

if TYPE_CHECKING:
    import xarray

MAX_VARIATIONS = 10_000
_LONGEST_LABEL = 400
_OF_THE_SPECTRUM = ("time", "lat", "lon", "level1_source", "from_setup")
Changes: TypeAlias = dict[str, Any]
Progress: TypeAlias = Callable[[int, int], None]


def experiment(
    retrieval: Retrieval,
    level1: Any,
    variations: Mapping[str, Sequence[Any]],
    *,
    spectra: bool = False,
    budget: bool = False,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> "xarray.Dataset":
    """Retrieve the spectra under every combination of some setup keys, and return level 2.

    Each profile also gets its `_range_bottom`, `_range_top`, `_resolution` and `_precision`. Variations that only
    change values need no compilation.

    Args:
        retrieval: the setup to vary.
        level1: as for `Retrieval.retrieve`. With None, each variation is judged on its own simulated spectrum, which is
            that of its a priori, without a draw of the noise.
        variations: dotted setup keys, each with its values. Each key becomes a dimension before `time`, named with
            underscores.
        spectra: whether to keep the measurement and each fit.
        budget: whether to add the error budget, as `error_budget` does, and each profile's `_uncertainty`.
        progress: is called with the number of retrievals done and to do.
    """
    retrieval.pipeline.require_one_instrument()
    shape = [len(values) if not isinstance(values, str) else 0 for values in variations.values()]
    if not variations or not 0 < math.prod(shape) <= MAX_VARIATIONS:
        raise InputError(f"an experiment needs a list of values for each key, and 1 to {MAX_VARIATIONS} combinations.")
    grid = [dict(zip(variations, values)) for values in itertools.product(*variations.values())]
    setups = [load_setup(retrieval.setup, changes) for changes in grid]  # a mistake shows before any work
    outputs = Outputs(spectra, budget)
    if level1 is None:
        whole = _simulate_each(retrieval, grid, setups, outputs, progress)
    else:
        whole = _retrieve_each(retrieval, list(measurements_of(level1, retrieval.setup)), grid, outputs, progress)
    count = len(require_attempt(whole)["status"]) // len(grid)
    whole.variables.update(merit_variables(whole))
    dims = tuple(re.sub(r"\W", "_", key.lower()) for key in variations)

    def unstacked(name: str, stacked: Variable) -> Variable:
        if name in _OF_THE_SPECTRUM and (level1 is not None or len(np.unique(stacked.values)) == 1):
            return stacked._replace(values=stacked.values[:count])
        if name == "time":  # the variations have other times
            return stacked._replace(values=np.full(1, UNKNOWN_TIME))
        if not stacked.is_along_time:
            return stacked
        return Variable(
            (*dims, *stacked.dims), stacked.values.reshape(*shape, -1, *stacked.values.shape[1:]), stacked.attrs
        )

    variables = {name: unstacked(name, stacked) for name, stacked in whole.variables.items()}
    for axis, key in enumerate(variations):
        _warn_if_alike(key, axis, [one.values for one in variables.values() if one.dims[: len(dims)] == dims])
    variables |= {
        dim: variable(dim, _labels(values), None, key) for dim, (key, values) in zip(dims, variations.items())
    }
    attrs = whole.attrs | stamp("experiment", "Retrievals under variations of a setup")
    attrs |= {"setup": retrieval.pipeline.setup_text, "varied": " ".join(dims)}
    return Product(variables, attrs | ({"simulated": "yes"} if level1 is None else {})).to_xarray()


def _retrieve_each(
    retrieval: Retrieval, measurements: list[Measurement], grid: list[Changes], outputs: Outputs, progress: Progress
) -> Product:
    first, parts = None, list[Product]()
    for changes in grid:
        progress(len(parts) * len(measurements), len(grid) * len(measurements))
        varied = Retrieval(retrieval.setup, changes, elements=retrieval.elements, like=first)
        parts.append(varied.pipeline.retrieve(measurements, outputs))
        first = first or varied
    progress(len(parts) * len(measurements), len(parts) * len(measurements))
    return join_along_time(parts)


def _simulate_each(
    retrieval: Retrieval, grid: list[Changes], setups: list[Setup], outputs: Outputs, progress: Progress
) -> Product:
    """Variations that differ only in what level 1 could state are one batch of one setup, and share its plans."""
    if retrieval.pipeline.is_linked:
        message = "the setup links spectra, but each variation is judged on one spectrum, with the prior of one time."
        warnings.warn(message, InputWarning, stacklevel=3)
    batches: dict[str, tuple[Changes, dict[int, Measurement]]] = {}
    for row, (changes, setup) in enumerate(zip(grid, setups)):
        conditions, stated = _as_conditions(setup, retrieval.setup)
        rest = {key: value for key, value in changes.items() if not dotted_keys({key: value}) <= stated}
        batches.setdefault(json.dumps(rest, default=_plain), (rest, {}))[1][row] = conditions
    first, parts, rows = None, list[Product](), list[int]()
    for rest, by_row in batches.values():
        progress(len(rows), len(grid))
        setup = load_setup_quietly(retrieval.setup, rest)
        varied = Retrieval(setup, elements=retrieval.elements, like=first) if rest else retrieval
        parts.append(varied.pipeline.simulating.retrieve(list(by_row.values()), outputs))
        rows += by_row
        first = first or varied
    progress(len(grid), len(grid))
    return join_along_time(parts).rows(np.argsort(rows))


def _as_conditions(setup: Setup, unvaried: Setup) -> tuple[Measurement, set[str]]:
    """The numbers of a setup that have the same effect if a measurement states them, and their keys."""
    setup = with_periods(setup, active_periods(setup, as_time(setup.observer.time)))
    observer, stated = setup.observer, dict[str, Any]()
    if setup.limb or unvaried.limb:
        return Measurement({}), set()
    if observer.view_count == unvaried.observer.view_count:
        stated["observer.zenith_angle_deg"] = np.array(observer.zenith_angle_deg)
    if not setup.atmosphere.file:  # whose altitudes may follow the observer's
        stated["observer.altitude_m"] = observer.altitude_m
    if setup.noise.integration_time_s and not setup.band:
        stated["noise.integration_time_s"] = setup.noise.integration_time_s
    conditions = Measurement(
        bands={},
        zenith_deg=stated.get("observer.zenith_angle_deg"),
        altitude_m=stated.get("observer.altitude_m", math.nan),
        integration_time_s=stated.get("noise.integration_time_s", math.nan),
    )
    return conditions, set(stated)


def _warn_if_alike(key: str, axis: int, results: list[np.ndarray]) -> None:
    def is_alike(values: np.ndarray) -> bool:
        first = np.broadcast_to(values.take([0], axis), values.shape)
        return np.array_equal(values, first, equal_nan=values.dtype.kind in "fM")

    if results[0].shape[axis] > 1 and all(map(is_alike, results)):
        warnings.warn(
            f"every value of {key} gives the same result. The level-1 file may state its own, or the key may not bear "
            "on a retrieval. Vary another key.",
            InputWarning,
            stacklevel=3,
        )


def _labels(values: Sequence[Any]) -> np.ndarray:
    if all(isinstance(value, int | float | np.number) and not isinstance(value, bool) for value in values):
        return np.array(values, float)
    return np.array([value if isinstance(value, str) else _label_of(value) for value in values])


def _label_of(value: Any) -> str:
    """A value as text. A long one, such as a matrix, is cut short, and a checksum tells it from the others."""
    text = json.dumps(value, default=_plain).strip('"')
    return text if len(text) <= _LONGEST_LABEL else f"{text[:40]}... {zlib.crc32(text.encode()):08x}"


def _plain(value: Any) -> Any:
    plain = normalise(value)
    return str(value) if plain is value else plain
