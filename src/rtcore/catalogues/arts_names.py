"""ARTS's names of the isotopologues, and its abundances and partition sums."""

import dataclasses

import numpy as np

from rtcore.catalogues.request import NoData
from rtcore.lines.isotopologues import Isotopologue, fit_partition, isotopologue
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
_SPECIES = {name.lower(): name for name in _CODES}


def hitran_identity(arts_name: str) -> tuple[str, int]:
    gas, _, code = arts_name.partition("-")
    species = _SPECIES.get(gas.lower(), "")
    if code not in _CODES.get(species, "").split():
        raise NoData(f"the isotopologue {arts_name[:40]} has no partition sum here. Remove its lines.")
    return species, _CODES[species].split().index(code) + 1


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
