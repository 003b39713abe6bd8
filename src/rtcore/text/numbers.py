"""Numbers with either decimal mark and with grouped digits."""

import contextlib
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from rtcore.errors import InputError

MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "#nv", "null", "none", "-", "--", "\u2014", "\u2013"})
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|[+-]?(inf|infinity|nan)", re.ASCII)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d*)?", re.ASCII)
    for mark, other in [(".", ", '\u2019"), (",", ". '\u2019")]
}
_SCIENTIFIC = re.compile(r"[+-]?\d*[.,]\d*[ed][+-]?\d+", re.ASCII | re.IGNORECASE)  # its mark groups no digits
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)  # 1,234 is a thousand and more, or one and a bit


def parse_columns(
    columns: Mapping[str, Sequence[str]], separator: str, place: Callable[[str, int], str]
) -> dict[str, np.ndarray]:
    """Read cells as numbers, with NaN for a missing one. The whole table must use the same decimal mark."""
    if not any("," in (joined := "".join(cells)) or "_" in joined for cells in columns.values()):
        with contextlib.suppress(ValueError):
            return {name: np.array(cells, float) for name, cells in columns.items()}
    mark = _decimal_mark(columns, separator, place)
    # A lone "1,234" among decimal points counts as grouped only if the table shows grouping beyond doubt.
    other = "," if mark == "." else "."
    grouped = any(other in cell and _decimal_mark_in(cell) == mark for cells in columns.values() for cell in cells)
    return {
        name: _parse(name=name, cells=cells, mark=mark, groups_digits=grouped, place=place)
        for name, cells in columns.items()
    }


def _decimal_mark_in(cell: str) -> str:
    """The decimal mark that this cell proves, if any."""
    marks = [character for character in cell if character in ".,"]
    if not marks or _EITHER.fullmatch(cell) or _SCIENTIFIC.fullmatch(cell):
        return ""
    if len(set(marks)) == 1 and len(marks) > 1:
        return "," if marks[0] == "." else "."
    return marks[-1]


def _decimal_mark(columns: Mapping[str, Sequence[str]], separator: str, place: Callable[[str, int], str]) -> str:
    cells = [(name, row, cell) for name, column in columns.items() for row, cell in enumerate(column)]
    proven = next((mark for _, _, cell in cells if (mark := _decimal_mark_in(cell))), None)
    doubtful = next(
        ((name, row, cell) for name, row, cell in cells if "," in cell and not _SCIENTIFIC.fullmatch(cell)), None
    )
    if proven or not doubtful:
        return proven or "."
    if separator == ";" and not any("." in cell and not _SCIENTIFIC.fullmatch(cell) for _, _, cell in cells):
        return ","
    raise InputError(
        f"{place(*doubtful[:2])}: '{doubtful[2]}' is ambiguous: the comma may mark decimals or thousands. "
        "Save the file with decimal points and no thousands separators."
    )


def _parse(
    name: str, cells: Sequence[str], mark: str, groups_digits: bool, place: Callable[[str, int], str]
) -> np.ndarray:
    other = "," if mark == "." else "."
    values = np.empty(len(cells))
    for row, original in enumerate(cells):
        cell = original.lower()
        if cell in MISSING:
            values[row] = np.nan
            continue
        if _SCIENTIFIC.fullmatch(cell):
            cell = cell.replace(other, mark)
        if _GROUPED[mark].fullmatch(cell) and (groups_digits or other not in cell):
            cell = re.sub(rf"[{other} '\u2019]", "", cell)
        if other in cell:
            raise InputError(
                f"{place(name, row)}: '{original}' is ambiguous, as the file's decimal mark is '{mark}'. "
                "Use one decimal mark and no thousands separators."
            )
        cell = cell.replace(mark, ".")
        if not _PLAIN.fullmatch(cell):
            raise InputError(f"{place(name, row)}: '{original[:40]}' is not a number. Correct or remove it.")
        values[row] = float(cell.replace("d", "e"))
    return values
