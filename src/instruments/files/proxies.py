"""A table of proxies for a trend, such as the solar flux, the QBO and ENSO."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from instruments.files.conventions import names
from instruments.files.conventions.table_times import table_times
from rtcore.errors import InputError, choose
from rtcore.text.decode import PathLike, read_text
from rtcore.text.header import has_header
from rtcore.text.table import Column, TextTable, read_table

_MAX_ROWS, _MAX_PROXIES = 100_000, 30
_MONTH_ALONE = re.compile(r"\d{4}[-/]\d\d?")
_KEY = "proxy"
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
    """Read a table of a time and proxies. Without `wanted`, every other column is a proxy."""
    text = read_text(path)
    any_proxy = Column(_KEY, "", "number", gaps=True, plausible=(-98, 998), is_further=bool)
    time = next((column for column in names.TIMES if has_header(text, [column, any_proxy])), names.TIME)
    columns = [column._replace(required=column == time) for column in names.TIMES]
    if wanted:
        headers = read_table(path, columns, _MAX_ROWS, text).unread
        any_proxy = any_proxy._replace(is_further={choose(name, headers, "proxy") for name in wanted}.__contains__)
    table = read_table(path, [*columns, any_proxy._replace(required=True)], _MAX_ROWS, text)
    by_name = {table.headers[_KEY]: table.columns[_KEY]} | table.further[_KEY]
    if len(by_name) > _MAX_PROXIES:
        raise InputError(
            f"{path} has {len(by_name)} proxies, and the limit is {_MAX_PROXIES}. Choose some with --proxy."
        )
    times, values = table_times(_with_days(table)), np.column_stack(list(by_name.values()))
    table.require(
        ~np.isnat(times) & (len(times) > 1), "a proxy needs several times. Give a date, or a year and a month."
    )
    order = np.argsort(times)
    is_new = np.r_[True, np.diff(times[order]).astype("i8") > 0]
    table.rows(order).require(is_new, "this time comes twice. Remove one of the rows.")
    months = times[order].astype("datetime64[M]")
    is_monthly = len(np.unique(months)) == len(months) and np.median(np.diff(months).astype(int)) == 1
    return Proxies(str(path), list(by_name), months if is_monthly else times[order], values[order])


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
