"""Level 2 or an error budget as GEOMS files for the NDACC archive."""

import warnings
from pathlib import Path
from typing import Any

from instruments.analysis.archive import Archive
from instruments.analysis.kernels import chosen_gas, gases_of
from instruments.exports.geoms_attributes import gas_of, global_attributes, station_attributes
from instruments.exports.geoms_variables import geoms_variables, span_of
from instruments.exports.metadata import Metadata
from instruments.exports.splitting import output_folder, periods_of
from instruments.files.atomic import check_output, replacing
from instruments.files.hdf4 import require_pyhdf, write_hdf4
from instruments.files.product import Product
from rtcore.errors import InputError, InputWarning
from rtcore.isotopologues import molecule_numbers, species_name
from rtcore.text.decode import PathLike


def export_geoms(
    sources: Any,
    metadata: Metadata,
    folder: PathLike,
    *,
    gas: str | None = None,
    per: str = "day",
    doubtful: bool = True,
    failed_calibration: bool = False,
) -> list[Path]:
    """Write the converged profiles of one gas as HDF4 files of the template GEOMS-TE-MWR, and give their paths.

    Args:
        sources: error budgets, or level 2, which has no systematic errors: files, folders or datasets.
        metadata: a TOML file or a dictionary of GEOMS's global attributes.
        folder: where to write. The files' names follow GEOMS.
        gas: its prefix in level 2. By default, the gas that `DATA_SOURCE` names.
        per: a file for each "day", "month" or "year".
        doubtful: whether to keep the profiles with doubts in their `quality`.
        failed_calibration: whether to keep those whose spectrum failed a flag of its calibration.
    """
    require_pyhdf()
    station, folder = station_attributes(metadata), output_folder(folder)
    archive = Archive(
        sources, kernels=True, doubtful=doubtful, failed_calibration=failed_calibration, budgets_first=True
    )
    formula = species_name(gas_of(station))
    prefix = _prefix(archive, gas, formula)
    if left_out := archive.attrs["screened_out"]:
        warnings.warn(f"{left_out} profiles are left out for their verdict or their flags.", InputWarning, stacklevel=2)
    needed = {name for name in archive.layout(0).variables if not name.endswith("_noise_covariance")}  # it is large
    paths = []
    for rows in periods_of(archive.times, per):
        profiles = archive.load(rows, needed).to_xarray()
        variables = geoms_variables(profiles, prefix, formula)
        start, stop = span_of(profiles)
        attrs = global_attributes(station, list(variables), start.min(), stop.max())
        paths.append(check_output(folder / attrs["FILE_NAME"], archive.files))
        with replacing(paths[-1]) as scratch:
            write_hdf4(Product(variables, attrs), scratch)
    return paths


def _prefix(archive: Archive, gas: str | None, formula: str) -> str:
    layout = archive.layout(0).to_xarray()
    if "tangent_altitude_m" in layout:
        raise InputError("GEOMS's microwave template is for a station on the ground, and these are limb scans.")
    other_gases = {name.lower() for name in molecule_numbers() if name != formula}
    is_another_gas = gas is not None and gas.lower() in other_gases
    if is_another_gas or (gas is None and formula.lower() not in gases_of(layout)):
        found = gas or ", ".join(gases_of(layout)) or "no gas"
        raise InputError(f"DATA_SOURCE names {formula}, but the profiles are of {found}. Make the two agree.")
    prefix = chosen_gas(layout, gas or formula)
    if f"{prefix}_avkm" not in layout or "obs_za" not in layout:
        raise InputError("GEOMS needs the kernels and angles, which a series lacks. Give level 2 or an error budget.")
    return prefix
