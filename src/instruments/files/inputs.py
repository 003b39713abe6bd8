"""The files that a command reads: those that are named, those in a folder, and those that a setup names."""

import functools
import glob
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from instruments.files.conventions.ozonesondes import is_ozonesonde
from instruments.files.datasets import odin_json
from instruments.files.datasets.netcdf import Group, is_hdf4, is_netcdf, open_group
from instruments.setups.level1 import Level1
from instruments.setups.load import named_paths
from instruments.setups.schema import BaseSetup
from rtcore.errors import InputError, InputWarning
from rtcore.text.decode import PathLike, read_bytes, read_text, require_file

NETCDF_SUFFIXES = (".nc", ".nc4")
TABLE_SUFFIXES = (".csv", ".tsv")
LEVEL1_SUFFIXES = (*NETCDF_SUFFIXES, *TABLE_SUFFIXES, ".gz")
MAPPED_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5", ".mat", ".fits", ".fit", ".fts", ".sdfits")
_TEXT_SUFFIXES = (".txt", ".dat")
_JSON = ".json"
_POOR_FIT, _DAMAGED = "poor fit", "damaged"  # kinds of JSON file, beside those of Odin's objects
DATA_SUFFIXES = (*LEVEL1_SUFFIXES, *MAPPED_SUFFIXES, *_TEXT_SUFFIXES, _JSON)
GEOMS_SUFFIXES = (".hdf", ".h5")
PROFILE_SUFFIXES = (*NETCDF_SUFFIXES, *TABLE_SUFFIXES, *GEOMS_SUFFIXES, ".he5", *_TEXT_SUFFIXES, _JSON)
ENSEMBLE_SUFFIXES = (*(suffix for suffix in PROFILE_SUFFIXES if suffix != _JSON), ".npy")
_GRIB_SUFFIXES = (".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2")
MADE_OF_LEVEL2 = ("errors", "series")  # results that hold the profiles of a level 2 again


def as_list(sources: Any) -> list[Any]:
    """One source or several, such as paths and datasets."""
    return list(sources) if isinstance(sources, Sequence) and not isinstance(sources, str) else [sources]


def list_files(paths: Sequence[PathLike], suffixes: tuple[str, ...]) -> list[Path]:
    """The named files, and those with these suffixes in or below the named folders. Each is listed once."""
    files = []
    for path in map(Path, paths):
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path.")
        files += _files_in(path, suffixes) if path.is_dir() else [path]
    return list({file.resolve(): file for file in files}.values())


