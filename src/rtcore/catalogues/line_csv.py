"""Our own line format, and the built-in catalogue that is stored in it."""

import functools
import gzip
import math
from collections.abc import Collection

import numpy as np

from rtcore.catalogues.records import keep_plausible_lines
from rtcore.catalogues.request import Remarks, Request
from rtcore.lines.isotopologues import molecule_numbers, species_name
from rtcore.lines.line_list import MAX_LINES, QUANTUM_COLUMNS, SHAPE_COLUMNS, LineList, without_quantum_numbers
from rtcore.support.built_in_data import coefficient_table, data_path
from rtcore.text.table import Column, read_table

BUILT_IN = "lines.csv.gz"
FORMAT_VERSION = 1
COLUMNS = [
    Column("species", "species", "text", required=True),
    Column("isotopologue", "isotopologue", "number", required=True),
    Column("frequency_hz", "frequency freq", "frequency", required=True),
    Column("intensity_m2hz", "intensity", "intensity", required=True),
    Column("lower_energy_k", "lower_energy", "energy", required=True),
    Column("air_width_hz_pa", "air_width", "width", required=True, gaps=True),
    Column("self_width_hz_pa", "self_width", "width", required=True, gaps=True),
    Column("temperature_exponent", "temperature_exponent", "number", required=True, gaps=True),
    Column("air_shift_hz_pa", "air_shift", "width", required=True),
    Column("self_temperature_exponent", "self_temperature_exponent", "number", gaps=True),
    Column("shift_exponent", "shift_exponent", "number", resembles="exponent|shift|gamma|delta|n self"),
    Column("air_speed_width_hz_pa", "air_speed_width", "width", gaps=True, resembles="width|speed|sdv?"),
    Column("self_speed_width_hz_pa", "self_speed_width", "width", gaps=True),
    Column("air_speed_shift_hz_pa", "air_speed_shift", "width", gaps=True),
    Column("speed_exponent", "speed_exponent", "number", gaps=True),
    Column("air_mixing_per_pa", "air_mixing", "per pressure", gaps=True, resembles="mixing"),
    Column("mixing_exponent", "mixing_exponent", "number", gaps=True),
    *(Column(name, name, "number", gaps=True) for name in QUANTUM_COLUMNS),
]


def read_line_csv(text: str, request: Request, remarks: Remarks) -> LineList:
    def is_wanted(cells: dict[str, str]) -> bool:
        if not request.wants(cells["species"]) and cells["species"].lower() not in known_gases:
            remarks.note_unused(f"the unknown species '{cells['species'][:20]}'")
        return request.wants(cells["species"])

    known_gases = {name.lower() for name in molecule_numbers()}
    table = read_table(
        remarks.source, COLUMNS, MAX_LINES, text, is_wanted=is_wanted if request.species is not None else None
    )
    number = table.columns["isotopologue"]
    table.require((number == number.round()) & (number >= 1) & (number < 100), "isotopologue must be 1, 2, 3, ...")
    for name in SHAPE_COLUMNS.keys() & table.columns.keys():  # most lines leave them empty
        table.columns[name] = np.where(np.isnan(table.columns[name]), SHAPE_COLUMNS[name], table.columns[name])
    lines = LineList.from_columns(
        **{**table.columns, "species": table.parse_column(table.columns["species"], species_name)}
    )
    return keep_plausible_lines(lines, [f"line {number}" for number in table.line_numbers], request, remarks)


def line_csv_text(lines: LineList) -> str:
    """Write lines as CSV that reads back to the same numbers. An unknown width is left empty."""
    columns = lines.columns()
    rows = zip(*(values.tolist() for values in columns.values()))
    body = "".join(",".join(map(_cell_text, row)) + "\n" for row in rows)
    return f"# mesoline lines, format version {FORMAT_VERSION}\n{','.join(columns)}\n{body}"


def _cell_text(value: object) -> str:
    return "" if isinstance(value, float) and math.isnan(value) else str(value)


def built_in_lines(species: Collection[str] | None = None) -> LineList:
    """HITRAN2020 up to 1100 GHz, with laboratory centres for CO and two lines of H2O, and quantum numbers for O2.

    Args:
        species: the gases to keep; by default, all.
    """
    gases = None if species is None else tuple(map(species_name, species))
    lines = _catalogue(gases)
    lines = lines[np.isin(lines.species, lines.species if gases is None else gases)]
    return lines if "O2" in lines.species else without_quantum_numbers(lines)


@functools.lru_cache(maxsize=4)
def _catalogue(gases: tuple[str, ...] | None) -> LineList:
    """Load at least these gases. The built-in file is clean, so it does not need the slower, tolerant reader."""
    header, *rows = gzip.decompress(data_path(BUILT_IN).read_bytes()).decode().splitlines()
    if gases is not None:
        rows = [row for row in rows if row.partition(",")[0] in gases] or rows[:1]
    names = header.split(",")
    table = np.loadtxt(rows, [(name, "U8" if name == "species" else float) for name in names], delimiter=",", ndmin=1)
    columns = {name: table[name] for name in names}
    return LineList.from_columns(**columns, **_quantum_numbers(table))


def _quantum_numbers(lines: np.ndarray) -> dict[str, np.ndarray]:
    """The quantum numbers of the built-in lines. The few lines that have them are found by their centres."""
    table = coefficient_table("o2_quantum_numbers.csv")
    oxygen = np.flatnonzero(lines["species"] == "O2")
    is_same = [lines[name][oxygen, None] == table[name] for name in ("isotopologue", "frequency_hz")]
    line, row = np.nonzero(np.all(is_same, axis=0))
    columns = {name: np.full(len(lines), np.nan) for name in QUANTUM_COLUMNS}
    for name, values in columns.items():
        values[oxygen[line]] = table[name][row]
    return columns
