"""Each isotopologue's mass, abundance and partition sum, from HAPI, and HITRAN's names of the gases."""

import contextlib
import functools
import io
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Real

from rtcore.arrays import Array, namespace, record, static
from rtcore.constants import REFERENCE_TEMPERATURE_K, TEMPERATURE_RANGE_K
from rtcore.errors import InputError, choose
from rtcore.support.cache import installed_version, load_or_build

_LOW, _HIGH = np.log(TEMPERATURE_RANGE_K)
_DEGREE = 14


@record
class Isotopologue:
    mass_amu: float
    abundance: float
    partition: Float[np.ndarray, " power"]  # ln Q as a polynomial in scaled ln T: smooth, unlike its table
    species: str = static()
    number: int = static()


IsotopologueTable = Mapping[tuple[str, int], Isotopologue]


@functools.cache
def quiet_hapi() -> Any:
    """Import HAPI, without its banner and without the warning filters that it sets."""
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import hapi
    return hapi


@functools.cache
def molecule_numbers() -> dict[str, int]:
    """HITRAN's number of each molecule."""

    def build() -> dict[str, int]:
        return {entry[4]: molecule for (molecule, _), entry in quiet_hapi().ISO.items()}

    return load_or_build("molecules", installed_version("hitran-api"), build)


def species_name(name: str) -> str:
    """HITRAN's spelling of a gas."""
    return choose(name, molecule_numbers(), "species")


def isotopologue(species: str, number: int, overrides: IsotopologueTable | None = None) -> Isotopologue:
    return (overrides or {}).get((species, number)) or _from_hapi(species, number)


@functools.cache
def _from_hapi(species: str, number: int) -> Isotopologue:
    hapi = quiet_hapi()
    key = (molecule_numbers()[species], number)
    if key not in hapi.ISO or key not in hapi.TIPS_2025_ISOQ_HASH:
        known = sorted(local for molecule, local in hapi.ISO if molecule == key[0])
        raise InputError(
            f"{species} isotopologue {number} has no partition sum in HAPI. Use one of {known}, or remove its lines."
        )
    partition = fit_partition(lambda kelvin: np.array(hapi.partitionSum(*key, kelvin.tolist())), f"{species} {number}")
    return Isotopologue(
        mass_amu=float(hapi.molecularMass(*key)),
        abundance=float(hapi.abundance(*key)),
        partition=partition,
        species=species,
        number=number,
    )


def fit_partition(sum_at: Callable[[np.ndarray], np.ndarray], name: str) -> Float[np.ndarray, " power"]:
    scaled = np.cos(np.pi * (np.arange(120) + 0.5) / 120)
    values = sum_at(np.exp(_LOW + (scaled + 1) / 2 * (_HIGH - _LOW)))
    if not np.all(values > 0):
        low, high = TEMPERATURE_RANGE_K
        raise InputError(f"the partition sum of {name} is not positive from {low:g} to {high:g} K. Give another.")
    return np.polynomial.polynomial.polyfit(scaled, np.log(values), _DEGREE)


def log_partition_ratio(
    partition: Float[Array, "*line power"], temperature_k: Real[Array, " point"]
) -> Float[Array, "*line point"]:
    """ln Q(296 K) − ln Q(T)."""
    xp = namespace(partition, temperature_k)

    def powers(kelvin: Array) -> Array:
        scaled = 2 * (xp.log(kelvin) - _LOW) / (_HIGH - _LOW) - 1
        return xp.stack([scaled**power for power in range(_DEGREE + 1)])

    return partition @ (powers(xp.full(1, REFERENCE_TEMPERATURE_K)) - powers(temperature_k))


def partition_sum(kind: Isotopologue, kelvin: float) -> float:
    scaled = 2 * (np.log(kelvin) - _LOW) / (_HIGH - _LOW) - 1
    return float(np.exp(np.polynomial.polynomial.polyval(scaled, kind.partition)))


@functools.cache
def natural_abundance(species: str, number: int) -> float:
    """HITRAN's abundance of an isotopologue. It is cached on disk, because importing HAPI is slow."""
    key = [species, number, installed_version("hitran-api")]
    return float(load_or_build("abundance", key, lambda: isotopologue(species, number).abundance))
