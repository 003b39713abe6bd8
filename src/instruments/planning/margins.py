"""How far the setup's entries can move features across the grids."""

import math
from collections.abc import Sequence

import numpy as np

from instruments.elements import Named
from instruments.elements.context import bands_of
from instruments.elements.parameter import bounds_of, value_of
from instruments.elements.profile import wind_reach_m_s
from rtcore.constants import LIGHT_M_S

_WIDTH_KNOTS = np.polynomial.chebyshev.chebpts2(5)


def _reach(named: Named) -> tuple[float, float]:
    return (value_of(named.entry),) * 2 if named.role == "fixed" else bounds_of(named.entry)


def _of_kind(entries: Sequence[Named], kind: str, band: str | None = None) -> list[Named]:
    return [n for n in entries if n.entry.kind == kind and (band is None or band in bands_of(n.entry))]


def shift_margin_hz(entries: Sequence[Named], band: str) -> float:
    return sum(max(map(abs, _reach(named))) for named in _of_kind(entries, "frequency-shift", band))


def line_spread_hz(entries: Sequence[Named], frequency_hz: float, known_wind_m_s: float) -> float:
    """How far line centres can move, by themselves or with the wind."""
    winds = [wind_reach_m_s(named.entry) for named in _of_kind(entries, "wind")]
    centres_hz = [max(map(abs, _reach(named))) for named in _of_kind(entries, "line-centre")]
    return sum(centres_hz) + (known_wind_m_s + sum(winds)) / LIGHT_M_S * frequency_hz


def log_widths(entries: Sequence[Named], band: str) -> np.ndarray:
    """The ln(width factor) at which the channel responses are tabulated: one value, unless the width varies."""
    reaches = [_reach(named) for named in _of_kind(entries, "channel-width", band)]
    low, high = (sum(math.log(reach[side]) for reach in reaches) for side in (0, 1))
    return np.array([float(low)]) if low == high else (low + high) / 2 + (high - low) / 2 * _WIDTH_KNOTS
