"""Level 1 from files, datasets or arrays: the one place that tells which reader a source needs."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from instruments.files.datasets.containers import is_container
from instruments.files.datasets.odin_json import is_json
from instruments.files.inputs import level1_files
from instruments.files.level1.mapping import open_level1
from instruments.files.level1.netcdf import read_measurements
from instruments.files.level1.odin import read_odin_scans
from instruments.files.level1.tables import read_level1_csv
from instruments.files.level1.variables import main_spectra
from instruments.files.measurement import BandData, Measurement
from instruments.setups.schema import MAIN, BaseSetup
from rtcore.errors import InputError
from rtcore.text.decode import PathLike

_VALUES_AT_ONCE = 2_000_000
_MAX_AT_ONCE = 64


def pieces_of(count: int, values_each: int) -> list[slice]:
    """Divide `count` spectra into ranges that are small enough to hold in memory."""
    size = int(np.clip(_VALUES_AT_ONCE // values_each, 1, _MAX_AT_ONCE))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def read_piece(source: Any, rows: slice, setup: BaseSetup) -> list[Measurement]:
    with open_level1(source, setup.level1) as root:
        return read_measurements(root, rows, _further_bands(setup))


def read_level1_text(path: PathLike, setup: BaseSetup) -> list[Measurement]:
    return read_odin_scans(path, setup) if is_json(path) else read_level1_csv(path, setup.level1)


def _further_bands(setup: BaseSetup) -> list[str]:
    of_periods = [band["name"] for period in setup.period for band in period.changes.get("band", []) if "name" in band]
    return list(dict.fromkeys([band.name for band in setup.band] + of_periods))


def measurements_of(level1: Any, setup: BaseSetup) -> Iterator[Measurement]:
    """Yield the measurements of a path, a dataset, an array, or a list of these.

    An array is [spectrum, view, channel], on the setup's channels.
    """
    if isinstance(level1, Measurement):
        yield level1
    elif hasattr(level1, "variables"):
        yield from _from_netcdf(level1, setup)
    elif paths := _paths_in(level1):
        # A file that is named twice is read twice, as a list may have an atmosphere for each.
        for file in level1_files(paths, setup) if any(map(os.path.isdir, paths)) else paths:
            yield from _from_netcdf(file, setup) if is_container(file) else read_level1_text(file, setup)
    elif isinstance(level1, list | tuple) and not any(isinstance(item, float | int) for item in level1[:1]):
        for item in level1:
            yield from measurements_of(item, setup)
    else:
        yield from _from_array(level1, setup)


def _paths_in(level1: Any) -> list[PathLike]:
    """The paths in `level1`. The list is empty unless `level1` is a path, or a list of paths alone."""
    items = level1 if isinstance(level1, list | tuple) else [level1]
    return list(items) if all(isinstance(item, str | os.PathLike) for item in items) else []


def _from_netcdf(source: Any, setup: BaseSetup) -> Iterator[Measurement]:
    with open_level1(source, setup.level1) as root:
        main = main_spectra(root)
        for rows in pieces_of(main.count, main.values_each):
            yield from read_measurements(root, rows, _further_bands(setup))


def _from_array(given: Any, setup: BaseSetup) -> Iterator[Measurement]:
    views = setup.observer.view_count
    try:
        y_k: np.ndarray = np.ma.filled(np.ma.asarray(given, float), np.nan)
    except (TypeError, ValueError):
        raise InputError(
            f"a {type(given).__name__} cannot be read as level 1. Give a path, a dataset or an array."
        ) from None
    if not 1 <= y_k.ndim <= 3 or ((y_k.ndim == 3 or views > 1) and y_k.shape[-2:-1] != (views,)):
        raise InputError(f"the spectra have the shape {y_k.shape}. Give [spectrum, {views} views, channel].")
    for spectrum_k in y_k.reshape(-1, views, y_k.shape[-1]):
        yield Measurement({MAIN: BandData(spectrum_k)}, source="an array")
