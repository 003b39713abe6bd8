"""Rows of matrices without the entries that need no storing: those that are zero in every row, and mirror images."""

import numpy as np
from jaxtyping import Float, Int

_ZERO, _STORED, _MIRRORED = 0, 1, 2
_LEAST_VALUES = 256  # in each row


def is_worth_packing(values: np.ndarray) -> bool:
    return values.dtype.kind == "f" and values.ndim > 2 and values[:1].size >= _LEAST_VALUES


def pack(
    values: Float[np.ndarray, " row *matrix"], is_symmetric: bool
) -> tuple[Float[np.ndarray, "row stored"], Int[np.ndarray, "*matrix"]]:
    """Give the stored entries, and the pattern that `unpack` needs. A symmetric matrix keeps its lower triangle."""
    pattern = np.where(values.any(axis=0), _STORED, _ZERO).astype("i1")
    if is_symmetric:
        lower = np.tril(pattern)
        pattern = lower + _MIRRORED * np.tril(lower, -1).swapaxes(-1, -2)
    return values.reshape(len(values), -1).take(np.flatnonzero(pattern == _STORED), axis=1), pattern


def unpack(
    stored: Float[np.ndarray, "*row stored"], pattern: Int[np.ndarray, "*matrix"]
) -> Float[np.ndarray, "... _column"]:
    places = np.zeros(pattern.shape, np.intp)
    places[pattern == _STORED] = 1 + np.arange(stored.shape[-1])
    if (is_mirrored := pattern == _MIRRORED).any():
        places = np.where(is_mirrored, places.swapaxes(-1, -2), places)
    zero = np.zeros((*stored.shape[:-1], 1), stored.dtype)
    return np.concatenate([zero, stored], axis=-1).take(places, axis=-1, mode="clip")
