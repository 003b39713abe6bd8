"""Level 1 as a table. It has a row for each channel of each view, or else a row for each spectrum."""

import re
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from instruments.files.conventions import names
from instruments.files.conventions.frequencies import undo_rounding
from instruments.files.conventions.table_times import has_times, table_times
from instruments.files.conventions.times import as_time
from instruments.files.level1 import raw_columns as raw
from instruments.files.level1.table_rows import SpectraInRows, read_spectra_in_rows
from instruments.files.measurement import BandData, Measurement
from instruments.setups.level1 import Level1
from instruments.setups.schema import MAIN
from rtcore.errors import InputError
from rtcore.text.columns import match
from rtcore.text.decode import PathLike, read_text
from rtcore.text.header import find_header, first_lines, first_row_of_data, has_header, split_row
from rtcore.text.table import Column, TextTable, read_table

MAX_ROWS = 2_000_000
_SAME_HZ = 1.0
_NUMBERED = re.compile(r"tb([ _]?k)?[ ._]?\d+( ?[(\[]k[)\]])?|tb ?[(\[]k[)\]]\.\d+", re.IGNORECASE)
_DATED = re.compile(r"\d+[-/. ]\w+[-/. ]\d.*|\d{8}T.*", re.IGNORECASE)


def _names_a_spectrum(header: str) -> bool:
    """Whether a header is that of one of several spectra, such as tb.1, tb_2 or 2020-03-04T10:00."""
    return bool(_NUMBERED.fullmatch(header) or _DATED.fullmatch(header))


_OF_A_VIEW = [names.ELEVATION, names.ZENITH, names.TANGENT_ALTITUDE, *names.CIRCUMSTANCES, *names.TIMES]
_FREQUENCY = names.FREQUENCY._replace(required=True, gaps=True)
_SPECTRUM = names.BRIGHTNESS._replace(required=True, is_further=_names_a_spectrum)
_OPTIONAL = [names.NOISE, *_OF_A_VIEW, names.WIDTH._replace(gaps=True), Column("band", "band", "text")]
_COLUMNS = [*_OPTIONAL, _FREQUENCY, _SPECTRUM]
_RAW_COLUMNS = [  # which are tried only if a table lacks one of those two
    [*_OPTIONAL, raw.INTERMEDIATE, _SPECTRUM],
    *([*_OPTIONAL, raw.SYSTEM_TEMPERATURE, frequency, raw.RATIO] for frequency in (_FREQUENCY, raw.INTERMEDIATE)),
]


def read_level1_csv(path: PathLike, layout: Level1 | None = None) -> list[Measurement]:
    """Read one measurement for each time and each column of spectra, in order of time."""
    layout, text = layout or Level1(), read_text(path)
    measurements = _read_any_layout(str(path), text, layout)
    return sorted(measurements, key=lambda measurement: measurement.time.astype("i8"))


def _read_any_layout(source: str, text: str, layout: Level1) -> list[Measurement]:
    """Read a table in any layout. A header with our own names is used, whatever the setup says of other files."""
    if layout.spectra_in == "columns":
        return _measurements_in_columns(_table(source, text, layout))
    if _has_our_header(source, text):
        return _measurements_in_columns(read_table(source, _COLUMNS, MAX_ROWS, text))
    for columns in _RAW_COLUMNS if layout.columns is None else ():
        if _has_our_header(source, text, columns):
            return raw.read_raw_table(read_table(source, columns, MAX_ROWS, text), layout, _measurements_in_columns)
    rows = read_spectra_in_rows(source, text, [names.NOISE, *_OF_A_VIEW], layout)
    return _measurements_in_rows(rows) if rows else _measurements_in_columns(_table(source, text, layout))


def _table(source: str, text: str, layout: Level1) -> TextTable:
    """Read a table that has a spectrum in each column, as the setup describes it."""
    lines = first_lines(text)
    if layout.columns is None or _has_our_header(source, text):
        if not has_header(text, _COLUMNS) and first_row_of_data(lines[:1], 1):
            raise InputError(
                f"{source} has no header row that names frequency_hz, tb_k. Add one, or give level1.columns."
            )
        spectrum = _SPECTRUM._replace(is_further=bool) if layout.spectra_in else _SPECTRUM
        return read_table(source, [*_OPTIONAL, _FREQUENCY, spectrum], MAX_ROWS, text)
    given = list(layout.columns)
    if layout.spectra_in == "columns" and (start := first_row_of_data(lines, len(given))):
        count = len(split_row(lines[start[0]].rstrip(start[1]), start[1]))
        given += [f"tb.{number}" for number in range(1, count - len(given) + 1)]
    has_frequency = any(match(name, (_FREQUENCY,)) for name in given)
    columns = _COLUMNS if has_frequency else [*_OPTIONAL, _SPECTRUM]
    return read_table(source, columns, MAX_ROWS, text, given_names=given)


