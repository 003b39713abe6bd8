"""Finding steps in a series, with the chance that noise alone would show one as clear.

A step is tried at the start of each interval, in the mean of all levels and in a few layers. The test is the ratio of
the likelihoods with and without it, each for its likeliest kind of noise. Averaging over the kinds would find a few
more steps, but would take slow changes under much sampling noise for steps twice as often. Hunter's (1976) bound allows
for the search over the dates, and Bonferroni's for that over the layers. A suspected date needs less evidence.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float

from instruments.analysis.intervals import DAILY
from instruments.analysis.trends.model import NOUNS, Bins, Model, step_terms
from instruments.analysis.trends.regression import SPARE_VALUES, Solutions
from rtcore.errors import InputWarning

FALSE_ALARMS = 0.03  # the share of clean series that may get a step from the search
_FALSE_ALARMS_OF_SUSPECTS = 0.01
LEAST_INTERVALS = 3  # on each side of a step; fewer could be outliers
_MOST_STEPS, _MOST_LAYERS = 10, 6
_SUSPECT_SHARE, _SUSPECT_WITHIN = 0.95, 6.0  # a suspect needs that share of the best date's evidence, less that much
_WINDOW_INTERVALS, _LEAST_DAYS_IN_WINDOW = 2, 20
_ROUNDING = 1e-9  # a smaller residual, as a share of the values, is no noise
_AT_AN_END = "end"  # the origin of a step that is only warned of
_DAY = np.timedelta64(1, "D")


class Step(NamedTuple):
    time: np.datetime64
    origin: str
    sigmas: float = np.nan
    false_alarm: float = np.nan
    error_days: float = np.nan


class _Channel(NamedTuple):
    """One series in which to look for a step."""

    times: np.ndarray
    values: Float[np.ndarray, " day"]
    share: float  # of the false alarms


class _Scan(NamedTuple):
    channel: _Channel
    dates: np.ndarray
    evidence: Float[np.ndarray, " date"]  # twice the log of the ratio of the likelihoods
    path: float  # the sum of the angles between the tests of neighbouring dates

    def chance(self, evidence: float, *, is_searched: bool = True) -> float:
        at_one_date = scipy.special.erfc(np.sqrt(evidence / 2))
        return float(at_one_date + is_searched * self.path / np.pi * np.exp(-evidence / 2)) / self.channel.share


def find_steps(
    model: Model, times: np.ndarray, values: Float[np.ndarray, "day level"], suspects: Sequence[np.datetime64] = ()
) -> list[Step]:
    """Find the steps that the model lacks, one after the other. The levels are in order of altitude."""
    channels = _channels(model, times, values)
    found: list[Step] = []
    while len(found) < _MOST_STEPS and (step := _clearest(_with(model, found), channels, suspects)):
        found.append(step)
    for place in range(len(found) if len(found) > 1 else 0):  # each was dated without the later ones
        others = _with(model, found[:place] + found[place + 1 :])
        found[place] = _clearest(others, channels, suspects) or found[place]
    for step in (step for step in found if step.origin == _AT_AN_END):
        message = (
            f"the series changes around {step.time.astype('datetime64[D]')}, under {LEAST_INTERVALS} "
            f"{NOUNS[model.interval]} from its end or from a step. That is too short to tell a step from outliers, "
            "so none is fitted, and it may bend the trend. Leave those values out with --start or --end."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    return sorted(step for step in found if step.origin != _AT_AN_END)


def _with(model: Model, steps: list[Step]) -> Model:
    return model.with_steps([step.time for step in steps])


def _channels(model: Model, times: np.ndarray, values: Float[np.ndarray, "day level"]) -> list[_Channel]:
    """The residuals of the levels, each in units of its scatter, averaged over all levels and over layers."""
    residuals = np.ma.masked_invalid(values - model.predict(times, model.fit(times, values)))
    scatter, size = residuals.std(axis=0).filled(0.0), np.ma.masked_invalid(abs(values)).mean(axis=0).filled(0.0)
    levels = np.flatnonzero(scatter > _ROUNDING * size)
    layers = np.array_split(levels, min(_MOST_LAYERS, len(levels))) if len(levels) > 1 else []
    shares = [0.5, *[0.5 / len(layers)] * len(layers)] if layers else [1.0] * len(levels)
    means = [(residuals[:, chosen] / scatter[chosen]).mean(axis=1) for chosen in [levels, *layers][: len(shares)]]
    return [_Channel(times[~np.ma.getmaskarray(one)], one.compressed(), share) for one, share in zip(means, shares)]


def _dates_between(times: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A date for a step just before each of these rows, which are on different days: a midnight amid the gap."""
    middles = times[rows - 1] + (times[rows] - times[rows - 1]) // 2
    last_midnights = DAILY.floor(times[rows])
    return np.clip(DAILY.floor(middles + np.timedelta64(12, "h")), DAILY.floor(times[rows - 1]) + _DAY, last_midnights)


def _starts(model: Model, times: np.ndarray) -> np.ndarray:
    return _dates_between(times, np.flatnonzero(np.diff(model.interval.numbers(times))) + 1)


