"""Finding the lines whose Doppler broadening does not show. Their Lorentz profile costs a tenth of a Voigt profile."""

import math
from collections.abc import Collection

import numpy as np
from jaxtyping import Bool

from rtcore.lines.cross_sections import line_states
from rtcore.planning.selection import slab_columns
from rtcore.planning.smooth import Windows, near_lines
from rtcore.sky.brightness import Sky

_WORTHWHILE_LINES = 8  # fewer save less than a second kernel costs to compile
_TOLERANCE_SHARE = 0.05
_MULTIPLET_HZ = 2e6


def lorentzian_lines(
    sky: Sky, windows_hz: Windows, tolerance_k: float, varied: Collection[str]
) -> Bool[np.ndarray, " line"]:
    """A mask of the lines whose Lorentz profile is wrong by only a small share of the tolerance, in the thin limit.

    A `varied` gas may appear at any height. Its lines therefore qualify only by their distance from the windows.
    """
    absorber = sky.absorber
    near = near_lines(sky.absorber, windows_hz)
    if near.sum() < _WORTHWHILE_LINES or absorber.shape.profile != "voigt":
        return np.zeros_like(near)
    lines = {name: values[near] for name, values in absorber.lines.items()}
    slabs, column_per_m2 = slab_columns(sky.air, sky.observer, absorber.species)
    state = line_states(lines, slabs, np.array([slabs.vmr[name] for name in absorber.species]))
    lorentz_hz = state["lorentz_hz"]
    doppler_hz = state["doppler_hz"]
    centre_hz = state["centre_hz"]
    away_hz = np.maximum(abs(centre_hz - windows_hz.mean(axis=1)) - np.diff(windows_hz).T / 2, 0).min(axis=1)
    square_hz2 = lorentz_hz**2 + np.maximum(away_hz[:, None] - 5 * doppler_hz, 0) ** 2
    # The two profiles differ by half the Doppler variance times the Lorentz curvature, and never by more than its peak.
    missed_per_hz = lorentz_hz / (math.pi * square_hz2) * np.minimum(3 * doppler_hz**2 / square_hz2, 1)
    depth = np.sum(state["strength_m2hz"] * column_per_m2[lines["species"]] * missed_per_hz, axis=1)
    multiplet = np.unique(np.round(centre_hz[:, 0] / _MULTIPLET_HZ), return_inverse=True)[1]
    error_k = slabs.temperature_k.max() * np.bincount(multiplet, depth)[multiplet]
    is_varied = np.isin(np.array(absorber.species), list(varied))[lines["species"]]
    held = ~is_varied | (away_hz > 100 * doppler_hz.max(axis=1))
    chosen = np.zeros_like(near)
    chosen[near] = held & (error_k < _TOLERANCE_SHARE * tolerance_k)
    if absorber.splitting:  # their components take the place of a Voigt profile
        chosen[absorber.splitting.lines] = False
    return chosen & (chosen.sum() >= _WORTHWHILE_LINES)
