"""Scanning a user's absorbers, which do not say where their lines are, and checking a user's line shape."""

import dataclasses
import math
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from rtcore.absorption.coefficients import Absorber, Survey, own_absorbers
from rtcore.arrays import Array, select_rows
from rtcore.atmosphere import Atmosphere
from rtcore.errors import InputError
from rtcore.lines.cross_sections import add_air_and_mass, line_states
from rtcore.lines.own_shape import flat_states
from rtcore.models.own import OwnAbsorber
from rtcore.models.terms import Coefficients
from rtcore.planning.frequencies import CORE_STEP, CORE_WIDTHS, DENSE_GROWTH
from rtcore.planning.smooth import Windows

Ranges: TypeAlias = Mapping[str, Mapping[str, tuple[float, float]]]  # by model, and then by coefficient
_Depths: TypeAlias = list[Float[np.ndarray, " _frequency"]]  # the vertical optical depth in each window

_STEP_SHARE, _MOST_STEPS, _FEWEST_STEPS = 2e-7, 65_536, 256  # the step is a fifth of the narrowest Doppler width
_LEAST_VMR, _LEAST_LIQUID_KG_M3 = 1e-7, 1e-6  # a retrieval may find these where the a priori has nothing
_K_FOR_EACH_DEPTH = 1e5  # with a margin, the most that a spectrum changes with the vertical depth, even in the limb
_SHARE_OF_RANGE, _ROUNDING = 1e-4, 1e-11
_MOST_COARSE, _MOST_CORES = 16, 2000
_MOST_TRIALS, _MOST_SCANS, _BENT_SHARE = 12, 40, 0.25  # the first two on each side of a coefficient's value
_PROBED_FREQUENCIES = 16


def with_surveys(
    absorber: Absorber, air: Atmosphere, windows_hz: Windows, tolerance_k: float, ranges: Ranges
) -> Absorber:
    """Survey each of the user's absorbers that has no survey yet. The windows must not overlap."""
    missing = {name: own for name, own in own_absorbers(absorber).items() if name not in absorber.surveys}
    surveys = {
        name: _survey(_Scan(own, air, windows_hz), absorber.models[name], tolerance_k, ranges.get(name, {}))
        for name, own in missing.items()
    }
    return dataclasses.replace(absorber, surveys=absorber.surveys | surveys) if surveys else absorber


class _Scan:
    """An absorber's optical depth at evenly spaced frequencies."""

    def __init__(self, own: OwnAbsorber, air: Atmosphere, windows_hz: Windows) -> None:
        cloud = air.liquid_water_kg_m3
        self.own = own
        self.air = dataclasses.replace(
            air,
            vmr={gas: np.maximum(values, _LEAST_VMR) for gas, values in air.vmr.items()},
            liquid_water_kg_m3=None if cloud is None else np.maximum(cloud, _LEAST_LIQUID_KG_M3),
        )
        counts = np.clip(np.diff(windows_hz)[:, 0] / (_STEP_SHARE * windows_hz[:, 0]), _FEWEST_STEPS, _MOST_STEPS)
        self.frequency_hz = [np.linspace(low, high, int(count)) for (low, high), count in zip(windows_hz, counts)]
        self._given_air = air

    def __call__(self, coefficients: Coefficients) -> _Depths:
        thickness_m = np.gradient(self.air.altitude_m)
        return [thickness_m @ self.own.absorption_per_m(coefficients, self.air, at[None]) for at in self.frequency_hz]

    def require_sound(self, coefficients: Coefficients, depths: _Depths) -> None:
        every_hz, depth = np.concatenate(self.frequency_hz), np.concatenate(depths)
        spaced = np.linspace(0, len(every_hz) - 1, _PROBED_FREQUENCIES - 1).astype(int)
        probes_hz = every_hz[np.r_[np.argmax(np.where(np.isfinite(depth), abs(depth), np.inf)), spaced]]
        for air in (self._given_air, self.air):
            values = self.own.absorption_per_m(coefficients, air, probes_hz[None])
            for level, column in np.argwhere(~np.isfinite(values))[:1]:
                raise InputError(
                    f"{self.own} gives {values[level, column]} at {air.pressure_pa[level]:g} Pa and "
                    f"{probes_hz[column] / 1e9:.6f} GHz. It must be finite at every level, and over the whole band."
                )
        self.own.require_sound(coefficients, self.own.points_of(self.air), probes_hz)


