"""A grid of variations of one setup."""

import itertools
import json
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from instruments.files.joining import joined
from instruments.files.level1 import measurements_of
from instruments.files.product import Product, Variable, stamp, variable
from instruments.retrieval.api import Retrieval, require_attempt
from instruments.retrieval.programs import Batching
from rtcore.errors import InputError

if TYPE_CHECKING:
    import xarray

MAX_VARIATIONS = 10_000
_OF_THE_SPECTRUM = ("time", "lat", "lon", "level1_source")


def experiment(
    retrieval: Retrieval,
    level1: Any,
    variations: Mapping[str, Sequence[Any]],
    *,
    spectra: bool = False,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> "xarray.Dataset":
    """Retrieve under every combination of `variations`, which maps dotted setup keys to their values.

    Each key becomes a dimension before `time`, named with underscores. Those that only change values compile nothing.
    """
    shape = [len(values) if not isinstance(values, str) else 0 for values in variations.values()]
    if not variations or not 0 < math.prod(shape) <= MAX_VARIATIONS:
        raise InputError(f"an experiment needs a list of values for each key, and 1 to {MAX_VARIATIONS} combinations.")
    grid = [dict(zip(variations, values)) for values in itertools.product(*variations.values())]
    setups = [Retrieval(retrieval.setup, changes).setup for changes in grid]  # a mistake shows before any work
    measurements = list(measurements_of(level1, retrieval.setup))
    first, parts = None, list[Product]()
    for setup in setups:
        progress(len(parts) * len(measurements), len(setups) * len(measurements))
        varied = Retrieval(setup, elements=retrieval.elements, like=first)
        parts.append(varied._retrieved(measurements, None, spectra, Batching()))
        first = first or varied
    progress(len(parts) * len(measurements), len(parts) * len(measurements))
    whole = require_attempt(joined(parts))
    dims = tuple("".join(c if c.isalnum() else "_" for c in key.lower()) for key in variations)

    def unstacked(name: str, own: Variable) -> Variable:
        if name in _OF_THE_SPECTRUM:
            return own._replace(values=own.values[: len(measurements)])
        if own.dims[:1] != ("time",):
            return own
        return Variable((*dims, *own.dims), own.values.reshape(*shape, -1, *own.values.shape[1:]), own.attrs)

    variables = {name: unstacked(name, own) for name, own in whole.variables.items()}
    variables |= {
        dim: variable(dim, _labels(values), None, key) for dim, (key, values) in zip(dims, variations.items())
    }
    attrs = whole.attrs | stamp("experiment", "Retrievals under variations of a setup")
    attrs |= {"setup": retrieval._setup_text, "varied": " ".join(dims)}
    return Product(variables, attrs).to_xarray()


def _labels(values: Sequence[Any]) -> np.ndarray:
    if all(isinstance(value, int | float | np.number) and not isinstance(value, bool) for value in values):
        return np.array(values, float)
    return np.array([own if isinstance(own, str) else json.dumps(own, default=str).strip('"') for own in values])
