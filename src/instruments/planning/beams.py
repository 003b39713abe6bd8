"""What the pencil beams that stand for an antenna are tested on."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from instruments.sensor.antenna import Beams
from rtcore import Sky, absorption_per_m, brightness_from_absorption_k
from rtcore.planning.plan import SkyPlan

_JACOBIAN_SHARE = 0.01


def beam_probe(
    sky: Sky, plan: SkyPlan, view_deg: np.ndarray, pattern: Beams, tolerance_k: float
) -> Callable[[np.ndarray], np.ndarray]:
    """From a beam's offsets to what it must get right, in units of the tolerance: the spectrum and its Jacobian.

    The Jacobian is probed with a zigzag from level to level, at pointings that fall differently between the levels.
    """
    air = sky.air.sample(plan.positions)
    every = max(1, len(plan.grid.frequency_hz) // 30)
    at_hz = plan.grid.frequency_hz[::every]
    absorption = absorption_per_m(sky.absorber, air, plan.grid)[:, ::every]
    spread_deg = np.sqrt(pattern[1] @ (pattern[0] - pattern[1] @ pattern[0]) ** 2)
    view_deg = (view_deg + spread_deg * np.array([[0.0], [-0.4], [-0.8]])).ravel()

    def seen_k(offset_deg: np.ndarray, change: Any) -> np.ndarray:
        observer = dataclasses.replace(sky.observer, zenith_deg=(view_deg + offset_deg[:, None]).ravel())
        own = dataclasses.replace(sky, air=air, observer=observer)
        return brightness_from_absorption_k(own, at_hz, absorption * (1 + change)).reshape(len(offset_deg), -1)

    zigzag = 2 * abs(plan.positions[:, None] % 2 - 1) - 1
    allowed_k = _JACOBIAN_SHARE * abs(seen_k(np.zeros(1), 0.01) - seen_k(np.zeros(1), 0.0)).max() + 1e-12

    def probe(offset_deg: np.ndarray) -> np.ndarray:
        chunks = np.array_split(offset_deg, -(-len(offset_deg) // 8))
        plain_k, rough_k = (np.concatenate([seen_k(own, change) for own in chunks]) for change in (0.0, 0.01 * zigzag))
        return np.c_[plain_k / tolerance_k, (rough_k - plain_k) / allowed_k]

    return probe