def _survey(
    scan: _Scan, coefficients: Coefficients, tolerance_k: float, ranges: Mapping[str, tuple[float, float]]
) -> Survey:
    usual = scan(coefficients)
    scan.require_sound(coefficients, usual)
    trials = [(coefficients, usual)]
    served: dict[str, Array] = {}
    for key, ends in ranges.items():
        (below, lowest), (above, highest) = (_walk(scan, coefficients, key, end) for end in ends)
        trials += [*below, *above]
        served[key] = np.array([lowest, highest])
    scanned = [(at_hz, depth) for _, depths in trials for at_hz, depth in zip(scan.frequency_hz, depths)]
    counts = [_coarse_count(depth, _allowed_depth(depth, tolerance_k)) for _, depth in scanned]
    centre_hz, width_hz = np.zeros((2, 0))
    if not all(counts):
        steps_hz = [
            np.min([_needed_steps_hz(at_hz, depths[window], tolerance_k) for _, depths in trials], axis=0)
            for window, at_hz in enumerate(scan.frequency_hz)
        ]
        centre_hz, width_hz = _cores_hz(np.concatenate(scan.frequency_hz), np.concatenate(steps_hz), scan.own)
    strongest_first = sorted(trials[1:], key=lambda trial: -max(depth.max() for depth in trial[1]))
    return Survey(
        centre_hz=centre_hz,
        width_hz=width_hz,
        coarse_count=max(counts) if all(counts) else 0,
        trials=tuple(changed for changed, _ in strongest_first),
        served={} if all(counts) else served,
    )


def _walk(
    scan: _Scan, coefficients: Coefficients, key: str, end: float
) -> tuple[list[tuple[Coefficients, _Depths]], float]:
    """Move a coefficient towards `end`, in steps so short that no feature passes between them unseen.

    Give each step with its scan, and how far they came. A linear coefficient moves no feature, so it has no limit.
    """

    def at(value: float) -> Coefficients:
        return coefficients | {key: np.asarray(value)}

    def slopes(depths: _Depths) -> Float[np.ndarray, " step"]:  # in which narrow features stand out
        return np.concatenate(list(map(np.diff, depths)))

    found: list[tuple[Coefficients, _Depths]] = []
    value = start = float(coefficients[key])
    old, step = slopes(scan(coefficients)), end - start
    for _ in range(_MOST_SCANS):
        if value == end or len(found) == _MOST_TRIALS:
            break
        trial = end if abs(step) >= abs(end - value) else value + step
        there = scan(at(trial))
        new, middle = slopes(there), slopes(scan(at((value + trial) / 2)))
        bend = abs(middle - (old + new) / 2).max()
        if not bend <= _BENT_SHARE * np.maximum(abs(old), abs(new)).max():
            step = (trial - value) / 2
            continue
        found.append((at(trial), there))
        if (value, trial) == (start, end) and bend <= math.sqrt(_ROUNDING) * abs(new - old).max():
            return found, math.copysign(math.inf, step)
        value, old, step = trial, new, 1.5 * (trial - value)
    return found, value


def _allowed_depth(depth: Float[np.ndarray, " frequency"], tolerance_k: float) -> float:
    """The error of the depth that no spectrum shows. A faint feature is held to a share of its own size."""
    seen = min(tolerance_k / _K_FOR_EACH_DEPTH, _SHARE_OF_RANGE * float(np.ptp(depth)))
    return max(seen, _ROUNDING * float(abs(depth).max()))


