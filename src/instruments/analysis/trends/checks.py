"""Whether a series is long enough for the terms of its trend, and the cure if it is not."""

import dataclasses
import itertools
import warnings
from typing import Any

import numpy as np

from instruments.analysis.trends.model import NOUNS, Bins, Model
from instruments.analysis.trends.regression import SPARE_VALUES
from instruments.analysis.trends.steps import LEAST_INTERVALS
from instruments.files.conventions.times import as_time
from rtcore.errors import InputError, InputWarning

_MOST_HARMONICS = 5  # twelve monthly means cannot hold more
_FEW_INTERVALS = 12


def as_times(given: Any) -> tuple[np.datetime64, ...]:
    """One date or several, in order."""
    return tuple(sorted(set(map(as_time, given if isinstance(given, list | tuple | np.ndarray) else [given]))))


def _date(time: np.datetime64) -> np.datetime64:
    return time.astype("datetime64[D]")


def with_seasons(model: Model, seasons: int | None, times: np.ndarray) -> Model:
    """Give a model that suits the times the harmonics that were asked for."""
    if seasons is not None and not 0 <= seasons <= _MOST_HARMONICS:
        raise InputError(f"the seasons have from 0 to {_MOST_HARMONICS} harmonics, not {seasons}. Correct --seasons.")
    too_short = f"the series runs only from {_date(times[0])} to {_date(times[-1])}, and seasons need two years"
    if not model.seasons and seasons:
        raise InputError(f"{too_short}. Give a longer one, or --seasons 0.")
    if not model.seasons and seasons is None:
        message = f"{too_short}. It is too short for a true trend: any seasonal change is in its slope."
        warnings.warn(f"{message} To accept that, give --seasons 0.", InputWarning, stacklevel=3)
    return model if seasons is None else dataclasses.replace(model, seasons=seasons)


def check_terms(model: Model, times: np.ndarray, what: str = "the series") -> None:
    noun = NOUNS[model.interval]
    for kind, dates in ("step", model.steps), ("turn", model.turns):
        _check_dates(model, times, kind, sorted(dates), what)
    terms = Bins.of(times, model.interval).groups.mean(model.terms(times))
    is_new = model.can_be_told_apart(terms)
    count = terms.shape[1] if len(terms) < terms.shape[1] else int(is_new.sum())
    if len(terms) < count + SPARE_VALUES:
        raise InputError(
            f"{what} is too short: it has values in {len(terms)} {noun}, and its {count} terms and their errors need "
            f"{count + SPARE_VALUES}. Give a longer one, or fewer seasons, steps and proxies."
        )
    for name, is_told in zip(model.proxies.names if model.proxies else (), is_new[model.of_proxies]):
        if not is_told:
            raise InputError(
                f"the proxy {name} is constant here, or follows from the trend and the other terms. "
                "Choose the proxies with --proxy."
            )


def _check_dates(model: Model, times: np.ndarray, kind: str, dates: list[np.datetime64], what: str) -> None:
    noun = NOUNS[model.interval]
    edges = np.r_[0, np.searchsorted(times, np.array(dates, "datetime64[ms]")), len(times)]
    counts = [len(np.unique(model.interval.numbers(times[start:end]))) for start, end in itertools.pairwise(edges)]
    for date, sides in zip(dates, itertools.pairwise(counts)):
        fact = (
            f"{what}, from {_date(times[0])} to {_date(times[-1])}, has values in {sides[0]} {noun} before the {kind} "
            f"on {_date(date)} and in {sides[1]} after it{f', up to the next {kind}s' * (len(dates) > 1)}"
        )
        if min(sides) < LEAST_INTERVALS:
            cure = "Correct the date, or cut the short end off with --start or --end."
            raise InputError(f"{fact}. Each side needs {LEAST_INTERVALS}. {cure}")
        if min(sides) < min(_FEW_INTERVALS, sum(counts) / 10):
            message = f"{fact}. So near an end, the {kind} is poorly known. Look at its error."
            warnings.warn(message, InputWarning, stacklevel=4)
