"""The terms of a trend, and their fit to daily means.

The days are averaged over months, or over weeks or days in a short series. Each term is averaged over the same days, so
a month that lacks its last weeks is compared with the season of its first.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from instruments.analysis.averaging import Groups
from instruments.analysis.intervals import DAILY, MONTHLY, WEEKLY, Interval
from instruments.analysis.seasons import HARMONICS, harmonics, spans_two_years, years_since_2000
from instruments.analysis.trends.regression import SPARE_VALUES, Fit, Sampling, fit_terms
from instruments.files.proxies import Proxies

_LEAST_WEEKS = 24
# The share of a term that the earlier terms must leave unexplained. A station that measures only in winter cannot fit
# every harmonic, and the others are then enough.
_LEAST_NEW, _LEAST_NEW_OF_A_SEASON = 1e-4, 0.05
NOUNS = {MONTHLY: "months", WEEKLY: "weeks", DAILY: "days"}


class Bins(NamedTuple):
    sampling: Sampling
    groups: Groups

    @classmethod
    def of(cls, times: np.ndarray, interval: Interval) -> "Bins":
        numbers, of_day = np.unique(interval.numbers(times), return_inverse=True)
        groups = Groups(of_day, len(numbers))
        return cls(Sampling(numbers, groups.sizes), groups)


@dataclasses.dataclass(frozen=True)
class Model:
    """Its terms are, in order: a constant, a slope for each segment between `turns`, steps, proxies and seasons."""

    interval: Interval
    seasons: int
    turns: tuple[np.datetime64, ...] = ()
    steps: tuple[np.datetime64, ...] = ()
    proxies: Proxies | None = None
    has_slope: bool = True

    @classmethod
    def suited_to(cls, times: np.ndarray) -> "Model":
        if spans_two_years(times):
            return cls(MONTHLY, HARMONICS)
        return cls(WEEKLY if len(np.unique(WEEKLY.numbers(times))) >= _LEAST_WEEKS else DAILY, 0)

    def with_steps(self, times: Sequence[np.datetime64]) -> "Model":
        return dataclasses.replace(self, steps=(*self.steps, *times))

    @property
    def of_slopes(self) -> slice:
        return slice(1, 1 + self.has_slope * (1 + len(self.turns)))

    @property
    def of_steps(self) -> slice:
        return slice(self.of_slopes.stop, self.of_slopes.stop + len(self.steps))

    @property
    def of_proxies(self) -> slice:
        return slice(self.of_steps.stop, self.of_steps.stop + (len(self.proxies.names) if self.proxies else 0))

    def terms(self, times: np.ndarray) -> Float[np.ndarray, "day term"]:
        """A slope is for ten years. A step's term is −1 before it, so that the constant is that of the last period."""
        decades = years_since_2000(times) / 10
        edges = [-np.inf, *(years_since_2000(np.array(self.turns, "datetime64[ms]")) / 10), np.inf]
        slopes = [np.clip(decades, start, end) for start, end in itertools.pairwise(edges)] * self.has_slope
        return np.column_stack(
            [
                np.ones(len(times)),
                *slopes,
                step_terms(times, self.steps),
                self.proxies.at(times) if self.proxies else np.empty((len(times), 0)),
                harmonics(times, self.seasons),
            ]
        )

    def can_be_told_apart(self, terms: Float[np.ndarray, "mean term"]) -> Bool[np.ndarray, " term"]:
        """Whether each term differs from every sum of the earlier ones."""
        is_new, basis = np.zeros(terms.shape[1], bool), np.empty((len(terms), 0))
        for place, term in enumerate(terms.T):
            rest = term - basis @ (basis.T @ term)
            if place >= self.of_proxies.stop:
                least = _LEAST_NEW_OF_A_SEASON * np.sqrt(len(term))
            else:
                least = max(_LEAST_NEW * np.linalg.norm(term - term.mean()), 1e-9 * np.linalg.norm(term))
            if (size := np.linalg.norm(rest)) > least:
                is_new[place], basis = True, np.column_stack([basis, rest / size])
        return is_new

    def fit(
        self,
        times: np.ndarray,
        values: Float[np.ndarray, "day series"],
        companions: Float[np.ndarray, "companion day series"] | None = None,
    ) -> Fit:
        """Fit each series. The result is NaN for a series with too few values, and for a term that it cannot tell."""
        companions = np.empty((0, *values.shape)) if companions is None else companions
        terms = self.terms(times)
        shape = terms.shape[1], values.shape[1]
        whole = Fit(*(np.full(one, np.nan) for one in (shape, shape, shape[1:], shape[1:], (len(companions), *shape))))
        alike: dict[bytes, list[int]] = {}
        for series, is_known in enumerate(np.isfinite(values).T):
            alike.setdefault(is_known.tobytes(), []).append(series)
        for columns in map(np.array, alike.values()):
            days = np.flatnonzero(np.isfinite(values[:, columns[0]]))
            if len(days) <= SPARE_VALUES:
                continue
            sampling, groups = Bins.of(times[days], self.interval)
            binned = groups.mean(terms[days])
            used = np.flatnonzero(self.can_be_told_apart(binned))
            if len(binned) < len(used) + SPARE_VALUES:
                continue
            means = np.array([groups.mean(one[np.ix_(days, columns)]) for one in (values, *companions)])
            part = fit_terms(sampling, binned[:, used], means[0], means[1:])
            whole.coefficients[np.ix_(used, columns)] = part.coefficients
            whole.errors[np.ix_(used, columns)] = part.errors
            whole.margin_in_errors[columns], whole.correlation[columns] = part.margin_in_errors, part.correlation
            whole.of_companions[:, used[:, None], columns] = part.of_companions
        return whole

    def predict(self, times: np.ndarray, fit: Fit) -> Float[np.ndarray, "day series"]:
        is_fitted = np.isfinite(fit.coefficients)
        return np.where(is_fitted[0], self.terms(times) @ np.where(is_fitted, fit.coefficients, 0.0), np.nan)


def step_terms(times: np.ndarray, steps: Sequence[np.datetime64] | np.ndarray) -> Float[np.ndarray, "day step"]:
    return -(times[:, None] < np.array(steps, "datetime64[ms]")).astype(float)
