"""Packing many small results into one array for each type.

Each array that leaves a program costs a wait for the interpreter's lock, and on a GPU a transfer.
"""

import functools
import json
import math

import jax.numpy as jnp
import numpy as np

from instruments.execution.programs import Function, Results
from instruments.forward.jacobian import spans_of

_SMALL = 4096  # values for each spectrum. A larger array is not worth copying.


@functools.cache
def with_packed_results(function: Function) -> Function:
    return functools.wraps(function)(lambda model, batch: _pack(function(model, batch)))


def _pack(results: Results) -> Results:
    """Pack arrays whose first axis is the spectrum. Each new key lists the names and shapes of what its array holds."""
    parcels: dict[object, Results] = {}
    for name, values in results.items():
        is_small = math.prod(values.shape[1:]) <= _SMALL
        parcel_key = values.dtype if is_small else name  # a large array travels alone
        parcels.setdefault(parcel_key, {})[name] = values
    packed: Results = {}
    for parcel in parcels.values():
        contents = json.dumps({name: values.shape[1:] for name, values in parcel.items()})
        packed[contents] = jnp.concatenate([values.reshape(len(values), -1) for values in parcel.values()], axis=1)
    return packed


def unpack(packed: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {
        name: parcel[:, span].reshape(len(parcel), *shape)
        for contents, parcel in packed.items()
        for name, span, shape in _places(contents)
    }


@functools.cache
def _places(contents: str) -> list[tuple[str, slice, list[int]]]:
    shapes = json.loads(contents)
    return list(zip(shapes, spans_of(list(map(math.prod, shapes.values()))), shapes.values()))
