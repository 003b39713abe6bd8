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
# The patterns are linear. So this share of a fault's χ² may be left over, or be explained by the wrong trial.
_NONLINEAR_SHARE = 0.03
_MOST_GROUPS = 5
_LEAST_INFORMATION = 1e-12


class Estimates(NamedTuple):
    """Each trial, fitted by itself."""

    gain: Float[np.ndarray, " trial"]  # by how much χ² falls, with the cost of the size
    size: Float[np.ndarray, " trial"]
    error: Float[np.ndarray, " trial"]

    @property
    def sigmas(self) -> Float[np.ndarray, " trial"]:
        return np.sqrt(np.maximum(self.gain, 0.0))


class Group(NamedTuple):
    """Trials that explain the same thing. The likeliest comes first."""

    trials: list[int]
    estimates: Estimates  # of all trials, once the other groups are fitted


class Ranking(NamedTuple):
    groups: list[Group]
    alone: Estimates  # of all trials, each as the only fault
    misfits: Float[np.ndarray, " explanation"]  # once all groups are fitted
    best: Quadratic  # of the explanation with the least of these, before any trial is fitted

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
        """The evidence for a ripple that the setup does not retrieve."""
        return float(np.sqrt(self.misfits[Explanation.OF_THE_SETUP] - self.misfits.min()))


def _fit_each(chi2: Quadratic, least_sizes: Float[np.ndarray, " trial"]) -> Estimates:
    information = np.maximum(chi2.information.diagonal(), 0.0)  # which may round to just below zero
    gradient = np.asarray(chi2.gradient)
    precision = np.full(len(gradient), 1e-4)  # from a wide start, the rounds find the largest solution
    for _ in range(_PRIOR_ROUNDS):
        size = np.maximum(gradient / (information + precision), least_sizes)
        precision = (_PRIOR_FREEDOM + 1) / (_PRIOR_FREEDOM + size**2)
    cost = (_PRIOR_FREEDOM + 1) * np.log1p(size**2 / _PRIOR_FREEDOM)
    return Estimates(2 * gradient * size - information * size**2 - cost, size, (information + precision) ** -0.5)


def _estimate(explanations: Sequence[Quadratic], least_sizes: Float[np.ndarray, " trial"]) -> Estimates:
    """Fit each trial under the explanation of the ripple that suits it best."""
    misfits = np.array([chi2.misfit for chi2 in explanations])
    gain, size, error = np.array([_fit_each(chi2, least_sizes) for chi2 in explanations]).swapaxes(0, 1)
    gain = gain + (misfits.min() - misfits)[:, None]
    best = gain.argmax(axis=0), np.arange(len(least_sizes))
    return Estimates(gain[best], size[best], error[best])


def _with_fitted(explanations: Sequence[Quadratic], leaders: dict[int, float]) -> list[Quadratic]:
    """The χ² if these trials are free. Each comes with about its size."""
    count = len(explanations[0].gradient)
    root = np.eye(count)[:, list(leaders)] * np.maximum(3 * abs(np.array(list(leaders.values()))), 1.0)
    return [add_covariance(chi2, root) for chi2 in explanations]


def rank_trials(explanations: Sequence[Quadratic], trials: Sequence[Trial]) -> Ranking:
    """Find the likeliest trial, fit it, and look again, until nothing is left."""
    least_sizes = np.array([trial.least_size / trial.usual_size for trial in trials])

    def estimate_beside(leaders: dict[int, float]) -> Estimates:
        return _estimate(_with_fitted(explanations, leaders), least_sizes)

    def without(leaders: dict[int, float], trial: int) -> dict[int, float]:
        return {other: size for other, size in leaders.items() if other != trial}

    alone = estimate_beside({})
    least_gain = max(LEAST_SIGMAS**2, _NONLINEAR_SHARE * alone.gain.max(initial=0.0))

    def with_best(leaders: dict[int, float]) -> dict[int, float]:
        found = estimate_beside(leaders)
        if not np.any(found.gain > least_gain):
            return leaders
        best = int(found.gain.argmax())
        return leaders | {best: float(found.size[best])}

    leaders: dict[int, float] = {}
    for _ in range(_MOST_GROUPS):
        leaders = with_best(leaders)
    for trial in list(leaders):  # the first may have been chosen as a blend of two faults
        leaders = with_best(without(leaders, trial))

    groups = []
    for leader in leaders:
        others = without(leaders, leader)
        found = estimate_beside(others)
        margin = _RIVAL_CHI2 + _NONLINEAR_SHARE * found.gain[leader]
        near = [trial for trial in np.argsort(-found.gain).tolist() if found.gain[trial] > found.gain[leader] - margin]
        most_left = min(LEAST_SIGMAS**2 + margin, found.gain[leader] / 2)  # more would be a fault of its own
        left = [estimate_beside(others | {trial: found.size[trial]}).gain[leader] for trial in near]
        rivals = [trial for trial, gain in zip(near, left) if trial == leader or gain < most_left]
        groups.append(Group(rivals, found))
    groups.sort(key=lambda group: -group.estimates.gain[group.trials[0]])
    misfits = np.array([chi2.misfit for chi2 in _with_fitted(explanations, leaders)])
    return Ranking(groups, alone, misfits, best=explanations[int(misfits.argmin())])
