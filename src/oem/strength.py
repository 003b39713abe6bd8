"""Choosing the strength of a penalty from the measurement."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
from jaxtyping import Float

from oem.arrays import Array
from oem.blocks import Block, find
from oem.display import describe
from oem.errors import ProblemError, unknown
from oem.result import Result
from oem.solver import as_blocks, solve

CRITERIA = ("evidence", "cross-validation", "l-curve")
# Around the strength at which the penalty is as steep as the measurement.
_DECADES = np.linspace(-7, 2, 28)
_FINE_COUNT = 13
_LEAST_BEND = 1e-3  # of the L-curve's length in a step. Where it moves less, it has ended, and rounding bends it.


class Strength(NamedTuple):
    """The outcome of `choose_strength`. The arrays hold NaN where a solution did not converge.

    Attributes:
        strength: the chosen factor on the penalty.
        result: the solution with it.
        strengths: [trial] all that were tried, rising.
        scores: [trial] the largest is chosen: ln p(y), minus the cross-validation function, or the L-curve's curvature.
        misfits: [trial] the measurement's part of the cost.
        roughnesses: [trial] |R (x − xa)|², without the strength.
    """

    strength: float
    result: Result
    strengths: Float[np.ndarray, " trial"]
    scores: Float[np.ndarray, " trial"]
    misfits: Float[np.ndarray, " trial"]
    roughnesses: Float[np.ndarray, " trial"]

    def __repr__(self) -> str:
        return describe(self, strength=self.strength, dof=self.result.dof, strengths=self.strengths)


class _Trial(NamedTuple):
    misfit: float = np.nan
    roughness: float = np.nan
    freedom_left: float = np.nan
    log_evidence: float = np.nan


def choose_strength(
    forward: Callable[[Any], Any],
    y: npt.ArrayLike,
    xa: npt.ArrayLike | Mapping[str, Block],
    prior_covariance: Any = None,
    noise_covariance: Any = None,
    *,
    penalty: Array | None = None,
    criterion: str = "evidence",
    block: str | None = None,
    strengths: npt.ArrayLike | None = None,
    **options: Any,
) -> Strength:
    """Solve with many factors on a penalty, and choose one. It does not work under JAX's transformations.

    Args:
        forward: maps a state to a measurement, in JAX.
        y: [measurement] what was measured.
        xa: [state] the a priori; or a dictionary of `Block`s, as for `solve`.
        prior_covariance: as for `solve`. Give `Flat()` for the penalty alone.
        noise_covariance: as for `solve`.
        penalty: [row, state] the operator, such as `tikhonov(size, order)`. Blocks hold their own.
        criterion: "evidence", "cross-validation" (generalised) or "l-curve".
        block: whose penalty is scaled, if several have one.
        strengths: the factors to try. By default, nine decades are searched, and then the best place finely.
        options: further arguments of `solve`.
    """
    if criterion not in CRITERIA:
        raise unknown(criterion, CRITERIA, "criterion")
    blocks = as_blocks(xa, prior_covariance, penalty)
    name = _penalised_block(blocks, block)
    operator = np.asarray(blocks[name].penalty, float)

    def solve_with(strength: float) -> Result:
        if not isinstance(xa, Mapping):
            return solve(forward, y, xa, prior_covariance, noise_covariance, penalty=strength * operator, **options)
        changed = {**xa, name: dataclasses.replace(xa[name], penalty=strength * operator)}
        return solve(forward, y, changed, prior_covariance, noise_covariance, penalty=penalty, **options)

    def try_out(strength: float) -> _Trial:
        if not (result := solve_with(strength)).converged:
            return _Trial()
        rough = operator @ (result.x - result.xa)[slice(*find(result.slots, name).span)]
        values = result.measurement_cost, rough @ rough, result.measurements - result.dof, result.log_evidence
        return _Trial(*map(float, values))

    if strengths is None:
        tried = _balanced_strength(solve_with, name, operator) * 10**_DECADES
    else:
        tried = _checked_strengths(strengths)
    scans = [_scan(try_out, tried, criterion)]
    best = _best_of(scans[0][1], tried, criterion)
    if strengths is None and 0 < best < len(tried) - 1:
        scans.append(_scan(try_out, np.geomspace(tried[best - 1], tried[best + 1], _FINE_COUNT)[1:-1], criterion))
    table = np.concatenate(scans, axis=1)
    table = table[:, np.argsort(table[0])]
    chosen = float(table[0, np.nanargmax(table[1])])
    return Strength(chosen, solve_with(chosen), *table)


def _penalised_block(blocks: Mapping[str, Block], wanted: str | None) -> str:
    names = [name for name, block in blocks.items() if getattr(block, "penalty", None) is not None]
    if not names:
        raise ProblemError("there is no penalty whose strength could be chosen. Give one, such as tikhonov(size, 1).")
    if wanted is None and len(names) > 1:
        raise ProblemError(f"the blocks {', '.join(names)} all have a penalty. Choose one with the argument block.")
    if wanted is not None and wanted not in names:
        raise unknown(wanted, names, "block with a penalty")
    return wanted or names[0]


def _checked_strengths(given: npt.ArrayLike) -> Float[np.ndarray, " trial"]:
    strengths = np.unique(np.asarray(given, float))
    if len(strengths) < 3 or not np.all((strengths > 0) & np.isfinite(strengths)):
        raise ProblemError("give at least three strengths above zero, such as numpy.geomspace(0.01, 100, 21).")
    return strengths


def _balanced_strength(solve_with: Callable[[float], Result], name: str, operator: np.ndarray) -> float:
    if not operator.any():
        raise ProblemError(f"the penalty of '{name}' is zero. Give it the strength 1.")
    result = solve_with(1.0)
    jacobian = result.noise.whiten(result.jacobian[:, slice(*find(result.slots, name).span)])
    if not 0 < (balance := float(np.linalg.norm(jacobian) / np.linalg.norm(operator))) < np.inf:
        raise ProblemError(f"the measurement does not depend on '{name}', or is not finite. Give the strengths to try.")
    return balance


def _scan(try_out: Callable[[float], _Trial], strengths: np.ndarray, criterion: str) -> Float[np.ndarray, "4 trial"]:
    """The strengths, their scores, the misfits and the roughnesses."""
    misfits, roughnesses, freedoms_left, log_evidences = np.array([try_out(one) for one in strengths]).T
    with np.errstate(all="ignore"):
        if criterion == "l-curve":
            scores = _curvature(np.log(strengths), np.log(misfits) / 2, np.log(roughnesses) / 2)
        else:  # Golub, Heath and Wahba (1979)
            scores = log_evidences if criterion == "evidence" else -misfits / freedoms_left**2
    return np.array([strengths, scores, misfits, roughnesses])


def _curvature(along: np.ndarray, across: np.ndarray, up: np.ndarray) -> np.ndarray:
    """That of a plane curve. It is largest at the corner of an L (Hansen and O'Leary 1993)."""
    slopes = np.gradient([across, up], along, axis=1, edge_order=2)
    bends = np.gradient(slopes, along, axis=1, edge_order=2)
    speed = np.hypot(*slopes)
    return np.where(speed > _LEAST_BEND, (slopes[0] * bends[1] - slopes[1] * bends[0]) / speed**3, np.nan)


def _best_of(scores: np.ndarray, strengths: np.ndarray, criterion: str) -> int:
    known = np.flatnonzero(np.isfinite(scores))
    if not len(known):
        raise ProblemError('no strength gave a solution with a score. Try method="levenberg-marquardt".')
    best = int(known[np.argmax(scores[known])])
    if best in known[[0, -1]]:
        warnings.warn(
            f"the {criterion} is best at {strengths[best]:.3g}, the end of the strengths that gave a score. The "
            "measurement may not fix the strength. Look at the scores, and try other strengths or another criterion.",
            RuntimeWarning,
            stacklevel=3,
        )
    return best
