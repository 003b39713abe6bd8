"""The one reader of tables: it finds the separator, the header and the units of the columns that it is asked for."""

import csv
import dataclasses
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rtcore.errors import InputError
from rtcore.text.decode import PathLike, read_text
from rtcore.text.numbers import MISSING, parse_columns
from rtcore.text.units import UNITS, convert, normal_unit

_SEPARATORS = ("\t", ";", ",", "|", " ")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])(\W|$)", re.IGNORECASE)
_HEADER_SEARCH_LINES = 200
_MAX_LINE_CHARACTERS = 20_000


class Column(NamedTuple):
    key: str  # the name in the result, and the one that errors recommend
    stems: str  # the names it may have before the unit, separated by spaces
    quantity: str  # a key of UNITS
    required: bool = False
    gaps: bool = False  # whether a value may be missing


@dataclasses.dataclass(frozen=True)
class Table:
    source: str
    columns: dict[str, np.ndarray]
    line_numbers: list[int]

    def require(self, valid: np.ndarray, problem: str) -> None:
        """Refuse the first row that is not valid."""
        if not np.all(valid):
            raise InputError(f"{self.source}, line {self.line_numbers[int(np.argmin(valid))]}: {problem}")

    def parsed(self, key: str, parse: Callable[[str], object]) -> np.ndarray:
        """A text column, with each distinct spelling parsed once. A refusal names its line."""
        spellings, first, index = np.unique(self.columns[key], return_index=True, return_inverse=True)
        values = []
        for spelling, row in zip(spellings, first):
            try:
                values.append(parse(str(spelling)))
            except InputError as error:
                raise InputError(f"{self.source}, line {self.line_numbers[row]}: {error}") from None
        return np.array(values)[index]


class _Header(NamedTuple):
    row: int
    separator: str
    cells: list[str]
    found: dict[Column, list[tuple[int, str]]]  # each column's positions and units


def read_table(path: PathLike, columns: Sequence[Column], max_rows: int, text: str | None = None) -> Table:
    """The wanted columns of a delimited file, in our units. Other columns, titles and blank rows are passed over."""
    source = str(path)
    text = read_text(path) if text is None else text
    if text.count("\n") > 2 * max_rows + _HEADER_SEARCH_LINES:
        raise InputError(f"{source} has over {max_rows} rows, the limit. Thin it out or split it.")
    lines = text.split("\n")
    header = _find_header(lines, columns, source)
    for column, places in header.found.items():
        if len(places) > 1:
            raise InputError(f"{source}: {len(places)} columns hold {column.key}. Remove all but one.")
    numbers, rows = _body(lines, header, source)
    units = {column: places[0][1] for column, places in header.found.items()}
    if rows and _is_unit_row(rows[0], header):
        for column, places in header.found.items():
            stated = rows[0][places[0][0]]
            if normal_unit(stated) and units[column] and normal_unit(stated) != normal_unit(units[column]):
                raise InputError(f"{source}: {column.key} has two units, {units[column]} and {stated}. Keep one.")
            units[column] = units[column] or stated
        numbers, rows = numbers[1:], rows[1:]
    if not rows or len(rows) > max_rows:
        raise InputError(f"{source} has {len(rows)} rows of data. Give 1 to {max_rows}.")

    cells = {column.key: [row[places[0][0]] for row in rows] for column, places in header.found.items()}
    numeric = {column.key: cells[column.key] for column in header.found if column.quantity != "text"}
    values = parse_columns(numeric, header.separator, lambda key, row: f"{source}, line {numbers[row]}, {key}")
    table = Table(source, {}, numbers)
    for column, unit in units.items():
        if column.quantity == "text":
            table.columns[column.key] = np.array([cell[:100] for cell in cells[column.key]])
            continue
        with np.errstate(over="ignore"):
            converted = convert(values[column.key], unit, column.quantity, f"{source}: the column of {column.key}")
        table.columns[column.key] = converted
        table.require(column.gaps | np.isfinite(converted), f"{column.key} has no value. Fill it in or remove the row.")
    return table


def has_header(text: str, columns: Sequence[Column]) -> bool:
    """Whether the text begins like a table with at least two of these columns."""
    return any(len(h.found) > 1 for h in _candidates(text[:100_000].split("\n"), columns))


def _split(line: str, separator: str) -> list[str]:
    if separator == " " and '"' not in line:
        return line.split()
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        return [
            cell.strip() for cell in next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
        ]
    except csv.Error:
        return [line]


