"""Level 1 as a table with one spectrum in each row: a few named columns, and then one for each channel."""

import csv
import io
import re
import statistics
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.files.conventions import names
from instruments.files.conventions.frequencies import undo_rounding
from instruments.setups.level1 import Level1
from instruments.setups.sensor import MAX_CHANNELS
from rtcore.errors import InputError
from rtcore.text.columns import Column, fill_values, match
from rtcore.text.header import HEADER_SEARCH_LINES, first_row_of_data, is_comment, split_row
from rtcore.text.numbers import parse_columns
from rtcore.text.table import TextTable, read_table
from rtcore.text.units import UNITS, convert

MAX_VALUES = 20_000_000
_CHANNEL = re.compile(r"(?:(?:tb|f)[ _]?)?(\d[\d.,]*(?:e\+?\d+)?)[ _]*[(\[]?([kmgt]?hz)?[)\]]?", re.IGNORECASE)
_FREQUENCY_UNIT = re.compile(r"(?<![a-z])[kmgt]?hz(?![a-z])", re.IGNORECASE)
_LEAST_CHANNELS = 4  # fewer numbers in a header may be anything
_SURELY_HZ = 3e9  # in any other unit, this is beyond the microwaves
_IN_FRONT = (*names.TIMES, names.ELEVATION, names.ZENITH, names.TANGENT_ALTITUDE)
_ROW = Column("row", "row", "number", required=True)


class SpectraInRows(NamedTuple):
    table: TextTable  # of the named columns
    frequency_hz: Float[np.ndarray, " channel"] | None
    tb_k: Float[np.ndarray, "row channel"]
    problems: dict[int, str]  # why a row cannot be used


class _Head(NamedTuple):
    first_row: int  # of the data
    separator: str
    named: list[str]
    channels: list[str]  # their headers, if there are any
    title: str


def read_spectra_in_rows(source: str, text: str, wanted: list[Column], layout: Level1) -> SpectraInRows | None:
    """Read a table that has a spectrum in each row. Give None if neither its header nor the setup says that it has."""
    lines = text.split("\n")
    head = _head(lines, layout)
    if head is None:
        if layout.spectra_in == "rows":
            raise InputError(f"{source} has no row of numbers to be a spectrum. Check level1.columns and spectra_in.")
        return None
    rows = [(number, line) for number, line in enumerate(lines, 1) if number > head.first_row and line.strip()]
    if rows and len(rows) * len(split_row(rows[0][1], head.separator)) > MAX_VALUES:
        raise InputError(f"{source} has over {MAX_VALUES} values, the limit. Split it.")
    split = ((number, split_row(line, head.separator)) for number, line in rows if not is_comment(line))
    numbered = [(number, cells) for number, cells in split if any(cells)]
    if not numbered:
        raise InputError(f"{source} has a header, but no spectrum under it. Check that it was written completely.")
    stated, problems = _spectra(source, head, numbered)
    tb_k = convert(stated, _brightness_unit(layout), "brightness", f"{source}: the last of level1.columns")
    tb_k[fill_values(stated, tb_k, names.BRIGHTNESS) | np.isinf(tb_k)] = np.nan
    table = _named_columns(source, head, numbered, wanted)
    return SpectraInRows(table=table, frequency_hz=_frequencies_hz(source, head, layout), tb_k=tb_k, problems=problems)


def _spectra(
    source: str, head: _Head, numbered: list[tuple[int, list[str]]]
) -> tuple[Float[np.ndarray, "row channel"], dict[int, str]]:
    """Read the spectrum in each row. Also give the problem of each bad row, which does not affect the others."""
    lead = len(head.named)
    filled_lengths = [max(place for place, cell in enumerate(cells, 1) if cell) for _, cells in numbered]
    count = len(head.channels) or statistics.median_high(filled_lengths) - lead
    if not 0 < count <= MAX_CHANNELS:
        raise InputError(f"{source} has {count} channels after its {lead} named columns. Give 1 to {MAX_CHANNELS}.")
    stated = np.full((len(numbered), count), np.nan)
    problems: dict[int, str] = {}
    for row, (number, cells) in enumerate(numbered):
        try:
            if len(cells) < lead + count or filled_lengths[row] > lead + count:
                raise InputError(
                    f"line {number}: {len(cells)} values, where there are {lead + count} columns. Complete or remove "
                    "the row; decimal commas need semicolons or tabs between the values."
                )
            spectrum = {f"line {number}": cells[lead : lead + count]}
            (stated[row],) = parse_columns(
                spectrum, head.separator, lambda line, at: f"{line}, column {lead + at + 1}"
            ).values()
        except InputError as error:
            if len(cells) < lead or len(problems) + 1 == len(numbered):
                raise InputError(f"{source}, {error}") from None
            problems[row] = str(error)
    return stated, problems


