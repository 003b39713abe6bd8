"""Absorption that would count twice: a line in two catalogues, or two models alike."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from rtcore.errors import InputError
from rtcore.lines.line_list import LineList
from rtcore.models import MODELS
from rtcore.models.terms import Coefficients

# Catalogues differ on one line by less than this, and an isotopologue's other lines by more, but for its multiplets.
SAME_HZ = 5e6
_SAME_K, _SAME_ENERGY_SHARE = 2.0, 0.01
_SAME_INTENSITY_RATIO = 1.3
_MOST_INTENSITY_RATIO = 2.0  # where the number of components agrees too
_SAME_COMPONENT_HZ = 100e3


def join_catalogues(catalogues: Sequence[tuple[str, LineList]]) -> tuple[LineList, list[str]]:
    """Join named catalogues, and leave out each line that an earlier one has. Also give a note on each overlap.

    Lines within one catalogue are never compared, because hyperfine and degenerate lines look just like copies.
    """
    (earlier_names, lines), notes = catalogues[0], []
    for name, later in catalogues[1:]:
        is_copy = _find_copies(lines, later, f"{earlier_names} and {name}")
        if is_copy.any():
            notes.append(
                f"{name} repeats {is_copy.sum()} lines of {earlier_names}, such as "
                f"{later.describe(int(is_copy.argmax()))}. Each counts once, with the values of the earlier file. "
                "Remove them from one, or change the order."
            )
        lines = LineList.concatenate([lines, later[~is_copy]])
        earlier_names = f"{earlier_names}, {name}"
    return lines, notes


def drop_replaced_lines(built_in: LineList, own: LineList, source: str) -> tuple[LineList, list[str]]:
    """Drop the built-in lines that the user's own lines replace.

    Also give a note if a user's line seems meant to replace one, but does not match it.
    """
    is_replaced = _find_copies(own, built_in, f"{source} and the built-in catalogue", most_ratio=np.inf)
    replaced, kept = built_in[is_replaced], built_in[~is_replaced]
    doubtful = np.flatnonzero(_has_line_at_centre(own, kept) & ~_has_line_at_centre(own, replaced))
    notes = [
        f"{source}: {own.describe(line)} lies on a built-in one, but has another lower energy, so both count. "
        "To replace that one, correct the energy, or change it in [[absorption.line]]."
        for line in doubtful[:1]
    ]
    return kept, notes


def _has_line_at_centre(lines: LineList, others: LineList) -> Bool[np.ndarray, " line"]:
    found = np.zeros(len(lines), bool)
    for species, number in set(zip(lines.species, lines.isotopologue)):
        rows = (lines.species == species) & (lines.isotopologue == number)
        others_hz = np.sort(others.frequency_hz[(others.species == species) & (others.isotopologue == number)])
        below, above = (
            np.searchsorted(others_hz, lines.frequency_hz[rows] + side * _SAME_COMPONENT_HZ) for side in (-1, 1)
        )
        found[rows] = above > below
    return found


def _find_copies(
    earlier: LineList, later: LineList, sources: str, most_ratio: float = _MOST_INTENSITY_RATIO
) -> Bool[np.ndarray, " later"]:
    """Find the later lines that are copies of earlier ones.

    A multiplet is compared as a whole, because only one of the catalogues may resolve it. If both have the same number
    of components, `most_ratio` limits the ratio of their intensities.
    """
    both = LineList.concatenate([earlier, later])
    is_later = np.arange(len(both)) >= len(earlier)
    multiplet = _multiplets(both)

    def sums(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.bincount(multiplet, values * ~is_later), np.bincount(multiplet, values * is_later)

    (count, later_count), (intensity, later_intensity) = sums(np.ones(len(both))), sums(both.intensity_m2hz)
    is_shared = (count > 0) & (later_count > 0)
    allowed_ratio = np.where(count == later_count, most_ratio, _SAME_INTENSITY_RATIO)
    is_whole = is_shared & (_ratio(intensity, later_intensity) <= allowed_ratio)
    is_copy = is_later & is_whole[multiplet]
    for number in np.flatnonzero(is_shared & ~is_whole):
        first, second = (np.flatnonzero((multiplet == number) & (is_later == side)) for side in (False, True))
        twins = _match_components(both[first], both[second])
        if len(twins) < min(len(first), len(second)):
            raise InputError(
                f"{sources} both hold {both.describe(first[0])} or its components, with differing intensities. "
                "Keep them in one of the files."
            )
        is_copy[second[twins]] = True
    return is_copy[is_later]


def _multiplets(lines: LineList) -> Int[np.ndarray, " line"]:
    """Number the multiplets. Lines that are close in frequency and in lower energy get the same number."""
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import KDTree

    kind = 100 * np.unique(lines.species, return_inverse=True)[1] + lines.isotopologue
    energy_steps = np.log1p(_SAME_ENERGY_SHARE * lines.lower_energy_k / _SAME_K) / _SAME_ENERGY_SHARE
    places = np.column_stack([2 * kind, lines.frequency_hz / SAME_HZ, energy_steps])
    one, other = KDTree(places).query_pairs(1.0, p=np.inf, output_type="ndarray").T
    links = coo_array((np.ones(len(one), bool), (one, other)), shape=(len(lines), len(lines)))
    return csgraph.connected_components(links, directed=False)[1]


def _ratio(one: Float[np.ndarray, " line"], other: Float[np.ndarray, " #line"]) -> Float[np.ndarray, " line"]:
    """The ratio of the larger intensity to the smaller."""
    least_m2hz = 1e-300
    return (np.maximum(one, other) + least_m2hz) / (np.minimum(one, other) + least_m2hz)


def _match_components(earlier: LineList, later: LineList) -> list[int]:
    """Match each earlier line with one later line. This is for a multiplet of which one catalogue has only a part."""
    twins: list[int] = []
    for frequency_hz, intensity in zip(earlier.frequency_hz, earlier.intensity_m2hz):
        apart_hz = abs(later.frequency_hz - frequency_hz)
        is_twin = (apart_hz < _SAME_COMPONENT_HZ) & (
            _ratio(later.intensity_m2hz, np.full(1, intensity)) <= _SAME_INTENSITY_RATIO
        )
        is_twin[twins] = False
        if is_twin.any():
            twins.append(int(np.where(is_twin, apart_hz, np.inf).argmin()))
    return twins


def notes_on_double_counting(models: Mapping[str, Coefficients]) -> list[str]:
    """A note on each pair of models that describe the same absorption, unless the user has scaled one of them."""
    whole = [name for name, coefficients in models.items() if coefficients["scale"] == 1]
    return [
        f"the models {one} and {other} both hold the {part} of {MODELS[one].absorber}, so it is counted twice. "
        "Remove one, or give it a scale."
        for place, one in enumerate(whole)
        for other in whole[place + 1 :]
        if MODELS[one].absorber == MODELS[other].absorber
        for part in sorted(_parts(one, models[one]) & _parts(other, models[other]))[:1]
    ]


def _parts(name: str, coefficients: Coefficients) -> set[str]:
    """The parts of a model that are switched on. A zero in a part's own coefficient switches it off."""
    return {part for part in MODELS[name].parts if coefficients.get(part.replace(" ", "_"), 1.0)}
