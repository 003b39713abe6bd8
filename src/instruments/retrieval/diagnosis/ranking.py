"""Ranking trials by their evidence, and grouping those that the data cannot tell apart.

All sizes here are in units of each trial's usual size. A size has Student's prior, so that a large fault is possible,
and an absurd one loses to a plausible one that fits as well.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.retrieval.diagnosis.evidence import Explanation, add_covariance
from instruments.retrieval.diagnosis.trials import Trial
from oem.quadratic import Quadratic
from rtcore.arrays import Array

LEAST_SIGMAS = 4.0  # some fifty trials are made, and each reaches this by chance once in 16,000 times
_PRIOR_FREEDOM, _PRIOR_ROUNDS = 3.0, 20
_RIVAL_CHI2 = 9.0  # a trial that fits worse than the best by less is not ruled out
# The patterns are linear. So the wrong trial may fit better by a share of the evidence, and a large fault leaves a
# share of its χ² over, which is no second fault.
_NONLINEAR_SHARE, _LEFT_OVER_SHARE = 0.03, 0.01
_RIPPLE_SHARE = 0.95  # for the same reason, a trial need explain only this much of what a ripple explains
_MOST_GROUPS = 5
_LEAST_INFORMATION = 1e-12
Leaders = dict[int, float]  # the first trial of each group, with about its size


class Estimates(NamedTuple):
    """Each trial, fitted by itself."""

    gain: Float[np.ndarray, " trial"]  # by how much χ² falls, with the cost of the size
    size: Float[np.ndarray, " trial"]
    error: Float[np.ndarray, " trial"]
    hidden_gain: Float[np.ndarray, " trial"]  # the further gain if no more ripple may take the fault's place

    @property
    def sigmas(self) -> Float[np.ndarray, " trial"]:
        return np.sqrt(np.maximum(self.gain, 0.0))


class Group(NamedTuple):
    """Trials that explain the same thing. The likeliest comes first."""

    trials: list[int]
    estimates: Estimates  # of all trials, once the other groups are fitted
    sigmas: Float[np.ndarray, " member"]  # the evidence, if no more ripple may take the fault's place


class Ranking(NamedTuple):
    groups: list[Group]
    alone: Estimates  # of all trials, each as the only fault
    ripple_gain: float  # by how much a ripple that the setup lacks lowers χ², once all groups are fitted
    best: Quadratic  # of the explanation that then fits best, before any trial is fitted

    @property
    def information(self) -> Float[Array, "trial trial"]:
        return self.best.information

    def as_seen_by(self, trial: int) -> tuple[float, float, Float[np.ndarray, " trial"]]:
        """A trial's size without any prior, its error, and the size that each trial would give it."""
        information = np.asarray(self.information[trial])
        own = max(float(information[trial]), _LEAST_INFORMATION)
        return float(self.best.gradient[trial]) / own, own**-0.5, information / own

    @property
    def ripple_sigmas(self) -> float:
        """The evidence for a ripple that the setup lacks. It is 0 if a large fault may have left it over."""
        is_left_over = self.groups and self.ripple_gain < _NONLINEAR_SHARE * self.groups[0].sigmas[0] ** 2
        return 0.0 if is_left_over else self.ripple_gain**0.5


def _fit_each(chi2: Quadratic, least_sizes: Float[np.ndarray, " trial"]) -> Estimates:
    information = np.maximum(chi2.information.diagonal(), 0.0)  # which may round to just below zero
    gradient = np.asarray(chi2.gradient)
    precision = np.full(len(gradient), 1e-4)  # from a wide start, the rounds find the largest solution
    for _ in range(_PRIOR_ROUNDS):
        size = np.maximum(gradient / (information + precision), least_sizes)
        precision = (_PRIOR_FREEDOM + 1) / (_PRIOR_FREEDOM + size**2)
    cost = (_PRIOR_FREEDOM + 1) * np.log1p(size**2 / _PRIOR_FREEDOM)
    gain = 2 * gradient * size - information * size**2 - cost
    return Estimates(gain, size, error=(information + precision) ** -0.5, hidden_gain=np.zeros(len(gain)))


