"""The monochromatic grid: as few frequencies as a cubic spline needs to stay within the tolerance."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Real

from rtcore.absorption.coefficients import Absorber
from rtcore.arrays import Array
from rtcore.errors import InputError
from rtcore.lines.cross_sections import doppler_width_hz
from rtcore.planning.smooth import Windows, near_lines, near_model_centres_hz

MAX_FREQUENCIES = 6000
_GROWTH = 0.3  # how fast the step may grow with distance
_MIN_STEPS = 5
# The dense grid that a spline is tested on: its step and its reach in a line's half widths, and its growth beyond.
CORE_STEP, CORE_WIDTHS, DENSE_GROWTH = 0.15, 2, 0.1
COLDEST_K = 180.0  # where a Doppler core is narrowest
_MODEL_CORE_HZ = 2e3  # complete models have no Doppler core; nothing narrower is resolved
_LORENTZIAN_CORE = 20  # Doppler widths; a line that showed much detail below that would need its Voigt profile
_SPLINE_ERROR = 1 / 384  # × h⁴ f'''' on a nearly even grid


def graded_grid(
    low_hz: float,
    high_hz: float,
    at_hz: Float[np.ndarray, " place"],
    step_hz: Float[np.ndarray, " place"],
    spread_hz: Real[np.ndarray, " place"] | float = 0.0,
    *,
    growth: float = _GROWTH,
    limit: int = MAX_FREQUENCIES,
) -> Float[np.ndarray, " frequency"]:
    """Points from `low_hz` to `high_hz`.

    The step is `step_hz` within `spread_hz` of `at_hz`, and grows farther away.
    """
    longest_hz = (high_hz - low_hz) / _MIN_STEPS

    def step_at(frequency_hz: float) -> float:
        return (step_hz + growth * np.maximum(abs(frequency_hz - at_hz) - spread_hz, 0)).min(initial=longest_hz)

    points = [low_hz]
    while points[-1] < high_hz:
        points.append(points[-1] + step_at(points[-1] + step_at(points[-1]) / 2))
        if len(points) > limit:
            raise InputError(
                f"the band from {low_hz / 1e9:.4f} to {high_hz / 1e9:.4f} GHz needs over {limit} frequencies. "
                "Raise the tolerance, use fewer lines or a narrower band, or lower the sigma of a frequency shift."
            )
    count = np.arange(len(points))
    return np.interp(np.linspace(0, np.interp(high_hz, points, count), len(points)), count, points)


def line_cores_hz(
    absorber: Absorber, windows_hz: Windows, lorentzian: Bool[np.ndarray, " line"]
) -> tuple[Float[np.ndarray, " core"], Float[np.ndarray, " core"]]:
    """Centres and narrowest half widths of the lines in or near the windows."""
    centres = list(near_model_centres_hz(absorber, windows_hz).values())
    widths: list[Array] = [np.full(len(centre), _MODEL_CORE_HZ) for centre in centres]
    for survey in absorber.surveys.values():
        centres.append(survey.centre_hz)
        widths.append(survey.width_hz)
    if absorber.species:
        near = near_lines(absorber, windows_hz)
        centres.append(absorber.lines["frequency_hz"][near])
        thermal_hz = doppler_width_hz(centres[-1], COLDEST_K, absorber.lines["mass_amu"][near])
        thermal_hz = thermal_hz * np.where(lorentzian[near], _LORENTZIAN_CORE, 1)
        widths.append(np.full_like(thermal_hz, _MODEL_CORE_HZ) if absorber.shape.profile == "lorentz" else thermal_hz)
    return np.concatenate([[], *centres]), np.concatenate([[], *widths])


def fineness_of(tolerance_k: float) -> float:
    """The factor by which a tolerance changes the steps of the dense grid."""
    return min(1.0, (tolerance_k / 0.005) ** 0.25)


def choose_frequencies(
    spectra_at: Callable[[np.ndarray], np.ndarray],
    cores_hz: tuple[Float[np.ndarray, " core"], Float[np.ndarray, " core"]],
    windows_hz: Windows,
    tolerance_k: float,
    spread_hz: float = 0.0,
) -> list[np.ndarray]:
    """Choose a grid for each window, on which a spline follows every test spectrum to within its tolerance.

    `spectra_at` gives [spectrum, frequency], each in units of its own tolerance. The spectra are sampled densely. Their
    fourth derivative sets the step, and the result is checked against the dense samples. Lines may move by `spread_hz`.
    """
    from scipy.interpolate import CubicSpline

    fineness = fineness_of(tolerance_k)
    centre_hz, width_hz = cores_hz
    dense = [
        graded_grid(
            low_hz=low,
            high_hz=high,
            at_hz=np.r_[centre_hz, low],
            step_hz=np.r_[CORE_STEP * width_hz, (high - low) / 40] * fineness,
            spread_hz=np.r_[CORE_WIDTHS * width_hz, np.inf],
            growth=DENSE_GROWTH * fineness,
            limit=20 * MAX_FREQUENCIES,
        )
        for low, high in windows_hz
    ]
    values = np.split(spectra_at(np.concatenate(dense)), np.cumsum([len(at) for at in dense])[:-1], axis=1)
    grids = []
    for (low, high), at_hz, truth in zip(windows_hz, dense, values):
        derivative = truth
        for order in range(1, 5):
            derivative = order * np.diff(derivative) / (at_hz[order:] - at_hz[:-order])
        step_hz = (_SPLINE_ERROR * abs(derivative).max(axis=0) + 1e-100) ** -0.25
        exact, safety = CubicSpline(at_hz, truth, axis=1), 0.9
        while True:
            grid = graded_grid(
                low_hz=low,
                high_hz=high,
                at_hz=at_hz[2:-2],
                step_hz=safety * step_hz,
                spread_hz=spread_hz,
                growth=_GROWTH * safety,
            )
            if abs(CubicSpline(grid, exact(grid), axis=1)(at_hz) - truth).max() <= 1:
                break
            safety *= 0.92
        grids.append(grid)
    return grids
