"""Sorting absorbers into those that need every frequency and those that are smooth across a window."""

import math
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from rtcore.absorption.coefficients import Absorber, SpectralGrid
from rtcore.arrays import Array
from rtcore.lines.cross_sections import doppler_width_hz
from rtcore.models import MODELS

Windows: TypeAlias = Real[np.ndarray, "window 2"]  # the low and high end of each range of frequencies

_DOPPLER_WIDTHS_TO_LORENTZ = 500  # beyond this, a Voigt wing is a Lorentz wing to 1e-5
_MIN_DISTANCE_HZ = 50e6  # leaves room for pressure shifts and retrieved line centres
LORENTZ_COST, _FAR_COST = 0.1, 0.005  # of a near line's Voigt profile
_MANY_LINES = 60


def merge_windows(windows_hz: Real[np.ndarray, "given 2"]) -> Windows:
    """Merge [low, high] ranges into sorted ones that do not overlap."""
    merged: list[list[float]] = []
    for low, high in sorted(np.reshape(windows_hz, (-1, 2)).tolist()):
        if merged and low <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], high)
        else:
            merged.append([low, high])
    return np.array(merged)


def is_near(
    centre_hz: Float[Array, " line"], reach_hz: Float[Array, " line"] | float, windows_hz: Windows
) -> Bool[np.ndarray, " line"]:
    half_hz = np.diff(windows_hz) / 2
    distance_hz = abs(centre_hz - windows_hz.mean(axis=1, keepdims=True)) - half_hz
    return np.any(distance_hz < np.maximum(np.maximum(half_hz, _MIN_DISTANCE_HZ), reach_hz), axis=0)


def near_lines(absorber: Absorber, windows_hz: Windows) -> Bool[np.ndarray, " line"]:
    """Which lines have their centre or their cut-off close to a window."""
    if not absorber.species:
        return np.zeros(0, bool)
    centre_hz = absorber.lines["frequency_hz"]
    cutoff_hz = absorber.shape.cutoff_hz
    reach_hz = _DOPPLER_WIDTHS_TO_LORENTZ * doppler_width_hz(centre_hz, 300.0, absorber.lines["mass_amu"])
    near = is_near(centre_hz, reach_hz, windows_hz)
    for kink_hz in () if cutoff_hz is None else (np.abs(centre_hz - cutoff_hz), centre_hz + cutoff_hz):
        near |= is_near(kink_hz, 0.0, windows_hz)
    return near


def near_model_centres_hz(absorber: Absorber, windows_hz: Windows) -> dict[str, Array]:
    """The complete models that have lines close to a window, with those lines' centres."""
    centres = _model_centres_hz(absorber)
    near = {name: centre_hz[is_near(centre_hz, 0.0, windows_hz)] for name, centre_hz in centres.items()}
    return {name: centre_hz for name, centre_hz in near.items() if centre_hz.size}


def spectral_grid(
    absorber: Absorber,
    windows_hz: Windows,
    at_hz: Float[np.ndarray, " frequency"],
    tolerance_k: float,
    lorentzian: Bool[np.ndarray, " line"],
) -> SpectralGrid:
    """Prepare frequencies that lie in `windows_hz` for fast absorption."""
    near = near_lines(absorber, windows_hz)
    rough = [name for name, survey in absorber.surveys.items() if not survey.coarse_count]
    models = tuple(sorted([*near_model_centres_hz(absorber, windows_hz), *rough]))
    coarse_hz, coarse_to_fine = coarse_frequencies(
        absorber,
        far_lines=np.flatnonzero(~near),
        near_models=models,
        windows_hz=windows_hz,
        at_hz=at_hz,
        tolerance_k=tolerance_k,
    )
    by_speed = absorber.lines.get("is_speed_dependent", np.zeros_like(near))
    voigt, lorentz, far = (np.flatnonzero(mask & ~by_speed) for mask in (near & ~lorentzian, near & lorentzian, ~near))
    return SpectralGrid(
        frequency_hz=at_hz,
        coarse_hz=coarse_hz,
        coarse_to_fine=coarse_to_fine,
        near_lines=voigt,
        lorentz_lines=lorentz,
        far_lines=far,
        speed_lines=np.flatnonzero(by_speed),
        near_models=models,
        has_many_lines=are_many(near, lorentzian),
    )


def are_many(near: Bool[np.ndarray, " line"], lorentzian: Bool[np.ndarray, " line"]) -> bool:
    """Whether there are so many lines that importing Numba and compiling its loop saves time."""
    return bool(np.where(near, np.where(lorentzian, LORENTZ_COST, 1.0), _FAR_COST).sum() > _MANY_LINES)


def coarse_frequencies(
    absorber: Absorber,
    *,
    far_lines: Int[Array, " far"],
    near_models: tuple[str, ...],
    windows_hz: Windows,
    at_hz: Float[Array, " frequency"],
    tolerance_k: float,
) -> tuple[Float[np.ndarray, " coarse"], Float[np.ndarray, "coarse frequency"]]:
    """Chebyshev nodes in each window for the far lines and the other models, and the weights to interpolate with."""
    far_hz = [absorber.lines["frequency_hz"][far_lines]] if absorber.species else []
    far_hz += [centre_hz for name, centre_hz in _model_centres_hz(absorber).items() if name not in near_models]
    poles_hz = np.concatenate([[0.0], *far_hz])
    window_of = np.clip(np.searchsorted(windows_hz[:, 0], at_hz, "right") - 1, 0, None)
    coarse, blocks = [], []
    for index, (low, high) in enumerate(windows_hz):
        middle = (low + high) / 2
        half = max((high - low) / 2, 1.0)
        ratio = max(abs(poles_hz - middle).min() / half, 1.5)
        # The error falls by the Bernstein factor with each node; it starts from at most the air's temperature.
        count = max(3, math.ceil(math.log(3000 / tolerance_k) / math.log(ratio + math.sqrt(ratio**2 - 1))))
        count = max([count, *(survey.coarse_count for survey in absorber.surveys.values())])
        nodes = np.polynomial.chebyshev.chebpts1(count)
        basis = np.polynomial.chebyshev.chebvander
        inside = window_of == index
        weights = np.linalg.solve(basis(nodes, count - 1).T, basis((at_hz - middle) / half * inside, count - 1).T)
        coarse.append(middle + half * nodes)
        blocks.append(weights * inside)
    return np.concatenate(coarse), np.concatenate(blocks)


def _model_centres_hz(absorber: Absorber) -> dict[str, Array]:
    """The centres of each model's lines. A line that the catalogue replaces counts only if it has line mixing."""
    centres_hz = {}
    for name, coefficients in absorber.models.items():
        if name in MODELS and "frequency_ghz" in coefficients:
            mixes = (coefficients.get("y", coefficients.get("y0", 0.0)) != 0) & (coefficients["s"] != 0)
            centres_hz[name] = 1e9 * coefficients["frequency_ghz"][(coefficients["replaced"] == 0) | mixes]
    return centres_hz
