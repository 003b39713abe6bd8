"""How far all the entries together can move features across the grids."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from instruments.elements.entry import Margins
from instruments.elements.setup import PlacedEntry
from instruments.elements.wind import LEAST_REACH_M_S
from instruments.sensor.channels import Channels
from rtcore import Atmosphere
from rtcore.constants import LIGHT_M_S
from rtcore.sky.fields import has_horizontal_wind

_WIDTH_KNOTS = np.polynomial.chebyshev.chebpts2(5)


def _margins(entries: Sequence[PlacedEntry], band: str | None = None) -> list[Margins]:
    """The margins of the entries that apply to a band, or of all entries."""
    chosen = [placed for placed in entries if band is None or band in placed.entry.band_names]
    return [placed.entry.margins(held=placed.is_held) for placed in chosen]


def channel_shift_hz(entries: Sequence[PlacedEntry], band: str, channels: Channels) -> float:
    farthest_hz = float(abs(channels.unbinned.frequency_hz - channels.middle_hz).max())
    return sum(margins.channel_shift_hz + margins.stretch * farthest_hz for margins in _margins(entries, band))


def line_spread_hz(entries: Sequence[PlacedEntry], frequency_hz: float, air: Atmosphere) -> float:
    """How far line centres can move, by themselves or with the wind."""
    by_themselves_hz = sum(margins.line_shift_hz for margins in _margins(entries))
    wind_m_s = sum(margins.wind_m_s for margins in _margins(entries))
    if air.wind_m_s is not None:
        wind_m_s += float(np.abs(air.wind_m_s).max())
    if has_horizontal_wind(air):  # a bound in place of its own speed, so that all atmospheres share one plan
        wind_m_s += max([LEAST_REACH_M_S, *(margins.horizontal_wind_m_s for margins in _margins(entries))])
    return by_themselves_hz + wind_m_s / LIGHT_M_S * frequency_hz


def field_factors(entries: Sequence[PlacedEntry]) -> tuple[float, float]:
    """The smallest and the largest factor that the entries can put on the magnetic field."""
    factors = [margins.field_factors for margins in _margins(entries)]
    return math.prod(least for least, _ in factors), math.prod(most for _, most in factors)


def log_widths(entries: Sequence[PlacedEntry], band: str) -> Float[np.ndarray, " width"]:
    """The values of ln(width factor) at which channel responses are tabulated.

    There is one, unless the width varies.
    """
    factors = [margins.width_factors for margins in _margins(entries, band)]
    low = sum(math.log(least) for least, _ in factors)
    high = sum(math.log(most) for _, most in factors)
    return np.array([float(low)]) if low == high else (low + high) / 2 + (high - low) / 2 * _WIDTH_KNOTS
