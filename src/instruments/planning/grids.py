"""The sky's grids in frequency and along the path, as a setup and its entries need them."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from instruments.elements.setup import PlacedEntry, Setup
from instruments.files.curves import read_frequencies_hz
from instruments.planning import margins
from instruments.planning.spectrometer import SkyWindows
from rtcore import Absorber, Sky, plan_sky
from rtcore.arrays import same_structure
from rtcore.cache import cached, code_digest
from rtcore.planning.plan import SkyPlan

_TYPICAL_CHANGE_VMR = 1e-7


def sky_plan(setup: Setup, sky: Sky, windows: SkyWindows, entries: Sequence[PlacedEntry]) -> SkyPlan:
    grids, air = setup.grids, sky.air
    given_hz = read_frequencies_hz(grids.frequency_file)[0] if grids.frequency_file else grids.frequency_hz
    gases = [gas for placed in entries if (gas := placed.entry.varied_gas()) and gas in sky.absorber.species]
    known_wind_m_s = 0.0 if air.wind_m_s is None else float(np.abs(air.wind_m_s).max())
    options: dict[str, Any] = {
        "variations": {gas: np.maximum(air.vmr[gas], _TYPICAL_CHANGE_VMR) for gas in gases},
        "window_gain": windows.gain,
        "spread_hz": margins.line_spread_hz(entries, float(windows.ranges_hz.max()), known_wind_m_s),
        "frequency_hz": None if given_hz is None else np.array(given_hz),
        "linear": grids.interpolation == "linear",
        "path_step_m": grids.path_step_m,
    }
    key = [sky, windows.ranges_hz, setup.tolerance_k, options, code_digest("instruments")]
    return cached("sky", key, lambda: plan_sky(sky, windows.ranges_hz, setup.tolerance_k, **options))


def grids_serve(planned_for: Absorber, wanted: Absorber) -> bool:
    """Whether grids planned for one absorber serve another: the same lines, with values within a quarter."""
    if not same_structure(planned_for, wanted):
        return False
    for old, new in zip(jax.tree.leaves(planned_for), jax.tree.leaves(wanted)):
        if old.shape != new.shape or not np.allclose(old, new, rtol=0.25, atol=0):
            return False
    return not wanted.species or np.allclose(planned_for.lines["frequency_hz"], wanted.lines["frequency_hz"], rtol=3e-7)
