"""Choosing the few pencil beams that stand for an antenna, by testing them on the sky."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from instruments.sensor.antenna import Beams, choose_beams
from rtcore import Sky, absorption_per_m, brightness_from_absorption_k
from rtcore.arrays import Array
from rtcore.planning.plan import SkyPlan
from rtcore.support.cache import code_digest, load_or_build
from rtcore.support.processors import map_on_cores

_JACOBIAN_SHARE = 0.01


def antenna_beams(
    *, sky: Sky, plan: SkyPlan, view_deg: Float[np.ndarray, " view"], pattern: Beams, tolerance_k: float
) -> Beams:
    def choose() -> Beams:
        # What is known of the air under a scan's lowest view comes from the pattern's flank, which three beams miss.
        fewest = 4 if view_deg.max() > 90 else 1
        probe = _probe(sky=sky, plan=plan, view_deg=view_deg, pattern=pattern, tolerance_k=tolerance_k)
        return choose_beams(pattern, probe, fewest)

    key = [sky, plan.positions, plan.grid.frequency_hz, pattern, view_deg, tolerance_k, code_digest("instruments")]
    return load_or_build("antenna", key, choose, "Choosing the antenna's beams")


def _probe(
    *, sky: Sky, plan: SkyPlan, view_deg: Float[np.ndarray, " view"], pattern: Beams, tolerance_k: float
) -> Callable[[np.ndarray], np.ndarray]:
    """Make the function that tests beams. It gives their spectrum and its Jacobian, in units of the tolerance.

    The Jacobian is probed with a zigzag from level to level, at pointings that fall differently between the levels.
    """
    air = sky.air.sample(plan.positions)
    every = max(1, len(plan.grid.frequency_hz) // 30)
    at_hz = plan.grid.frequency_hz[::every]
    unsplit = dataclasses.replace(plan.grid, split=None)
    absorption = absorption_per_m(sky.absorber, air, unsplit.at(slice(None, None, every)))
    pattern_deg, weight = pattern
    spread_deg = np.sqrt(weight @ (pattern_deg - weight @ pattern_deg) ** 2)
    view_deg = (view_deg + spread_deg * np.array([[0.0], [-0.4], [-0.8]])).ravel()

    def seen_k(offset_deg: np.ndarray, change: Array | float) -> np.ndarray:
        """[offset, view × frequency], with the absorption changed by this share."""
        observer = dataclasses.replace(sky.observer, zenith_deg=(view_deg + offset_deg[:, None]).ravel())
        tilted = dataclasses.replace(sky, air=air, observer=observer)
        brightness_k = brightness_from_absorption_k(tilted, at_hz, absorption * (1 + change))
        return np.reshape(brightness_k, (len(offset_deg), -1))

    zigzag = 2 * np.abs(plan.positions[:, None] % 2 - 1) - 1
    allowed_k = _JACOBIAN_SHARE * abs(seen_k(np.zeros(1), 0.01) - seen_k(np.zeros(1), 0.0)).max() + 1e-12

    def probe(offset_deg: np.ndarray) -> np.ndarray:
        chunks = np.array_split(offset_deg, math.ceil(len(offset_deg) / 8))
        plain_k = np.concatenate(map_on_cores(lambda chunk: seen_k(chunk, 0.0), chunks))
        rough_k = np.concatenate(map_on_cores(lambda chunk: seen_k(chunk, 0.01 * zigzag), chunks))
        return np.c_[plain_k / tolerance_k, (rough_k - plain_k) / allowed_k]

    return probe