def _estimate(explanations: Sequence[Quadratic], least_sizes: Float[np.ndarray, " trial"]) -> Estimates:
    """Fit each trial under the explanation of the ripple that suits it best."""
    misfits = np.array([chi2.misfit for chi2 in explanations])
    gain, size, error, _ = np.array([_fit_each(chi2, least_sizes) for chi2 in explanations]).swapaxes(0, 1)
    handicaps = _RIPPLE_SHARE * (misfits - misfits.min())
    gain = gain - handicaps[:, None]
    best = gain.argmax(axis=0), np.arange(len(least_sizes))
    return Estimates(gain[best], size[best], error[best], hidden_gain=handicaps[best[0]])


def _with_fitted(explanations: Sequence[Quadratic], leaders: Leaders) -> list[Quadratic]:
    """The χ² if these trials are free."""
    count = len(explanations[0].gradient)
    root = np.eye(count)[:, list(leaders)] * np.maximum(3 * abs(np.array(list(leaders.values()))), 1.0)
    return [add_covariance(chi2, root) for chi2 in explanations]


class _Trials(NamedTuple):
    """All trials, with the χ² of each explanation of the ripple."""

    explanations: Sequence[Quadratic]
    least_sizes: Float[np.ndarray, " trial"]

    def estimate_beside(self, leaders: Leaders) -> Estimates:
        return _estimate(_with_fitted(self.explanations, leaders), self.least_sizes)

    def with_best(self, leaders: Leaders, least_gain: float) -> Leaders:
        """The leaders with one more, if any trial gains enough. Without a leader, only chance sets the limit."""
        found = self.estimate_beside(leaders)
        best = int(found.gain.argmax())
        is_enough = found.gain[best] > max(LEAST_SIGMAS**2, least_gain if leaders else 0.0)
        return leaders | {best: float(found.size[best])} if is_enough else leaders

    def group_of(self, leader: int, others: Leaders, ripple_gain: float) -> Group:
        """A leader with its rivals. `ripple_gain` is that of a ripple that the setup lacks, beside all leaders."""
        found = self.estimate_beside(others)
        gain = found.gain[leader]
        margin = _RIVAL_CHI2 + _NONLINEAR_SHARE * gain
        most_left = min(LEAST_SIGMAS**2 + margin, gain / 2)  # more would be a fault of its own

        def explains_the_same(trial: int) -> bool:
            return trial == leader or self.estimate_beside(others | {trial: found.size[trial]}).gain[leader] < most_left

        by_gain = np.argsort(-found.gain).tolist()
        rivals = [trial for trial in by_gain if found.gain[trial] > gain - margin and explains_the_same(trial)]
        raised_by = found.hidden_gain[leader]
        of_setup = _with_fitted(self.explanations, others)[Explanation.OF_THE_SETUP]
        if (gain_as_set_up := _fit_each(of_setup, self.least_sizes).gain[leader]) > ripple_gain > 0:
            raised_by = max(raised_by, gain_as_set_up - gain)  # so it comes before the ripple that it leaves
        return Group(rivals, found, np.sqrt(np.maximum(found.gain[rivals] + raised_by, 0.0)))


def _without(leaders: Leaders, trial: int) -> Leaders:
    return {other: size for other, size in leaders.items() if other != trial}


def rank_trials(explanations: Sequence[Quadratic], trials: Sequence[Trial], *, lacks_ripple: bool) -> Ranking:
    """Find the likeliest trial, fit it, and look again, until nothing is left."""
    every = _Trials(explanations, np.array([trial.least_size / trial.usual_size for trial in trials]))
    alone = every.estimate_beside({})
    left_over = _LEFT_OVER_SHARE * (alone.gain + alone.hidden_gain)[alone.gain.argmax()]
    leaders: Leaders = {}
    for _ in range(_MOST_GROUPS):
        leaders = every.with_best(leaders, left_over)
    for trial in list(leaders):  # the first may have been chosen as a blend of two faults
        leaders = every.with_best(_without(leaders, trial), left_over)
    misfits = np.array([chi2.misfit for chi2 in _with_fitted(explanations, leaders)])
    ripple_gain = float(misfits[Explanation.OF_THE_SETUP] - misfits.min()) if lacks_ripple else 0.0
    groups = [every.group_of(leader, _without(leaders, leader), ripple_gain) for leader in leaders]
    groups.sort(key=lambda group: -group.sigmas[0])
    return Ranking(groups, alone, ripple_gain, best=explanations[int(misfits.argmin())])