def _is_inside(model: Model, times: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """Whether enough intervals lie between each date and the nearest step or end, on both sides."""
    starts = _starts(model, times)
    limits = np.r_[0, np.searchsorted(starts, np.array(model.steps, "datetime64[ms]")) + 1, len(starts) + 1]
    places = np.searchsorted(starts, dates) + 1
    return abs(places[:, None] - limits).min(axis=1) >= LEAST_INTERVALS


def _scan(model: Model, channel: _Channel, dates: np.ndarray) -> _Scan | None:
    sampling, groups = Bins.of(channel.times, model.interval)
    terms = groups.mean(model.terms(channel.times))
    terms = terms[:, model.can_be_told_apart(terms)]
    if not dates.size or len(terms) <= terms.shape[1] + SPARE_VALUES:
        return None
    columns = np.column_stack([channel.values, step_terms(channel.times, dates)])
    solutions = Solutions.of(sampling, terms, groups.mean(columns))
    squares = solutions.squares()
    if squares[:, 0].min() < _ROUNDING**2:  # the steps so far explain it all
        return None
    directions = solutions.residuals[:, :, 1:] / np.sqrt(np.maximum(squares[:, None, 1:], _ROUNDING))
    explained = np.einsum("nm,nmd->nd", solutions.residuals[:, :, 0], directions) ** 2
    without, with_step = map(solutions.log_likelihoods, (squares[:, 0], squares[:, :1] - explained))
    evidence = 2 * (with_step.max(axis=0) - without.max())
    likeliest = directions[without.argmax()]
    cosines = np.sum(likeliest[:, 1:] * likeliest[:, :-1], axis=0)
    return _Scan(channel, dates, np.maximum(evidence, 0.0), float(np.arccos(np.clip(cosines, -1, 1)).sum()))


def _clearest(model: Model, channels: list[_Channel], suspects: Sequence[np.datetime64]) -> Step | None:
    scans = [scan for one in channels if (scan := _scan(model, one, _starts(model, one.times)))]
    if not scans:
        return None
    # Where the chances are all too small for a float, the evidence decides.
    best = min(scans, key=lambda scan: (scan.chance(scan.evidence.max()), -scan.evidence.max()))
    evidence = float(best.evidence.max())
    dates = np.array(sorted(suspects), "datetime64[ms]")
    if likely := [step for scan in scans for step in _at_suspects(model, scan, dates, evidence)]:
        return max(likely, key=lambda step: step.sigmas)
    if (chance := best.chance(evidence)) >= FALSE_ALARMS:
        return None
    date, error_days = _median_date(best.channel.times, best.dates, best.evidence / 2)
    if not _is_inside(model, best.channel.times, np.array([date]))[0]:
        return Step(date, _AT_AN_END)
    date, error_days = _to_the_day(model, best.channel, date, error_days)
    return Step(date, "found", np.sqrt(evidence), chance, error_days)


def _at_suspects(model: Model, searched: _Scan, dates: np.ndarray, best_evidence: float) -> list[Step]:
    """The suspected dates that have a clear step, and that explain the series nearly as well as any other date."""
    scan = _scan(model, searched.channel, dates[_is_inside(model, searched.channel.times, dates)])
    if not scan:
        return []
    least_evidence = _SUSPECT_SHARE * max(searched.evidence.max(), best_evidence) - _SUSPECT_WITHIN
    steps = [
        Step(date, "setup", np.sqrt(evidence), len(scan.dates) * scan.chance(evidence, is_searched=False), 0.0)
        for date, evidence in zip(scan.dates, scan.evidence)
        if evidence >= least_evidence
    ]
    return [step for step in steps if step.false_alarm < _FALSE_ALARMS_OF_SUSPECTS]


def _median_date(
    times: np.ndarray, dates: np.ndarray, log_likelihoods: Float[np.ndarray, " date"]
) -> tuple[np.datetime64, float]:
    """The median of a step's date, and its standard deviation in days. It may lie anywhere in a gap of the `times`."""
    weights = scipy.special.softmax(log_likelihoods)
    median = dates[np.searchsorted(np.cumsum(weights), 0.5)]
    spacing_days = np.median(np.diff(dates) / _DAY) if len(dates) > 1 else 0.0
    gaps_days = np.diff(times)[np.searchsorted(times, dates) - 1] / _DAY
    variances = ((dates - median) / _DAY) ** 2 + np.maximum(spacing_days, gaps_days) ** 2 / 12
    return median, float(np.sqrt(weights @ variances))


def _to_the_day(model: Model, channel: _Channel, date: np.datetime64, error_days: float) -> tuple[np.datetime64, float]:
    """Date a step by the single days around it, if there are enough. Its size stays that of the whole series."""
    reach = _WINDOW_INTERVALS * model.interval.longest
    is_near = abs(channel.times - date) <= reach
    is_sure = 2 * error_days <= reach / _DAY
    if model.interval == DAILY or is_near.sum() < _LEAST_DAYS_IN_WINDOW or not is_sure:
        return date, error_days
    stepped = model.with_steps([date])
    fit = stepped.fit(channel.times, channel.values[:, None])
    size, times = fit.coefficients[stepped.of_steps][-1, 0], channel.times[is_near]
    with_the_step = channel.values[is_near, None] - stepped.predict(times, fit) + size * step_terms(times, [date])
    dates = _dates_between(times, np.arange(1, len(times)))
    residuals = with_the_step - size * step_terms(times, dates)
    solutions = Solutions.of(Bins.of(times, DAILY).sampling, np.ones((len(times), 1)), residuals)
    return _median_date(times, dates, scipy.special.logsumexp(solutions.log_likelihoods(solutions.squares()), axis=0))