def _match(cell: str, columns: Sequence[Column]) -> tuple[Column, str] | None:
    """The column that a header cell names, and the unit that it gives."""
    cell = unicodedata.normalize("NFKC", cell).strip("'")
    bracketed = re.fullmatch(r"(.*?)\s*[(\[](.*)[)\]]", cell)
    name, unit = bracketed.groups() if bracketed else (cell, "")
    words = re.findall(r"[a-z0-9%°\u03bc]+", name.lower())
    for length in range(min(len(words), 5), 0, -1):
        rest = [word for word in words[length:] if word != "in"]
        for column in columns:
            if "".join(words[:length]) not in column.stems.replace("_", "").split():
                continue
            if not rest or (unit and normal_unit("".join(rest)) in (normal_unit(unit), "vmr")):
                return column, unit
            rest = rest[1:] if rest[0] == "vmr" and len(rest) > 1 else rest
            if not unit and normal_unit("".join(rest)) in UNITS[column.quantity]:
                return column, "".join(rest)
    return None


def _candidates(lines: list[str], columns: Sequence[Column]) -> Iterator[_Header]:
    """Every reading of the first lines as a header. A commented line, as NumPy writes headers, comes last."""
    filled = ((index, line) for index, line in enumerate(lines) if line.strip())
    head = list(itertools.islice(filled, _HEADER_SEARCH_LINES))
    comments = [(index, line.lstrip("#% ")) for index, line in head if _is_comment(line)]
    for index, line in [*(entry for entry in head if not _is_comment(entry[1])), *comments[::-1]]:
        if len(line) > _MAX_LINE_CHARACTERS or not re.search("[a-df-zA-DF-Z]", line):
            continue
        for separator in _SEPARATORS:
            if separator == " " and re.search("[,;|\t]", line):
                continue
            cells = _split(re.sub(r" +(?=[(\[])", "", line) if separator == " " else line, separator)
            found: dict[Column, list[tuple[int, str]]] = {}
            for position, cell in enumerate(cells):
                if matched := _match(cell[:100], columns):
                    found.setdefault(matched[0], []).append((position, matched[1]))
            yield _Header(row=index, separator=separator, cells=cells, found=found)


def _is_comment(line: str) -> bool:
    start = line.lstrip(' "\t')
    return start.startswith(("#", "%")) and not _SPREADSHEET_ERROR.match(start)


def _find_header(lines: list[str], columns: Sequence[Column], source: str) -> _Header:
    required = [column for column in columns if column.required]
    best = _Header(row=0, separator=",", cells=[], found={})
    for header in _candidates(lines, columns):
        # A title can name the columns too, so in a spaced file the next row must have as many cells.
        following = next((line for line in lines[header.row + 1 : header.row + 50] if line.strip()), "")
        titled = header.separator == " " and not _is_comment(following) and len(following.split()) != len(header.cells)
        if all(column in header.found for column in required) and not (titled and following):
            return header
        best = max(best, header, key=lambda candidate: len(candidate.found))
    missing = ", ".join(column.key for column in required if column not in best.found)
    if best.found and missing:
        raise InputError(
            f"{source} has no column {missing}. Its header, on line {best.row + 1}, names "
            f"{', '.join(best.cells)[:300]}. Add or rename the column."
        )
    raise InputError(f"{source} has no header row that names {', '.join(c.key for c in required)}. Add one.")


def _body(lines: list[str], header: _Header, source: str) -> tuple[list[int], list[list[str]]]:
    width = max(position for position, cell in enumerate(header.cells) if cell) + 1
    numbers, rows = [], []
    for number, line in enumerate(lines[header.row + 1 :], header.row + 2):
        if _is_comment(line):
            continue
        row = _split(line, header.separator)
        if set(row) <= {"", "-"} or row == header.cells:
            continue
        if len(row) < width or any(row[len(header.cells) :]):
            raise InputError(
                f"{source}, line {number}: {len(row)} values under a header of {width}. Complete or remove the row; "
                "decimal commas need semicolons or tabs between the values."
            )
        numbers.append(number)
        rows.append(row)
    return numbers, rows


def _is_unit_row(row: list[str], header: _Header) -> bool:
    cells = [(row[places[0][0]], column) for column, places in header.found.items() if column.quantity != "text"]
    named = [normal_unit(cell) for cell, _ in cells if cell.lower() not in MISSING]
    all_are_units = all(normal_unit(cell) in ("", *UNITS[column.quantity]) for cell, column in cells)
    return all_are_units and any(not unit.isdigit() for unit in named)
