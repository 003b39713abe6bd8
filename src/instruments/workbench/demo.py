"""A retrieval from a simulated spectrum whose truth is known."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from instruments.analysis.kernels import choose_profile, smooth
from instruments.elements.air import Gas, Temperature
from instruments.elements.wind import Wind
from instruments.files.conventions.times import as_time
from instruments.files.measurement import Measurement
from instruments.pipeline import Retrieval
from rtcore.atmosphere import at_temperature, interpolate_in_log_pressure
from rtcore.sky.fields import with_both_winds, with_local_fields

if TYPE_CHECKING:
    import xarray

WINTER_NIGHT = "2017-01-15T00:00"
_USUAL_SHARE, _WAVE_SHARE = 0.15, {"CO": 0.3}
_WAVE_M_S = {"eastward": -70.0, "northward": 30.0}
_WAVE_K, _WAVE_DECADES = 5.0, 2.5


def demo(instrument: Any = "gromos", *, time: Any = WINTER_NIGHT, seed: int = 0) -> "xarray.Dataset":
    """Simulate a spectrum from a known truth, and retrieve it.

    The truth is the a priori with a wave in it. The result is level 2, with `_true` and `_true_smoothed` [time, level]
    for each profile that was varied.

    Args:
        instrument: a `Retrieval`, or whatever makes one.
        time: of the simulated spectrum, in UTC.
        seed: of its noise.
    """
    retrieval = instrument if isinstance(instrument, Retrieval) else Retrieval(instrument)
    air = retrieval.atmosphere(time)
    # The wave fades out towards the troposphere, which these instruments cannot tell from a baseline.
    phase = 2 * np.pi * np.log10(air.pressure_pa / 300) / _WAVE_DECADES
    wave = np.sin(phase) / (1 + (air.pressure_pa / 5e3) ** 2)
    true_fields, field_of = {}, {}
    has_gas = any(entry.varied_gas() in retrieval.setup.absorption.species for entry in retrieval.setup.retrieve)
    for placed in (placed for placed in retrieval.setup.placed_entries() if placed.role == "retrieve"):
        entry = placed.entry
        if isinstance(entry, Gas) and entry.field in retrieval.setup.absorption.species:
            true_fields[entry.field] = air.vmr[entry.field] * (1 + _WAVE_SHARE.get(entry.field, _USUAL_SHARE) * wave)
        elif isinstance(entry, Wind) and entry.component:
            true_fields[entry.field] = getattr(with_both_winds(air), entry.field) + _WAVE_M_S[entry.component] * wave
        elif isinstance(entry, Temperature) and not (entry.hydrostatic and has_gas):
            true_fields[entry.field] = air.temperature_k + _WAVE_K * wave
        else:
            continue
        field_of[placed.prefix] = entry.field
    truth = with_local_fields(air, true_fields)
    if not has_gas and any(isinstance(entry, Temperature) and entry.hydrostatic for entry in retrieval.setup.retrieve):
        balanced = at_temperature(air, truth.temperature_k, anchor_pa=air.pressure_pa[0], anchor_m=air.altitude_m[0])
        truth = dataclasses.replace(truth, altitude_m=balanced.altitude_m)
    conditions = Measurement({}, as_time(time))
    level1 = retrieval.pipeline.simulate(conditions, air=truth, jacobians=False, noise_seed=seed, is_retrieved=True)
    level2 = retrieval.retrieve(level1)
    for prefix, field in field_of.items():
        name = choose_profile(level2, prefix)
        true = interpolate_in_log_pressure(level2[f"{name}_p"].values, truth.pressure_pa, true_fields[field])[None]
        dims, unit = level2[f"{name}_x"].dims, level2[f"{name}_x"].attrs["units"]
        level2[f"{name}_true"] = dims, true, {"units": unit, "long_name": "true profile of the simulation"}
        smoothed = smooth(level2, true, name).values
        level2[f"{name}_true_smoothed"] = dims, smoothed, {"units": unit, "long_name": "true profile, smoothed"}
    level2["level1_source"].values = np.array(["simulated"])
    return level2.assign_attrs(title="Profiles retrieved from a simulated spectrum", simulated="yes")
