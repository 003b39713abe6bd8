"""ARTSCAT-3 and -4 catalogues, and ARTS's abundances and partition sums."""

import dataclasses
import re
from collections.abc import Collection, Sequence

import numpy as np

from rtcore.catalogues.records import Record, intensity_at_296_m2hz, parse_records
from rtcore.constants import BOLTZMANN_J_K, REFERENCE_TEMPERATURE_K
from rtcore.errors import InputError
from rtcore.isotopologues import (
    Isotopologue,
    IsotopologueTable,
    fit_partition,
    isotopologue,
    species_name,
)
from rtcore.lines import LineList
from rtcore.text import arts_xml
from rtcore.text.decode import PathLike
from rtcore.text.table import Column, read_table

# ARTS's codes, in the order of HITRAN's local numbers.
_CODES = {
    "H2O": "161 181 171 162 182 172 262", "CO2": "626 636 628 627 638 637 828", "O3": "666 668 686 667 676",
    "N2O": "446 456 546 448 447", "CO": "26 36 28 27 38 37", "CH4": "211 311 212 312", "O2": "66 68 67",
    "NO": "46 56 48", "SO2": "626 646", "NO2": "646", "NH3": "4111 5111", "HNO3": "146 156", "OH": "61 81 62",
    "HF": "19 29", "HCl": "15 17 25 27", "HBr": "19 11", "ClO": "56 76", "OCS": "622 624 632 623 822",
    "H2CO": "1126 1136 1128", "HOCl": "165 167", "N2": "44 45", "HCN": "124 134 125", "CH3Cl": "215 217",
    "H2O2": "1661", "H2S": "121 141 131", "HO2": "166",
}  # fmt: skip
_NITROGEN_SHARE = 0.79


def hitran_identity(arts_name: str) -> tuple[str, int]:
    gas, _, code = arts_name.partition("-")
    species = species_name(gas)
    if code not in _CODES.get(species, "").split():
        raise InputError(f"the isotopologue {arts_name} has no partition sum here. Remove its lines.")
    return species, _CODES[species].split().index(code) + 1


def read_artscat(
    source: str, text: str, species: Collection[str] | None, overrides: IsotopologueTable | None
) -> LineList:
    holder = arts_xml.parse(text, source).find("ArrayOfLineRecord")
    version = None if holder is None else holder.get("version")
    if holder is None or version not in ("ARTSCAT-3", "ARTSCAT-4"):
        raise InputError(f"{source} holds no ARTSCAT-3 or ARTSCAT-4 lines. Convert it to one of them.")
    first_line = text.count("\n", 0, text.index("<ArrayOfLineRecord")) + 1
    body = holder.text or ""

    def parse(line: str) -> Record | None:
        mark, name, *cells = line.split()
        if mark != "@":
            raise ValueError("it does not begin with @")
        if species is not None and name.partition("-")[0].lower() not in map(str.lower, species):
            return None
        gas, number = hitran_identity(name)
        record, pure_m2hz, kelvin = (_version_3 if version == "ARTSCAT-3" else _version_4)(cells)
        kind = isotopologue(gas, number, overrides)
        intensity = intensity_at_296_m2hz(
            pure_m2hz=pure_m2hz,
            kelvin=kelvin,
            frequency_hz=record["frequency_hz"],
            lower_energy_k=record["lower_energy_k"],
            kind=kind,
        )
        return {"species": gas, "isotopologue": number, "intensity_m2hz": intensity, **record}

    lines = parse_records(enumerate(body.split("\n"), first_line), parse, source, version)
    count = len(re.findall(r"^\s*@", body, re.MULTILINE))
    if holder.get("nelem", "").strip() != str(count):
        raise InputError(f"{source} announces {holder.get('nelem')} lines and holds {count}. Correct nelem.")
    return lines


def _record(frequency_hz: float, energy_j: float, kelvin: float, widths: Sequence[float]) -> Record:
    """`widths` hold at `kelvin`: the air's and the self width, their two exponents, and the shift."""
    air_hz_pa, self_hz_pa, air_exponent, self_exponent, shift_hz_pa = widths
    if not kelvin > 0:
        raise ValueError("its reference temperature must be positive")
    ratio = kelvin / REFERENCE_TEMPERATURE_K
    shift_exponent = 0.25 + 1.5 * air_exponent
    return {
        "frequency_hz": frequency_hz,
        "lower_energy_k": energy_j / BOLTZMANN_J_K,
        "air_width_hz_pa": air_hz_pa * ratio**air_exponent,
        "self_width_hz_pa": self_hz_pa * ratio**self_exponent,
        "temperature_exponent": air_exponent,
        "self_temperature_exponent": self_exponent,
        "air_shift_hz_pa": shift_hz_pa * ratio**shift_exponent,
        "shift_exponent": shift_exponent,
    }


def _version_3(cells: list[str]) -> tuple[Record, float, float]:
    frequency_hz, shift, intensity, kelvin, energy_j, *widths, width_kelvin = map(float, cells[:10])
    if len(widths) != 4:
        raise ValueError("it needs ten numbers")
    return _record(frequency_hz, energy_j, width_kelvin, [*widths, shift]), intensity, kelvin


def _version_4(cells: list[str]) -> tuple[Record, float, float]:
    """Widths are given for self, N2, O2, H2O, CO2, H2 and He. Air is mixed from N2 and O2."""
    values = [float(cell) for cell in cells[:23]]
    frequency_hz, intensity, kelvin, energy_j = values[:4]

    def air(first: int) -> float:
        return _NITROGEN_SHARE * values[first] + (1 - _NITROGEN_SHARE) * values[first + 1]

    widths = [air(8), values[7], air(15), values[14], air(21)]
    return _record(frequency_hz, energy_j, kelvin, widths), intensity, kelvin


def read_isotopologues(path: PathLike) -> dict[tuple[str, int], Isotopologue]:
    """Abundances and cubic partition sums that replace HAPI's: columns name, abundance and q0 to q3."""
    powers = ("q0", "q1", "q2", "q3")
    wanted = [Column("name", "name", "text", True), *(Column(k, k, "number", True) for k in ("abundance", *powers))]
    table = read_table(path, wanted, 1000)
    abundance = table.columns["abundance"]
    table.require((abundance > 0) & (abundance <= 1), "the abundance must lie between 0 and 1.")
    overrides = {}
    for row, name in enumerate(table.columns["name"]):
        key = hitran_identity(str(name))
        cubic = np.polynomial.Polynomial([table.columns[q][row] for q in powers])
        partition = fit_partition(cubic, f"{name} in {path}")
        overrides[key] = dataclasses.replace(isotopologue(*key), abundance=float(abundance[row]), partition=partition)
    return overrides
