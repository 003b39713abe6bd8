"""Estimating the work of planning a sky's frequencies, before any of it is done."""

import warnings
from collections.abc import Collection

import numpy as np
from jaxtyping import Bool, Float

from rtcore.atmosphere import ABUNDANT_GASES
from rtcore.errors import InputError, InputWarning
from rtcore.planning.frequencies import CORE_STEP, CORE_WIDTHS, DENSE_GROWTH, fineness_of
from rtcore.planning.smooth import LORENTZ_COST, Windows, are_many, near_lines
from rtcore.sky.brightness import Sky

# In evaluations of one Voigt profile at one point and frequency. One core does about 3e8 in a minute.
MAX_WORK = 5e9
SLOW_WORK = 3e8
_FREQUENCIES_FOR_EACH_FAR_VALUE = 200  # far lines are cheaper, and are computed at a few frequencies of each chunk
_FAR_VALUES_FOR_THE_PATH = 12
_COMPILED_COST = 0.01  # of a profile in NumPy
_CURE = "Use fewer lines (`mesoline lines convert` cuts a file to a range), a narrower band, or fewer levels."


def planning_work(
    sky: Sky,
    windows_hz: Windows,
    cores_hz: tuple[Float[np.ndarray, " core"], Float[np.ndarray, " core"]],
    *,
    tolerance_k: float,
    lorentzian: Bool[np.ndarray, " line"],
    varied: Collection[str] = (),
) -> float:
    """Estimate how many line values planning computes. Each near line is computed on the dense grids of all others."""
    order = np.argsort(cores_hz[0])
    centre_hz, width_hz = (values[order] for values in cores_hz)
    room_hz = np.minimum(np.diff(centre_hz, append=np.inf), np.ptp(windows_hz, axis=1).max())
    step_hz = CORE_STEP * width_hz
    core_hz = 2 * CORE_WIDTHS * width_hz
    in_wings = 2 / DENSE_GROWTH * np.log1p(DENSE_GROWTH * np.maximum(room_hz - core_hz, 0) / 2 / step_hz)
    is_inside = np.any((centre_hz >= windows_hz[:, :1]) & (centre_hz <= windows_hz[:, 1:]), axis=0)
    frequencies = np.sum(np.minimum(room_hz, core_hz) / step_hz + in_wings, where=is_inside) / fineness_of(tolerance_k)
    is_near = near_lines(sky.absorber, windows_hz)
    twice = [gas for gas in varied if gas in ABUNDANT_GASES]
    passes = 1 + np.isin(sky.absorber.species, twice)[sky.absorber.lines.get("species", [])]
    cost = np.where(lorentzian, LORENTZ_COST, 1.0)
    if are_many(is_near, lorentzian) and sky.absorber.shape.profile != "doppler":
        cost = np.where(sky.absorber.lines.get("is_speed_dependent", False), 1.0, _COMPILED_COST)
    near_values = passes * frequencies * cost
    far_values = _FAR_VALUES_FOR_THE_PATH + passes * frequencies / _FREQUENCIES_FOR_EACH_FAR_VALUE
    values = float(np.where(is_near, near_values, far_values).sum())
    if splitting := sky.absorber.splitting:  # a frequency lies in the core of one line at most
        in_wings = is_near[splitting.lines].sum() * splitting.wing.shift_hz_t.shape[1]
        values += frequencies * (in_wings + splitting.core.shift_hz_t.shape[1])
    return 2 * len(sky.air.pressure_pa) * values


def check_work(work: float, sky: Sky, windows_hz: Windows) -> None:
    if work <= SLOW_WORK:
        return
    is_near = near_lines(sky.absorber, windows_hz)
    job = (
        f"planning {len(is_near)} lines, {is_near.sum()} of them near the band, on {len(sky.air.pressure_pa)} levels "
        f"takes about {work:.1g} evaluations, or some {work / SLOW_WORK:.0f} min"
    )
    if work > MAX_WORK:
        raise InputError(f"{job}; the limit is {MAX_WORK:.0g}. {_CURE}")
    warnings.warn(f"{job}, once. {_CURE}", InputWarning, stacklevel=3)
