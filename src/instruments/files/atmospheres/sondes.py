"""A radiosonde's ascent as an atmosphere: a table with humidity in one of its usual forms, or Wyoming's text."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from instruments.files.atmospheres import humidity
from instruments.files.conventions.soundings import ascent_rows, average_repeats, means_of_runs
from rtcore.atmosphere import ABUNDANT_GASES, hydrostatic_altitude_m, interpolate_in_log_pressure
from rtcore.errors import InputError, InputWarning
from rtcore.text.columns import Column
from rtcore.text.table import TextTable

MAX_ROWS = 100_000
_WYOMING_HEADER = re.compile(r"^[ \t]*PRES[ \t]+HGHT[ \t]+TEMP\b.*$", re.MULTILINE | re.IGNORECASE)
_WYOMING_ROW = re.compile(r"[ \t]*\d[-\d.,eE+ \t]*")
_USUAL_KELVIN = (175.0, 350.0)
_MOST_LEVELS = 300
_LAYER = 0.02  # in ln p, or some 140 m
_STRATOSPHERE_PA, _MOST_STRATOSPHERIC_VMR = 1e4, 2e-5


def wyoming_as_table(text: str, source: str) -> str | None:
    """Rewrite a Wyoming sounding with tabs between its values. Give None if the text is no such sounding.

    Missing values are blank in that format. So the place where a value ends tells its column.
    """
    headers = list(_WYOMING_HEADER.finditer(text))
    if not headers:
        return None
    if len(headers) > 1:
        raise InputError(f"{source} holds {len(headers)} soundings. Keep one.")
    first = text.count("\n", 0, headers[0].start())
    lines = text.split("\n")
    names = list(re.finditer(r"\S+", lines[first]))
    ends = [name.end() for name in names]
    # Its horizontal wind is known to be of no use, so that needs no warning.
    table = [*[""] * first, "\t".join("unused" if name[0].upper() == "SKNT" else name[0] for name in names)]
    has_rows = False
    for number, line in enumerate(lines[first + 1 :], first + 2):
        values = list(re.finditer(r"\S+", line))
        is_row = bool(_WYOMING_ROW.fullmatch(line))
        if not line.strip("-= \t"):
            table.append("")
        elif has_rows and not is_row and not re.match(r"\s*\d", line):
            break  # the station's details follow
        elif len(values) == len(names):
            table.append("\t".join(value[0] for value in values))
        elif is_row and all(value.end() in ends for value in values):
            by_end = {value.end(): value[0] for value in values}
            table.append("\t".join(by_end.get(end, "") for end in ends))
        elif is_row and len(values) <= 2:  # a level under the ground
            table.append("")
        else:
            raise InputError(
                f"{source}, line {number}: {len(values)} values that do not stand under the {len(names)} names of the "
                "header. Save the sounding with its spaces as they are, or as CSV."
            )
        has_rows |= is_row
    return "\n".join(table)


def sonde_columns(plain: Sequence[Column]) -> list[Column]:
    """The columns of a plain atmosphere, with gaps allowed, and the forms of humidity."""
    return [
        *(
            column._replace(
                gaps=True, plausible=_USUAL_KELVIN if column.quantity == "temperature" else column.plausible
            )
            for column in plain
        ),
        *humidity.COLUMNS,
    ]


def ascent(table: TextTable) -> dict[str, np.ndarray]:
    """The columns of a sonde's ascent, from the bottom up, with the humidity as `H2O`.

    A gas is NaN above its last value. Other gaps are interpolated.
    """
    source, columns = table.source, dict(table.columns)
    forms = {column.key: columns.pop(column.key) for column in humidity.COLUMNS if column.key in columns}
    water = np.full(len(table.line_numbers), np.nan)
    for key, values in forms.items():
        with np.errstate(all="ignore"):
            vmr = humidity.water_vmr(key, values, columns["pressure_pa"], columns["temperature_k"])
        table.require(
            ~(values < 0) & ~(vmr > ABUNDANT_GASES["H2O"]), f"{table.headers[key]} is impossible. Check its unit."
        )
        water = np.where(np.isnan(water), vmr, water)
    columns.setdefault("H2O", water)
    is_level = (columns["pressure_pa"] > 0) & np.isfinite(columns["temperature_k"])
    if is_level.sum() < 2:
        raise InputError(f"{source} has fewer than two rows with a pressure and a temperature. Check the file.")
    under_ground = np.cumsum(np.isfinite(columns["temperature_k"])) == 0
    if (is_lost := ~is_level & ~under_ground).any():
        message = f"{source}: {is_lost.sum()} rows lack a pressure or a temperature, and are left out, first on line"
        warnings.warn(f"{message} {table.line_numbers[int(is_lost.argmax())]}.", InputWarning, stacklevel=2)
    columns = _keep_ascent({name: values[is_level] for name, values in columns.items()}, source)
    columns["H2O"] = _drop_wet_stratosphere(columns["H2O"], columns["pressure_pa"], source)
    columns = {name: values for name, values in columns.items() if np.isfinite(values).any()}
    if "altitude_m" in columns:
        columns["altitude_m"] = _fill_altitudes(columns)
    return {name: _fill_gaps(values, columns["pressure_pa"]) for name, values in columns.items()}


def _keep_ascent(columns: dict[str, np.ndarray], source: str) -> dict[str, np.ndarray]:
    """Drop the descent.

    If there is a row for every second, the pressure jitters, so the rows are averaged into layers.
    """
    rows = ascent_rows(columns["pressure_pa"], source)
    columns = {name: values[rows] for name, values in columns.items()}
    steps = np.diff(np.log(columns["pressure_pa"]))
    if np.any(steps > 5 * _LAYER):
        raise InputError(f"{source}: its pressures are out of order, or it holds several ascents. Keep one, in order.")
    if len(steps) < _MOST_LEVELS and np.all(steps <= 0):
        return average_repeats(columns, source)
    order = np.argsort(-columns["pressure_pa"], kind="stable")
    layer = np.floor(np.log(columns["pressure_pa"].max() / columns["pressure_pa"][order]) / _LAYER)
    starts = np.union1d([0, 1], np.flatnonzero(np.diff(layer)) + 1)  # the ground stays a level
    layers = {name: means_of_runs(values[order], starts) for name, values in columns.items()}
    is_distinct = np.r_[True, np.diff(layers["pressure_pa"]) < 0]
    message = f"{source}: its {len(order)} rows are averaged into {is_distinct.sum()} layers of about 140 m."
    warnings.warn(message, InputWarning, stacklevel=2)
    return {name: values[is_distinct] for name, values in layers.items()}


def _drop_wet_stratosphere(vmr: np.ndarray, pressure_pa: np.ndarray, source: str) -> np.ndarray:
    """Drop an impossible humidity in the stratosphere. The least reading of an ordinary sonde, 1 %, is far too high."""
    is_high = pressure_pa < _STRATOSPHERE_PA
    if not np.any(vmr[is_high] > _MOST_STRATOSPHERIC_VMR):
        return vmr
    warnings.warn(
        f"{source}: its humidity reaches {1e6 * np.nanmax(vmr[is_high]):.0f} ppmv above 100 hPa, which is not "
        "credible, so the climatology's is used there. To use it anyway, give it as a column H2O.",
        InputWarning,
        stacklevel=2,
    )
    return np.where(is_high, np.nan, vmr)


def _fill_altitudes(columns: dict[str, np.ndarray]) -> np.ndarray:
    pressure_pa, stated_m = columns["pressure_pa"], columns["altitude_m"]
    is_known = np.isfinite(stated_m)
    balanced_m = hydrostatic_altitude_m(
        pressure_pa, columns["temperature_k"], pressure_pa[is_known][0], stated_m[is_known][0]
    )
    misfit_m = interpolate_in_log_pressure(pressure_pa, pressure_pa[is_known], (stated_m - balanced_m)[is_known])
    return np.where(is_known, stated_m, balanced_m + misfit_m)


def _fill_gaps(values: np.ndarray, pressure_pa: np.ndarray) -> np.ndarray:
    """Interpolate over the gaps below the last known value."""
    is_known = np.isfinite(values)
    if is_known.all():
        return values
    filled = interpolate_in_log_pressure(pressure_pa, pressure_pa[is_known], values[is_known])
    return np.where(pressure_pa < pressure_pa[is_known][-1], np.nan, filled)
