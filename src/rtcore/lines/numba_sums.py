"""The sum of many lines' profiles as a compiled loop, for planning. A test compares it with `cross_sections.py`.

Unlike an array formula, it computes the costly core of a Voigt profile only at the few frequencies that need it.
"""

import math

import numpy as np
from jaxtyping import Float

from rtcore.arrays import Array
from rtcore.lines.faddeeva import RATIONAL, RATIONAL_SCALE, SQRT_PI
from rtcore.lines.shapes import SQRT_LN2
from rtcore.support.numba_loops import compile_loop, loop_part, run_over_rows

_CORE_RADIUS = 10.0  # beyond it, five terms of the asymptotic series are good to 4e-8
_WING_RADIUS = 500.0  # beyond it, a Lorentz profile is good to 6e-6


def summed_profiles(
    *,
    frequency_hz: Float[Array, "#point frequency"],
    strength: Float[Array, "line point"],
    centre_hz: Float[Array, " line #point"],
    lorentz_hz: Float[Array, "line point"],
    doppler_hz: Float[Array, "line point"] | float,
    mixing: Float[Array, "line point"] | float,
    cutoff_hz: float | None,
) -> Float[np.ndarray, "point frequency"]:
    """Sum Voigt profiles with line mixing. With a Doppler width of zero, they are Lorentz profiles."""
    by_line = np.stack(np.broadcast_arrays(strength, centre_hz, lorentz_hz, doppler_hz / SQRT_LN2, mixing))
    points = by_line.shape[-1]
    order = np.argsort(frequency_hz[0])
    rising_hz = np.array(np.broadcast_to(frequency_hz[:, order], (points, len(order))), float, order="C")
    total = np.zeros(rising_hz.shape)
    run_over_rows(_add_lines, points, total, rising_hz, np.array(by_line.T, order="C"), float(cutoff_hz or math.inf))
    return total[:, np.argsort(order)]


@loop_part
def _lorentzian(offset: float, width: float, mixing: float) -> float:
    return (width + mixing * offset) / (offset * offset + width * width) * (1 / math.pi)


@loop_part
def _wing(offset: float, width: float, thermal: float, mixing: float) -> float:
    """The wing of a Voigt profile. `thermal` is the Gaussian's half width at 1/e.

    Complex numbers are written as pairs of real ones, so that the loop vectorises.
    """
    inverse = 1 / (offset * offset + width * width)
    a, b = offset * inverse, -width * inverse  # 1 / z
    c, d = thermal * thermal * (a * a - b * b), 2 * thermal * thermal * a * b
    p, q = 6.5625 * c + 1.875, 6.5625 * d
    p, q = p * c - q * d + 0.75, p * d + q * c
    p, q = p * c - q * d + 0.5, p * d + q * c
    p, q = p * c - q * d + 1.0, p * d + q * c
    return (mixing * (p * a - q * b) - (p * b + q * a)) * (1 / math.pi)


@loop_part
def _profile(offset: float, width: float, thermal: float, mixing: float) -> float:
    if offset * offset + width * width >= _CORE_RADIUS * thermal * _CORE_RADIUS * thermal:
        return _wing(offset, width, thermal, mixing)
    inverse = 1 / complex(RATIONAL_SCALE + width / thermal, -offset / thermal)
    point, series = 2 * RATIONAL_SCALE * inverse - 1, 0j
    for power in range(len(RATIONAL) - 1, -1, -1):
        series = series * point + RATIONAL[power]
    faddeeva = inverse * (1 / SQRT_PI + 2 * inverse * series)
    return (faddeeva.real + mixing * faddeeva.imag) / (SQRT_PI * thermal)


@loop_part
def _reach(radius: float, width: float, cutoff: float) -> float:
    """The offset at which a line's complex argument has this size."""
    square = radius * radius - width * width
    offset = math.sqrt(square) if square > 0 else 0.0
    return offset if offset < cutoff else cutoff


@loop_part
def _count_below(rising: np.ndarray, value: float) -> int:
    """Do what `searchsorted` does. Numba would take a second to compile that."""
    low, high = 0, len(rising)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if rising[middle] < value else (low, middle)
    return low


@compile_loop
def _add_lines(first: int, stop: int, total: np.ndarray, at_hz: np.ndarray, lines: np.ndarray, cutoff: float) -> None:
    for point in range(first, stop):
        for line in range(lines.shape[1]):
            strength, centre, width = lines[point, line, 0], lines[point, line, 1], lines[point, line, 2]
            thermal, mixing = lines[point, line, 3], lines[point, line, 4]
            core, wing = _reach(_CORE_RADIUS * thermal, width, cutoff), _reach(_WING_RADIUS * thermal, width, cutoff)
            edges = (-cutoff, -wing, -core, 0.0, core, wing, cutoff)
            start = _count_below(at_hz[point], centre - cutoff)
            for part in range(6):
                end = _count_below(at_hz[point], centre + edges[part + 1])
                sums, part_hz = total[point, start:end], at_hz[point, start:end]
                floor = _profile(-cutoff if part < 3 else cutoff, width, thermal, mixing) if cutoff < math.inf else 0.0
                if part == 0 or part == 5:
                    for k in range(end - start):
                        sums[k] += strength * (_lorentzian(part_hz[k] - centre, width, mixing) - floor)
                elif part == 1 or part == 4:
                    for k in range(end - start):
                        sums[k] += strength * (_wing(part_hz[k] - centre, width, thermal, mixing) - floor)
                else:
                    for k in range(end - start):
                        sums[k] += strength * (_profile(part_hz[k] - centre, width, thermal, mixing) - floor)
                start = end
