"""Small tables that a setup names: frequency lists, responses and patterns."""

import numpy as np

from instruments.files.conventions.frequencies import undo_rounding
from instruments.files.conventions.names import FREQUENCY, WIDTH
from rtcore.errors import InputError
from rtcore.text import arts_xml
from rtcore.text.decode import read_text
from rtcore.text.numbers import parse_columns
from rtcore.text.table import Column, read_table

_MAX_ROWS = 1 << 20


def read_frequencies_hz(path: str) -> tuple[np.ndarray, np.ndarray | None]:
    """Read frequencies, and any widths, from a table, an ARTS vector or a bare list in Hz."""
    text = read_text(path)
    rows = [(n, line.strip()) for n, line in enumerate(text.split("\n"), 1) if line.strip() and line[0] != "#"]
    width_hz = None
    if arts_xml.is_xml(text):
        frequency_hz = arts_xml.read_field(path, text).values
    elif "freq" not in text[:20_000].lower() and len(rows) <= _MAX_ROWS:
        cells = {"frequency": [cell for _, cell in rows]}
        frequency_hz = parse_columns(cells, ";", lambda _, row: f"{path}, line {rows[row][0]}")["frequency"]
    else:
        columns = read_table(path, [FREQUENCY._replace(required=True), WIDTH], _MAX_ROWS, text).columns
        frequency_hz = columns["frequency_hz"]
        width_hz = columns.get("width_hz")
    if not frequency_hz.size or not np.all((frequency_hz > 1e8) & (frequency_hz < 1e14)):
        raise InputError(f"{path}: the frequencies are implausible in Hz. Add a header such as frequency_ghz.")
    return undo_rounding(frequency_hz, path, is_single=False), width_hz


def gain_curve(
    path: str | None, offsets: list[float] | None, gains: list[float] | None, quantity: str
) -> tuple[np.ndarray, np.ndarray]:
    """The gain against a rising offset in frequency or angle. It comes from a file, or else from the two lists."""
    offset = np.array(offsets or [])
    gain = np.array(gains or [])
    if path is not None:
        text = read_text(path)
        if arts_xml.is_xml(text):
            grid, gain = arts_xml.read_field(path, text)
            offset = np.array([]) if grid is None else grid
        else:
            key = "offset_hz" if quantity == "frequency" else "offset_deg"
            wanted = [Column(key, "offset", quantity, True), Column("gain", "gain response", "number", True)]
            columns = read_table(path, wanted, 100_000, text).columns
            offset, gain = columns[key], columns["gain"]
    order = np.argsort(offset)
    if len(offset) < 2 or not np.all(np.diff(offset[order]) > 0) or not np.trapezoid(gain[order], offset[order]) > 0:
        raise InputError(
            f"{path or 'a gain table'} needs two or more distinct offsets and a positive area. Correct it."
        )
    return offset[order], gain[order]
