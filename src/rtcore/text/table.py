"""The one reader of tables. It gives the wanted columns in our units, and warns of others that look like them."""

import dataclasses
import itertools
import math
import re
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from rtcore.errors import InputError, InputWarning
from rtcore.text.columns import Column, fill_values, match, warn_of_unread
from rtcore.text.decode import PathLike, read_text
from rtcore.text.header import HEADER_SEARCH_LINES, Header, find_header, header_from_names, is_comment
from rtcore.text.numbers import MISSING, parse_columns
from rtcore.text.units import PER_CENT, TEXTS, UNITS, convert, normal_unit

__all__ = ["Column", "TextTable", "read_table"]

_TEN_OR_MORE = re.compile(r"[1-9]\d([.,]\d*)?$")
_SETTING = re.compile(r"\W*(\w[^:=,;\t]{0,40}?)\s*[:=]\s*[-+]?\d")  # such as "# Elevation (deg): 32"


@dataclasses.dataclass(frozen=True)
class TextTable:
    source: str
    columns: dict[str, np.ndarray]
    line_numbers: list[int]
    headers: dict[str, str]  # of each column, as the file has it
    units: dict[str, str]  # likewise
    further: dict[str, dict[str, np.ndarray]]  # for a column with `is_further`, the others by their headers
    unread: list[str]  # the remaining headers
    title: str  # what stands above the header

    def require(self, valid: np.ndarray, problem: str) -> None:
        """Refuse the first row that is not valid."""
        if not np.all(valid):
            raise InputError(f"{self.source}, line {self.line_numbers[int(np.argmin(valid))]}: {problem}")

    def rows(self, index: np.ndarray) -> "TextTable":
        return dataclasses.replace(
            self,
            columns={key: values[index] for key, values in self.columns.items()},
            line_numbers=[self.line_numbers[row] for row in index],
            further={key: {name: one[index] for name, one in more.items()} for key, more in self.further.items()},
        )

    def parse_column(self, cells: np.ndarray, parse: Callable[[str], object]) -> np.ndarray:
        """Parse a column of text. Each distinct text is parsed once, and an error names its line."""
        spellings, first, index = np.unique(cells, return_index=True, return_inverse=True)
        values = []
        for spelling, row in zip(spellings, first):
            try:
                values.append(parse(str(spelling)))
            except InputError as error:
                raise InputError(f"{self.source}, line {self.line_numbers[row]}: {error}") from None
        return np.array(values)[index]


def read_table(
    path: PathLike,
    columns: Sequence[Column],
    max_rows: int,
    text: str | None = None,
    *,
    is_wanted: Callable[[dict[str, str]], bool] | None = None,
    given_names: Sequence[str] | None = None,
) -> TextTable:
    """The wanted columns of a delimited file, in our units. Other columns, titles and blank rows are passed over.

    `is_wanted` chooses rows by their cells, under the columns' keys, before any is read as a number.
    `given_names` take the place of a header.
    """
    source = str(path)
    text = read_text(path) if text is None else text
    if text.count("\n") > 2 * max_rows + HEADER_SEARCH_LINES:
        raise InputError(f"{source} has over {max_rows} rows, the limit. Remove some rows, or split the file.")
    lines = text.split("\n")
    header = (
        header_from_names(lines, given_names, columns, source) if given_names else find_header(lines, columns, source)
    )
    for column, places in header.found.items():
        if len(places) > 1:
            named = " and ".join(header.cells[place.position] for place in places[:2])
            raise InputError(f"{source}: {len(places)} columns hold {column.key}, {named}. Remove all but one.")
    numbers, rows = _body(lines, header, source)
    has_unit_row = bool(rows) and _is_unit_row(rows[0], header)
    units = _units(header, rows[0] if has_unit_row else None, source)
    numbers, rows = numbers[has_unit_row:], rows[has_unit_row:]
    if not rows or len(rows) > max_rows:
        raise InputError(f"{source} has {len(rows)} rows of data. Give 1 to {max_rows}.")
    if is_wanted:
        chosen = [
            is_wanted({column.key: row[places[0].position] for column, places in header.found.items()}) for row in rows
        ]
        numbers, rows = list(itertools.compress(numbers, chosen)), list(itertools.compress(rows, chosen))

    # A spare name without a unit of its quantity may be something else. It is warned of, and refuses no file.
    for column, ((position, _, is_spare),) in list(header.found.items()):
        if (
            column.quantity == "saturation"
            and not units[column]
            and any(_TEN_OR_MORE.match(row[position]) for row in rows)
        ):
            units[column] = "%"  # as a fraction, it would be impossible
        has_its_unit = normal_unit(units[column]) in UNITS[column.quantity]
        is_bare_angle = column.quantity == "direction" and not units[column]
        if is_spare and not (column.required or column.quantity in TEXTS or has_its_unit or is_bare_angle):
            del header.found[column], units[column]
    positions = {column: places[0].position for column, places in header.found.items()}
    taken = {*positions.values(), *(position for more in header.further.values() for position in more)}
    table = TextTable(
        source=source,
        columns={},
        line_numbers=numbers,
        headers={column.key: header.cells[position] for column, position in positions.items()},
        units={column.key: unit for column, unit in units.items()},
        further={},
        unread=[cell for position, cell in enumerate(header.cells) if cell and position not in taken],
        title="\n".join(lines[: max(header.row, 0)]),
    )
    _fill_in(table, header, rows)
    warn_of_unread(source, [*table.unread, *_settings_in_title(table, columns)], columns, table.columns)
    return table


