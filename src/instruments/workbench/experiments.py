"""Experiments: the same spectra retrieved under a grid of variations of one setup."""

import itertools
import json
import math
import re
import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from instruments.elements.setup import load_setup
from instruments.files.datasets.joining import join_along_time
from instruments.files.datasets.product import Product, Variable, stamp, variable
from instruments.files.level1.sources import measurements_of
from instruments.pipeline import Outputs, Retrieval, require_attempt
from instruments.setups.merge import normalise
from rtcore.errors import InputError, InputWarning

if TYPE_CHECKING:
    import xarray

MAX_VARIATIONS = 10_000
_LONGEST_LABEL = 400
_OF_THE_SPECTRUM = ("time", "lat", "lon", "level1_source", "from_setup")


def experiment(
    retrieval: Retrieval,
    level1: Any,
    variations: Mapping[str, Sequence[Any]],
    *,
    spectra: bool = False,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> "xarray.Dataset":
    """Retrieve the spectra under every combination of some setup keys, and return level 2.

    Variations that only change values need no compilation.

    Args:
        retrieval: the setup to vary.
        level1: as for `Retrieval.retrieve`.
        variations: dotted setup keys, each with its values. Each key becomes a dimension before `time`, named with
            underscores.
        spectra: whether to keep the measurement and each fit.
        progress: is called with the number of retrievals done and to do.
    """
    shape = [len(values) if not isinstance(values, str) else 0 for values in variations.values()]
    if not variations or not 0 < math.prod(shape) <= MAX_VARIATIONS:
        raise InputError(f"an experiment needs a list of values for each key, and 1 to {MAX_VARIATIONS} combinations.")
    grid = [dict(zip(variations, values)) for values in itertools.product(*variations.values())]
    for changes in grid:  # a mistake shows before any work
        load_setup(retrieval.setup, changes)
    measurements = list(measurements_of(level1, retrieval.setup))
    first, parts = None, list[Product]()
    for changes in grid:
        progress(len(parts) * len(measurements), len(grid) * len(measurements))
        varied = Retrieval(retrieval.setup, changes, elements=retrieval.elements, like=first)
        parts.append(varied.pipeline.retrieve(measurements, Outputs(spectra)))
        first = first or varied
    progress(len(parts) * len(measurements), len(parts) * len(measurements))
    whole = require_attempt(join_along_time(parts))
    dims = tuple(re.sub(r"\W", "_", key.lower()) for key in variations)

    def unstacked(name: str, stacked: Variable) -> Variable:
        if name in _OF_THE_SPECTRUM:
            return stacked._replace(values=stacked.values[: len(measurements)])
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
    return Product(variables, attrs).to_xarray()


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
