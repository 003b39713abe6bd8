"""What an element is built from, besides its entry in the setup."""

import dataclasses

import numpy as np

from instruments.setups.entries import Entry
from instruments.setups.schema import MAIN, Setup
from rtcore import Absorber, Atmosphere, LineList
from rtcore.errors import InputError


@dataclasses.dataclass(frozen=True)
class Context:
    setup: Setup
    air: Atmosphere  # the reference atmosphere
    lines: LineList
    absorber: Absorber
    beams: dict[str, np.ndarray]  # for each band, a mask of its beams
    views: dict[str, int]


def bands_of(entry: Entry) -> tuple[str, ...]:
    return tuple(entry.bands or [MAIN])


def sigma_of(entry: Entry) -> object:
    """The entry's sigma, under whichever of its names it was given."""
    keys = entry.given("sigma", "sigma_hz", "sigma_deg", "sigma_m", "sigma_k", "sigma_m_s")
    return getattr(entry, keys[0]) if keys else None


def positive_sigmas(entry: Entry, count: int | None = None) -> np.ndarray:
    """Sigmas as `count` numbers. An entry without one, which only [[fixed]] allows, gets ones that are never used."""
    given = sigma_of(entry) or [1.0]
    if not isinstance(given, list) or len(given) not in (1, count or len(given)):
        raise InputError(f"sigma must be {f'one number or {count}' if count != 1 else 'one number'}. Correct it.")
    if min(given) <= 0:
        raise InputError("sigma must be above zero, or the prior covariance is not positive definite.")
    return np.broadcast_to(given, count or len(given)).astype(float)