def _files_in(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    """List the files in a folder, without hidden files and without the parts of an unfinished run."""

    def is_wanted(file: Path) -> bool:
        is_hidden = any(part.startswith(".") or part.endswith(".parts") for part in file.relative_to(folder).parts)
        return file.suffix.lower() in suffixes and not is_hidden and file.is_file()

    if files := sorted(filter(is_wanted, folder.rglob("*"))):
        return files
    raise InputError(f"the folder {folder} holds no {', '.join(suffixes)} file. Check the path.")


def is_harp(root: Group) -> bool:
    return "HARP" in str(root.product.attrs.get("Conventions", ""))


def kind_of(path: PathLike) -> str | None:
    """The kind of product in a file, such as "level2". It is None unless the file is ours or GROMORA's level 1."""
    try:
        if not is_netcdf(path):
            return "geoms" if is_hdf4(path) else None
        with open_group(path, one_of_many=True) as root:
            spectra = root.child("spectrometer1") or root
            kind = root.product.attrs.get("mesoline_product")
            if kind is None and "DATA_VARIABLES" in root.product.attrs:
                return "geoms"
            if kind is None and is_harp(root):
                return "harp"
            if kind is None and spectra.find("Tb_win_corr"):
                return "level1b"
            is_of_cycles = spectra.find("calibration_time") and not spectra.find("integration_time")
            if kind is None and spectra.find("Tb") and (is_of_cycles or "level1a" in Path(path).name.lower()):
                return "level1a"
            return kind
    except InputError:  # its reader will say why
        return None


def _kinds_in_folders(paths: Sequence[PathLike], suffixes: tuple[str, ...]) -> dict[Path, str | None]:
    """List every file with its kind of product. A file that the user has named gets the kind "named"."""
    named = {Path(path).resolve() for path in paths}
    return {
        file: "named" if file.resolve() in named else _odin_kind(file) if _has_json_suffix(file) else kind_of(file)
        for file in list_files(paths, suffixes)
    }


def _has_json_suffix(file: Path) -> bool:
    return file.name.lower().removesuffix(".gz").endswith(_JSON)


def _odin_kind(file: Path) -> str:
    try:
        status = require_file(file).stat()
    except InputError:
        return _DAMAGED
    return _read_odin_kind(file.resolve(), status.st_size, status.st_mtime_ns)


@functools.cache
def _read_odin_kind(file: Path, *_version: int) -> str:
    """The whole file must be parsed, and a run lists its folder several times. So each version is read once."""
    try:
        objects = odin_json.read_objects(file)
        fits = [one for one in objects if one.kind == odin_json.FIT]
        kinds = [one.kind for one in objects if one.kind != odin_json.FIT]
        return _POOR_FIT if kinds and fits and all(map(odin_json.is_poor_fit, fits)) else (kinds or ["other"])[0]
    except InputError:
        return _DAMAGED


def odin_weather_files(paths: Sequence[PathLike]) -> list[Path]:
    """List the ptz files of Odin's service among these files, and in these folders."""
    files = [Path(path) for path in paths if odin_json.is_json(path)]
    for folder in filter(os.path.isdir, paths):
        files += sorted(filter(_has_json_suffix, Path(folder).rglob("*")))
    return [file for file in files if _odin_kind(file) == odin_json.WEATHER]


def _pass_over(kinds: dict[Path, str | None], doubled: Sequence[str], reason: str) -> None:
    if files := [file for file, kind in kinds.items() if kind in doubled]:
        others = f" and {len(files) - 1} more" if len(files) > 1 else ""
        message = f"{files[0]}{others}: passed over, as {reason}. To use such a file, give its name."
        warnings.warn(message, InputWarning, stacklevel=3)
    for file in files:
        del kinds[file]


def level1_files(paths: Sequence[PathLike], setup: BaseSetup | None = None) -> list[Path]:
    """List the level-1 files. In a folder, results and the setup's own files are skipped.

    Level 1a is skipped too if the folder also has level 1b.
    """
    layout = (setup and setup.level1) or Level1()
    suffixes: tuple[str, ...] = LEVEL1_SUFFIXES
    if layout.spectrum:
        suffixes += MAPPED_SUFFIXES
    if layout.columns or layout.spectra_in:
        suffixes += _TEXT_SUFFIXES
    if setup and setup.limb:
        suffixes += (_JSON,)
    of_setup = {Path(path).resolve() for path in named_paths(setup)} if setup else set()
    kinds = {
        file: kind
        for file, kind in _kinds_in_folders(paths, suffixes).items()
        if kind == "named" or file.resolve() not in of_setup
    }
    named = {kind_of(file) for file, kind in kinds.items() if kind == "named"} if len(kinds) > 1 else set()
    if "level1b" in (*kinds.values(), *named):
        _pass_over(kinds, ["level1a"], "level 1a would repeat the spectra of level 1b")
        if "level1a" in named:
            message = "the input holds both levels 1a and 1b, so the same sky may be retrieved twice. Give one of them."
            warnings.warn(message, InputWarning, stacklevel=2)
    wanted = None, "named", "level1a", "level1b", "simulation", odin_json.SCAN, _DAMAGED  # whose reader will say why
    return [file for file, kind in kinds.items() if kind in wanted]


def level1a_files(paths: Sequence[PathLike]) -> list[Path]:
    """List the level-1a files. In a folder, all later products are skipped."""
    return [
        file for file, kind in _kinds_in_folders(paths, NETCDF_SUFFIXES).items() if kind in (None, "named", "level1a")
    ]


def profile_files(paths: Sequence[PathLike], suffixes: tuple[str, ...], *, keeps_budgets: bool = False) -> list[Path]:
    """List the files of profiles. In a folder that has level 2, series and error budgets are skipped."""
    kinds = _kinds_in_folders(paths, suffixes)
    kinds = {file: kind for file, kind in kinds.items() if kind or file.suffix.lower() not in GEOMS_SUFFIXES}
    kinds = {file: kind for file, kind in kinds.items() if kind or not _is_other_text(file)}
    _pass_over(kinds, [_DAMAGED], "it cannot be read as JSON")
    _pass_over(kinds, [_POOR_FIT], "Odin's own filter rejects its fit")
    if {"level2", "errors"} & set(kinds.values()):
        _pass_over(kinds, ["geoms"], "a GEOMS file would repeat the profiles of level 2")
    if {None, "named", "level2", "geoms", "harp"} & set(kinds.values()):
        _pass_over(
            kinds,
            ["series"] if keeps_budgets else MADE_OF_LEVEL2,
            "a series or error budget would repeat the profiles of level 2",
        )
    wanted = None, "named", "level2", "geoms", "harp", odin_json.PROFILE, *MADE_OF_LEVEL2
    return [file for file, kind in kinds.items() if kind in wanted]


def _is_other_text(file: Path) -> bool:
    """Whether a file ends in .dat or .txt and is no ozonesonde. A folder may hold such files for any purpose."""
    try:
        return file.suffix.lower() in _TEXT_SUFFIXES and not is_ozonesonde(read_text(file))
    except InputError:
        return True


def weather_files(paths: Sequence[PathLike]) -> list[Path]:
    """List the weather files. GRIB files are refused, unless they lie beside netCDF files."""
    files = list_files(paths, (*NETCDF_SUFFIXES, *_GRIB_SUFFIXES))
    readable = [file for file in files if file.suffix.lower() not in _GRIB_SUFFIXES or is_netcdf(file)]
    for file in readable or files:
        refuse_grib(file)
    return readable or files


def refuse_grib(path: PathLike) -> None:
    if read_bytes(path, 4) == b"GRIB":
        raise InputError(
            f"{path} is a GRIB file, which mesoline does not read. Fetch the data as netCDF, or convert the file "
            "with ecCodes: grib_to_netcdf -o weather.nc FILE"
        )


def files_of_setup(setup: BaseSetup) -> list[Path]:
    """List every file that a setup reads.

    That includes the files in its folders, and those that belong to a named one.
    """
    files = []
    for path in named_paths(setup):
        if ptz_files := odin_weather_files([path]):
            files += ptz_files
        elif os.path.exists(path):
            files += list_files([path], ENSEMBLE_SUFFIXES)  # which include those of weather data
        if path.endswith((".xml", ".xml.gz", ".header", ".data")) or not os.path.exists(path):
            stem = glob.escape(Path(path).name.split(".")[0])
            kin = sorted(Path(path).parent.glob(f"{stem}.*"))
            files += [file for file in kin if file.name.endswith((".xml", ".xml.gz", ".xml.bin", ".header", ".data"))]
    return list(dict.fromkeys(files))
