"""Converting a line as any version of ARTS describes it to our columns."""

import math
from fractions import Fraction
from typing import NamedTuple

from rtcore.catalogues.arts_names import hitran_identity
from rtcore.catalogues.broadening import Broadening, shape_columns
from rtcore.catalogues.records import Record, intensity_at_296_m2hz, require_partition_sum
from rtcore.catalogues.request import Remarks, Request
from rtcore.constants import BOLTZMANN_J_K

_LEAST_LANDE_FACTOR = 0.01  # ARTS also lists those of closed shells, which split nothing
_UNKNOWN_PAIR = (math.nan, math.nan)


class ArtsLine(NamedTuple):
    name: str  # such as O3-666
    frequency_hz: float
    pure_m2hz: float  # the intensity without the abundance
    intensity_k: float  # the temperature at which that holds
    energy_j: float
    broadening: Broadening
    broadening_k: float  # the reference temperature of its laws
    lande_factors: tuple[float, ...] = _UNKNOWN_PAIR  # of the upper and the lower state
    j: tuple[float, ...] = _UNKNOWN_PAIR  # likewise


def quantum_number(word: str) -> float:
    """Read a number such as 3 or 21/2. Anything else is unknown."""
    try:
        return float(Fraction(word)) if len(word) < 12 and "e" not in word.lower() else math.nan
    except (ValueError, ZeroDivisionError):
        return math.nan


def j_among(words: list[str], count: int = 2) -> tuple[float, ...]:
    """The `count` values that follow the name J, in a list of names and values."""
    found = words[words.index("J") + 1 :][:count] if "J" in words else []
    return tuple(map(quantum_number, found)) if len(found) == count else (math.nan,) * count


def record_of(line: ArtsLine, request: Request, remarks: Remarks) -> Record:
    gas, number = hitran_identity(line.name)
    energy_k = line.energy_j / BOLTZMANN_J_K
    intensity_m2hz = intensity_at_296_m2hz(
        pure_m2hz=line.pure_m2hz,
        kelvin=line.intensity_k,
        frequency_hz=line.frequency_hz,
        lower_energy_k=energy_k,
        kind=require_partition_sum(gas, number, request),
    )
    return {
        "species": gas,
        "isotopologue": number,
        "frequency_hz": line.frequency_hz,
        "intensity_m2hz": intensity_m2hz,
        "lower_energy_k": energy_k,
        **shape_columns(gas, line.broadening, line.broadening_k, request, remarks),
        **_quantum_columns(line, remarks),
    }


def _quantum_columns(line: ArtsLine, remarks: Remarks) -> Record:
    if not any(abs(factor) > _LEAST_LANDE_FACTOR for factor in line.lande_factors):
        return {}
    # A state with J = 0 has no factor, and needs none.
    g_upper, g_lower = (0.0 if j == 0 and math.isnan(g) else g for j, g in zip(line.j, line.lande_factors))
    if math.isnan(g_upper + g_lower) or not all(j >= 0 for j in line.j):
        remarks.note_unused("Zeeman splitting, since J or a Landé factor of a state is missing")
        return {}
    return {"j_upper": line.j[0], "j_lower": line.j[1], "g_upper": g_upper, "g_lower": g_lower}
