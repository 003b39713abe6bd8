"""Choosing, from a large catalogue, the lines that matter for a band."""

import math

import numpy as np
import numpy.typing as npt
from jaxtyping import Bool, Float

from rtcore.absorption.coefficients import Absorber
from rtcore.atmosphere import Atmosphere
from rtcore.constants import BOLTZMANN_J_K, KELVIN_PER_HZ
from rtcore.lines.cross_sections import Columns, LineShape, line_states
from rtcore.lines.faddeeva import SQRT_PI
from rtcore.lines.line_list import LineList
from rtcore.lines.shapes import SQRT_LN2
from rtcore.planning.path import with_midpoints
from rtcore.support.processors import map_on_cores
from rtcore.transfer.rays import Observer, trace

_SLABS = 24
_BINS = 8
_CHUNK = 4096


def select_lines(  # noqa: PLR0917
    lines: LineList,
    air: Atmosphere,
    observer: Observer,
    windows_hz: npt.ArrayLike,
    tolerance_k: float,
    shape: LineShape | None = None,
    window_gain: npt.ArrayLike = 1.0,
) -> tuple[Bool[np.ndarray, " line"], Float[np.ndarray, " line"]]:
    """Give a mask [line] of the lines to keep, and an upper limit [line] on the effect of each, in K.

    The limit assumes that every line is optically thin, is not attenuated, and emits at the highest temperature of the
    air. The strongest line of each gas is always kept.

    Args:
        lines: the lines to choose from.
        air: the atmosphere, on its levels.
        observer: the place and the beams.
        windows_hz: [window, 2] the low and high end of each range of frequencies.
        tolerance_k: what is dropped adds up to less than this at every frequency of the windows.
        shape: the lines' shape; by default, `LineShape()`.
        window_gain: [window] or one number: the gain with which each window is seen.
    """
    absorber = Absorber.of(lines, shape=shape)
    absorber.require_profiles(air)
    slabs, column_per_m2 = slab_columns(air, observer, absorber.species)
    ranges_hz = np.reshape(windows_hz, (-1, 2))
    edges_hz = np.linspace(ranges_hz[:, 0], ranges_hz[:, 1], _BINS + 1, axis=1)
    depths = map_on_cores(
        lambda start: _depth_bound(
            lines={name: values[start : start + _CHUNK] for name, values in absorber.lines.items()},
            absorber=absorber,
            slabs=slabs,
            column_per_m2=column_per_m2,
            low_hz=edges_hz[:, :-1].ravel(),
            high_hz=edges_hz[:, 1:].ravel(),
        ),
        range(0, len(lines), _CHUNK),
    )
    warmest_k = float(air.temperature_k[air.pressure_pa >= min(0.01, float(air.pressure_pa[0]))].max())
    bin_gain = np.repeat(np.broadcast_to(window_gain, len(ranges_hz)), _BINS)
    effect_k = warmest_k * np.concatenate(depths) * bin_gain

    peak_k = effect_k.max(axis=1)
    order = np.argsort(peak_k, kind="stable")
    keep = np.zeros(len(lines), bool)
    keep[order] = np.cumsum(effect_k[order], axis=0).max(axis=1) > tolerance_k
    for gas in range(len(absorber.species)):
        keep[np.argmax(np.where(absorber.lines["species"] == gas, peak_k, -1))] = True
    return keep, peak_k


def slab_columns(
    air: Atmosphere, observer: Observer, species: tuple[str, ...]
) -> tuple[Atmosphere, Float[np.ndarray, "species slab"]]:
    """The air in a few slabs, and the largest column of each gas that any beam crosses in each."""
    levels = np.arange(len(air.pressure_pa))
    even = np.interp(np.linspace(air.altitude_m[0], air.altitude_m[-1], 8 * _SLABS + 1), air.altitude_m, levels)
    nodes = air.sample(with_midpoints(even))
    rays = trace(observer, nodes.altitude_m)
    length_m = rays.outward.length_m.sum(axis=(0, 1)).max(axis=1) * (2 if observer.may_look_down else 1)
    molecules_per_m2 = (nodes.pressure_pa / (BOLTZMANN_J_K * nodes.temperature_k))[1::2] * length_m
    columns = [(molecules_per_m2 * nodes.vmr[name][1::2]).reshape(_SLABS, -1).sum(axis=1) for name in species]
    return air.sample(even[3::8]), np.array(columns)  # a little below the middle, where the gas's weight lies


def _depth_bound(
    lines: Columns,
    absorber: Absorber,
    slabs: Atmosphere,
    column_per_m2: Float[np.ndarray, "species slab"],
    low_hz: Float[np.ndarray, " bin"],
    high_hz: Float[np.ndarray, " bin"],
) -> Float[np.ndarray, "line bin"]:
    """An upper limit on a line's optical depth in each bin.

    In each slab, it is the smaller of its peak and its wing.
    """
    state = line_states(lines, slabs, np.array([slabs.vmr[name] for name in absorber.species]))
    area_hz = state["strength_m2hz"] * column_per_m2[lines["species"]]
    peak = area_hz * np.minimum(1 / (math.pi * state["lorentz_hz"]), SQRT_LN2 / SQRT_PI / state["doppler_hz"])
    wing_hz2 = area_hz * state["lorentz_hz"] / math.pi
    peak, wing_hz2 = (values.reshape(len(values), 6, -1).sum(axis=2)[:, :, None] for values in (peak, wing_hz2))
    centre_hz = state["centre_hz"]
    core_hz = 5 * state["doppler_hz"].max(axis=1, keepdims=True)
    distance_hz = np.maximum(np.maximum(low_hz - centre_hz, centre_hz - high_hz) - core_hz, 1e-3)
    depth = np.minimum(peak, wing_hz2 / distance_hz[:, None] ** 2).sum(axis=1)
    if "mixing" in state:
        by_mixing_hz = area_hz * np.abs(state["mixing"]) / math.pi
        depth += np.sum(by_mixing_hz[..., None] / np.maximum(distance_hz[:, None], state["lorentz_hz"][..., None]), 1)
    if absorber.shape.mirror:
        depth += wing_hz2.sum(axis=1) / (low_hz + centre_hz) ** 2
    if absorber.shape.prefactor == "vvh":
        per_hz = KELVIN_PER_HZ / (2 * slabs.temperature_k.min())
        thermal_ratio = np.tanh(per_hz * high_hz) / np.tanh(per_hz * centre_hz)
        depth *= high_hz / centre_hz * np.maximum(high_hz / centre_hz, thermal_ratio)
    return depth * (high_hz / centre_hz) ** 2 if absorber.shape.prefactor == "vvw" else depth