def _body(lines: list[str], header: Header, source: str) -> tuple[list[int], list[list[str]]]:
    width = max(position for position, cell in enumerate(header.cells) if cell) + 1
    numbers, rows = [], []
    for number, line in enumerate(lines[header.row + 1 :], header.row + 2):
        if is_comment(line):
            continue
        row = header.split(line)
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


def _is_unit_row(row: list[str], header: Header) -> bool:
    numeric = {column: places for column, places in header.found.items() if column.quantity not in TEXTS}
    cells = [(row[places[0].position], column) for column, places in numeric.items()]
    named = [normal_unit(cell) for cell, _ in cells if cell.lower() not in MISSING]
    all_are_units = all(normal_unit(cell) in ("", *UNITS[column.quantity]) for cell, column in cells)
    return all_are_units and any(not unit.isdigit() for unit in named)


def _units(header: Header, unit_row: list[str] | None, source: str) -> dict[Column, str]:
    units = {}
    for column, ((position, named, _),) in header.found.items():
        under = unit_row[position] if unit_row else ""
        are_both_per_cent = {normal_unit(under), normal_unit(named)} <= set(PER_CENT)
        if normal_unit(under) and named and normal_unit(under) != normal_unit(named) and not are_both_per_cent:
            raise InputError(f"{source}: {column.key} has two units, {named} and {under}. Keep one.")
        units[column] = named or under
    return units


def _fill_in(table: TextTable, header: Header, rows: list[list[str]]) -> None:
    cells = {}  # of the numbers, by the name that errors call them
    for column, ((position, _, _),) in header.found.items():
        if column.quantity in TEXTS:
            table.columns[column.key] = np.array([row[position][:100] for row in rows])
            continue
        cells[column.key] = [row[position] for row in rows]
        for further in header.further.get(column, ()):
            if header.cells[further] in (*cells, header.cells[position]):
                raise InputError(f"{table.source}: two columns are called {header.cells[further]}. Rename one.")
            cells[header.cells[further]] = [row[further] for row in rows]

    def place(name: str, row: int) -> str:
        return f"{table.source}, line {table.line_numbers[row]}, {name}"

    values = parse_columns(cells, header.separator, place)
    for column in (column for column in header.found if column.quantity not in TEXTS):
        table.columns[column.key] = _convert_column(table, column, values[column.key])
        names = [header.cells[position] for position in header.further.get(column, ())]
        table.further[column.key] = {name: _convert_column(table, column, values[name]) for name in names}


def _convert_column(table: TextTable, column: Column, stated: np.ndarray) -> np.ndarray:
    unit = table.units[column.key]
    if column.quantity == "direction" and not unit and np.any(abs(stated) > 2 * math.pi):
        message = (
            f"'{table.headers[column.key]}' names no unit, and is too large for radians, so it is read as degrees."
        )
        warnings.warn(f"{table.source}: {message} Call it {column.key}.", InputWarning, stacklevel=2)
        unit = "deg"
    with np.errstate(over="ignore"):
        converted = convert(stated, unit, column.quantity, f"{table.source}: the column '{table.headers[column.key]}'")
    is_fill = fill_values(stated, converted, column)
    converted[is_fill | np.isinf(converted)] = np.nan
    if not column.gaps:
        table.require(~is_fill, f"{column.key} holds a fill value. Put the true value there, or remove the row.")
        table.require(np.isfinite(converted), f"{column.key} has no value. Fill it in or remove the row.")
    return converted


def _settings_in_title(table: TextTable, columns: Sequence[Column]) -> list[str]:
    """The settings in the title that name a column which the table lacks."""
    names = [setting[1] for line in table.title.split("\n") if (setting := _SETTING.match(line))]
    return [name for name in names if (known := match(name, tuple(columns))) and known.column.key not in table.columns]