def _coarse_count(depth: Float[np.ndarray, " frequency"], allowed: float) -> int:
    """The fewest terms of a polynomial that follows the depth across its window, or 0 if that needs too many."""
    basis = np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, len(depth)), _MOST_COARSE - 1)
    terms = np.linalg.solve(basis.T @ basis, basis.T @ depth)
    misses = abs(np.cumsum(basis * terms, axis=1) - depth[:, None]).max(axis=0)
    return int(np.argmax(misses <= allowed)) + 1 if misses[-1] <= allowed else 0


def _needed_steps_hz(
    at_hz: Float[np.ndarray, " frequency"], depth: Float[np.ndarray, " frequency"], tolerance_k: float
) -> Float[np.ndarray, " frequency"]:
    """At each frequency, the longest step at which a cubic follows the depth. It is infinite if any will do."""
    steps_hz, allowed = np.full(len(at_hz), np.inf), _allowed_depth(depth, tolerance_k)
    for stride in 2 ** np.arange(int(math.log2(len(at_hz) / 32)), -1, -1):
        bends = depth
        for _ in range(4):
            bends = bends[stride:] - bends[:-stride]
        is_rough = np.pad(abs(bends) / 32 > allowed, 2 * stride, mode="edge")  # the error in the middle of a step
        steps_hz[is_rough] = stride * (at_hz[1] - at_hz[0]) / 2
    return steps_hz


def _cores_hz(
    at_hz: Float[np.ndarray, " frequency"], steps_hz: Float[np.ndarray, " frequency"], own: OwnAbsorber
) -> tuple[Float[np.ndarray, " core"], Float[np.ndarray, " core"]]:
    """Centres and half widths of lines for which the planning's dense grid would have these steps."""
    cores: list[tuple[float, float]] = []
    at_hz, steps_hz = at_hz[np.isfinite(steps_hz)], steps_hz[np.isfinite(steps_hz)]
    while len(at_hz):
        if len(cores) == _MOST_CORES:
            raise InputError(f"{own} has over {_MOST_CORES} narrow features in the band. Make it smooth, or use lines.")
        finest = np.argmin(steps_hz)
        centre_hz, step_hz = at_hz[finest], steps_hz[finest]
        cores.append((centre_hz, step_hz / CORE_STEP))
        beyond_hz = np.maximum(abs(at_hz - centre_hz) - CORE_WIDTHS * step_hz / CORE_STEP, 0)
        is_left = step_hz + DENSE_GROWTH * beyond_hz > 2 * steps_hz
        at_hz, steps_hz = at_hz[is_left], steps_hz[is_left]
    centres_hz, widths_hz = np.reshape(cores, (-1, 2)).T
    return centres_hz, widths_hz


def require_sound_shape(absorber: Absorber, air: Atmosphere, windows_hz: Windows) -> None:
    """Raise an `InputError` if a user's line shape is not finite for the nearest line, or mixes points."""
    own, lines = absorber.shape.own, absorber.lines
    if own is None or not absorber.species:
        return
    self_vmr = np.array([air.vmr[gas] for gas in absorber.species])
    states = add_air_and_mass(line_states(lines, air, self_vmr), lines, air)
    nearest = np.argmin(abs(lines["frequency_hz"][:, None] - windows_hz.mean(axis=1)).min(axis=1))
    line = flat_states(select_rows(states, nearest), air.pressure_pa.shape)
    farthest_hz = abs(lines["frequency_hz"][:, None] - windows_hz.ravel()).max()
    offsets_hz = np.r_[0.0, np.outer(np.geomspace(1e3, farthest_hz, _PROBED_FREQUENCIES), [1, -1]).ravel()]
    values = own.evaluate(absorber.shape.coefficients, line, offsets_hz[None])
    for level, column in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(
            f"{own} gives {values[level, column]} at {air.pressure_pa[level]:g} Pa, {offsets_hz[column]:g} Hz from the "
            f"centre of the line at {line.centre_hz[0] / 1e9:.6f} GHz. It must be finite at every level and offset."
        )
    own.require_sound(absorber.shape.coefficients, line, offsets_hz)
