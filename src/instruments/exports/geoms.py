"""Level 2 or an error budget as GEOMS files for the NDACC archive."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from instruments.analysis.archive import Archive
from instruments.analysis.kernels import choose_gas, choose_profile, gases_of, profiles_of
from instruments.analysis.screening import Screening, for_an_archive, with_switches
from instruments.exports.geoms_attributes import gas_of, global_attributes, station_attributes
from instruments.exports.geoms_variables import geoms_variables, span_of
from instruments.exports.metadata import Metadata
from instruments.exports.splitting import output_folder, periods_of
from instruments.files.datasets.hdf4 import require_pyhdf, write_hdf4
from instruments.files.datasets.product import Product
from instruments.files.output.atomic import check_output, replace_atomically
from instruments.files.profiles.geoms import WIND, WIND_STEMS
from instruments.files.profiles.level2 import without_mean
from rtcore.errors import InputError, InputWarning
from rtcore.lines.isotopologues import molecule_numbers, species_name
from rtcore.text.decode import PathLike

if TYPE_CHECKING:
    import xarray


def export_geoms(
    sources: Any,
    metadata: Metadata,
    folder: PathLike,
    *,
    gas: str | None = None,
    per: str = "day",
    doubtful: bool = True,
    failed_calibration: bool = False,
    screening: Screening | None = None,
) -> list[Path]:
    """Write the converged profiles of one gas or the wind as HDF4 files of GEOMS-TE-MWR, and give their paths.

    Args:
        sources: error budgets, or level 2, which has no systematic errors: files, folders or datasets.
        metadata: a TOML file or a dictionary of GEOMS's global attributes.
        folder: where to write. The files' names follow GEOMS.
        gas: its prefix in level 2. By default, the gas that `DATA_SOURCE` names; for WIND there, every
            horizontal wind.
        per: a file for each "day", "month" or "year".
        doubtful: whether to keep the profiles with doubts in their `quality`.
        failed_calibration: whether to keep those whose spectrum failed a flag of its calibration.
        screening: further choices. Profiles with an opaque sky are left out, unless it asks for them.
    """
    require_pyhdf()
    station, folder = station_attributes(metadata), output_folder(folder)
    screening = with_switches(screening, doubtful=doubtful, failed_calibration=failed_calibration)
    archive = Archive(sources, for_an_archive(screening), kernels=True, budgets_first=True)
    if gas_of(station).upper() == "TEMPERATURE":
        raise InputError("GEOMS is written for gases and wind only. For temperature, use level 2 or a series.")
    source = WIND if gas_of(station).upper() == WIND else species_name(gas_of(station))
    prefixes = _prefixes(archive, gas, source)
    if left_out := archive.attrs["screened_out"]:
        warnings.warn(f"{left_out} profiles are left out: {archive.attrs['left_out']}.", InputWarning, stacklevel=2)
    needed = {name for name in archive.layout(0).variables if not name.endswith("_noise_covariance")}  # it is large
    paths = []
    for rows in periods_of(archive.times, per):
        profiles = archive.load(rows, needed).to_xarray()
        variables = geoms_variables(profiles, prefixes, source)
        start, stop = span_of(profiles)
        attrs = global_attributes(station, list(variables), start.min(), stop.max())
        paths.append(check_output(folder / attrs["FILE_NAME"], archive.files))
        with replace_atomically(paths[-1]) as scratch:
            write_hdf4(Product(variables, attrs), scratch, name=attrs["FILE_NAME"])
    return paths


def _prefixes(archive: Archive, gas: str | None, source: str) -> list[str]:
    layout = archive.layout(0).to_xarray()
    if "tangent_altitude_m" in layout:
        raise InputError("GEOMS's microwave template is for a station on the ground, and these are limb scans.")
    if "instrument_name" in layout:
        raise InputError("a GEOMS file describes one instrument, and this retrieval is joint. Export each one's own.")
    prefixes = _winds(layout, gas) if source == WIND else [_gas(layout, gas, source)]
    if f"{prefixes[0]}_avkm" not in layout or "obs_za" not in layout:
        raise InputError("GEOMS needs the kernels and angles, which a series lacks. Give level 2 or an error budget.")
    return prefixes


def _gas(layout: "xarray.Dataset", gas: str | None, formula: str) -> str:
    other_gases = {name.lower() for name in molecule_numbers() if name != formula}
    is_another = gas is not None and gas.lower() in other_gases | WIND_STEMS.keys()
    if is_another or (gas is None and formula.lower() not in map(without_mean, gases_of(layout))):
        found = gas or ", ".join(profiles_of(layout)) or "no gas"
        raise InputError(f"DATA_SOURCE names {formula}, but the profiles are of {found}. Make the two agree.")
    return choose_gas(layout, gas or formula)


def _winds(layout: "xarray.Dataset", wanted: str | None) -> list[str]:
    chosen = [choose_profile(layout, wanted)] if wanted else profiles_of(layout)
    winds = [name for name in chosen if name in WIND_STEMS]
    if not winds:
        raise InputError(f"DATA_SOURCE names {WIND}, but the profiles are of {', '.join(chosen)}. Make the two agree.")
    if not np.array_equal(layout[f"{winds[0]}_p"], layout[f"{winds[-1]}_p"]):
        raise InputError(
            "a GEOMS file has one grid, and the grids of the two winds differ. Export each on its own, with --quantity."
        )
    warnings.warn(
        "the template GEOMS-TE-MWR-003 is for gases, so the names of the wind's variables are assumed, and HARP does "
        "not read these files. Agree on a template with the archive before you submit.",
        InputWarning,
        stacklevel=3,
    )
    return winds
