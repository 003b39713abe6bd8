"""The covariance of an ensemble of states."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Float

from oem.algebra import is_traced, namespace
from oem.arrays import Array, Scalar, StateMatrix
from oem.covariance import Dense, as_covariance, check
from oem.errors import ProblemError


def from_ensemble(members: npt.ArrayLike, *, shrinkage: Scalar = 0.0, localisation: Any = None) -> Dense:
    """The sample covariance of an ensemble, whatever its rank.

    With few members, a solution can leave the a priori only in the directions in which they differ, and distant
    elements are correlated by chance. Both options weaken the correlations, and keep the variances.

    Args:
        members: [member, state] with at least two members.
        shrinkage: from 0 to 1. Each correlation is multiplied by one minus this.
        localisation: [state, state] correlations by which those of the ensemble are multiplied, such as
            `correlated(1.0, altitude_m, 8e3, "gaussian")`.
    """
    members = jnp.asarray(members, float)
    if members.ndim != 2:
        raise ProblemError(f"the ensemble has the shape {members.shape}. Give it as [member, state].")
    if len(members) < 2:
        raise ProblemError(f"the ensemble has {len(members)} member, and so no spread. Give at least two members.")
    if not is_traced(members) and not np.isfinite(members).all():
        member = np.argmin(np.isfinite(members).all(axis=1))
        raise ProblemError(f"member {member} of the ensemble is not finite. Fill it in, or leave it out.")
    if not is_traced(shrinkage) and not 0 <= shrinkage <= 1:
        raise ProblemError(f"the shrinkage is {shrinkage}. Give a share from 0 to 1.")
    matrix = shrink(sample_covariance(members), shrinkage)
    if localisation is None:
        return Dense(matrix)
    taper = as_covariance(localisation, len(matrix), "the localisation")
    check(taper, "the localisation", may_be_singular=True)
    correlations = taper.dense()
    if not is_traced(correlations) and not np.allclose(correlations.diagonal(), 1.0):
        raise ProblemError("the localisation must hold correlations, with 1 on its diagonal. Build it with sigma 1.")
    return Dense(matrix * correlations)


def sample_covariance(members: Float[Array, "member state"]) -> StateMatrix:
    from_first = members - members[0]  # so that a value that all members share gets no variance from rounding
    departures = from_first - from_first.mean(axis=0)
    return departures.T @ departures / (len(members) - 1)


def shrink(covariance: StateMatrix, share: Scalar) -> StateMatrix:
    """Weaken every correlation by this share."""
    return (1 - share) * covariance + share * namespace(covariance).diag(covariance.diagonal())
