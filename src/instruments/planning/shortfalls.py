"""The errors that follow from the user's own choices: a low top, coarse grids, or lines without Doppler cores."""

import dataclasses
import warnings

import numpy as np
from jaxtyping import Float

from instruments.atmospheres.continuing import continue_upward
from instruments.planning.spectrometer import SkyWindows
from rtcore import Absorber, Sky, brightness_k
from rtcore.absorption.shared_lines import models_with_lines
from rtcore.errors import InputWarning
from rtcore.models import MODELS
from rtcore.planning.path import node_positions
from rtcore.planning.plan import SkyPlan

HIGH_ENOUGH_PA = 0.012  # 105 km
_PROBED_LINES = 8
_ACROSS_A_CHANNEL = np.array([-3, -1, 1, 3]) / 8
_CORE_SHARE = 1e-5  # of a line's frequency: some ten Doppler widths
_LEAST_GAIN = 0.01
_FINER = 4  # points in each step of the converged grid
_FREQUENCIES_AT_ONCE = 400


def missing_above_k(sky: Sky, windows: SkyWindows, width_hz: float) -> float:
    """What a standard atmosphere above the top would add to a channel of this width, at the centre of a line."""
    if sky.air.pressure_pa[-1] < HIGH_ENOUGH_PA or not sky.absorber.species:
        return 0.0
    lines = sky.absorber.lines
    centres_hz = np.asarray(lines["frequency_hz"])
    gain = _gain_at(centres_hz, windows)
    whole = continue_upward(sky.air, "afgl-us-standard")
    most_vmr = np.array([whole.vmr[gas].max() for gas in sky.absorber.species])
    strongest = np.argsort(-gain * lines["intensity_m2hz"] * most_vmr[lines["species"]])[:_PROBED_LINES]
    at_hz = (centres_hz[strongest, None] + width_hz * _ACROSS_A_CHANNEL).ravel()
    observer = dataclasses.replace(sky.observer, in_space=False)
    spectra_k = []
    for air in (sky.air, whole):
        nodes = air.sample(node_positions(np.full(len(air.pressure_pa) - 1, 2)))
        spectra_k.append(brightness_k(dataclasses.replace(sky, air=nodes, observer=observer), at_hz))
    added_k = np.reshape(spectra_k[1] - spectra_k[0], (-1, len(strongest), len(_ACROSS_A_CHANNEL))).mean(axis=2)
    return float(abs(added_k * gain[strongest]).max())


def warn_of_missing_cores(absorber: Absorber, windows: SkyWindows, width_hz: float) -> None:
    """Warn of a complete model's line in the band, if channels of this width would show its missing Doppler core."""
    for name, coefficients in models_with_lines(absorber.models).items():
        centres_hz = 1e9 * np.asarray(coefficients["frequency_ghz"][coefficients["replaced"] == 0])
        is_shown = (_gain_at(centres_hz, windows) > _LEAST_GAIN) & (width_hz < _CORE_SHARE * centres_hz)
        if is_shown.any():
            warnings.warn(
                f"the band holds the centre of {name}'s line at {centres_hz[is_shown][0] / 1e9:.4f} GHz, and that "
                f"model has no Doppler width. Add {MODELS[name].absorber} to absorption.species, with built-in lines.",
                InputWarning,
                stacklevel=2,
            )


def grid_error_k(sky: Sky, given: SkyPlan, converged: SkyPlan, windows: SkyWindows, width_hz: float) -> float:
    """The largest difference between the two plans' spectra, as a channel of this width sees it."""
    spectra_k = [_on_grid_k(sky, plan) for plan in (given, converged)]
    nodes_hz = np.union1d(given.grid.frequency_hz, converged.grid.frequency_hz)
    largest_k = 0.0
    for (low_hz, high_hz), gain in zip(windows.ranges_hz, windows.gain):
        inside_hz = np.r_[low_hz, nodes_hz[(nodes_hz > low_hz) & (nodes_hz < high_hz)], high_hz]
        steps = np.arange(len(inside_hz))
        at_hz = np.interp(np.linspace(0, steps[-1], _FINER * steps[-1] + 1), steps, inside_hz)
        given_k, converged_k = (
            np.asarray(plan.spline(k, at_hz[None])) for plan, k in zip((given, converged), spectra_k)
        )
        for error_k in given_k - converged_k:
            area = np.r_[0, np.cumsum(np.diff(at_hz) * (error_k[1:] + error_k[:-1]) / 2)]
            in_channel = np.interp(at_hz + width_hz / 2, at_hz, area) - np.interp(at_hz - width_hz / 2, at_hz, area)
            largest_k = max(largest_k, float(gain * abs(in_channel).max() / width_hz))
    return largest_k


def _on_grid_k(sky: Sky, plan: SkyPlan) -> Float[np.ndarray, "beam frequency"]:
    at_nodes = dataclasses.replace(sky, air=sky.air.sample(plan.positions))
    grid, parts = plan.grid, []
    if grid.split:  # its pairs of lines and frequencies cannot be cut
        return np.asarray(brightness_k(at_nodes, grid))
    for start in range(0, len(grid.frequency_hz), _FREQUENCIES_AT_ONCE):
        parts.append(brightness_k(at_nodes, grid.at(slice(start, start + _FREQUENCIES_AT_ONCE))))
    return np.concatenate(parts, axis=1)


def _gain_at(frequency_hz: Float[np.ndarray, " line"], windows: SkyWindows) -> Float[np.ndarray, " line"]:
    low_hz, high_hz = windows.ranges_hz.T[:, :, None]
    return (windows.gain[:, None] * ((frequency_hz >= low_hz) & (frequency_hz <= high_hz))).max(axis=0)
