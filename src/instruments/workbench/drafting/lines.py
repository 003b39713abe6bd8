"""Finding the lines of the built-in catalogue that a spectrum shows.

A line's contrast is the mean around its centre, minus the mean on both sides. It is compared with the same contrast
elsewhere in the band, so that a slope or ripple is not mistaken for a line.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.atmospheres.climatology import climatology
from instruments.sensor import robust
from rtcore import LineList, Observer, built_in_lines, select_lines

_SEEN_SIGMAS = 5.0
_FAINT_SIGMAS = 3.0  # for the one line that a band is made for, if other lines have shown the throw
_UNEXPLAINED_SIGMAS = 10.0
_LEAST_EFFECT_K = 0.01
_MOST_OVER_EXPECTED = 5.0
_SAMPLES = 2000
_LEAST_THROW_WIDTHS = 4  # closer to a peak, the dip would be that of its own contrast
_NARROW_SHARE = 1 / 16  # of the throw. Wider windows reach from the peak into the dip, and push the two apart
_RICHEST_AIR = "mipas-polar-winter"  # in CO


class SeenLine(NamedTuple):
    species: str
    frequency_hz: float  # among the channels
    contrast_k: float
    sigmas: float
    half_width_hz: float  # of the window in which it stands out most
    image_hz: float | None = None  # its own frequency, if it comes from the image sideband

    @property
    def is_faint(self) -> bool:
        return self.sigmas <= _SEEN_SIGMAS


class Candidates(NamedTuple):
    """The lines of one sideband, strongest first."""

    lines: LineList
    most_k: Float[np.ndarray, " line"]  # an upper bound on their brightness
    lo_hz: float | None  # at which they are mirrored into the channels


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

    def best(self, centre_hz: float, species: str = "", throw_hz: float = 0.0) -> SeenLine:
        """Return a line in its best window. With a throw, it needs a peak and a dip of a like size."""
        sigmas = self.sigmas(np.array([centre_hz + throw_hz / 2]))[:, 0]
        contrasts_k = sigmas * self._spread_k[:, 0]
        if throw_hz:
            dip_sigmas = -self.sigmas(np.array([centre_hz - throw_hz / 2]))[:, 0]
            is_pair = np.minimum(sigmas, dip_sigmas) > np.maximum(sigmas, dip_sigmas) / 3
            is_resolved = abs(throw_hz) > _LEAST_THROW_WIDTHS * self.half_widths_hz
            sigmas = np.where(is_pair & is_resolved, (sigmas + dip_sigmas) / np.sqrt(2), 0.0)
        width = int(sigmas.argmax())
        return SeenLine(
            species=species,
            frequency_hz=centre_hz,
            contrast_k=float(contrasts_k[width]),
            sigmas=float(sigmas[width]),
            half_width_hz=float(self.half_widths_hz[width]),
        )

    def clearest_pair(self) -> tuple[SeenLine, float]:
        """Take the clearest peak and dip for one switched line. Return it, and how far its peak is above its dip."""
        peak_hz, dip_hz = self.extreme_hz(1), self.extreme_hz(-1)
        # A peak on a slope is displaced. So move the dip to where it best mirrors the shape of the peak.
        narrow = self.half_widths_hz <= max(abs(peak_hz - dip_hz) * _NARROW_SHARE, self.half_widths_hz[0])
        offsets_hz = abs(peak_hz - dip_hz) * np.linspace(-0.1, 0.1, 201)
        around_peak = self.sigmas(peak_hz + offsets_hz)[narrow]
        likeness = [-np.sum(around_peak * self.sigmas(dip_hz + moved + offsets_hz)[narrow]) for moved in offsets_hz]
        dip_hz += float(offsets_hz[np.argmax(likeness)])
        return self.best((peak_hz + dip_hz) / 2, throw_hz=peak_hz - dip_hz), peak_hz - dip_hz

    def extreme_hz(self, sign: int) -> float:
        """Return the frequency of the clearest peak or dip that is wider than a spike."""
        sigmas = sign * self.sigmas(self._hz)[-max(1, len(self.half_widths_hz) - 1) :]
        inner = slice(len(self._hz) // 50, len(self._hz) - len(self._hz) // 50)  # a band's edges are often bad
        return float(self._hz[inner][sigmas.max(axis=0)[inner].argmax()])


def candidates(low_hz: float, high_hz: float, is_limb: bool, lo_hz: float | None = None) -> Candidates:
    """Return the lines in a band, or with `lo_hz` those in its image."""
    if lo_hz is not None:
        low_hz, high_hz = 2 * lo_hz - high_hz, 2 * lo_hz - low_hz
    air = climatology(_RICHEST_AIR)
    lines = built_in_lines()
    lines = lines[
        (lines.frequency_hz > low_hz) & (lines.frequency_hz < high_hz) & np.isin(lines.species, list(air.vmr))
    ]
    if not len(lines):
        return Candidates(lines, np.zeros(0), lo_hz)
    observer = Observer(altitude_m=20e3 if is_limb else 0.0, zenith_deg=np.array([89.0 if is_limb else 75.0]))
    _, effect_k = select_lines(lines, air, observer, [[low_hz, high_hz]], _LEAST_EFFECT_K)
    order = np.argsort(-effect_k)[: np.sum(effect_k > _LEAST_EFFECT_K)]
    return Candidates(lines[order], effect_k[order], lo_hz)


def seen_lines(
    contrasts: Contrasts, sidebands: Sequence[Candidates], throw_hz: float = 0.0, strongest_sigmas: float = _SEEN_SIGMAS
) -> list[SeenLine]:
    """Return the lines that are seen, strongest first. A weaker line that overlaps a stronger one is left out.

    The strongest candidate of each sideband needs a contrast of `strongest_sigmas`.
    """
    possible = []
    for lines, bounds_k, lo_hz in sidebands:
        for species, line_hz, most_k in zip(lines.species.tolist(), lines.frequency_hz.tolist(), bounds_k):
            if lo_hz is None:
                line = contrasts.best(line_hz, species, throw_hz)
            else:  # the mirror turns the throw round too
                line = contrasts.best(2 * lo_hz - line_hz, species, -throw_hz)._replace(image_hz=line_hz)
            least_sigmas = strongest_sigmas if most_k == bounds_k[0] else _SEEN_SIGMAS
            if line.sigmas > least_sigmas and line.contrast_k < _MOST_OVER_EXPECTED * most_k:
                possible.append((most_k, line))
    seen: list[SeenLine] = []
    for _, line in sorted(possible, key=lambda bounded: -bounded[0]):
        if not _is_on(line, seen):
            seen.append(line)
    return sorted(seen, key=lambda line: -line.contrast_k)


def switched_lines(
    contrasts: Contrasts, sidebands: Sequence[Candidates]
) -> tuple[list[SeenLine], float, SeenLine | None]:
    """Return the lines that have a peak and a dip, the throw, and the clearest such pair if no line explains it.

    The throw is 0 if the spectrum shows no pair. The clearest pair may come from the image sideband, where the peak
    and the dip change places, so both signs of the throw are tried.
    """
    pair, apart_hz = contrasts.clearest_pair()
    is_clear = pair.sigmas > _UNEXPLAINED_SIGMAS
    strongest_sigmas = _FAINT_SIGMAS if is_clear else _SEEN_SIGMAS
    seen, throw_hz = max(
        ((seen_lines(contrasts, sidebands, one_hz, strongest_sigmas), one_hz) for one_hz in (apart_hz, -apart_hz)),
        key=lambda tried: sum(line.sigmas for line in tried[0]),
    )
    if not (is_clear or seen):
        return [], 0.0, None
    return seen, throw_hz, pair if is_clear and not _is_on(pair, seen) else None


def _is_on(line: SeenLine, others: list[SeenLine]) -> bool:
    reach_hz = 3 * line.half_width_hz
    return any(abs(line.frequency_hz - other.frequency_hz) < reach_hz + other.half_width_hz / 3 for other in others)


def unexplained_peak(contrasts: Contrasts, seen: list[SeenLine]) -> SeenLine | None:
    """Return the clearest peak, unless it is one of the lines in `seen`."""
    peak = contrasts.best(contrasts.extreme_hz(1))
    return peak if peak.sigmas > _UNEXPLAINED_SIGMAS and not _is_on(peak, seen) else None
