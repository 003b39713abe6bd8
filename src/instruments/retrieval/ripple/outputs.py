"""Converting a ripple's covariance to variables of level 2, and back."""

from collections.abc import Mapping

import numpy as np

from instruments.files.datasets.product import Variable, variable
from instruments.sensor.ripple import Ripple, RippleCovariance
from rtcore.arrays import Array

Arrays = Mapping[str, np.ndarray]


def covariance_arrays(ripple: Ripple, covariance: RippleCovariance) -> dict[str, Array]:
    return {f"{ripple.name}_{key}": values for key, values in covariance._asdict().items()}


def covariance_in(results: Arrays, ripple: Ripple) -> RippleCovariance:
    """Read a ripple's covariance from the results, with one row for each of their rows."""
    return RippleCovariance(*(results[f"{ripple.name}_{key}"] for key in RippleCovariance._fields))


def ripple_variables(ripple: Ripple, results: Arrays) -> dict[str, Variable]:
    found = covariance_in(results, ripple)
    variables = {
        "amplitude": variable("time", found.amplitude_k, "K", "sigma of the rough ripple; 0 if none was found"),
        "length": variable(
            "time", np.where(found.amplitude_k > 0, found.length_hz, np.nan), "Hz", "Matérn length of the rough ripple"
        ),
    }
    if ripple.wave_count:
        strongest_first = np.argsort(-found.wave_amplitude_k, axis=1, kind="stable")
        amplitude_k, period_hz = (
            np.take_along_axis(np.where(found.wave_amplitude_k > 0, values, np.nan), strongest_first, axis=1)
            for values in (found.wave_amplitude_k, found.wave_period_hz)
        )
        dims = f"time {ripple.name}_wave"
        variables["wave_amplitude"] = variable(
            dims, amplitude_k, "K", "amplitudes of the standing waves that were found"
        )
        variables["wave_period"] = variable(dims, period_hz, "Hz", "periods of the standing waves that were found")
    return {f"{ripple.name}_{key}": values for key, values in variables.items()}