def _has_our_header(source: str, text: str, columns: list[Column] = _COLUMNS) -> bool:
    try:
        find_header(first_lines(text), columns, source)
    except InputError:
        return False
    return True


def _view_key(table: TextTable) -> str | None:
    """The key of the column that distinguishes the views. An elevation is converted to a zenith angle."""
    columns = table.columns
    if "elevation_deg" in columns:
        zenith_deg = 90 - columns["elevation_deg"]
        if np.any(abs(abs(columns.get("zenith_angle_deg", zenith_deg)) - abs(zenith_deg)) > names.SAME_DEG):
            raise InputError(
                f"{table.source} gives its views twice, and the two differ. Keep the zenith angle or the elevation."
            )
        columns["zenith_angle_deg"] = zenith_deg
    return next((key for key in ("tangent_altitude_m", "zenith_angle_deg") if key in columns), None)


def _measurement_fields(
    table: TextTable, rows: np.ndarray, view_rows: np.ndarray | None, view_key: str | None
) -> dict[str, Any]:
    """The fields of a `Measurement` for these rows. `view_rows` has one row for each view of the main band."""
    columns = table.columns
    stated: dict[str, Any] = {
        column.key: _median(columns[column.key][rows]) for column in names.CIRCUMSTANCES if column.key in columns
    }
    if view_key and view_rows is not None:
        stated[view_key.replace("_angle", "")] = columns[view_key][view_rows]
    if "integration_time_s" in columns and view_rows is not None and len(view_rows) > 1:
        stated["view_integration_time_s"] = columns["integration_time_s"][view_rows]
    if "azimuth_deg" in columns and view_rows is not None and len(view_rows) > 1:
        stated["view_azimuth_deg"] = columns["azimuth_deg"][view_rows]
        stated["azimuth_deg"] = float(names.mean_direction_deg(stated["view_azimuth_deg"][None])[0])
    return stated | {"from_elevation": "elevation_deg" in columns, "source": table.source, "views_in_order": False}


def _measurements_in_rows(found: SpectraInRows) -> list[Measurement]:
    """Make measurements from spectra in rows. Rows of one time are views of one measurement, if their angles differ."""
    table = found.table
    times, view_key = table_times(table, with_gaps=True), _view_key(table)
    measurements = []
    for same_time in _groups(times.astype("i8"), np.arange(len(times))):
        angles = [table.columns[key][same_time] for key in (view_key, "azimuth_deg") if key and key in table.columns]
        is_scan = (
            angles
            and not (has_times(table) and np.isnat(times[same_time[0]]))
            and np.unique(angles, axis=1).shape[1] == len(same_time)
        )
        for rows in [same_time] if is_scan else same_time[:, None]:
            y_k = found.tb_k[rows]
            noise_k = table.columns.get("sigma_k")
            band = BandData(
                y_k, found.frequency_hz, sigma_k=None if noise_k is None else noise_k[rows, None] * np.ones_like(y_k)
            )
            problem = next((found.problems[row] for row in rows if row in found.problems), None)
            stated = _measurement_fields(table, rows, rows, view_key)
            measurements.append(Measurement({MAIN: band}, times[rows[0]], **stated, problem=problem))
    return measurements


def _measurements_in_columns(table: TextTable) -> list[Measurement]:
    columns, times, view_key = table.columns, table_times(table), _view_key(table)
    bands = np.char.lower(columns["band"]) if "band" in columns else np.full(len(times), MAIN)
    columns["band"] = np.where(bands == "", MAIN, bands)
    has_frequency = np.isfinite(columns.get("frequency_hz", 0.0)) | (columns["band"] != MAIN)
    table.require(has_frequency, "frequency_hz has no value. Fill it in or remove the row.")

    groups = _groups(times.astype("i8"), np.arange(len(times)))
    measurements = []
    for header, tb_k in {table.headers["tb_k"]: columns["tb_k"], **table.further["tb_k"]}.items():
        own_time = _time_in_header(table, header)
        for rows in groups:
            time = times[rows[0]] if own_time is None else own_time
            measurements.append(_measurement(table, tb_k, rows=rows, time=time, view_key=view_key))
    return measurements


