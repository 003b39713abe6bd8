"""Padding the arrays of the physics to larger sizes, so that another line, angle or grid can use the same program.

The padding repeats the last level, node or frequency, and changes no result beyond rounding.
"""

import dataclasses
import itertools
import math
from typing import Any, TypeAlias

import jax
import numpy as np

from instruments.elements.profile import Profile
from instruments.execution.antenna_parts import AntennaPart, count_pencils, parts_are_lean, split_antenna
from instruments.forward.bands import BandModel
from instruments.forward.element import Element
from instruments.forward.model import ForwardModel, Observation
from rtcore.lines.table import LineTable
from rtcore.planning.plan import SkyPlan
from rtcore.support.cache import code_digest, load_or_build

Sizes: TypeAlias = dict[str, int]  # by the name of an axis
_FURTHER_LEVELS = 60  # that a new retrieval grid may add to the atmosphere's
# Room costs a scan of more views × frequencies too much memory. It gets what a new date or other channels need.
_LARGE_SCAN, _LARGE_SCAN_ROOM, _LARGE_SCAN_LEVELS = 3000, 1.05, 4
_ROOM, _STEP = 1.125, 8  # every other axis grows by this factor, and then to a multiple of this step
_BAND_ROOM = 1.3  # a band's nodes cost little, and follow the prior of a frequency shift
_MOST_WASTE = 1.6  # a program that exists may have so many times the points of a new one
_ALIGNMENT_BYTES = 64
_CHOSEN: dict[tuple[str, int], Sizes] = {}


