"""A retrieval from a simulated spectrum whose truth is known."""

from typing import TYPE_CHECKING, Any

import numpy as np

from instruments.analysis.kernels import smooth
from instruments.elements.air import Gas
from instruments.retrieval.api import Retrieval
from rtcore.atmosphere import interpolate_in_log_pressure

if TYPE_CHECKING:
    import xarray

WINTER_NIGHT = "2017-01-15T00:00"
_WAVE_SHARE = {"O3": 0.15, "CO": 0.3}
_WAVE_DECADES = 2.5


def demo(instrument: Any = "gromos", *, time: Any = WINTER_NIGHT, seed: int = 0) -> "xarray.Dataset":
    """Level 2 with `<gas>_true` and `<gas>_true_smoothed` [time, level]. The truth is the a priori with a wave in it.

    Args:
        instrument: a `Retrieval`, or whatever makes one.
        time: of the simulated spectrum, in UTC.
        seed: of its noise.
    """
    retrieval = instrument if isinstance(instrument, Retrieval) else Retrieval(instrument)
    air = retrieval.atmosphere(time)
    gases = {
        entry.species: (entry.name or entry.species).lower()
        for entry in retrieval.setup.retrieve
        if isinstance(entry, Gas) and entry.species in _WAVE_SHARE
    }
    # The wave fades out towards the troposphere, which these instruments cannot tell from a baseline.
    wave = np.sin(2 * np.pi * np.log10(air.pressure_pa / 300) / _WAVE_DECADES) / (1 + (air.pressure_pa / 5e3) ** 2)
    truth = air.with_vmr(**{gas: air.vmr[gas] * (1 + _WAVE_SHARE[gas] * wave) for gas in gases})
    level2 = retrieval.retrieve(retrieval.simulate(truth, time=time, noise_seed=seed))
    for gas, name in gases.items():
        true = interpolate_in_log_pressure(level2[f"{name}_p"].values, truth.pressure_pa, truth.vmr[gas])[None]
        dims = level2[f"{name}_x"].dims
        level2[f"{name}_true"] = dims, true, {"units": "1", "long_name": "true profile of the simulation"}
        smoothed = smooth(level2, true, name).values
        level2[f"{name}_true_smoothed"] = dims, smoothed, {"units": "1", "long_name": "true profile, smoothed"}
    level2["level1_source"].values = np.array(["simulated"])
    return level2.assign_attrs(title="Profiles retrieved from a simulated spectrum", simulated="yes")