def _time_in_header(table: TextTable, header: str) -> np.datetime64 | None:
    if not _DATED.fullmatch(header):
        return None
    if has_times(table):
        raise InputError(f"{table.source} has times both in its header and in a column. Keep one of the two.")
    try:
        return as_time(header)
    except InputError as error:
        raise InputError(f"{table.source}, header: {error}") from None


def _groups(keys: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """Group the rows by their keys, in rising order."""
    index = np.unique(keys[rows], return_inverse=True)[1]
    return np.split(rows[np.argsort(index, kind="stable")], np.cumsum(np.bincount(index))[:-1])


def _measurement(
    table: TextTable,
    tb_k: Float[np.ndarray, " every_row"],
    *,
    rows: Int[np.ndarray, " row"],
    time: np.datetime64,
    view_key: str | None,
) -> Measurement:
    columns = table.columns
    bands, view_rows = {}, None
    for band_rows in _groups(columns["band"], rows):
        name = str(columns["band"][band_rows[0]])
        views = _groups(columns[view_key], band_rows) if view_key else [band_rows]
        views = [part for view in views for part in _by_azimuth(table, view)]
        if "frequency_hz" in columns:
            views = [view[np.argsort(columns["frequency_hz"][view], kind="stable")] for view in views]
        if problem := _channel_problem(table, views):
            return Measurement({}, time, source=table.source, problem=problem)
        bands[name] = _band(table, tb_k, np.array(views))
        if name == MAIN:
            view_rows = np.array([view[0] for view in views])
    return Measurement(bands, time, **_measurement_fields(table, rows, view_rows, view_key))


def _by_azimuth(table: TextTable, rows: Int[np.ndarray, " row"]) -> list[np.ndarray]:
    """Split rows of one angle by their azimuth, if they hold a channel more than once."""
    frequency_hz = table.columns["frequency_hz"][rows] if "frequency_hz" in table.columns else np.zeros(len(rows))
    repeats = len(np.unique(frequency_hz)) < len(rows)
    return _groups(table.columns["azimuth_deg"], rows) if repeats and "azimuth_deg" in table.columns else [rows]


def _median(values: Float[np.ndarray, " row"]) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if known.size else np.nan


def _channel_problem(table: TextTable, views: list[np.ndarray]) -> str | None:
    """Give the reason why these views do not share one set of channels, or None if they do."""
    if "frequency_hz" not in table.columns:
        return None if len(set(map(len, views))) == 1 else "its views have differing numbers of rows. Complete them."
    first_hz = table.columns["frequency_hz"][views[0]]
    for view in reversed(views):
        frequency_hz = table.columns["frequency_hz"][view]
        if (repeats := np.flatnonzero(np.diff(frequency_hz) == 0)).size:
            return (
                f"line {table.line_numbers[view[repeats[0] + 1]]} repeats the frequency "
                f"{frequency_hz[repeats[0]]:.0f} Hz. Give each view its tangent altitude, angle or azimuth, each "
                "spectrum its time, and each frequency all its digits."
            )
        if len(view) != len(first_hz) or np.any(abs(frequency_hz - first_hz) > _SAME_HZ):
            return (
                f"its views have differing channels: see the view from line {table.line_numbers[view.min()]}. "
                "Give every view the same frequencies, and leave tb_k empty where one is missing."
            )
    return None


def _band(table: TextTable, tb_k: Float[np.ndarray, " every_row"], rows: Int[np.ndarray, "view channel"]) -> BandData:
    def stated(key: str) -> np.ndarray | None:
        values = table.columns[key][rows] if key in table.columns else None
        return values if values is not None and np.isfinite(values).any() else None

    width_hz = stated("width_hz")
    frequency_hz = table.columns["frequency_hz"][rows[0]] if "frequency_hz" in table.columns else None
    return BandData(
        y_k=tb_k[rows],
        frequency_hz=None if frequency_hz is None else undo_rounding(frequency_hz, table.source, is_single=False),
        width_hz=None if width_hz is None else width_hz[0],
        sigma_k=stated("sigma_k"),
    )
