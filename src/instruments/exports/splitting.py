"""Cutting profiles into files by the calendar."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rtcore.errors import InputError, InputWarning, choose
from rtcore.text.decode import PathLike

_UNITS = {"day": "D", "month": "M", "year": "Y"}


def periods_of(times: np.ndarray, per: str) -> Iterator[np.ndarray]:
    """The rows of each day, month or year, in UTC."""
    periods = times.astype(f"datetime64[{_UNITS[choose(per, _UNITS, 'length of a file')]}]")
    if np.isnat(periods).all():
        raise InputError("nothing in the input has a time, which these files need. Give it in level 1 or [observer].")
    if undated := np.isnat(periods).sum():
        warnings.warn(f"{undated} spectra have no time, and are left out.", InputWarning, stacklevel=2)
    return (np.flatnonzero(periods == period) for period in np.unique(periods[~np.isnat(periods)]))


def output_folder(path: PathLike) -> Path:
    if Path(path).exists() and not Path(path).is_dir():
        raise InputError(f"the output {path} is a file. Name a folder: the files' names follow from their contents.")
    return Path(path)
