"""Ozonesondes: the archives' formats, WOUDC's extended CSV and SHADOZ's text, and ozone as a partial pressure.

Each format is rewritten as a plain table. Its rows stay on their lines, so errors name the right line.
"""

import contextlib
import itertools
import re
from collections.abc import Iterable, Mapping

from rtcore.errors import InputError
from rtcore.text.columns import Column
from rtcore.text.header import find_header, first_lines, split_row
from rtcore.text.table import TextTable

OZONE_PRESSURE = Column(
    key="o3_partial_pressure_mpa",
    stems="",
    quantity="partial pressure",
    gaps=True,
    spare_stems="o3_partial_pressure ozone_partial_pressure o3 ozone p_o3",
    plausible=(-0.001, 0.08),
)
_PRESSURE, _OZONE = "pressure_hpa", OZONE_PRESSURE.key
_WOUDC_TABLE = re.compile(r"[\s\"]*#\s*([A-Z_0-9]+)[\s\",;|]*", re.IGNORECASE)
_WOUDC_COLUMNS = {
    "pressure": _PRESSURE,
    "o3partialpressure": _OZONE,
    "temperature": "temperature_c",
    "gpheight": "geopotential_height_m",
    "relativehumidity": "relative_humidity (%)",
}
_WOUDC_LAUNCH = {"date": "date", "time": "time", "utcoffset": "time_zone", "latitude": "lat", "longitude": "lon"}
# SHADOZ's versions name their columns differently, and some names hold spaces. But each is the first with its unit.
_SHADOZ_COLUMNS = {
    "hpa": _PRESSURE,
    "mpa": _OZONE,
    "c": "temperature_c",
    "km": "geopotential_height_km",
    "%": "relative_humidity (%)",
}
_SHADOZ_LAUNCH = {"launch date": "date", "launch time": "time", "latitude": "lat", "longitude": "lon"}
_SHADOZ_UNITS = re.compile(r"\W*sec\W+hpa\W.*\bmpa\b.*", re.IGNORECASE)
_SHADOZ_MISSING = "missing or bad values"


def is_ozonesonde(text: str) -> bool:
    return _is_woudc(lines := first_lines(text)) or _shadoz_units_row(lines) is not None


def ozonesonde_as_table(text: str, source: str) -> str | None:
    """Rewrite an archive's ozonesonde as a table, with the launch's time and place. Give None for any other text."""
    if _is_woudc(first_lines(text)):
        return _from_woudc(text.split("\n"), source)
    row = _shadoz_units_row(first_lines(text))
    return None if row is None else _from_shadoz(text.split("\n"), row, source)


def _is_woudc(lines: list[str]) -> bool:
    tables = {found[1].upper() for line in lines if (found := _WOUDC_TABLE.fullmatch(line))}
    return {"CONTENT", "PLATFORM"} <= tables


def _shadoz_units_row(lines: list[str]) -> int | None:
    row = next((row for row, line in enumerate(lines) if _SHADOZ_UNITS.fullmatch(line)), None)
    return row if row is not None and any("shadoz" in line.lower() for line in lines[:row]) else None


def _separator(header: str) -> str:
    return next((mark for mark in "\t;|," if mark in header), " ")


def _as_table(
    places: Mapping[str, int], launch: Mapping[str, str], rows: Iterable[tuple[int, list[str]]], header_row: int
) -> str:
    """Write the cells at these places of each row, by the row's index, and what is known of the launch."""
    launch = {name: text for name, text in launch.items() if text and (name != "time_zone" or launch.get("date"))}
    values = {row: ";".join(cells[at] if at < len(cells) else "" for at in places.values()) for row, cells in rows}
    # A spreadsheet may change the decimal mark of the rows, and not that of the place.
    mark, other_mark = (",", ".") if any("," in text for text in values.values()) else (".", ",")
    of_launch = [text.replace(other_mark, mark) if name in ("lat", "lon") else text for name, text in launch.items()]
    lines = {header_row: ";".join([*places, *launch])} | {
        row: ";".join([text, *of_launch]) for row, text in values.items()
    }
    return "\n".join(lines.get(row, "") for row in range(max(lines) + 1))