def _head(lines: list[str], layout: Level1) -> _Head | None:
    given = layout.columns[:-1] if layout.columns and layout.spectra_in == "rows" else None
    for row, line in enumerate(lines[:HEADER_SEARCH_LINES]):
        separator = next((mark for mark in "\t;|," if mark in line), " ")
        cells = split_row(line.lstrip("#% "), separator)
        while cells and not cells[-1]:
            cells.pop()
        lead = next((place for place in range(len(cells), 0, -1) if not _CHANNEL.fullmatch(cells[place - 1])), 0)
        channels = cells[lead:]
        if len(channels) >= _LEAST_CHANNELS and _is_header(cells[:lead], channels, layout):
            named = cells[:lead] if given is None else given
            return _Head(row + 1, separator, named, channels, "\n".join([*lines[:row], *cells[:lead]]))
        if not is_comment(line) and lead < len(cells) and len(cells) > 1 and re.match(r'[\s"]*[-+]?\d', line):
            break  # the data has begun
    start = first_row_of_data(lines, len(given) + 1) if given is not None else None
    return None if start is None or given is None else _Head(*start, given, [], "")


def _is_header(named: list[str], channels: list[str], layout: Level1) -> bool:
    """Whether a row is the header. Its channels must rise or fall steadily, and there must be one more sign.

    That sign is a unit, values that can only be frequencies, our own names in front, or the setup's word.
    """
    try:
        stated, units = _numbers_and_units(channels)
    except ValueError:
        return False
    steps = np.diff(stated)
    if any(re.match(r"[-+]?\d", cell) for cell in named) or not (np.all(steps > 0) or np.all(steps < 0)):
        return False
    if units or stated.min() > _SURELY_HZ or any(match(cell, _IN_FRONT) for cell in named):
        return True
    return layout.spectra_in == "rows" and bool(layout.frequency_unit or channels[0][0].isalpha())


def _numbers_and_units(channels: list[str]) -> tuple[Float[np.ndarray, " channel"], set[str]]:
    marks = [mark for cell in channels if (mark := _CHANNEL.fullmatch(cell))]
    return np.array([float(mark[1].replace(",", ".")) for mark in marks]), {
        mark[2].lower() for mark in marks if mark[2]
    }


def _brightness_unit(layout: Level1) -> str:
    known = match(layout.columns[-1], (names.BRIGHTNESS,)) if layout.columns and layout.spectra_in == "rows" else None
    return known.unit if known else ""


def _frequencies_hz(source: str, head: _Head, layout: Level1) -> Float[np.ndarray, " channel"] | None:
    """The frequencies in the header. The result is None if the header only numbers the channels."""
    if not head.channels:
        return None
    stated, units = _numbers_and_units(head.channels)
    if not units and stated[0] in (0, 1) and np.all(np.diff(stated) == 1):
        return None
    units = units or {layout.frequency_unit or ""} - {""} or set(map(str.lower, _FREQUENCY_UNIT.findall(head.title)))
    units = units or ({"hz"} if stated.min() > _SURELY_HZ else set())
    if len(units) != 1:
        raise InputError(
            f"{source}: the frequencies in its header, such as {head.channels[0]}, need one unit. Write it behind "
            f"them, or give level1.frequency_unit: one of {', '.join(list(UNITS['frequency'])[:6])}."
        )
    frequency_hz = convert(stated, units.pop(), "frequency", "level1.frequency_unit")
    return undo_rounding(frequency_hz, source, is_single=False)


def _named_columns(source: str, head: _Head, numbered: list[tuple[int, list[str]]], wanted: list[Column]) -> TextTable:
    """Read the named columns as a table of their own. Its rows stay on their lines, so errors name the right line."""

    def written(cells: list[str]) -> str:
        line = io.StringIO()
        csv.writer(line, delimiter="\t" if head.separator == " " else head.separator, lineterminator="").writerow(cells)
        return line.getvalue()

    named = [re.split(r"\s*[\\/]\s*(?=f)", cell, flags=re.IGNORECASE)[0] for cell in head.named]  # as in time/frequency
    # Data is told from a title by being mostly numbers, so each row gets more zeros in front than it has cells.
    padding = ["0"] * (len(named) + 1)
    rows = {number: written([*padding, *cells[: len(named)]]) for number, cells in numbered}
    text = "\n".join(rows.get(number, "") for number in range(1, numbered[-1][0] + 1))
    return read_table(source, [_ROW, *wanted], len(text), text, given_names=["row", *["-"] * len(named), *named])
