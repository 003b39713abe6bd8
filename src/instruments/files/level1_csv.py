"""Level 1 as a table: one row for each channel of each view."""

from typing import Any

import numpy as np
from jaxtyping import Int

from instruments.files.measurement import BandData, Measurement
from instruments.files.times import table_times
from instruments.setups.schema import MAIN
from rtcore.errors import InputError
from rtcore.text.decode import PathLike
from rtcore.text.table import Column, Table, read_table

MAX_ROWS = 2_000_000
_SAME_HZ = 1.0
_PER_MEASUREMENT = [
    Column("latitude_deg", "latitude lat", "place"),
    Column("longitude_deg", "longitude lon", "place"),
    Column("altitude_m", "altitude", "length"),
    Column("azimuth_deg", "azimuth", "angle"),
    Column("integration_time_s", "integration_time", "duration"),
]
_COLUMNS = [
    Column("frequency_hz", "frequency freq", "frequency", required=True, gaps=True),
    Column("tb_k", "tb brightness_temperature", "brightness", required=True, gaps=True),
    Column("tangent_altitude_m", "tangent_altitude", "length", gaps=True),
    Column("zenith_angle_deg", "zenith_angle zenith", "angle", gaps=True),
    Column("elevation_deg", "elevation elevation_angle", "angle", gaps=True),
    Column("sigma_k", "sigma", "brightness", gaps=True),
    Column("width_hz", "width", "frequency", gaps=True),
    Column("time", "time", "text"),
    Column("band", "band", "text"),
    *_PER_MEASUREMENT,
]


def read_level1_csv(path: PathLike) -> list[Measurement]:
    """One measurement for each time, in order of time."""
    table = read_table(path, _COLUMNS, MAX_ROWS)
    columns, times = table.columns, table_times(table)
    if sum(key in columns for key in ("tangent_altitude_m", "zenith_angle_deg", "elevation_deg")) > 1:
        raise InputError(f"{path} gives its views twice. Keep one of tangent altitude, zenith angle and elevation.")
    if "elevation_deg" in columns:
        columns["zenith_angle_deg"] = 90 - columns["elevation_deg"]
    names = np.char.lower(columns["band"]) if "band" in columns else np.full(len(times), MAIN)
    columns["band"] = np.where(names == "", MAIN, names)
    for key in ("frequency_hz", "tangent_altitude_m", "zenith_angle_deg"):
        if key in columns:
            known = np.isfinite(columns[key]) | (columns["band"] != MAIN)
            table.require(known, f"{key} has no value. Fill it in or remove the row.")
    return [_measurement(table, rows, times[rows[0]]) for rows in _groups(times.astype("i8"), np.arange(len(times)))]


def _groups(keys: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """The rows that share each key, by rising key."""
    index = np.unique(keys[rows], return_inverse=True)[1]
    return np.split(rows[np.argsort(index, kind="stable")], np.cumsum(np.bincount(index))[:-1])


def _measurement(table: Table, rows: Int[np.ndarray, " row"], time: np.datetime64) -> Measurement:
    columns = table.columns
    view_key = next((key for key in ("tangent_altitude_m", "zenith_angle_deg") if key in columns), None)
    bands = {}
    stated: dict[str, Any] = {
        column.key: float(np.median(columns[column.key][rows])) for column in _PER_MEASUREMENT if column.key in columns
    }
    for band_rows in _groups(columns["band"], rows):
        name = str(columns["band"][band_rows[0]])
        views = _groups(columns[view_key], band_rows) if view_key else [band_rows]
        views = [view[np.argsort(columns["frequency_hz"][view], kind="stable")] for view in views]
        if problem := _channel_problem(table, views):
            return Measurement({}, time, source=table.source, problem=problem)
        bands[name] = _band(table, np.array(views))
        if view_key and name == MAIN:
            stated[view_key.replace("_angle", "")] = columns[view_key][[view[0] for view in views]]
    return Measurement(bands, time, **stated, views_in_order=False, source=table.source)


def _channel_problem(table: Table, views: list[np.ndarray]) -> str | None:
    """Why these views, each as its rows by rising frequency, do not share one set of channels."""
    first_hz = table.columns["frequency_hz"][views[0]]
    for view in reversed(views):
        frequency_hz = table.columns["frequency_hz"][view]
        if (repeats := np.flatnonzero(np.diff(frequency_hz) == 0)).size:
            return (
                f"line {table.line_numbers[view[repeats[0] + 1]]} repeats the frequency "
                f"{frequency_hz[repeats[0]]:.0f} Hz. Give each view its tangent altitude or angle, and each "
                "spectrum its time."
            )
        if len(view) != len(first_hz) or np.any(abs(frequency_hz - first_hz) > _SAME_HZ):
            return (
                f"its views have differing channels: see the view from line {table.line_numbers[view.min()]}. "
                "Give every view the same frequencies, and leave tb_k empty where one is missing."
            )
    return None


def _band(table: Table, rows: Int[np.ndarray, "view channel"]) -> BandData:
    def stated(key: str) -> np.ndarray | None:
        values = table.columns[key][rows] if key in table.columns else None
        return values if values is not None and np.isfinite(values).any() else None

    width_hz = stated("width_hz")
    return BandData(
        y_k=table.columns["tb_k"][rows],
        frequency_hz=table.columns["frequency_hz"][rows[0]],
        width_hz=None if width_hz is None else width_hz[0],
        sigma_k=stated("sigma_k"),
    )
