"""A problem for a solver under test, and the same problem in other terms."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from oem.roots import semidefinite_root

UNIT_DECADES = 12


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """What a solver under test gets. Its arrays are NumPy's.

    Attributes:
        forward: maps a state to a measurement. That of a drawn problem takes NumPy's arrays and JAX's.
        jacobian: maps a state to the derivative [measurement, state].
        y: [measurement] NaN where masked.
        xa: [state] the a priori.
        prior_covariance: [state, state].
        noise_covariance: [measurement, measurement].
        mask: [measurement] True for each to use.
        truth: [state] the draw from the prior that gave y.
        is_linear: whether `forward` is known to be linear.
    """

    forward: Callable[[Any], Any]
    jacobian: Callable[[Any], Any]
    y: np.ndarray
    xa: np.ndarray
    prior_covariance: np.ndarray
    noise_covariance: np.ndarray
    mask: np.ndarray
    truth: np.ndarray
    is_linear: bool = False

    def __repr__(self) -> str:
        names = ("y", "xa", "prior_covariance", "noise_covariance", "mask", "truth")
        arrays = {"jacobian(xa)": self.jacobian(self.xa)} | {name: getattr(self, name) for name in names}
        lines = [
            f"  {name} = " + np.array2string(np.asarray(values), 100, 6, separator=", ", prefix=f"  {name} = ")
            for name, values in arrays.items()
        ]
        return "\n".join(["Problem(", f"  is_linear = {self.is_linear}", *lines, ")"])

    def without_masked(self) -> "Problem":
        """The same problem with the masked measurements deleted, for a solver that takes no mask."""
        return reorder_measurements(self, np.flatnonzero(self.mask))


def reorder_measurements(problem: Problem, rows: np.ndarray, units: np.ndarray | float = 1.0) -> Problem:
    """The problem with these of its measurements, each multiplied by its unit."""
    factors = np.broadcast_to(units, rows.shape)
    return dataclasses.replace(
        problem,
        forward=lambda x: factors * problem.forward(x)[rows],
        jacobian=lambda x: factors[:, None] * problem.jacobian(x)[rows],
        y=factors * problem.y[rows],
        noise_covariance=np.outer(factors, factors) * problem.noise_covariance[np.ix_(rows, rows)],
        mask=problem.mask[rows],
    )


def change_state(problem: Problem, forth: np.ndarray, back: np.ndarray, offset: np.ndarray) -> Problem:
    """The problem for the state forth·x + offset. `back` is the inverse of `forth`."""
    covariance = forth @ problem.prior_covariance @ forth.T
    return dataclasses.replace(
        problem,
        forward=lambda x: problem.forward(back @ (x - offset)),
        jacobian=lambda x: problem.jacobian(back @ (x - offset)) @ back,
        xa=forth @ problem.xa + offset,
        prior_covariance=(covariance + covariance.T) / 2,
        truth=forth @ problem.truth + offset,
    )


def in_other_units(problem: Problem, state_decades: np.ndarray, y_decades: np.ndarray) -> Problem:
    """The problem with each element and each measurement multiplied by a power of ten."""
    forth, back = np.diag(10.0**state_decades), np.diag(10.0**-state_decades)
    changed = change_state(problem, forth, back, offset=np.zeros(len(forth)))
    return reorder_measurements(changed, np.arange(len(y_decades)), 10.0**y_decades)


def linearise(problem: Problem, x: np.ndarray) -> Problem:
    fit, jacobian = np.asarray(problem.forward(x)), np.asarray(problem.jacobian(x))
    return dataclasses.replace(
        problem, forward=lambda state: fit + jacobian @ (state - x), jacobian=lambda _: jacobian, is_linear=True
    )


def measure(problem: Problem, truth: np.ndarray, noise: np.ndarray) -> Problem:
    """The problem with the measurement of another truth."""
    y = np.where(problem.mask, np.asarray(problem.forward(truth)) + noise, np.nan)
    return dataclasses.replace(problem, y=y, truth=truth)


def roots_of(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Square roots of the prior's covariance and of the noise's."""
    return np.asarray(semidefinite_root(problem.prior_covariance)), np.linalg.cholesky(problem.noise_covariance)


def state_scales(problem: Problem) -> np.ndarray:
    """Each element's prior sigma. If that is zero, the size of its a priori, or else 1."""
    sigma = np.sqrt(problem.prior_covariance.diagonal())
    return np.where(sigma > 0, sigma, np.where(problem.xa != 0, abs(problem.xa), 1.0))