def pad_model(
    model: ForwardModel, observation: Observation, *, may_split_antenna: bool
) -> tuple[list[AntennaPart], Sizes]:
    """Pad the model, and give its parts with the sizes. If the sizes are empty, nothing was padded.

    A model with a user's own element is not padded, since that may count the nodes of the path. Nor is one with the
    Zeeman effect, which has further axes that follow the grids.
    """
    if model.absorber.splitting or not model.is_built_in:
        return [AntennaPart(1.0, model)], {}
    structure = jax.tree.structure(split_antenna(model, pencils=1)[0].model)
    sizes = _choose_sizes(str(structure), _needed_sizes(model, observation), model.bands[0].views)
    if not may_split_antenna:
        sizes = sizes | {"pencil": count_pencils(model)}

    def pad_band(band: BandModel) -> BandModel:
        size, own = sizes[f"band {band.name}"], band.spectrometer
        shape = jax.tree.map(lambda values: np.pad(values, (0, size - len(values))), own.band_shape)
        spectrometer = dataclasses.replace(own, nodes_hz=_repeat_last(own.nodes_hz, size), band_shape=shape)
        return dataclasses.replace(band, spectrometer=spectrometer)

    def pad_element(element: Element) -> Element:
        if not isinstance(element, Profile):
            return element
        return dataclasses.replace(
            element, pressure_pa=_repeat_last(element.pressure_pa, sizes[f"profile {element.name}"])
        )

    padded = dataclasses.replace(
        model,
        plan=_pad_plan(model.plan, sizes),
        segment_count=np.array(len(model.plan.positions) // 2),
        bands=tuple(pad_band(band) if band.pointing else band for band in model.bands),
        uncertain=tuple(map(pad_element, model.uncertain)),
        retrieved=tuple(map(pad_element, model.retrieved)),
    )
    return split_antenna(padded, sizes["pencil"]), sizes


def _needed_sizes(model: ForwardModel, observation: Observation) -> Sizes:
    grid, elements = model.plan.grid, (*model.uncertain, *model.retrieved)
    return {
        "level": len(observation.levels.pressure_pa),
        "node": len(model.plan.positions),
        "frequency": len(grid.frequency_hz),
        "pencil": count_pencils(model),
        "coarse": len(grid.coarse_hz),
        **{f"band {band.name}": len(band.spectrometer.nodes_hz) for band in model.bands if band.pointing},
        **{f"profile {one.name}": len(one.pressure_pa) for one in elements if isinstance(one, Profile)},
    }


def _choose_sizes(structure: str, needed: Sizes, views: int) -> Sizes:
    """Find the first sizes that were chosen for this structure and are large enough.

    If there are none, choose new ones.
    """
    is_large = views * needed["frequency"] > _LARGE_SCAN
    room = {axis: _LARGE_SCAN_ROOM if is_large else _BAND_ROOM if axis.startswith("band") else _ROOM for axis in needed}
    roomy = {axis: _STEP * math.ceil(room[axis] * size / _STEP) for axis, size in needed.items()}
    roomy["pencil"] = needed["pencil"]
    roomy["level"] += 2 * _FURTHER_LEVELS
    further_levels = _LARGE_SCAN_LEVELS if is_large else _FURTHER_LEVELS
    roomy["node"] = _STEP * math.ceil((needed["node"] + 2 * further_levels) / _STEP) + 1
    roomy["coarse"] = needed["coarse"] + 1

    def serves(sizes: Sizes) -> bool:
        is_lean = sizes["node"] * sizes["frequency"] <= _MOST_WASTE * roomy["node"] * roomy["frequency"]
        has_room = all(sizes[axis] >= size for axis, size in needed.items() if axis != "pencil")
        return is_lean and has_room and parts_are_lean(needed["pencil"], sizes["pencil"])

    def chosen(key: tuple[str, int]) -> Sizes:
        if key not in _CHOSEN:
            _CHOSEN[key] = load_or_build("sizes", [key, code_digest("instruments")], lambda: roomy)
        return _CHOSEN[key]

    # The first number that is not taken yet gets the roomy sizes, which serve.
    candidates = (chosen((structure, number)) for number in itertools.count())
    return next(filter(serves, candidates))


def _pad_plan(plan: SkyPlan, sizes: Sizes) -> SkyPlan:
    grid, frequencies = plan.grid, sizes["frequency"]
    weights = np.pad(grid.coarse_to_fine, ((0, sizes["coarse"] - len(grid.coarse_hz)), (0, 0)))
    grid = dataclasses.replace(
        grid,
        frequency_hz=_repeat_last(grid.frequency_hz, frequencies),
        coarse_hz=_repeat_last(grid.coarse_hz, sizes["coarse"]),
        coarse_to_fine=_repeat_last(weights, frequencies, axis=1),
        table=grid.table and pad_table(grid.table, sizes),
        has_many_lines=False,  # which only NumPy asks
    )
    return SkyPlan(_repeat_last(plan.positions, sizes["node"]), grid, plan.spline.pad_to(frequencies))


def pad_table(table: LineTable, sizes: Sizes) -> LineTable:
    def with_zeros(per_m: Any) -> np.ndarray:
        padded = _aligned_zeros((*per_m.shape[:-2], sizes["node"], sizes["frequency"]))
        padded[..., : per_m.shape[-2], : per_m.shape[-1]] = per_m
        return padded

    coefficients_per_m, steady_per_m = jax.tree.map(with_zeros, (table.coefficients_per_m, table.steady_per_m))
    coldest_k, warmest_k = (_repeat_last(kelvin, sizes["node"]) for kelvin in (table.coldest_k, table.warmest_k))
    return LineTable(coefficients_per_m, coldest_k, warmest_k, table.gases, steady_per_m)


def _aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros at an address at which XLA can use them on a CPU without a copy."""
    spare = np.zeros(math.prod(shape) + _ALIGNMENT_BYTES)
    first = -spare.ctypes.data % _ALIGNMENT_BYTES // spare.itemsize
    return spare[first : first + math.prod(shape)].reshape(shape)


def pad_observation(observation: Observation, sizes: Sizes) -> Observation:
    levels = jax.tree.map(lambda values: _repeat_last(values, sizes["level"]), observation.levels)
    return dataclasses.replace(observation, levels=levels)


def pad_state(element: Element, rows: Any, sizes: Sizes) -> np.ndarray:
    """Pad an array that has one row for each value of the element's state."""
    if not isinstance(element, Profile):
        return rows
    return _repeat_last(rows, sizes[f"profile {element.name}"] * (element.view_count() or 1))


def signal_rows(band: BandModel, sizes: Sizes) -> slice | np.ndarray:
    """Where the band's own values lie in its padded signal."""
    nodes, widths = len(band.spectrometer.nodes_hz), len(band.spectrometer.log_widths)
    if widths == 1:
        return slice(nodes)
    return (np.arange(widths)[:, None] * sizes[f"band {band.name}"] + np.arange(nodes)).ravel()


def _repeat_last(values: Any, size: int, axis: int = 0) -> np.ndarray:
    return np.take(values, np.arange(size), axis=axis, mode="clip")
