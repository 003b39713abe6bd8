"""The variables of level 2 that tell how well the line was seen through the troposphere."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float

from instruments.elements.profile import gas_profiles
from instruments.files.datasets.product import Variable, variable
from instruments.retrieval.estimation.diagnostics import LINE
from instruments.retrieval.inputs.preparation import Prepared
from instruments.sensor.robust import subsample
from instruments.setups.schema import MAIN

_OPACITY, _BRIGHTNESS = "tropospheric_opacity", "sky_brightness"


def sky_variables(
    group: Sequence[Prepared], results: Mapping[str, np.ndarray], noise_k: Float[np.ndarray, " time"]
) -> dict[str, Variable]:
    variables = _opacity(group, results)
    if not group[0].planned.setup.limb:
        sky_k = [_median_k(np.asarray(member.observation.y_k[MAIN][0])) for member in group]
        variables[_BRIGHTNESS] = variable("time", sky_k, "K", "median brightness of the first view's good channels")
    if gas_profiles(group[0].planned.model.retrieved):
        line_k = results[LINE].reshape(len(group), -1)
        peak_k = np.maximum(line_k.max(axis=1), -line_k.min(axis=1))
        meaning = "peak of the a priori's lines in the fitted model, over the median noise of a channel"
        variables["signal_to_noise"] = variable("time", peak_k / noise_k, "1", meaning)
    return variables


def is_opaque(group: Sequence[Prepared], variables: Mapping[str, Variable]) -> Bool[np.ndarray, " time"]:
    """Whether the opacity is over the setup's limit.

    A setup may hold its troposphere fixed, and fit rain with a baseline. So a sky also counts as opaque if it is
    brighter than air at the temperature of the lowest level would be at that limit.
    """
    limit = group[0].planned.setup.checks.max_opacity
    ground_k = np.array([member.observation.levels.temperature_k[0] for member in group])
    opacity, sky_k = (variables[name].values if name in variables else np.nan for name in (_OPACITY, _BRIGHTNESS))
    return (sky_k > -ground_k * np.expm1(-limit)) | (opacity > limit)


def _median_k(y_k: Float[np.ndarray, " channel"]) -> float:
    sample_k = subsample(y_k)
    known_k = sample_k[np.isfinite(sample_k)]
    return float(np.median(known_k)) if known_k.size else np.nan


def _opacity(group: Sequence[Prepared], results: Mapping[str, np.ndarray]) -> dict[str, Variable]:
    """The tropospheric opacity. That of level 1 comes first, because a model for corrected spectra has none."""
    stated = np.array([member.measurement.housekeeping.get(_OPACITY, np.nan) for member in group])
    if _OPACITY not in results and np.isnan(stated).all():
        return {}
    values = np.where(np.isnan(stated), results.get(_OPACITY, np.nan), stated)
    meaning = "opacity of the troposphere along the view, from level 1 or the fit"
    return {_OPACITY: variable("time", values, "1", meaning)}
