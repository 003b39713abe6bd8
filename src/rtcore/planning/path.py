"""The path grid: how many segments each layer of the atmosphere is cut into."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Real

from rtcore.absorption.coefficients import SpectralGrid, absorption_per_m
from rtcore.arrays import Array
from rtcore.atmosphere import Atmosphere
from rtcore.errors import InputError
from rtcore.planning.splitting import probe_brightness_k, probe_split_per_m
from rtcore.sky.brightness import Sky

MAX_SEGMENTS = 4000
_GROUPS = 64
_DOUBLING_REMOVES = 15 / 16  # of a fourth-order error
_DOUBLING_REMOVES_IF_SPLIT = 3 / 4  # matrices that do not commute leave one of second order


def node_positions(segments: Int[np.ndarray, " layer"]) -> Float[np.ndarray, " node"]:
    """Fractional level numbers of the nodes, when layer i is cut into `segments[i]` equal segments."""
    return with_midpoints(np.r_[0, np.cumsum(np.repeat(1 / segments, segments))].round(12))


def with_midpoints(edges: Real[np.ndarray, " edge"]) -> Float[np.ndarray, " 2*edge-1"]:
    return np.interp(np.arange(2 * len(edges) - 1) / 2, np.arange(len(edges)), edges)


def positions_for_step(air: Atmosphere, step_m: float) -> Float[np.ndarray, " node"]:
    """Nodes of segments no thicker than `step_m`."""
    segments = np.ceil(np.diff(air.altitude_m) / step_m - 1e-9).clip(1)
    if segments.sum() > MAX_SEGMENTS:
        raise InputError(f"a path step of {step_m:g} m gives over {MAX_SEGMENTS} segments. Use a longer one.")
    return node_positions(segments.astype(int))


def choose_positions(skies: list[Sky], grid: SpectralGrid, tolerance_k: float) -> Float[np.ndarray, " node"]:
    """Choose path nodes on which each sky is within the tolerance at the probing frequencies.

    Each sky is given on its own levels. Segments are halved where that changes the result most, until halving all of
    them no longer matters.
    """
    edges = np.arange(len(skies[0].air.pressure_pa), dtype=float)
    for sky in skies:
        while (split := _segments_to_halve(sky, grid, edges, tolerance_k)).any():
            edges = np.sort(np.r_[edges, ((edges[1:] + edges[:-1]) / 2)[split]])
            if len(edges) > MAX_SEGMENTS:
                raise InputError(f"a tolerance of {tolerance_k:g} K needs over {MAX_SEGMENTS} path segments. Raise it.")
    return with_midpoints(edges)


def _segments_to_halve(
    sky: Sky, grid: SpectralGrid, edges: Float[np.ndarray, " edge"], tolerance_k: float
) -> Bool[np.ndarray, " edge-1"]:
    air = sky.air.sample(with_midpoints(with_midpoints(edges)))
    absorption = absorption_per_m(sky.absorber, air, grid)
    split_per_m = probe_split_per_m(dataclasses.replace(sky, air=air), grid)
    count = len(edges) - 1

    def brightness(halved: np.ndarray) -> Array:
        keep = np.ones(4 * count + 1, bool)
        keep[1::2] = np.repeat(halved, 2)
        thinned = dataclasses.replace(sky, air=jax.tree.map(lambda values: values[keep], air))
        return probe_brightness_k(
            thinned, grid.frequency_hz, absorption[keep], None if split_per_m is None else split_per_m[keep]
        )

    coarse = brightness(np.zeros(count, bool))
    if not np.isfinite(coarse).all():
        raise InputError(
            "the brightness is not finite. If refraction is on, a layer may trap the ray (n·r falls with height): "
            "smooth the humidity profile or turn refraction off."
        )
    allowed_k = tolerance_k * (_DOUBLING_REMOVES if split_per_m is None else _DOUBLING_REMOVES_IF_SPLIT)
    if np.abs(brightness(np.ones(count, bool)) - coarse).max() <= allowed_k:
        return np.zeros(count, bool)
    group_of = np.arange(count) * min(count, _GROUPS) // count
    change_k = np.array([abs(brightness(group_of == group) - coarse) for group in range(group_of[-1] + 1)])
    order = np.argsort(change_k.max(axis=(1, 2)))
    harmless = np.cumsum(change_k[order], axis=0).max(axis=(1, 2)) <= 0.7 * allowed_k
    harmless[-1] = False
    return np.isin(group_of, order[~harmless])
