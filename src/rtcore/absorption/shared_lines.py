"""Lines that both a catalogue and a complete model hold. Each is computed once, by one of the two."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool

from rtcore.absorption.overlaps import SAME_HZ
from rtcore.lines.line_list import LineList
from rtcore.models import MODELS
from rtcore.models.terms import Coefficients

_ENERGY_K, _ENERGY_SHARE = 30.0, 0.05  # a model's temperature dependence gives the energy only roughly
_REFERENCE_K = 300.0


def models_with_lines(models: Mapping[str, Coefficients]) -> dict[str, Coefficients]:
    """The models that have lines, unless those lines are switched off."""
    return {
        name: coefficients
        for name, coefficients in models.items()
        if name in MODELS and "b" in coefficients and coefficients["scale"] * coefficients.get("lines", 1.0)
    }


def held_by_models(lines: LineList, models: Mapping[str, Coefficients]) -> dict[str, Bool[np.ndarray, " line"]]:
    """For each model that holds some of these lines too, a mask of those lines."""
    held = {
        name: np.asarray(_pairs(lines, name, model).any(axis=1)) for name, model in models_with_lines(models).items()
    }
    return {name: is_held for name, is_held in held.items() if is_held.any()}


def without_lines(models: Mapping[str, Coefficients], lines: LineList) -> dict[str, Coefficients]:
    """Remove these lines from the models. A model keeps a line's mixing, unless the line states its own."""
    changed = dict(models)
    has_mixing = lines.column("air_mixing_per_pa") != 0
    for name, coefficients in models_with_lines(models).items():
        pairs = _pairs(lines, name, coefficients)
        strength = np.where(pairs[has_mixing].any(axis=0), 0.0, coefficients["s"])
        changed[name] = coefficients | {"replaced": pairs.any(axis=0).astype(float), "s": strength}
    return changed


def _pairs(lines: LineList, name: str, coefficients: Coefficients) -> Bool[np.ndarray, "line model_line"]:
    model, frequency_ghz = MODELS[name], coefficients["frequency_ghz"]
    rows = np.flatnonzero(lines.species == model.absorber)
    energy_k = _REFERENCE_K * coefficients["b"]
    is_same = lines.isotopologue[rows, None] == np.where(np.isin(frequency_ghz, model.second_isotopologue_ghz), 2, 1)
    is_same &= abs(lines.frequency_hz[rows, None] - 1e9 * frequency_ghz) < SAME_HZ
    is_same &= abs(lines.lower_energy_k[rows, None] - energy_k) < _ENERGY_K + _ENERGY_SHARE * energy_k
    pairs = np.zeros((len(lines), len(frequency_ghz)), bool)
    pairs[rows] = is_same
    return pairs
