"""A record's table of shared values."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from instruments.files.datasets.product import Variable, variable
from instruments.files.profiles.level2 import SHARED
from instruments.records.chain import Neighbourhood
from instruments.records.summary import SharedValue
from oem.sequences.diagnostics import step_posterior


def shared_variables(
    values: Sequence[SharedValue],
    neighbourhood: Neighbourhood,
    apriori: Float[np.ndarray, " state"],
    whitened: Float[np.ndarray, " whitened"],
) -> dict[str, Variable]:
    """The table of shared values. They are the same at all steps, so the arguments may be those of any one step."""
    if not values:
        return {}
    places = [value.place for value in values]
    root = np.asarray(neighbourhood.step.root)[places]
    errors = step_posterior(*jax.device_get(neighbourhood))
    covariance = errors.covariance[np.ix_(places, places)]
    error, sigma = np.sqrt(np.diag(covariance)), np.linalg.norm(root, axis=1)
    noise_error = np.sqrt(np.diag(errors.noise_covariance)[places])
    columns = {
        "name": ([value.name for value in values], None, "shared value"),
        "unit": ([value.unit for value in values], None, "its unit"),
        "x": (apriori[places] + root @ whitened, None, "retrieved value, in its unit"),
        "xa": (apriori[places], None, "a priori value, in its unit"),
        "error": (error, None, "posterior error, one sigma, in its unit"),
        "noise_error": (noise_error, None, "its part from noise; the rest comes from the priors"),
        "data_share": (1 - (error / sigma) ** 2, "1", "share of the prior's variance that the data remove"),
    }
    variables = {f"{SHARED}_{suffix}": variable(SHARED, *column) for suffix, column in columns.items()}
    correlation = covariance / error / error[:, None]
    meaning = "correlations of the shared values' errors"
    return variables | {f"{SHARED}_correlation": variable(f"{SHARED} {SHARED}_other", correlation, "1", meaning)}
