"""What the readers of line files share: the loop over records, the checks of values, and intensities at 296 K."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from rtcore.catalogues.request import NoData, Remarks, Request
from rtcore.constants import REFERENCE_TEMPERATURE_K, TEMPERATURE_RANGE_K
from rtcore.errors import InputError
from rtcore.lines.isotopologues import Isotopologue, isotopologue, log_partition_ratio
from rtcore.lines.line_list import MAX_LINES, NO_LINES, OPTIONAL_COLUMNS, LineList, intensity_ratio

Record = dict[str, Any]
Stored = TypeVar("Stored")
_MALFORMED = (ValueError, IndexError, KeyError, ArithmeticError)
_WITHOUT_WIDTHS: Record = {
    **dict.fromkeys(("air_width_hz_pa", "self_width_hz_pa", "temperature_exponent"), math.nan),
    "air_shift_hz_pa": 0.0,
    "shift_exponent": 0.0,
}


def numbered_lines(text: str) -> Iterator[tuple[str, str]]:
    """Give the lines of a text that are neither blank nor a comment, each with its place."""
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip() and not line.lstrip().startswith("#"):
            yield f"line {number}", line


def parse_records(
    stored: Iterable[tuple[str, Stored]],
    *,
    parse: Callable[[Stored], Record | None],
    frequency_of: Callable[[Stored], float],
    kind: str,
    request: Request,
    remarks: Remarks,
) -> LineList:
    """Apply `parse` to each record, which comes with its place. It returns None for one that is not wanted.

    `frequency_of` is asked only about a record that fails, to tell whether it is needed.
    """
    records, places = [], []
    for place, content in stored:
        try:
            record = parse(content)
            if record and not all(math.isfinite(value) for name, value in record.items() if name != "species"):
                raise InputError(f"a value of this {kind} record is not finite. Correct it.")
        except _MALFORMED as error:
            cause = str(error) if isinstance(error, InputError) else f"malformed {kind} record ({error}). Correct it."
            if request.needs(_try_frequency(frequency_of, content), is_sound=isinstance(error, NoData)):
                raise InputError(f"{remarks.source}, {place}: {cause}") from None
            remarks.left_out.append(f"{place}: {cause}")
            continue
        if record:
            filled = _WITHOUT_WIDTHS | record
            records.append({"self_temperature_exponent": filled["temperature_exponent"]} | filled)
            places.append(place)
        if len(records) > MAX_LINES:
            raise InputError(f"{remarks.source} has over {MAX_LINES} lines, the limit. Keep those near the band.")
    if remarks.left_out and not records:
        raise InputError(f"{remarks.source}, {remarks.left_out[0]}")
    if not records:
        return NO_LINES
    names = set().union(*records)
    columns = {name: [record.get(name, OPTIONAL_COLUMNS.get(name)) for record in records] for name in names}
    lines = LineList.from_columns(**columns)
    return keep_plausible_lines(lines, places, request, remarks)


def _try_frequency(frequency_of: Callable[[Stored], float], content: Stored) -> float | None:
    try:
        return frequency_of(content)
    except _MALFORMED:
        return None


def keep_plausible_lines(lines: LineList, places: list[str], request: Request, remarks: Remarks) -> LineList:
    """Check the values of each line. An implausible line is left out if it is not needed, and else is an error."""
    has_frequency = (lines.frequency_hz > 1e3) & (lines.frequency_hz < 1e16)
    rules = {
        "the frequency must lie from 1 kHz to 1e16 Hz": has_frequency,
        "the intensity must lie from 0 to 1e-6 m² Hz": (lines.intensity_m2hz >= 0) & (lines.intensity_m2hz < 1e-6),
        "a width is negative": ~(lines.air_width_hz_pa < 0) & ~(lines.self_width_hz_pa < 0),
        "the air width is implausible in Hz/Pa": ~((lines.air_width_hz_pa > 0) & (lines.air_width_hz_pa < 100))
        & ~(lines.air_width_hz_pa > 1e6),
    }
    is_kept = np.ones(len(lines), bool)
    for problem, valid in rules.items():
        for row in np.flatnonzero(is_kept & ~valid):
            cause = f"{places[row]}: {problem}. Correct or remove it."
            if request.needs(float(lines.frequency_hz[row]) if has_frequency[row] else None, is_sound=False):
                raise InputError(f"{remarks.source}, {cause}")
            remarks.left_out.append(cause)
        is_kept &= valid
    return lines[is_kept]


def require_partition_sum(species: str, number: int, request: Request) -> Isotopologue:
    try:
        return isotopologue(species, number, request.isotopologues)
    except InputError as error:
        raise NoData(str(error)) from None


def intensity_at_296_m2hz(
    pure_m2hz: float, kelvin: float, frequency_hz: float, lower_energy_k: float, kind: Isotopologue
) -> float:
    """Convert the intensity of a pure isotopologue at any temperature to our convention."""
    low_k, high_k = TEMPERATURE_RANGE_K
    if not low_k <= kelvin <= high_k or not frequency_hz > 0:
        raise ValueError(f"its frequency must be positive, and its temperature from {low_k:g} to {high_k:g} K")
    if kelvin == REFERENCE_TEMPERATURE_K:
        return pure_m2hz * kind.abundance
    log_partition = log_partition_ratio(kind.partition, np.array([kelvin]))[0]
    with np.errstate(all="ignore"):
        return float(pure_m2hz * kind.abundance / intensity_ratio(frequency_hz, lower_energy_k, kelvin, log_partition))
