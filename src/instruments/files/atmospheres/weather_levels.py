"""The pressures of a weather file's levels: stated, summed from layers, or from hybrid coefficients."""

import functools
import warnings
from importlib import resources
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.files.atmospheres.weather_fields import Fields, first_known
from rtcore.errors import InputError, InputWarning
from rtcore.text.units import UNITS, normal_unit

LOG_SURFACE_PRESSURE = ("logarithm_of_surface_pressure", "lnsp")
SURFACE_PRESSURE = ("surface_pressure", "sp", "ps", "aps")
_STATED = ("pressure", "PL", "pressure_level", "plev", "isobaricInhPa")
_MERRA_TOP_PA = 1.0
_ECMWF_COUNTS = (137, 91)


class Levels(NamedTuple):
    """Each level lies at `pressure_pa`, plus its `surface_share` of a surface pressure that the file does not state."""

    pressure_pa: Float[np.ndarray, "time level"]
    surface_share: Float[np.ndarray, " level"] | None = None


def surface_pressure_pa(fields: Fields) -> Float[np.ndarray, " time"] | None:
    """Read the surface pressure. ECMWF stores it on the first model level, and leaves the other levels missing."""
    if name := fields.root.find(*LOG_SURFACE_PRESSURE):
        return np.exp(first_known(fields.numbers(name), 1))
    if name := fields.root.find(*SURFACE_PRESSURE):
        return first_known(fields.quantity(name, "pressure", "Pa"), 1)
    return None


def levels_of(fields: Fields, level_dim: str, temperature: str) -> Levels:
    root = fields.root
    stated = root.find(*_STATED)
    if not stated and root.find("hyam") and root.find("hybm"):  # the levels' own pressures are then only nominal
        return _hybrid(fields, *_file_coefficients(fields, level_dim))
    if not stated and (thickness := root.find("DELP")):
        return Levels(_below_the_top_pa(fields, thickness, level_dim))
    pressure = stated or root.require(*_STATED, level_dim)
    if normal_unit(root.unit(pressure)) in UNITS["pressure"] or (stated and root.unit(pressure)):
        pressure_pa = fields.quantity(pressure, "pressure")
        _warn_of_half_levels(fields, pressure, pressure_pa)
        return Levels(pressure_pa)
    if stated:
        raise InputError(f"{root.source}: {pressure} names no unit. Give one.")
    return _hybrid(fields, *_ecmwf_coefficients(fields, pressure, temperature))


def _hybrid(fields: Fields, a_pa: np.ndarray, b: np.ndarray) -> Levels:
    surface_pa = surface_pressure_pa(fields)
    if surface_pa is None:
        return Levels(np.broadcast_to(a_pa, (len(fields.rows), len(a_pa))), b)
    return Levels(a_pa + b * surface_pa[:, None])


def _file_coefficients(fields: Fields, level_dim: str) -> tuple[np.ndarray, np.ndarray]:
    """Read the hybrid coefficients. WACCM's `hyam` is a share of `P0`.

    CDO's `hyam` is in Pa, and lists all levels even if the file has only some.
    """
    root = fields.root
    a_name, b_name = root.require("hyam"), root.require("hybm")
    if reference := root.find("P0"):
        a_pa = fields.numbers(a_name)[0] * fields.quantity(reference, "pressure", "Pa")[0, 0]
    else:
        a_pa = fields.quantity(a_name, "pressure")[0]
    b = fields.numbers(b_name)[0]
    if len(b) == root.product.sizes[level_dim]:
        return a_pa, b
    numbers = _level_numbers(fields, root.require(level_dim), len(b))
    return a_pa[numbers - 1], b[numbers - 1]


def _level_numbers(fields: Fields, name: str, count: int) -> np.ndarray:
    numbers = fields.numbers(name)[0]
    if not np.all((numbers == numbers.round()) & (numbers >= 1) & (numbers <= count)):
        raise InputError(
            f"{fields.root.source}: {name} names no unit of pressure, and does not count model levels either. "
            "Give it a unit, or add a variable pressure."
        )
    return numbers.astype(int)


def _ecmwf_coefficients(fields: Fields, name: str, temperature: str) -> tuple[np.ndarray, np.ndarray]:
    """The hybrid coefficients of ECMWF's full levels, which lie midway between the half levels."""
    root = fields.root
    numbers = _level_numbers(fields, name, max(_ECMWF_COUNTS))
    from_grib = int(root.attrs(temperature).get("GRIB_NV", 0)) // 2 - 1  # it counts two coefficients of each half level
    from_numbers = 137 if numbers.max() > 91 else numbers.max()
    count = from_grib if from_grib > 0 else from_numbers
    is_taken_for_91 = count == 91 and from_grib <= 0
    if count not in _ECMWF_COUNTS or numbers.max() > count or (is_taken_for_91 and len(numbers) != 91):
        raise InputError(
            f"{root.source}: {name} counts model levels up to {numbers.max()}, which is not enough to find their "
            "pressures. "
            "Add a variable pressure, MERRA-2's PL or DELP, or hyam and hybm; or give all of ECMWF's 137 or 91 levels."
        )
    if is_taken_for_91:
        message = f"{root.source}: its levels are taken for ECMWF's 91 of before July 2013. If they are the top 91"
        warnings.warn(f"{message} of 137, give the lower ones too.", InputWarning, stacklevel=2)
    half = _ecmwf_half_levels(int(count))
    a_pa, b = (half[numbers - 1] + half[numbers]).T / 2
    return a_pa, b


@functools.cache
def _ecmwf_half_levels(count: int) -> Float[np.ndarray, "half 2"]:
    """The coefficients a and b of the half levels, from the top of the atmosphere down."""
    table = np.loadtxt((resources.files(__package__) / "ecmwf_levels.csv").read_text().splitlines(), delimiter=",")
    return np.r_[np.zeros((1, 2)), table[table[:, 0] == count, 2:]]


def _below_the_top_pa(fields: Fields, thickness: str, level_dim: str) -> Float[np.ndarray, "time level"]:
    numbers = fields.numbers(fields.root.require(level_dim))[0]
    if not np.array_equal(numbers, np.arange(1, len(numbers) + 1)):
        raise InputError(f"{fields.root.source}: {thickness} gives pressures only from the top level down. Add PL.")
    thickness_pa = fields.quantity(thickness, "pressure", "Pa")
    return _MERRA_TOP_PA + np.cumsum(thickness_pa, axis=1) - thickness_pa / 2


def _warn_of_half_levels(fields: Fields, name: str, pressure_pa: Float[np.ndarray, "time level"]) -> None:
    count = pressure_pa.shape[1]
    if count in _ECMWF_COUNTS and np.isclose(pressure_pa[0].min(), _ecmwf_half_levels(count)[1, 0], rtol=1e-4):
        warnings.warn(
            f"{fields.root.source}: {name} holds ECMWF's half levels, which lie half a layer under the data. It is "
            "used as it is. Remove the variable to have the full levels computed.",
            InputWarning,
            stacklevel=2,
        )
