"""Filling in widths, and changing single lines."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool

from rtcore.errors import InputError
from rtcore.lines.line_list import QUANTUM_COLUMNS, LineList

MATCH_HZ = 1e6
_WIDTH_MATCH_HZ = 5e6
_SAME_STATE_K = 2.0
_WIDTH_COLUMNS = (
    "air_width_hz_pa",
    "self_width_hz_pa",
    "temperature_exponent",
    "self_temperature_exponent",
    "air_shift_hz_pa",
    "shift_exponent",
)


def with_widths(lines: LineList, donor: LineList) -> LineList:
    """Fill in missing widths from the nearest line of the same isotopologue in `donor`, if it is within 5 MHz."""
    filled = lines[np.arange(len(lines))]
    for species, number in set(zip(lines.species, lines.isotopologue)):
        same = (lines.species == species) & (lines.isotopologue == number)
        needy = np.flatnonzero(same & ~(lines.air_width_hz_pa > 0))
        offers = donor[(donor.species == species) & (donor.isotopologue == number)]
        if not len(offers):
            continue
        offers = offers[np.argsort(offers.frequency_hz)]
        between_hz = (offers.frequency_hz[1:] + offers.frequency_hz[:-1]) / 2
        nearest = np.searchsorted(between_hz, lines.frequency_hz[needy])
        close = abs(offers.frequency_hz[nearest] - lines.frequency_hz[needy]) < _WIDTH_MATCH_HZ
        for name in _WIDTH_COLUMNS:
            getattr(filled, name)[needy[close]] = getattr(offers, name)[nearest[close]]
    return filled


def with_quantum_numbers(lines: LineList, donor: LineList) -> LineList:
    """Give the lines that have no quantum numbers those of the same line in `donor`."""
    donor = donor[np.isfinite(donor.column("j_upper"))]
    columns = {name: lines.column(name).copy() for name in QUANTUM_COLUMNS}
    for row in np.flatnonzero(np.isnan(columns["j_upper"]) & np.isin(lines.species, donor.species)):
        is_same = (donor.species == lines.species[row]) & (donor.isotopologue == lines.isotopologue[row])
        is_same &= abs(donor.frequency_hz - lines.frequency_hz[row]) < _WIDTH_MATCH_HZ
        is_same &= abs(donor.lower_energy_k - lines.lower_energy_k[row]) < _SAME_STATE_K
        if is_same.sum() == 1:
            for name, values in columns.items():
                values[row] = donor.column(name)[is_same.argmax()]
    return dataclasses.replace(lines, **columns) if np.isfinite(columns["j_upper"]).any() else lines


def match_lines(
    lines: LineList, species: str, near_hz: float | None, isotopologue: int | None = None
) -> Bool[np.ndarray, " line"]:
    """A mask of a gas's lines, or of its line nearest to `near_hz`, with any others at exactly that centre."""
    mask = (lines.species == species) & ((lines.isotopologue == isotopologue) | (isotopologue is None))
    if not mask.any():
        raise InputError(f"there is no line of {species} to change. Add the gas to absorption.species.")
    if near_hz is None:
        return mask
    distance_hz = np.where(mask, abs(lines.frequency_hz - near_hz), np.inf)
    if distance_hz.min() > MATCH_HZ:
        nearest_hz = lines.frequency_hz[distance_hz.argmin()]
        raise InputError(f"{species} has no line within 1 MHz of {near_hz:.0f} Hz. The nearest is at {nearest_hz:.0f}.")
    return distance_hz == distance_hz.min()


def with_values(lines: LineList, mask: Bool[np.ndarray, " line"], values: Mapping[str, float]) -> LineList:
    """Set parameters of the masked lines. A self exponent that was equal to the air's exponent stays equal to it."""
    changed = dataclasses.replace(lines, **{name: lines.column(name) for name in values})[np.arange(len(lines))]
    if "temperature_exponent" in values:
        follows = np.isnan(lines.self_temperature_exponent)
        follows |= lines.self_temperature_exponent == lines.temperature_exponent
        changed.self_temperature_exponent[mask & follows] = values["temperature_exponent"]
    for name, value in values.items():
        getattr(changed, name)[mask] = value
    return changed
