"""Weather analyses and model output at a station or on a grid: ECMWF, ERA5, MERRA-2 and WACCM."""

import contextlib
import dataclasses
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.files.atmospheres.humidity import vmr_of_mass_share
from instruments.files.atmospheres.weather_fields import Fields
from instruments.files.atmospheres.weather_levels import (
    LOG_SURFACE_PRESSURE,
    SURFACE_PRESSURE,
    Levels,
    levels_of,
    surface_pressure_pa,
)
from instruments.files.conventions.names import LATITUDE, LONGITUDE, WINDS, degrees_apart
from instruments.files.datasets.netcdf import Group, open_group
from instruments.files.datasets.product import Product
from rtcore.arrays import first_known
from rtcore.atmosphere import bottom_up, geometric_altitude_m
from rtcore.constants import ATMOSPHERE_PA, GRAVITY_M_S2, WATER_G_MOL
from rtcore.errors import InputError, InputWarning
from rtcore.lines.isotopologues import isotopologue
from rtcore.text.units import UNITS, normal_unit

TEMPERATURE_NAMES = ("temperature", "t", "air_temperature", "ta")
_GAS_NAMES = {"H2O": ("specific_humidity", "q", "qv", "hus", "h2o"), "O3": ("ozone_mass_mixing_ratio", "o3")}
_MOLAR_MASS_G_MOL = {"H2O": WATER_G_MOL, "O3": 47.998}
_MASS_RATIO_UNITS = {"": 1.0, "1": 1.0} | UNITS["mass ratio"]
_GEOPOTENTIAL = ("geopotential", "z", "Z3", "H", "PHIS")
_GEOPOTENTIAL_UNITS = dict.fromkeys(("", "m2s2"), 1 / GRAVITY_M_S2) | {"m": 1.0, "gpm": 1.0}
_ROUNDING = 1e-5  # packing and spectral transforms leave negative humidities up to this size
Anchor = tuple[float, float]  # a pressure and its altitude


class Analysis(NamedTuple):
    """One column of air, from the bottom up. NaN marks a level that has no value."""

    pressure_pa: Float[np.ndarray, " level"]
    temperature_k: Float[np.ndarray, " level"]
    vmr: dict[str, Float[np.ndarray, " level"]]
    winds: dict[str, Float[np.ndarray, " level"]]  # named as in an `Atmosphere`
    anchor: Anchor | None
    # Of model levels whose file lacks the surface pressure. Their `pressure_pa` then lacks this share of it.
    surface_share: Float[np.ndarray, " level"] | None


@dataclasses.dataclass(frozen=True)
class WeatherFile:
    path: Path
    times: np.ndarray
    time_dim: str | None
    latitude_deg: np.ndarray
    longitude_deg: np.ndarray
    place_dims: tuple[tuple[str, ...], tuple[str, ...]]
    is_of_surface: bool  # it holds only what the model levels of another file need

    @classmethod
    def of(cls, path: Path) -> "WeatherFile":
        with open_weather(path) as root:
            is_of_surface = not root.find(*TEMPERATURE_NAMES) and bool(
                root.find(*LOG_SURFACE_PRESSURE, *SURFACE_PRESSURE)
            )
            temperature = None if is_of_surface else root.require(*TEMPERATURE_NAMES)
            time = root.find("valid_time") or root.time_name() or root.require("time")
            named = root.find_columns([LATITUDE, LONGITUDE])
            names = [named[column.key].name if column.key in named else None for column in (LATITUDE, LONGITUDE)]
            latitude_deg, longitude_deg = (np.ravel(root.numbers(name) if name else np.nan) for name in names)
            along, across = (root.dims(name) if name else () for name in names)
            times = _times(root, time, temperature)
            return cls(
                path=path,
                times=times,
                time_dim=next(iter(root.dims(time)), None),
                latitude_deg=latitude_deg,
                longitude_deg=longitude_deg,
                place_dims=(along, across),
                is_of_surface=is_of_surface,
            )

    def nearest(self, latitude_deg: float, longitude_deg: float) -> tuple[dict[str, int], float, float]:
        """The index, the latitude and the longitude of the nearest station or grid point."""
        north = abs(self.latitude_deg - latitude_deg)
        east = degrees_apart(self.longitude_deg, longitude_deg)
        if max(len(north), len(east)) > 1 and np.isnan(latitude_deg + longitude_deg):
            raise InputError(f"{self.path} holds several places. Give observer.latitude_deg and longitude_deg.")
        row, column = int(north.argmin()), int(east.argmin())
        if self.place_dims[0] == self.place_dims[1]:
            row = column = int(np.hypot(north, east * np.cos(np.radians(latitude_deg))).argmin())
        index = {dim: at for dims, at in zip(self.place_dims, (row, column)) for dim in dims}
        return index, float(self.latitude_deg[row]), float(self.longitude_deg[column])

    def read(self, rows: range, place: dict[str, int], gases: Collection[str], wind: bool) -> list[Analysis]:
        with open_weather(self.path) as root:
            return _analyses(Fields(root, self.time_dim, rows, place), gases, wind)

    def read_surface(self, row: int, place: dict[str, int]) -> Anchor:
        """Read the surface pressure and altitude. The altitude is NaN if the file has no geopotential."""
        with open_weather(self.path) as root:
            fields = Fields(root, self.time_dim, range(row, row + 1), place)
            name = _geopotential(root)
            altitude_m = first_known(_heights_m(fields, name), 1)[0] if name else np.nan
            return float(np.asarray(surface_pressure_pa(fields))[0]), float(altitude_m)


@contextlib.contextmanager
def open_weather(path: Path) -> Iterator[Group]:
    with open_group(path) as root:
        yield root.holding(*TEMPERATURE_NAMES)


