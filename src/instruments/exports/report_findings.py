"""What a report finds in the course of a run: its gaps, and the steps in its profiles."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from instruments.analysis.averaging import daily_means, mean_by_level
from instruments.analysis.intervals import times_of
from instruments.analysis.ranges import mostly_in_range
from instruments.analysis.trends.model import Model
from instruments.analysis.trends.steps import find_steps
from instruments.analysis.units import shown_unit
from instruments.plots.style import to_the_minute
from rtcore.errors import InputWarning

if TYPE_CHECKING:
    import xarray

_GAP_STEPS = 3  # times the usual step between spectra
_HOUR = np.timedelta64(1, "h")


class FoundStep(NamedTuple):
    time: np.datetime64
    words: str


def describe_gaps(times: np.ndarray) -> list[str]:
    """The gaps between these times, the longest first."""
    known = np.unique(times[~np.isnat(times)])
    steps_h = np.diff(known) / _HOUR
    gaps = np.flatnonzero(steps_h > _GAP_STEPS * np.median(steps_h)) if steps_h.size else np.array([], int)

    def length(hours: float) -> str:
        return f"{hours / 24:.1f} days" if hours >= 48 else f"{hours:.2g} h"

    return [
        f"{to_the_minute(known[gap])} to {to_the_minute(known[gap + 1])} UTC: {length(steps_h[gap])}"
        for gap in gaps[np.argsort(-steps_h[gaps], kind="stable")]
    ]


def steps_in(profiles: "xarray.Dataset", name: str, suspects: Sequence[np.datetime64]) -> list[FoundStep]:
    """The steps that `trend --find-steps` would find, each with its size where that is clearest."""
    is_in_range = mostly_in_range(profiles, name)
    if np.isnat(times_of(profiles)).all() or not is_in_range.any():
        return []
    times, (values,) = daily_means(profiles.time.values, [profiles[f"{name}_x"].values[:, is_in_range]])
    model = Model.suited_to(times)
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # its cures are those of a trend
        steps = find_steps(model, times, values, suspects)
    if not steps:
        return []
    model = model.with_steps([step.time for step in steps])
    fit, unit = model.fit(times, values), shown_unit(profiles, name)
    scale, symbol = (100 / abs(mean_by_level(values)), "%") if unit.is_read_in_per_cent else unit[:2]
    found = []
    for step, sizes, errors in zip(steps, fit.coefficients[model.of_steps], fit.errors[model.of_steps]):
        level = int(np.nan_to_num(abs(sizes) / errors).argmax())
        size = f"{(scale * sizes)[level]:+.2g} {symbol} at {profiles[f'{name}_p'].values[is_in_range][level]:.3g} Pa"
        cause = ", where the setup changes" if step.origin == "setup" else ""
        found.append(
            FoundStep(step.time, f"{step.time.astype('datetime64[D]')}{cause}: {size}, {step.sigmas:.1f} sigmas")
        )
    return found
