"""The trend of a long series, with its steps found and taken out."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from instruments.analysis.layers import Layers, LayersPa
from instruments.analysis.screening import Screening
from instruments.analysis.trends.checks import as_times, check_terms, with_seasons
from instruments.analysis.trends.days import Days, read_days
from instruments.analysis.trends.homogenising import Differences, KnownSteps, continued_back
from instruments.analysis.trends.model import Model
from instruments.analysis.trends.steps import Step
from instruments.analysis.trends.steps import find_steps as search_for_steps
from instruments.analysis.trends.variables import trend_product
from instruments.files.proxies import read_proxies
from rtcore.errors import InputError, InputWarning
from rtcore.text.decode import PathLike

if TYPE_CHECKING:
    import xarray

_SAME_STEP = np.timedelta64(31, "D")


def fit_trend(
    sources: Any,
    gas: str | None = None,
    *,
    seasons: int | None = None,
    turns: Sequence[Any] = (),
    proxies: PathLike | None = None,
    proxy_names: Sequence[str] = (),
    steps: Sequence[Any] = (),
    find_steps: bool = False,
    reference: Any = None,
    overlap: Any = None,
    layers_pa: LayersPa = (),
    min_response: float | None = None,
    screening: Screening | None = None,
) -> "xarray.Dataset":
    """Fit seasons, a trend and steps to each level, with errors that allow for gaps and for correlated noise.

    `<profile>_trend` and `_trend_error` are the change in ten years, as a share of the mean. `_slope` is that change
    in the profile's unit. `_x` holds the monthly means, and `_x_homogenised` the same without the steps at `step_time`.

    Args:
        sources: level 2, or anything that `read_profiles` takes. A comparison gives the drift of its differences.
        gas: the prefix of any retrieved profile. By default a horizontal wind, ozone, CO, or else the first.
        seasons: the number of harmonics of the year. By default 4, or none in a series of under two years.
        turns: dates at which the slope changes. `_trend` is then that of the last segment.
        proxies: a table of time and proxies, such as the solar flux.
        proxy_names: the columns of that table to use. By default, all.
        steps: the dates of known steps.
        find_steps: whether to search for further steps. The dates at which the setup changes are tried first.
        reference: a comparison of the series with another instrument, or the profiles of one at the same place. Steps
            are then found and measured in the differences, where the sky's own changes cancel.
        overlap: the profiles of an earlier instrument that ran beside this one for a while. They continue the series
            back in time, corrected by the mean difference of the two.
        layers_pa: also fit these levels, or layers from a bottom to a top.
        min_response: days whose mean response is lower are left out at that level.
        screening: the profiles to use, of the series and of an overlap.
    """
    if proxy_names and not proxies:
        raise InputError("--proxy chooses columns of a table. Name that table with --proxies.")
    table = read_proxies(proxies, [proxy_names] if isinstance(proxy_names, str) else proxy_names) if proxies else None
    given, turning_times = [Step(time, "given") for time in as_times(steps)], as_times(turns)
    screening = screening or Screening()
    days = read_days(sources, gas, screening, min_response)
    layers = Layers.of(layers_pa, days.pressure_pa)
    known = KnownSteps.none(len(days.pressure_pa) + len(layers))
    if overlap is not None:
        earlier = read_days(overlap, days.name, screening, min_response)
        differences = _with_layers(Differences.of(days, earlier, "overlap"), layers)
        days, start = continued_back(days, earlier)
        known = KnownSteps.from_overlap(start, differences)
    corrected = known.removed_from(days.times, layers.appended_to(days.values))[:, : len(days.pressure_pa)]
    model = with_seasons(Model.suited_to(days.times), seasons, days.times)
    model = dataclasses.replace(model, turns=turning_times, steps=as_times(steps), proxies=table)
    check_terms(model, days.times)

    if reference is None:
        found = search_for_steps(model, days.times, corrected[:, _judged(days)], days.suspects) if find_steps else []
        own_steps = sorted(given + found)
    else:
        other = read_days(reference, days.name, Screening(start=screening.start, end=screening.end), None)
        differences = Differences.of(dataclasses.replace(days, values=corrected), other, "reference")
        known = known | _measured_by_reference(days, differences, layers, given, find_steps=find_steps)
        own_steps = []
    if not find_steps:
        _warn_of_suspects(days, own_steps + known.steps)
    model = dataclasses.replace(model, steps=tuple(step.time for step in own_steps))
    return trend_product(days, layers, model, own_steps, known).to_xarray()


def _with_layers(differences: Differences, layers: Layers) -> Differences:
    return differences._replace(values=layers.appended_to(differences.values))


def _judged(days: Days) -> np.ndarray:
    """The levels in which steps are sought. Out of range, a change of the a priori would pass for one."""
    return days.in_range | ~days.in_range.any()


def _measured_by_reference(
    days: Days, differences: Differences, layers: Layers, given: list[Step], *, find_steps: bool
) -> KnownSteps:
    if not (given or find_steps):
        message = "the reference has no effect, since it only measures steps. Add --step or --find-steps."
        warnings.warn(message, InputWarning, stacklevel=3)
    model = Model.suited_to(differences.times).with_steps([step.time for step in given])
    check_terms(model, differences.times, "the difference from the reference")
    judged = differences.values[:, _judged(days)]
    found = search_for_steps(model, differences.times, judged, days.suspects) if find_steps else []
    return KnownSteps.from_reference(sorted(given + found), _with_layers(differences, layers))


def _warn_of_suspects(days: Days, steps: list[Step]) -> None:
    untried = [time for time in days.suspects if not any(abs(time - step.time) < _SAME_STEP for step in steps)]
    if untried:
        dates = ", ".join(np.datetime_as_string(np.array(untried[:5]), "D")) + " and more" * (len(untried) > 5)
        message = f"the setup changes on {dates}, and a step there would pass for a trend. Add --find-steps or --step."
        warnings.warn(message, InputWarning, stacklevel=3)