def _times(root: Group, time: str, temperature: str | None) -> np.ndarray:
    """The time of each analysis. WACCM labels a mean with the end of its interval, and we use the middle instead."""
    times = np.atleast_1d(root.times(time))
    bounds = root.find(str(root.attrs(time).get("bounds", "")))
    if not (bounds and temperature and "time: mean" in str(root.attrs(temperature).get("cell_methods"))):
        return times
    middle = root.numbers(bounds).mean(axis=-1)
    variables = {time: root.product.variables[time]._replace(values=middle)}
    return np.atleast_1d(Group(Product(variables, {}), root.source).times(time))


def levels_and_temperature(fields: Fields) -> tuple[Levels, Float[np.ndarray, "time level"]]:
    root = fields.root
    temperature = root.require(*TEMPERATURE_NAMES)
    if len(level_dims := fields.dims_left(temperature)) != 1:
        raise InputError(
            f"{root.source}: {temperature} has the dimensions {root.dims(temperature)}. "
            "Keep only time, level, latitude and longitude."
        )
    return levels_of(fields, level_dims[0], temperature), fields.quantity(temperature, "temperature", "K")


def _analyses(fields: Fields, gases: Collection[str], wind: bool) -> list[Analysis]:
    (pressure_pa, surface_share), kelvin = levels_and_temperature(fields)
    vmr = {gas: values for gas in gases if (values := _vmr(fields, gas)) is not None}
    winds = _winds(fields) if wind else {}
    anchors = _anchors(fields, pressure_pa) if surface_share is None else [None] * len(fields.rows)
    usual_pa = pressure_pa if surface_share is None else pressure_pa + surface_share * ATMOSPHERE_PA
    orders = [bottom_up(levels_pa, fields.root.source) for levels_pa in usual_pa]
    return [
        Analysis(
            pressure_pa=pressure_pa[row, order],
            temperature_k=kelvin[row, order],
            vmr={gas: vmr[gas][row, order] for gas in vmr},
            winds={name: values[row, order] for name, values in winds.items()},
            anchor=anchors[row],
            surface_share=None if surface_share is None else surface_share[order],
        )
        for row, order in enumerate(orders)
    ]


def _winds(fields: Fields) -> dict[str, Float[np.ndarray, "time level"]]:
    root, winds = fields.root, {}
    for column in WINDS:
        if name := root.find(*column.stems.split(), *column.spare_stems.split()):
            winds[column.key] = fields.quantity(name, "speed", "m s-1")
        else:
            message = f"{root.source} has no {column.stems}, so the atmosphere's own is used. To accept that, set"
            warnings.warn(f"{message} atmosphere.weather_wind = false.", InputWarning, stacklevel=2)
    return winds


def _vmr(fields: Fields, gas: str) -> Float[np.ndarray, "time level"] | None:
    """Read a gas's volume mixing ratio. Its unit tells whether the file counts moles or mass.

    Humidity is wanted by default, so a missing one gives None and no error.
    """
    root, names = fields.root, _GAS_NAMES.get(gas, (gas,))
    name = root.find(*names)
    if name is None and gas == "H2O":
        message = f"{root.source} has no humidity, so the atmosphere's own is used. To accept that, set"
        warnings.warn(f"{message} atmosphere.weather_gases = [].", InputWarning, stacklevel=2)
        return None
    if name is None:
        raise InputError(f"{root.source} has no {names[0]}. Remove {gas} from atmosphere.weather_gases.")
    unit = normal_unit(root.unit(name))
    is_of_moles = unit not in _MASS_RATIO_UNITS and name.upper() == gas.upper()
    if unit in ("", "1") and (name.lower() == "h2o" or gas not in _GAS_NAMES):
        raise InputError(
            f"{root.source}: {name} may be a ratio of moles or of mass. Give it mol/mol or kg/kg as its unit."
        )
    ratio = fields.read_scaled(name, UNITS["mixing ratio"] if is_of_moles else _MASS_RATIO_UNITS)
    ratio = np.where((ratio < 0) & (ratio > -_ROUNDING), np.nan, ratio)
    if is_of_moles:
        return ratio
    return vmr_of_mass_share(ratio, _MOLAR_MASS_G_MOL.get(gas) or isotopologue(gas, 1).mass_amu)


def _geopotential(root: Group) -> str | None:
    """Find the variable with the geopotential. In MERRA-2, H is a height, but in WACCM it is hydrogen."""
    found = filter(None, map(root.find, _GEOPOTENTIAL))
    return next((name for name in found if "mol" not in root.unit(name)), None)


def _heights_m(fields: Fields, name: str) -> Float[np.ndarray, "time value"]:
    return np.asarray(geometric_altitude_m(fields.read_scaled(name, _GEOPOTENTIAL_UNITS)))


def _anchors(fields: Fields, pressure_pa: Float[np.ndarray, "time level"]) -> list[Anchor | None]:
    """For each time, the lowest level that has a height.

    That may be the ground, which ECMWF stores on model level 1.
    """
    name = _geopotential(fields.root)
    if name is None:
        return [None] * len(pressure_pa)
    height_m, at_pa = _heights_m(fields, name), pressure_pa
    if np.isfinite(height_m).sum(axis=1).max() <= 1:
        surface_pa = surface_pressure_pa(fields)
        if surface_pa is None:
            return [None] * len(pressure_pa)
        height_m, at_pa = first_known(height_m, 1)[:, None], surface_pa[:, None]
    lowest = np.where(np.isfinite(height_m), at_pa, 0).argmax(axis=1)
    return [(float(at_pa[row, k]), float(height_m[row, k])) for row, k in enumerate(lowest)]
