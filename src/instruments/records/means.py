"""Mean states, at which to take the Jacobians of parameters that many spectra have in common.

The least cost favours a parameter that lets the profiles vary less: a stronger line needs smaller changes of its gas.
That bias adds up over a record, and can reach many sigmas. It comes from the change of the parameter's Jacobian with
each spectrum's own profile, so a Jacobian at the mean profile lacks it. Maximising the marginal likelihood instead
would remove it only if the prior stated the true variability, and most priors are wider.
"""

from typing import cast

import numpy as np
from jaxtyping import Bool, Float

from instruments.elements.profile import Profile
from instruments.execution.physics import ModelFit
from instruments.forward.links import Links
from instruments.records.roster import Roster
from instruments.retrieval.estimation.problem import Problem
from rtcore.arrays import Array, namespace


def mean_departures(
    roster: Roster, departures: Float[np.ndarray, "step state"], is_used: Bool[np.ndarray, " step"]
) -> Float[np.ndarray, "step state"]:
    """The mean departure around each step, weighted by the parameters' correlation in time.

    Only steps whose states have the same layout are averaged.
    """
    layouts = [str([group.summary.state.order, group.summary.state.state_block]) for group in roster.groups]
    layout = np.unique(layouts, return_inverse=True)[1][roster.group]
    means = departures.copy()
    for number in np.unique(layout[is_used]):
        steps = np.flatnonzero(is_used & (layout == number))
        kept = np.exp(-np.diff(roster.times_s[steps]) / roster.state.parameter_time_s)
        with_weight = np.column_stack([departures[steps], np.ones(len(steps))])
        sums = _fading_sums(with_weight, kept) + _fading_sums(with_weight[::-1], kept[::-1])[::-1] - with_weight
        means[steps] = sums[:, :-1] / sums[:, -1:]
    return means


def fit_at_means(problem: Problem, x: Float[Array, " state"], mean_x: Float[Array, " state"]) -> ModelFit:
    """The fit at `x`, in which the Jacobians of the slowest parameters are those at the profiles of `mean_x`."""
    xp, model = namespace(x), problem.model
    element_of = np.repeat(np.arange(len(model.retrieved)), list(map(len, problem.prior.split(x))))
    is_of_profile = np.array([isinstance(element, Profile) for element in model.retrieved])[element_of]
    is_slowest = np.isin(element_of, cast(Links, model.links).slowest_parameters)[:, None, None]
    at_means = problem.fit_at(xp.where(is_of_profile, mean_x, x), exact=True).jacobians
    signals, jacobians = problem.fit_at(x)
    return ModelFit(signals, {band: xp.where(is_slowest, at_means[band], rows) for band, rows in jacobians.items()})


def _fading_sums(
    values: Float[np.ndarray, "step column"], kept: Float[np.ndarray, " gap"]
) -> Float[np.ndarray, "step column"]:
    sums = values.copy()
    for step, share in enumerate(kept):
        sums[step + 1] += share * sums[step]
    return sums
