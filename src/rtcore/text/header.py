"""Finding a table's header and separator, and splitting its rows."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rtcore.errors import InputError
from rtcore.text.columns import Column, Match, match

HEADER_SEARCH_LINES = 200
_SEPARATORS = ("\t", ";", ",", "|", " ")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])(\W|$)", re.IGNORECASE)
_NUMBER_OR_TIME = re.compile(r"[-+.]?\d[-+\d.,:/ edtz]*|nan|#?n/?a|null", re.IGNORECASE)
_MAX_LINE_CHARACTERS = 20_000
_HEAD_CHARACTERS = 100_000
_SPACED_CELL = re.compile(r"\d+[-/.]\d+[-/.]\d+ +\d\d?:\d\d\S*|\S+")  # a date and its clock time are one cell


class CellPlace(NamedTuple):
    position: int
    unit: str
    is_spare: bool = False


class Header(NamedTuple):
    row: int
    separator: str
    cells: list[str]
    found: dict[Column, list[CellPlace]]  # more than one place is a fault
    further: dict[Column, list[int]]  # the positions of more columns of the same kind

    def split(self, line: str) -> list[str]:
        row = _split(line, self.separator)
        return split_row(line, self.separator) if len(row) > len(self.cells) else row


def find_header(lines: list[str], columns: Sequence[Column], source: str) -> Header:
    required = [column for column in columns if column.required]
    best = Header(row=0, separator=",", cells=[], found={}, further={})
    for header in _candidates(lines, columns):
        # A title can name the columns too, so in a spaced file the next row must have as many cells.
        following = next((line for line in lines[header.row + 1 : header.row + 50] if line.strip()), "")
        is_unlike = following and not is_comment(following) and len(header.split(following)) != len(header.cells)
        if all(column in header.found for column in required) and not (header.separator == " " and is_unlike):
            return header
        best = max(best, header, key=lambda candidate: len(candidate.found))
    missing = ", ".join(column.key for column in required if column not in best.found)
    if best.found and missing:
        raise InputError(
            f"{source} has no column {missing}. Its header, on line {best.row + 1}, names "
            f"{', '.join(best.cells)[:300]}. Add or rename the column."
        )
    if best.found:
        raise InputError(
            f"{source}: the row under line {best.row + 1} does not have the {len(best.cells)} values that this header "
            "names. Separate the values with commas, or quote those that hold a space."
        )
    raise InputError(f"{source} has no header row that names {', '.join(c.key for c in required)}. Add one.")


def header_from_names(lines: list[str], names: Sequence[str], columns: Sequence[Column], source: str) -> Header:
    """Make the header from names that the user has given. Any text above the first row of numbers is a title."""
    start = first_row_of_data(lines, len(names))
    if start is None:
        raise InputError(f"{source} has no row with the {len(names)} values of {', '.join(names)[:200]}. Check those.")
    row, separator = start
    header = _read_as_header(row - 1, separator, list(names), tuple(columns))
    for column in (column for column in columns if column.required and column not in header.found):
        raise InputError(f"{source}: none of the given columns, {', '.join(names)[:200]}, is {column.key}. Name it.")
    return header


def first_row_of_data(lines: list[str], least_cells: int) -> tuple[int, str] | None:
    """Find the first row in which most cells are numbers or times. Give its index and its separator."""
    for index, line in enumerate(lines):
        if index > HEADER_SEARCH_LINES and line.strip():
            break
        if is_comment(line):
            continue
        for separator in _SEPARATORS:
            if _is_data(line, separator) and len(_split(line, separator)) >= least_cells:
                return index, separator
    return None


def _is_data(line: str, separator: str) -> bool:
    if separator != " " and separator not in line:
        return False
    cells = [cell for cell in split_row(line, separator) if cell]
    has_another_separator = len(cells) <= 1 and re.search("[;|\t ]", line.strip())
    has_decimal_commas = separator == "," and any(re.fullmatch(r"[-+\d.e]+ +[-+\d.e]+", cell) for cell in cells)
    numbers = sum(bool(_NUMBER_OR_TIME.fullmatch(cell)) for cell in cells)
    return numbers > len(cells) / 2 and not has_another_separator and not has_decimal_commas


def split_row(line: str, separator: str) -> list[str]:
    """Split a row into cells. A date and the clock time after it are one cell, even if spaces separate the cells."""
    return _SPACED_CELL.findall(line) if separator == " " and '"' not in line else _split(line, separator)


def first_lines(text: str) -> list[str]:
    """Give enough lines to hold a header, without splitting the whole of a large file."""
    return text[:_HEAD_CHARACTERS].split("\n")


def has_header(text: str, columns: Sequence[Column]) -> bool:
    """Whether the text begins like a table with at least two of these columns."""
    return any(len(header.found) > 1 for header in _candidates(first_lines(text), columns))


def is_comment(line: str) -> bool:
    start = line.lstrip(' "\t')
    return start.startswith(("#", "%")) and not _SPREADSHEET_ERROR.match(start)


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


def _candidates(lines: list[str], columns: Sequence[Column]) -> Iterator[Header]:
    """Try each of the first lines as a header. Commented lines come last; NumPy writes its headers that way."""
    filled = ((index, line) for index, line in enumerate(lines) if line.strip())
    head = list(itertools.islice(filled, HEADER_SEARCH_LINES))
    comments = [(index, line.lstrip("#% ")) for index, line in head if is_comment(line)]
    for index, line in [*(entry for entry in head if not is_comment(entry[1])), *comments[::-1]]:
        if len(line) > _MAX_LINE_CHARACTERS or not re.search("[a-df-zA-DF-Z]", line):
            continue
        for separator in _SEPARATORS:
            if separator == " " and re.search("[,;|\t]", line):
                continue
            cells = _split(re.sub(r" +(?=[(\[])", "", line) if separator == " " else line, separator)
            yield _read_as_header(index, separator, cells, tuple(columns))


def _read_as_header(row: int, separator: str, cells: list[str], columns: tuple[Column, ...]) -> Header:
    named: dict[Column, list[CellPlace]] = {}
    spare: list[tuple[Match, int]] = []
    further: dict[Column, list[int]] = {}
    for position, cell in enumerate(cells):
        if matched := match(cell[:100], columns):
            if matched.is_spare:
                spare.append((matched, position))
            else:
                named.setdefault(matched.column, []).append(CellPlace(position, matched.unit))
        elif kind := next((column for column in columns if column.is_further and column.is_further(cell)), None):
            further.setdefault(kind, []).append(position)
    best_last = sorted(spare, key=lambda entry: (entry[0].rank, entry[1]), reverse=True)
    found = {
        matched.column: [CellPlace(position, matched.unit, is_spare=True)] for matched, position in best_last
    } | named
    for column, positions in further.items():
        if column not in found:
            found[column] = [CellPlace(positions.pop(0), "")]
    return Header(row=row, separator=separator, cells=cells, found=found, further=further)
