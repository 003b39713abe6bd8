"""Reading one column of air from a file in any supported format."""

import dataclasses
import re
import warnings
from collections.abc import Collection
from pathlib import Path

import numpy as np

from instruments.files.atmospheres import humidity, sondes
from instruments.files.atmospheres.arts import read_compact_fields, read_field_files
from instruments.files.atmospheres.rfm import is_rfm, read_rfm
from instruments.files.conventions.names import PRESSURE, TEMPERATURE, WINDS, gas_column
from instruments.files.conventions.ozonesondes import OZONE_PRESSURE, convert_ozone, for_ozone_in, ozonesonde_as_table
from instruments.files.conventions.soundings import average_repeats
from rtcore.atmosphere import MAX_LEVELS, Atmosphere, bottom_up, geometric_altitude_m
from rtcore.errors import InputWarning
from rtcore.text import arts_xml
from rtcore.text.decode import read_text
from rtcore.text.header import find_header, first_lines
from rtcore.text.table import Column, TextTable, read_table

_WIND = Column(
    key="wind_m_s",
    stems="wind",
    quantity="speed",
    spare_stems="los_wind wind_los line_of_sight_wind",
    resembles=r"\w*wind\w*|wspd|sknt",
    plausible=(-500, 500),
)
_COLUMNS = [
    PRESSURE,
    Column(
        key="altitude_m",
        stems="altitude z height",
        quantity="length",
        spare_stems="alt geometric_altitude geometric_height",
        resembles=r"alt|\w*altitude|\w*height|gph|geopot\w*",
        plausible=(-990, 9e5),
    ),
    Column("geopotential_height_m", "", "length", spare_stems="geopotential_height hght gph", plausible=(-990, 9e5)),
    TEMPERATURE,
    Column("liquid_water_kg_m3", "liquid_water lwc", "density", resembles=r"cloud\w*|clwc"),
    _WIND,
    *WINDS,
]
_HUMIDITY = r"rh|relh|\w*humidity|dew\w*|dwpt|mixr|q|vapou?r"
_WIND_DIRECTION = re.compile(r"dir(ection)?(?![a-z])|drct|wdir|^dd?\b|^wd(?![a-z])", re.IGNORECASE)
_FIELDS = {field.name for field in dataclasses.fields(Atmosphere)}


@dataclasses.dataclass(frozen=True)
class AirProfiles:
    """The profiles of a file, from the bottom up. Altitudes and gases may be missing."""

    source: str
    fields: dict[str, np.ndarray]  # named as in `Atmosphere`
    vmr: dict[str, np.ndarray]  # a sonde's are NaN above their last value
    is_sonde: bool


def read_air_profiles(path: str, gases: Collection[str]) -> AirProfiles:
    """Read a table, a sounding, RFM's .atm or ARTS's XML. NAME is short for NAME.t.xml and the fields beside it."""
    if not Path(path).exists() and Path(f"{path}.t.xml").is_file():
        return _profiles(f"{path}.*.xml", read_field_files(path, gases), gases)
    text = read_text(path)
    if arts_xml.is_xml(text) and "GriddedField4" in text:
        return _profiles(path, read_compact_fields(text, path, gases), gases)
    if arts_xml.is_xml(text):
        stem = path.rsplit(".", 3 if path.endswith(".gz") else 2)[0]
        return _profiles(f"{stem}.*.xml", read_field_files(stem, gases), gases)
    if is_rfm(text):
        return _profiles(path, read_rfm(text, path, gases), gases)
    ozonesonde = ozonesonde_as_table(text, path)
    return _from_table(
        path, ozonesonde or sondes.wyoming_as_table(text, path) or text, gases, is_sonde=bool(ozonesonde)
    )


def _profiles(
    source: str, columns: dict[str, np.ndarray], gases: Collection[str], is_sonde: bool = False
) -> AirProfiles:
    order = bottom_up(columns["pressure_pa"], source)
    return AirProfiles(
        source=source,
        fields={name: values[order] for name, values in columns.items() if name in _FIELDS},
        vmr={name: columns[name][order] for name in gases if name in columns},
        is_sonde=is_sonde,
    )


def _from_table(path: str, text: str, gases: Collection[str], *, is_sonde: bool) -> AirProfiles:
    gas_columns = [gas_column(gas)._replace(resembles=_HUMIDITY if gas == "H2O" else "") for gas in gases]
    wanted = for_ozone_in(text, [*_COLUMNS, *gas_columns], path)
    table = _sonde_table(path, text, wanted, is_sure=is_sonde)
    is_sonde = table is not None
    table = table or read_table(path, wanted, MAX_LEVELS, text)
    convert_ozone(table)
    if _has_horizontal_wind(table):
        warnings.warn(
            f"{path}: '{table.headers['wind_m_s']}' looks like a horizontal speed, so it is not used. For the wind "
            "along the view, positive away from the sensor, call the column los_wind_m_s. Else give "
            "eastward_wind_m_s and northward_wind_m_s.",
            InputWarning,
            stacklevel=2,
        )
        del table.columns["wind_m_s"]
    if "geopotential_height_m" in table.columns:
        table.columns.setdefault("altitude_m", np.asarray(geometric_altitude_m(table.columns["geopotential_height_m"])))
    if not is_sonde:
        return _profiles(path, average_repeats(table.columns, path), gases)
    return _profiles(path, sondes.ascent(table), gases, is_sonde=True)


def _sonde_table(path: str, text: str, plain: list[Column], *, is_sure: bool) -> TextTable | None:
    """Read the text as a sonde's table.

    Unless that `is_sure`, give None if it has neither ozone's partial pressure nor humidity in another form than H2O.
    """
    header = find_header(first_lines(text), [*plain, gas_column("H2O"), *humidity.COLUMNS], path)
    found = {column.key for column in header.found}
    of_sondes = {column.key for column in humidity.COLUMNS if "H2O" not in found} | {OZONE_PRESSURE.key}
    if not (is_sure or found & of_sondes):
        return None
    table = read_table(path, sondes.sonde_columns(plain), sondes.MAX_ROWS, text)
    return table if is_sure or of_sondes & set(table.columns) else None


def _has_horizontal_wind(table: TextTable) -> bool:
    """Whether the wind column is a horizontal speed, and not the wind along the line of sight.

    It is if a direction stands beside it. It also is if it is never negative and does not have our own name.
    """
    header = table.headers.get("wind_m_s", "los").lower()
    if "los" in header or "sight" in header:
        return False
    wind_m_s = table.columns["wind_m_s"]
    is_a_speed = not re.fullmatch("wind[ _-]m[ _-]s", header) and wind_m_s.min() >= 0 and wind_m_s.max() > 0
    return is_a_speed or any(map(_WIND_DIRECTION.search, table.unread))
