"""Interpolation in frequency that is linear in the values and smooth in the target."""

import numpy as np
from jaxtyping import Float, Int, Real

from rtcore.arrays import Array, namespace, record


@record
class Spline:
    """A cubic spline through each of several separate runs of knots."""

    knots_hz: Float[Array, " knot"]
    curvature: Float[Array, "knot knot"]  # values @ curvature are the second derivatives
    interval: Int[Array, " knot+1"]  # for a target above k knots, the interval to use; never one that spans a gap

    @classmethod
    def through(cls, pieces: list[np.ndarray], linear: bool = False) -> "Spline":
        from scipy.interpolate import CubicSpline
        from scipy.linalg import block_diag

        blocks = [CubicSpline(at, np.eye(len(at)), axis=1)(at, 2) * (not linear) for at in pieces]
        starts = np.cumsum([0, *map(len, pieces)])
        inner = [np.minimum(np.arange(start, stop), stop - 2) for start, stop in zip(starts, starts[1:])]
        return cls(np.concatenate(pieces), block_diag(*blocks), np.concatenate([[0], *inner]))

    def reach_hz(self) -> float:
        """How far beyond the ends of its runs it still holds: the shortest of their outer intervals."""
        interval, steps_hz = np.asarray(self.interval), np.diff(np.asarray(self.knots_hz))
        firsts = np.flatnonzero(np.diff(interval) == 2)
        return float(steps_hz[np.r_[0, firsts, firsts - 2, -1]].min())

    def __call__(
        self, values: Float[Array, "row knot"], target_hz: Real[Array, "#row *target"]
    ) -> Float[Array, " row *target"]:
        """Each row of values at its own targets, or all rows at the same."""
        xp = namespace(self, values, target_hz)
        flat_hz = target_hz.reshape(target_hz.shape[0], -1)
        knots_hz = xp.asarray(self.knots_hz)
        # A target in a gap belongs to the nearer run. The hertz added decides for one that lies on a knot.
        begins_run = xp.diff(self.interval) == 2
        borders_hz = xp.where(begins_run, (knots_hz + xp.roll(knots_hz, 1)) / 2, knots_hz)
        above = xp.searchsorted(borders_hz, flat_hz + 1.0, **({} if xp is np else {"method": "compare_all"}))
        left = xp.asarray(self.interval)[above]
        bends = values @ self.curvature
        width_hz = knots_hz[left + 1] - knots_hz[left]
        t = (flat_hz - knots_hz[left]) / width_hz

        def at(table: Array, index: Array) -> Array:
            return table[:, index[0]] if index.shape[0] == 1 else xp.take_along_axis(table, index, axis=1)

        bulge = -(width_hz**2) * t * (1 - t) / 6
        result = (1 - t) * at(values, left) + t * at(values, left + 1)
        result = result + bulge * (2 - t) * at(bends, left) + bulge * (1 + t) * at(bends, left + 1)
        return result.reshape(values.shape[0], *target_hz.shape[1:])
