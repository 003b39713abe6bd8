"""Atmospheric profiles from a table or from ARTS's XML files."""

import dataclasses
import glob
from collections.abc import Collection
from pathlib import Path

import numpy as np

from rtcore.atmosphere import MAX_LEVELS, bottom_up, interpolate_in_log_pressure
from rtcore.errors import InputError
from rtcore.text import arts_xml
from rtcore.text.decode import read_text
from rtcore.text.table import Column, read_table

PRESSURE = Column("pressure_pa", "pressure p", "pressure", required=True)
_COLUMNS = [
    PRESSURE,
    Column("altitude_m", "altitude z height", "length"),
    Column("temperature_k", "temperature t temp", "temperature", required=True),
    Column("liquid_water_kg_m3", "liquid_water lwc", "density"),
    Column("wind_m_s", "wind", "speed"),
]
_ARTS_FIELDS = {"z": "altitude_m", "t": "temperature_k"}


@dataclasses.dataclass(frozen=True)
class Profiles:
    """What a file holds, from the bottom up. It may lack altitudes and gases."""

    source: str
    fields: dict[str, np.ndarray]  # named as in `Atmosphere`
    vmr: dict[str, np.ndarray]


def gas_column(species: str, required: bool = False, gaps: bool = False) -> Column:
    name = species.lower()
    return Column(
        key=species, stems=f"{name} vmr_{name} x_{name}", quantity="mixing ratio", required=required, gaps=gaps
    )


def read_profiles(path: str, gases: Collection[str]) -> Profiles:
    """`path` is a table, or for ARTS either NAME.t.xml or NAME, with NAME.z.xml and NAME.O3.xml beside it."""
    if not Path(path).exists() and Path(f"{path}.t.xml").is_file():
        return _read_arts(path, gases)
    text = read_text(path)
    if arts_xml.is_xml(text):
        return _read_arts(path.rsplit(".", 3 if path.endswith(".gz") else 2)[0], gases)
    columns = read_table(path, [*_COLUMNS, *map(gas_column, gases)], MAX_LEVELS, text).columns
    order = bottom_up(columns["pressure_pa"], path)
    fields = {name: values[order] for name, values in columns.items() if name not in gases}
    return Profiles(path, fields, {name: columns[name][order] for name in gases if name in columns})


def _read_arts(stem: str, gases: Collection[str]) -> Profiles:
    """Every field is put on the levels of the temperature."""
    found = {
        file.removeprefix(f"{stem}.").removesuffix(".gz")[: -len(".xml")].lower(): file
        for file in sorted(glob.glob(f"{glob.escape(stem)}.*"))
        if file.lower().endswith((".xml", ".xml.gz"))
    }
    if "t" not in found:
        raise InputError(f"{stem}.t.xml does not exist. ARTS profiles need it, beside NAME.z.xml and NAME.<gas>.xml.")
    pressure_pa = read_arts_profile(found["t"])[0]

    def on_levels(file: str) -> np.ndarray:
        field_pa, values = read_arts_profile(file)
        if field_pa[0] < pressure_pa[0] / 1.001 or field_pa[-1] > pressure_pa[-1] * 1.001:
            raise InputError(f"{file} does not cover the levels of {found['t']}. Extend it.")
        return interpolate_in_log_pressure(pressure_pa, field_pa, values)

    fields = {name: on_levels(found[key]) for key, name in _ARTS_FIELDS.items() if key in found}
    vmr = {name: on_levels(found[name.lower()]) for name in gases if name.lower() in found}
    return Profiles(f"{stem}.*.xml", {"pressure_pa": pressure_pa, **fields}, vmr)


def read_arts_profile(path: str) -> tuple[np.ndarray, np.ndarray]:
    pressure_pa, values = arts_xml.read_field(path)
    if pressure_pa is None:
        raise InputError(f"{path} has no pressure grid. Give a GriddedField3.")
    order = bottom_up(pressure_pa, path)
    return pressure_pa[order], values[order]
