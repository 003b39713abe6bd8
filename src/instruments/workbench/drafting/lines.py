"""Finding the lines of the built-in catalogue that a spectrum shows.

A line's contrast is the mean around its centre, minus the mean on both sides. It is compared with the same contrast
elsewhere in the band, so that a slope or ripple is not mistaken for a line.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.atmospheres.climatology import climatology
from instruments.sensor import robust
from rtcore import LineList, Observer, built_in_lines, select_lines

_SEEN_SIGMAS = 5.0
_UNEXPLAINED_SIGMAS = 10.0
_LEAST_EFFECT_K = 0.01
_MOST_OVER_EXPECTED = 5.0
_SAMPLES = 2000
_RICHEST_AIR = "mipas-polar-winter"  # in CO


class SeenLine(NamedTuple):
    species: str
    frequency_hz: float
    contrast_k: float
    sigmas: float
    half_width_hz: float  # of the window in which it stands out most


class Contrasts:
    def __init__(
        self, frequency_hz: Float[np.ndarray, " channel"], y_k: Float[np.ndarray, " channel"], noise_k: float
    ) -> None:
        """The frequencies must rise, and every channel must be good."""
        self._hz, self._sums_k = frequency_hz, np.r_[0, np.cumsum(y_k - np.median(y_k))]
        step_hz = float(np.median(np.diff(frequency_hz)))
        widths = 1.5 * 3.0 ** np.arange(12)
        widths = widths[: max(1, int(np.sum(widths * step_hz < np.ptp(frequency_hz) / 12)))]
        self.half_widths_hz = step_hz * widths
        elsewhere = self._at(frequency_hz[:: max(1, len(frequency_hz) // _SAMPLES)])
        spreads_k = [robust.spread(row[np.isfinite(row)]) if np.isfinite(row).any() else np.inf for row in elsewhere]
        self._spread_k = np.maximum(spreads_k, noise_k / np.sqrt(2 * widths))[:, None]

    def _mean_k(self, low_hz: np.ndarray, high_hz: np.ndarray) -> np.ndarray:
        first, last = np.searchsorted(self._hz, low_hz), np.searchsorted(self._hz, high_hz)
        return (self._sums_k[last] - self._sums_k[first]) / np.where(last > first, last - first, np.nan)

    def _at(self, centre_hz: np.ndarray) -> Float[np.ndarray, "width centre"]:
        width_hz = self.half_widths_hz[:, None]
        edges_hz = [centre_hz + step * width_hz for step in (-3, -1, 1, 3)]
        below, middle, above = (self._mean_k(low_hz, high_hz) for low_hz, high_hz in zip(edges_hz, edges_hz[1:]))
        is_inside = (edges_hz[0] > self._hz[0] - width_hz) & (edges_hz[-1] < self._hz[-1] + width_hz)
        return np.where(is_inside, middle - (below + above) / 2, np.nan)

    def sigmas(self, centre_hz: np.ndarray) -> Float[np.ndarray, "width centre"]:
        """Return the contrast in units of its spread. It is 0 where a window has no channel."""
        contrast_k = self._at(centre_hz)
        return np.where(np.isfinite(contrast_k), contrast_k / self._spread_k, 0.0)

    def best(self, centre_hz: float, species: str = "") -> SeenLine:
        sigmas = self.sigmas(np.array([centre_hz]))[:, 0]
        width = int(sigmas.argmax())
        return SeenLine(
            species=species,
            frequency_hz=centre_hz,
            contrast_k=float(sigmas[width] * self._spread_k[width, 0]),
            sigmas=float(sigmas[width]),
            half_width_hz=float(self.half_widths_hz[width]),
        )

    def extreme_hz(self, sign: int) -> float:
        """Return the frequency of the clearest peak or dip that is wider than a spike."""
        sigmas = sign * self.sigmas(self._hz)[-max(1, len(self.half_widths_hz) - 1) :]
        inner = slice(len(self._hz) // 50, len(self._hz) - len(self._hz) // 50)  # a band's edges are often bad
        return float(self._hz[inner][sigmas.max(axis=0)[inner].argmax()])


def candidates(low_hz: float, high_hz: float, is_limb: bool) -> tuple[LineList, Float[np.ndarray, " line"]]:
    """Return the lines in a band, strongest first, each with an upper bound on its brightness."""
    air = climatology(_RICHEST_AIR)
    lines = built_in_lines()
    lines = lines[
        (lines.frequency_hz > low_hz) & (lines.frequency_hz < high_hz) & np.isin(lines.species, list(air.vmr))
    ]
    if not len(lines):
        return lines, np.zeros(0)
    observer = Observer(altitude_m=20e3 if is_limb else 0.0, zenith_deg=np.array([89.0 if is_limb else 75.0]))
    _, effect_k = select_lines(lines, air, observer, [[low_hz, high_hz]], _LEAST_EFFECT_K)
    order = np.argsort(-effect_k)[: np.sum(effect_k > _LEAST_EFFECT_K)]
    return lines[order], effect_k[order]


def seen_lines(
    contrasts: Contrasts, lines: LineList, effect_k: Float[np.ndarray, " line"], offset_hz: float = 0.0
) -> list[SeenLine]:
    """Return the lines that are seen, strongest first. A weaker line that overlaps a stronger one is left out."""
    seen: list[SeenLine] = []
    for species, frequency_hz, most_k in zip(lines.species.tolist(), lines.frequency_hz.tolist(), effect_k):
        line = contrasts.best(frequency_hz + offset_hz, species)._replace(frequency_hz=frequency_hz)
        if line.sigmas > _SEEN_SIGMAS and line.contrast_k < _MOST_OVER_EXPECTED * most_k and not _is_on(line, seen):
            seen.append(line)
    return sorted(seen, key=lambda line: -line.contrast_k)


def _is_on(line: SeenLine, others: list[SeenLine]) -> bool:
    reach_hz = 3 * line.half_width_hz
    return any(abs(line.frequency_hz - other.frequency_hz) < reach_hz + other.half_width_hz / 3 for other in others)


def unexplained_peak(contrasts: Contrasts, seen: list[SeenLine]) -> SeenLine | None:
    """Return the clearest peak, unless it is one of the lines in `seen`."""
    peak = contrasts.best(contrasts.extreme_hz(1))
    return peak if peak.sigmas > _UNEXPLAINED_SIGMAS and not _is_on(peak, seen) else None
