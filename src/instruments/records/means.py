"""Mean states, at which to take the Jacobians of parameters that many spectra have in common.

The least cost favours a parameter that lets the profiles vary less: a stronger line needs smaller changes of its gas.
That pull adds up over a record, and can reach many sigmas. It comes from the change of the parameter's Jacobian with
each spectrum's own profile, so a Jacobian at the mean profile lacks it. Maximising the marginal likelihood instead
would remove it only if the prior stated the true variability, and most priors are wider.
"""

import numpy as np
from jaxtyping import Bool, Float

from instruments.records.roster import Roster


def mean_departures(
    roster: Roster, departures: Float[np.ndarray, "step state"], is_used: Bool[np.ndarray, " step"]
) -> Float[np.ndarray, "step state"]:
    """Over the steps whose states are laid out alike, weighted as the parameters are correlated."""
    layouts = [str([group.described["order"], group.described["state_block"]]) for group in roster.groups]
    layout = np.unique(layouts, return_inverse=True)[1][roster.group]
    means = departures.copy()
    for number in np.unique(layout[is_used]):
        steps = np.flatnonzero(is_used & (layout == number))
        kept = np.exp(-np.diff(roster.times_s[steps]) / roster.described["parameter_time_s"])
        with_weight = np.column_stack([departures[steps], np.ones(len(steps))])
        sums = _fading_sums(with_weight, kept) + _fading_sums(with_weight[::-1], kept[::-1])[::-1] - with_weight
        means[steps] = sums[:, :-1] / sums[:, -1:]
    return means


def _fading_sums(
    values: Float[np.ndarray, "step column"], kept: Float[np.ndarray, " gap"]
) -> Float[np.ndarray, "step column"]:
    sums = values.copy()
    for step, share in enumerate(kept):
        sums[step + 1] += share * sums[step]
    return sums
