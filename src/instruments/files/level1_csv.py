"""Level 1 as a table: one row for each channel of each view."""

import numpy as np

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


def _measurement(table: Table, rows: np.ndarray, time: np.datetime64) -> Measurement:
    columns = table.columns
    bands = {}
    geometry = {}
    problem = None
    key = next((key for key in ("tangent_altitude_m", "zenith_angle_deg") if key in columns), None)
    for own in _groups(columns["band"], rows):
        name = str(columns["band"][own[0]])
        views = _groups(columns[key], own) if key else [own]
        views = [view[np.argsort(columns["frequency_hz"][view], kind="stable")] for view in views]
        first_hz = columns["frequency_hz"][views[0]]
        for view in views:
            frequency_hz = columns["frequency_hz"][view]
            if (repeats := np.flatnonzero(np.diff(frequency_hz) == 0)).size:
                problem = (
                    f"line {table.line_numbers[view[repeats[0] + 1]]} repeats the frequency "
                    f"{frequency_hz[repeats[0]]:.0f} Hz. Give each view its tangent altitude or angle, and each "
                    "spectrum its time."
                )
            elif len(view) != len(first_hz) or np.any(abs(frequency_hz - first_hz) > _SAME_HZ):
                problem = (
                    f"its views have differing channels: see the view from line {table.line_numbers[view.min()]}. "
                    "Give every view the same frequencies, and leave tb_k empty where one is missing."
                )
        if problem:
            return Measurement({}, time, source=table.source, problem=problem)
        index = np.array(views)
        stated = {own: columns[own][index] for own in ("width_hz", "sigma_k") if own in columns}
        stated = {own: values for own, values in stated.items() if np.isfinite(values).any()}
        width_hz = stated["width_hz"][0] if "width_hz" in stated else None
        bands[name] = BandData(
            y_k=columns["tb_k"][index], frequency_hz=first_hz, width_hz=width_hz, sigma_k=stated.get("sigma_k")
        )
        if key and name == MAIN:
            geometry[key.replace("_angle", "")] = columns[key][index[:, 0]]
    place = {own.key: float(np.median(columns[own.key][rows])) for own in _PER_MEASUREMENT if own.key in columns}
    return Measurement(bands, time, **place, **geometry, views_in_order=False, source=table.source)  # type: ignore[arg-type]
