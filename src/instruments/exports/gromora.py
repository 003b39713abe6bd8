"""Levels 1b and 2 as daily files with all the names, shapes and attributes that GROMORA's own scripts read."""

import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from instruments.analysis.archive import Archive
from instruments.analysis.screening import Screening, count_reasons, for_an_archive
from instruments.exports.gromora_level1 import level1b_days
from instruments.exports.gromora_level2 import as_gromora_level2
from instruments.exports.metadata import Metadata, label_of, read_metadata
from instruments.exports.splitting import output_folder, periods_of
from instruments.files.conventions.dates import Dates
from instruments.files.datasets.product import Product, require_kind
from instruments.files.inputs import NETCDF_SUFFIXES, as_list, kind_of, list_files
from instruments.files.output.atomic import check_output
from instruments.files.output.writer import save
from rtcore.errors import InputError, InputWarning
from rtcore.text.decode import PathLike

# Its readers fail without these, and take a blank for what is not known.
_ATTRIBUTES = (
    "instrument",
    "spectrometer",
    "location",
    "source",
    "name",
    "institution",
    "contact",
    "mail",
    "references",
    "comment",
    "raw_filename",
    "raw_data_software_version",
    "raw_file_warning",
    "labview_logfile_warning",
    "filename_level1a",
    "calibration_version",
    "outlier_detection",
    "filtering_of_calibrated_spectra",
)
_IN_THE_NAME = ("instrument", "spectrometer")


def export_gromora(
    sources: Any, metadata: Metadata | None, folder: PathLike, *, screening: Screening | None = None
) -> list[Path]:
    """Write our levels 1b and 2 as GROMORA's daily files, and give their paths. Flagged spectra are kept.

    Args:
        sources: files, folders, datasets or trees of either level.
        metadata: a TOML file or a dictionary of GROMORA's global attributes. `instrument` and `spectrometer` make
            the files' names, by which its scripts find them.
        folder: where to write.
        screening: the profiles that get a `retrieval_quality` of 1. An opaque sky gets 0, unless it asks for those.
            Days outside its dates are not written.
    """
    given, folder = read_metadata(metadata or {}, _ATTRIBUTES), output_folder(folder)
    for key in _IN_THE_NAME:
        if not re.fullmatch(r"[\w-]{1,60}", given.get(key, "unnamed")):
            raise InputError(
                f"{label_of(metadata or {})}: {key} goes into the file's name. Use letters and digits only."
            )
    by_level = _by_level(sources)
    screening = screening or Screening()
    if not by_level["level2"] and screening != Screening(start=screening.start, end=screening.end):
        warnings.warn(
            "only the dates apply to level 1b, so the other screening has no effect.", InputWarning, stacklevel=2
        )
    inputs = [source for level in by_level.values() for source in level if isinstance(source, Path)]
    paths = []
    for level, day, product in _days(by_level, for_an_archive(screening)):
        attrs = dict.fromkeys(_ATTRIBUTES, "") | product.attrs | given
        names = [re.sub(r"[^\w-]+", "-", str(attrs[key]))[:60] or "unnamed" for key in _IN_THE_NAME]
        name = f"{names[0]}_{level}_{names[1]}_{day.item():%Y_%m_%d}.nc"
        product.attrs = attrs | {"filename": name, "number_of_spectrometer": 1.0, "featureType": "timeSeries"}
        paths.append(check_output(folder / name, inputs))
        save(product, paths[-1])
    return paths


def _by_level(sources: Any) -> dict[str, list[Any]]:
    """Sort the sources into level 1b and level 2. In a folder, all other files are skipped."""
    by_level: dict[str, list[Any]] = {"level1b": [], "level2": []}
    for source in as_list(sources):
        is_path = isinstance(source, str | os.PathLike)
        for one in list_files([source], NETCDF_SUFFIXES) if is_path else [source]:
            kind = kind_of(one) if isinstance(one, Path) else one.attrs.get("mesoline_product")
            if kind in by_level:
                by_level[kind].append(one)
            elif not (is_path and os.path.isdir(source)):
                what = source if is_path else "the dataset"
                cure = "Give the output of integrate or retrieve."
                require_kind({"mesoline_product": kind}, str(what), by_level, cure)
                raise InputError(f"{what} is neither level 1b nor our level 2. {cure}")
    if not any(by_level.values()):
        raise InputError("the input holds neither level 1b nor our level 2. Check the path.")
    return by_level


def _days(by_level: dict[str, list[Any]], screening: Screening) -> Iterator[tuple[str, np.datetime64, Product]]:
    dates = Dates.of(screening.start, screening.end)
    for day, product in level1b_days(by_level["level1b"]) if by_level["level1b"] else ():
        if dates.meet(day, day + 1):
            yield "level1b", day, product
    if by_level["level2"]:
        archive = Archive(by_level["level2"], screening, kernels=True, flagged=True, spectra=True)
        if count := np.sum(archive.reasons != ""):
            message = f"{count} profiles get a retrieval_quality of 0: {count_reasons(archive.reasons)}."
            warnings.warn(message, InputWarning, stacklevel=3)
        for rows in periods_of(archive.times, "day"):
            product = as_gromora_level2(archive.load(rows), is_usable=archive.reasons[rows] == "")
            yield "level2", archive.times[rows[0]].astype("datetime64[D]"), product
