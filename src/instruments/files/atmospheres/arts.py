"""Atmospheres as ARTS keeps them: a file for each field, or all in one `GriddedField4`."""

import glob
import re
import warnings
from collections.abc import Collection

import numpy as np

from rtcore.atmosphere import bottom_up, interpolate_in_log_pressure
from rtcore.errors import InputError, InputWarning
from rtcore.text import arts_xml
from rtcore.text.units import convert

_FIELDS = {"z": "altitude_m", "t": "temperature_k"}
_CLOUD = ("lwc", "liquidcloud")
_FIELD_NAME = re.compile(r"(?:(?:abs|scat)_species-)?([^-\s\[]*)[^\[]*(?:\[(.*)\])?", re.IGNORECASE)


def read_compact_fields(text: str, source: str, gases: Collection[str]) -> dict[str, np.ndarray]:
    """Read ARTS's `atm_fields_compact`, whose fields have names such as T, z and abs_species-O3."""
    root = arts_xml.parse(text, source)
    if (count := len(list(root.iter("GriddedField4")))) != 1:
        raise InputError(f"{source} holds {count} atmospheres. Save the atmosphere that you want in a file of its own.")
    names = [(element.text or "").strip().strip('"') for element in root.iter("String")]
    tensors = arts_xml.tensors_of(root, source)
    if len(tensors) != 4 or not names or tensors[-1].size != len(names) * tensors[0].size:
        raise InputError(
            f"{source} is not one column of air, with a name for each field and a grid of pressure. Extract one."
        )
    wanted = _FIELDS | dict.fromkeys(_CLOUD, "liquid_water_kg_m3") | {gas.lower(): gas for gas in gases}
    quantities = {"altitude_m": ("length", "m"), "temperature_k": ("temperature", "K")}
    quantities["liquid_water_kg_m3"] = "density", "kg/m3"
    columns = {"pressure_pa": tensors[0]}
    for name, values in zip(names, tensors[-1].reshape(len(names), -1)):
        stem, unit = _FIELD_NAME.match(name).groups()  # type: ignore[union-attr]
        if (key := wanted.get(stem.lower())) is None:
            if "wind" in stem.lower():
                warnings.warn(f"{source}: the field {name[:40]} is not read.", InputWarning, stacklevel=2)
            continue
        quantity, own_unit = quantities.get(key, ("mixing ratio", ""))
        values = convert(values, unit or own_unit, quantity, f"{source}: {name[:40]}")
        # ARTS has a field for each tag, so a gas with lines and a continuum may be there twice.
        if not np.array_equal(columns.setdefault(key, values), values):
            raise InputError(f"{source} has two differing fields of {stem}. Keep one.")
    if "temperature_k" not in columns:
        raise InputError(f"{source} has no field T, only: {', '.join(names)[:300]}. Add it.")
    return columns


def read_field_files(stem: str, gases: Collection[str]) -> dict[str, np.ndarray]:
    """Read one file for each field. All fields are put on the levels of the temperature."""
    found = {
        file.removeprefix(f"{stem}.").removesuffix(".gz")[: -len(".xml")].lower(): file
        for file in sorted(glob.glob(f"{glob.escape(stem)}.*"))
        if file.lower().endswith((".xml", ".xml.gz"))
    }
    if "t" not in found:
        raise InputError(
            f"{stem}.t.xml does not exist. ARTS profiles are read as one field to a file: NAME.t.xml, beside "
            "NAME.z.xml and NAME.<gas>.xml; or as one GriddedField4."
        )
    pressure_pa = read_arts_profile(found["t"])[0]

    def on_levels(file: str) -> np.ndarray:
        field_pa, values = read_arts_profile(file)
        if field_pa[0] < pressure_pa[0] / 1.001 or field_pa[-1] > pressure_pa[-1] * 1.001:
            raise InputError(f"{file} does not cover the levels of {found['t']}. Extend it.")
        return interpolate_in_log_pressure(pressure_pa, field_pa, values)

    fields = {name: on_levels(found[key]) for key, name in _FIELDS.items() if key in found}
    vmr = {name: on_levels(found[name.lower()]) for name in gases if name.lower() in found}
    return {"pressure_pa": pressure_pa, **fields, **vmr}


def read_arts_profile(path: str) -> tuple[np.ndarray, np.ndarray]:
    pressure_pa, values = arts_xml.read_field(path)
    if pressure_pa is None:
        raise InputError(f"{path} has no pressure grid. Give a GriddedField3.")
    order = bottom_up(pressure_pa, path)
    return pressure_pa[order], values[order]
