"""A table of proxies for a trend, such as the solar flux, the QBO and ENSO."""

import dataclasses
import re
import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from instruments.files.conventions import names
from instruments.files.conventions.table_times import table_times
from rtcore.errors import InputError, InputWarning, choose
from rtcore.text.decode import PathLike, read_text
from rtcore.text.header import has_header
from rtcore.text.table import Column, TextTable, read_table

_MAX_ROWS, _MAX_PROXIES = 100_000, 30
_MONTH_ALONE = re.compile(r"\d{4}[-/]\d\d?")
_NUMBER = re.compile(r"\W?[.,]?\d")
_PLAUSIBLE = (-98, 998)  # beyond these, a number such as -99.99 stands for a gap
_GAP_STEPS = 3


@dataclasses.dataclass(frozen=True)
class Proxies:
    source: str
    names: list[str]
    times: np.ndarray  # rising. They are whole months if the table has one row for each.
    values: Float[np.ndarray, "row proxy"]

    def at(self, times: np.ndarray) -> Float[np.ndarray, "time proxy"]:
        """A monthly value holds for its month. Others are interpolated, but not across a gap."""
        wanted = times.astype(self.times.dtype)
        if wanted.min() < self.times[0] or wanted.max() > self.times[-1]:
            ends = np.datetime_as_string(np.r_[self.times[[0, -1]], times.min(), times.max()], "D")
            raise InputError(
                f"{self.source} has proxies from {ends[0]} to {ends[1]}, but the series runs from {ends[2]} to "
                f"{ends[3]}. Extend the proxies, or shorten the series with --start and --end."
            )
        rows, at = self.times.astype("i8"), wanted.astype("i8")
        below, above = np.searchsorted(rows, at, "right") - 1, np.searchsorted(rows, at)
        step = rows[above] - rows[below]
        share_above = ((at - rows[below]) / np.maximum(step, 1))[:, None]
        values = (1 - share_above) * self.values[below] + share_above * self.values[above]
        values[step > (0 if self.times.dtype == "datetime64[M]" else _GAP_STEPS * np.median(np.diff(rows)))] = np.nan
        for row, proxy in np.argwhere(np.isnan(values))[:1]:
            raise InputError(
                f"{self.source} has no value of {self.names[proxy]} for {times[row].astype('datetime64[D]')}. Fill it "
                "in, or shorten the series with --start and --end."
            )
        return values


def read_proxies(path: PathLike, wanted: Sequence[str] = ()) -> Proxies:
    """Read a table of a time and proxies. Without `wanted`, every other column of numbers is a proxy."""
    text = read_text(path)
    any_other = Column("other", "", "text", is_further=bool)
    time = next((column for column in names.TIMES if has_header(text, [column, any_other])), names.TIME)
    of_time = [column._replace(required=column == time) for column in names.TIMES]

    def read(headers: Sequence[str], quantity: str) -> TextTable:
        others = [
            Column(name, "", quantity, gaps=True, plausible=_PLAUSIBLE, is_further=name.__eq__) for name in headers
        ]
        return read_table(path, [*of_time, *others], _MAX_ROWS, text)

    headers = list(dict.fromkeys(read([], "text").unread))
    chosen = list(dict.fromkeys(choose(name, headers, "proxy") for name in wanted)) or headers
    if len(chosen) > _MAX_PROXIES:
        raise InputError(
            f"{path} has {len(chosen)} proxies, and the limit is {_MAX_PROXIES}. Choose some with --proxy."
        )
    if not wanted:
        cells = read(headers, "text").columns
        chosen = [name for name in headers if any(map(_NUMBER.match, cells[name].tolist()))]
        if others := [name for name in headers if name not in chosen]:
            message = f"{path}: these columns are not read, since they hold no numbers: {', '.join(others)[:200]}."
            warnings.warn(message, InputWarning, stacklevel=2)
    if not chosen:
        raise InputError(f"{path} has no column of numbers beside its time. Add one for each proxy.")
    table = read(chosen, "number")
    times, values = table_times(_with_days(table)), np.column_stack([table.columns[name] for name in chosen])
    table.require(
        ~np.isnat(times) & (len(times) > 1), "a proxy needs several times. Give a date, or a year and a month."
    )
    order = np.argsort(times)
    is_new = np.r_[True, np.diff(times[order]).astype("i8") > 0]
    table.rows(order).require(is_new, "this time comes twice. Remove one of the rows.")
    months = times[order].astype("datetime64[M]")
    is_monthly = len(np.unique(months)) == len(months) and np.median(np.diff(months).astype(int)) == 1
    return Proxies(str(path), chosen, months if is_monthly else times[order], values[order])


def _with_days(table: TextTable) -> TextTable:
    """Give a month that stands alone its first day."""
    for key in table.columns.keys() & {"time", "date"}:
        cells = table.columns[key].tolist()
        table.columns[key] = np.array(
            [f"{cell}{cell[4]}01" if _MONTH_ALONE.fullmatch(cell) else cell for cell in cells]
        )
    if "month" in table.columns and "day" not in table.columns:
        table.columns["day"] = np.full(len(table.line_numbers), "1")
        table.headers["day"], table.units["day"] = "day", ""
    return table
