"""The pressures of a weather file's levels: stated, summed from layers, or from the formula of a model."""

import functools
import warnings
from importlib import resources
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.files.atmospheres.weather_fields import Fields
from instruments.files.datasets.netcdf import Group
from instruments.files.datasets.vertical import formula_terms, other_meaning
from rtcore.arrays import first_known
from rtcore.errors import InputError, InputWarning
from rtcore.text.units import UNITS, normal_unit

LOG_SURFACE_PRESSURE = ("logarithm_of_surface_pressure", "lnsp")
SURFACE_PRESSURE = ("surface_pressure", "sp", "ps", "aps")
_STATED = ("pressure", "PL", "pressure_level", "plev", "isobaricInhPa")
_COEFFICIENTS = (("ap", "b"), ("a", "b"), ("hyai", "hybi"), ("ak", "bk"), ("akm", "bkm"))  # other models' names
_MERRA_TOP_PA = 1.0
_LEAST_SURE_PA = 2000.0
_ECMWF_COUNTS = (137, 91)


class Levels(NamedTuple):
    """Each level lies at `pressure_pa`, plus its `surface_share` of a surface pressure that the file does not state."""

    pressure_pa: Float[np.ndarray, "time level"]
    surface_share: Float[np.ndarray, " level"] | None = None


def surface_pressure_pa(fields: Fields) -> Float[np.ndarray, " time"] | None:
    """Read the surface pressure. ECMWF stores it on the first model level, and leaves the other levels missing."""
    if name := fields.root.find(*LOG_SURFACE_PRESSURE):
        return np.exp(first_known(fields.numbers(name), 1))
    root = fields.root
    of_formulas = [terms["ps"] for name in root.product.variables if "ps" in (terms := formula_terms(root, name))]
    if name := root.find(*of_formulas, *SURFACE_PRESSURE, *root.with_standard_name("surface_air_pressure")):
        return first_known(fields.quantity(name, "pressure", "Pa"), 1)
    return None


def levels_of(fields: Fields, level_dim: str, temperature: str) -> Levels:
    root, coordinate = fields.root, fields.root.find(level_dim)
    named = filter(None, map(root.find, (*_STATED, *root.with_standard_name("air_pressure"))))
    stated = next((name for name in named if level_dim in root.dims(name) and not other_meaning(root, name)), None)
    # Beside a model's coordinate, one list of pressures for all times and places is only nominal.
    if coordinate and formula_terms(root, coordinate) and not (stated and len(root.dims(stated)) > 1):
        return _from_formula(fields, coordinate)
    if stated:
        return _as_stated(fields, stated)
    if root.find("hyam") and root.find("hybm"):
        terms = {"a": "hyam", "p0": "P0"} if root.find("P0") else {"ap": "hyam"}
        return _hybrid(fields, *_file_coefficients(fields, level_dim, terms | {"b": "hybm"}))
    if thickness := root.find("DELP"):
        return Levels(_below_the_top_pa(fields, thickness, level_dim))
    coordinate = coordinate or root.require(*_STATED, level_dim)
    if normal_unit(root.unit(coordinate)) not in UNITS["pressure"]:
        return _hybrid(fields, *_ecmwf_coefficients(fields, coordinate, temperature))
    if meaning := other_meaning(root, coordinate) or _coefficients_beside(root):
        raise _unplaced(root, coordinate, meaning)
    return _as_stated(fields, coordinate)


def _as_stated(fields: Fields, name: str) -> Levels:
    pressure_pa = fields.quantity(name, "pressure")
    _warn_of_half_levels(fields, name, pressure_pa)
    return Levels(pressure_pa)


def _coefficients_beside(root: Group) -> str | None:
    pair = next((pair for pair in _COEFFICIENTS if all(map(root.find, pair))), None)
    return pair and f"hybrid, since the file has {' and '.join(pair)}"


def _unplaced(root: Group, name: str, meaning: str) -> InputError:
    return InputError(
        f"{root.source}: {name} is '{meaning[:80]}', and the file does not say how its pressures follow. Give it CF's "
        'formula_terms of a hybrid or sigma coordinate, such as "ap: ap b: b ps: ps", or add a variable pressure. '
        "If these are true pressures, give it the standard_name air_pressure."
    )


def _from_formula(fields: Fields, coordinate: str) -> Levels:
    """Follow the formulas in appendix D of the CF conventions."""
    root = fields.root
    terms, kind = formula_terms(root, coordinate), root.standard_name(coordinate)
    if missing := [variable for term, variable in terms.items() if term != "ps" and not root.find(variable)]:
        raise InputError(
            f"{root.source} has no variable {missing[0]}, which the formula_terms of {coordinate} name. Keep it when "
            "you cut the file, or add a variable pressure."
        )
    if "height" in kind or ("ps" not in terms and terms.keys() != {"p0", "lev"}):
        raise _unplaced(root, coordinate, kind or "the result of a formula")
    if terms.keys() >= {"ap", "b"} or terms.keys() >= {"a", "b", "p0"}:
        return _hybrid(fields, *_file_coefficients(fields, coordinate, terms))
    if "sigma" in terms:
        sigma = fields.numbers(root.require(terms["sigma"]))[0]
        top_pa = _pressure_pa(fields, terms["ptop"]) if "ptop" in terms else 0.0
        return _hybrid(fields, top_pa * (1 - sigma), sigma)
    if "lev" in terms:
        return Levels(_pressure_pa(fields, terms["p0"]) * np.exp(-fields.numbers(root.require(terms["lev"]))))
    raise _unplaced(root, coordinate, kind or "the result of a formula")


def _pressure_pa(fields: Fields, name: str) -> float:
    """Read a single pressure. Models leave out the unit only where it is Pa, which its size must confirm."""
    name = fields.root.require(name)
    is_surely_pa = not 0 < fields.numbers(name)[0, 0] < _LEAST_SURE_PA
    return float(fields.quantity(name, "pressure", "Pa" if is_surely_pa else "")[0, 0])


def _hybrid(fields: Fields, a_pa: np.ndarray, b: np.ndarray) -> Levels:
    surface_pa = surface_pressure_pa(fields)
    if surface_pa is None:
        return Levels(np.broadcast_to(a_pa, (len(fields.rows), len(a_pa))), b)
    return Levels(a_pa + b * surface_pa[:, None])


def _file_coefficients(fields: Fields, level_dim: str, terms: dict[str, str]) -> tuple[np.ndarray, np.ndarray]:
    """Read the hybrid coefficients, by CF's terms. CDO lists those of all levels even if the file has only some."""
    root = fields.root
    if "ap" in terms:
        a_pa = fields.quantity(root.require(terms["ap"]), "pressure")[0]
    else:
        a_pa = fields.numbers(root.require(terms["a"]))[0] * _pressure_pa(fields, terms["p0"])
    b = fields.numbers(root.require(terms["b"]))[0]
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
    if root.standard_name(name).startswith("atmosphere_") and "sigma_pressure" not in root.standard_name(name):
        raise _unplaced(root, name, root.standard_name(name))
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