def _from_woudc(lines: list[str], source: str) -> str:
    tables: list[tuple[str, list[int]]] = []
    for row, line in enumerate(lines):
        if found := _WOUDC_TABLE.fullmatch(line):
            tables.append((found[1].upper(), []))
        elif tables and line.strip('\t ",;|') and not line.lstrip(' "').startswith(("*", "#")):
            tables[-1][1].append(row)

    def cells_of(rows: list[int]) -> list[list[str]]:
        header, *body = (split_row(lines[row], _separator(lines[rows[0]])) for row in rows)
        return [[re.sub(r"[\W_]", "", name.lower()) for name in header], *body]

    def from_the_header(rows: list[int]) -> list[int]:
        return list(itertools.dropwhile(lambda row: "pressure" not in lines[row].lower(), rows))

    profiles = list(filter(None, (from_the_header(rows) for name, rows in tables if name == "PROFILE")))
    names, *body = cells_of(profiles[0]) if profiles else [[]]
    if len(profiles) != 1 or not {"pressure", "o3partialpressure"} <= set(names):
        raise InputError(
            f"{source} is a WOUDC file, but has no single table #PROFILE with Pressure and O3PartialPressure. "
            "Give one ozonesonde's file, or convert it to CSV."
        )
    for row, cells in zip(profiles[0][1:], body):
        if any(cells[len(names) :]):
            raise InputError(
                f"{source}, line {row + 1}: {len(cells)} values under a header of {len(names)}. Correct it."
            )
    stated: dict[str, str] = {}
    for name, rows in reversed(tables):  # a second timestamp is that of the end
        stated |= dict(zip(*cells_of(rows[:2]))) if name in ("TIMESTAMP", "LOCATION") and len(rows) > 1 else {}
    launch = {ours: stated.get(theirs, "") for theirs, ours in _WOUDC_LAUNCH.items()}
    launch["time_zone"] = re.sub(r"^(?=\d)", "+", launch["time_zone"])
    places = {ours: names.index(theirs) for theirs, ours in _WOUDC_COLUMNS.items() if theirs in names}
    return _as_table(places, launch, zip(profiles[0][1:], body), profiles[0][0])


def _from_shadoz(lines: list[str], units_row: int, source: str) -> str:
    separator = _separator(lines[units_row])
    units = [unit.lower() for unit in split_row(lines[units_row], separator)]
    stated = {}
    for line in lines[:units_row]:
        name, _, text = line.partition(":")
        stated[re.sub(r"\(.*\)", "", name).strip('\t ",;|').lower()] = text.strip('\t ",;|')
    missing = _number(stated.get(_SHADOZ_MISSING, "")) or 9000.0
    rows = []
    for row in range(units_row + 1, len(lines)):
        cells = split_row(lines[row], separator)
        if any(cells) and len(cells) != len(units):
            raise InputError(
                f"{source}, line {row + 1}: {len(cells)} values under a header of {len(units)}. Correct it."
            )
        rows += [(row, ["" if _number(cell) == missing else cell for cell in cells])] if any(cells) else []
    launch = {ours: stated.get(theirs, "") for theirs, ours in _SHADOZ_LAUNCH.items()}
    places = {ours: units.index(unit) for unit, ours in _SHADOZ_COLUMNS.items() if unit in units}
    return _as_table(places, launch, rows, units_row)


def _number(cell: str) -> float | None:
    with contextlib.suppress(ValueError):
        return float(cell.replace(",", "."))
    return None


def for_ozone_in(text: str, columns: list[Column], source: str) -> list[Column]:
    """The columns to read. If the table has ozone only as a partial pressure, that takes the place of `O3`."""
    ozone = next((column for column in columns if column.key == "O3"), None)
    if ozone is None:
        return columns
    others = [column for column in columns if column != ozone]
    either = [*others, ozone._replace(required=False), OZONE_PRESSURE]
    with contextlib.suppress(InputError):
        header = find_header(first_lines(text), either, source)
        if ozone._replace(required=False) not in header.found and OZONE_PRESSURE in header.found:
            return [*others, OZONE_PRESSURE._replace(required=ozone.required, gaps=ozone.gaps)]
    return columns


def convert_ozone(table: TextTable) -> None:
    """Replace a column of ozone's partial pressure by its mixing ratio."""
    if _OZONE in table.columns:
        pressure_pa = table.columns["pressure_pa"]
        table.require(~(pressure_pa <= 0), "the pressure must be above zero.")
        table.columns["O3"], table.units["O3"] = table.columns.pop(_OZONE) / pressure_pa, "vmr"
