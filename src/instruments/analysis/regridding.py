"""Interpolating another instrument's profiles to our levels, but never across a gap in them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

ABOVE_TOP = ("apriori", "pressure", "log-pressure")
_SAME_LEVEL = 1e-5  # in ln p
# Rows may be absent instead of empty. That shows as a step of over 2 km, many times as long as its neighbours.
_LEAST_GAP = 0.3
_GAP_OVER_NEIGHBOURS = 4.0
_THIN_LAYER = 0.07  # 500 m. A sonde lacks single values, which no radiometer could resolve.


class Regridding(NamedTuple):
    """For each of our levels, the two levels of the other profile around it."""

    below: Int[np.ndarray, "time level"]
    above: Int[np.ndarray, "time level"]
    share_above: Float[np.ndarray, "time level"]
    covered: Bool[np.ndarray, "time level"]

    @classmethod
    def of(
        cls,
        target_pa: Float[np.ndarray, " level"],
        pressure_pa: Float[np.ndarray, "time other"],
        has_value: Bool[np.ndarray, "time other"],
    ) -> "Regridding":
        shape, target = (len(pressure_pa), len(target_pa)), -np.log(target_pa)
        whole = cls(np.zeros(shape, int), np.zeros(shape, int), np.zeros(shape), np.zeros(shape, bool))
        first_alike: dict[bytes, int] = {}  # most instruments keep their grid
        alike = [first_alike.setdefault(one.tobytes(), row) for row, one in enumerate(np.c_[pressure_pa, has_value])]
        for row in first_alike.values():
            other_pa = pressure_pa[row]
            stated = np.flatnonzero(other_pa > 0)
            stated = stated[np.argsort(-other_pa[stated])]
            places = np.flatnonzero(has_value[row, stated])
            if not places.size:
                continue
            known = stated[places]
            heights = -np.log(other_pa[known])
            below = np.searchsorted(heights, target + _SAME_LEVEL) - 1
            above = np.where(target - heights[below] < _SAME_LEVEL, below, below + 1)
            is_inside = (below >= 0) & (above < len(heights))
            below, above = below * is_inside, above * is_inside
            step = heights[above] - heights[below]
            whole.below[row], whole.above[row] = known[below], known[above]
            whole.share_above[row] = (target - heights[below]) / np.where(step > 0, step, np.inf)
            whole.covered[row] = is_inside & ~((step > 0) & _is_gap_above(heights, places)[below])
        return cls(*(values[alike] for values in whole))

    def apply(self, values: Float[np.ndarray, "time other"]) -> Float[np.ndarray, "time level"]:
        """Interpolate linearly in ln p. A level that is not covered gets NaN."""
        below, above = (np.take_along_axis(values, index, axis=1) for index in (self.below, self.above))
        return np.where(self.covered, below + self.share_above * (above - below), np.nan)

    def spread_back(self, weights: Float[np.ndarray, "time level"], count: int) -> Float[np.ndarray, "time other"]:
        """Convert the weights of our levels in a sum to those of the other's `count` levels."""
        spread, rows = np.zeros((len(weights), count)), np.arange(len(weights))[:, None]
        weights = np.where(self.covered, weights, 0.0)
        np.add.at(spread, (rows, self.below), weights * (1 - self.share_above))
        np.add.at(spread, (rows, self.above), weights * self.share_above)
        return spread


def _is_gap_above(
    heights: Float[np.ndarray, " known"], places: Int[np.ndarray, " known"]
) -> Bool[np.ndarray, " known"]:
    """`places` are those of the levels with a value, among all levels that the profile states."""
    steps = np.diff(heights)
    neighbours = np.maximum(np.r_[0.0, steps][:-1], np.r_[steps, 0.0][1:])
    lacks_rows = (steps > _LEAST_GAP) & (steps > _GAP_OVER_NEIGHBOURS * neighbours) & (neighbours > 0)
    lacks_values = (np.diff(places) > 1) & (steps > _THIN_LAYER)
    return np.r_[lacks_rows | lacks_values, False]


def continued(
    values: Float[np.ndarray, "time level"],
    apriori: Float[np.ndarray, "time level"],
    target_pa: Float[np.ndarray, " level"],
    *,
    is_gas: bool,
    above_top: str = "apriori",
) -> Float[np.ndarray, "time level"]:
    """Give every level a value, as smoothing needs.

    Beyond the ends, that is the a priori. In a gap it is the a priori too, moved to meet the values on both sides.
    `above_top` may instead continue the two highest values in a straight line, in pressure or in its logarithm.
    """
    is_known = np.isfinite(values)
    filled = np.where(is_known, values, apriori)
    has_gap = np.diff(is_known, axis=1, prepend=False, append=False).sum(axis=1) > 2
    heights = -np.log(target_pa)
    for row in np.flatnonzero(has_gap):
        scale = apriori[row] if is_gas and not np.any(apriori[row] <= 0) else 1.0
        departure = (values[row] - apriori[row]) / scale
        known = np.flatnonzero(np.isfinite(departure))
        if known.size:
            known = known[np.argsort(heights[known])]
            bridged = apriori[row] + scale * np.interp(heights, heights[known], departure[known], 0.0, 0.0)
            filled[row] = np.where(is_known[row], values[row], bridged)
    if above_top == "apriori":
        return filled
    upward = np.argsort(heights)
    across = (target_pa if above_top == "pressure" else heights)[upward]
    top = len(upward) - 1 - is_known[:, upward[::-1]].argmax(axis=1)[:, None]
    under_top = np.maximum(top - 1, 0)
    at_top, under = (np.take_along_axis(values[:, upward], level, axis=1) for level in (top, under_top))
    with np.errstate(invalid="ignore"):
        line = at_top + (at_top - under) * (across - across[top]) / (across[top] - across[under_top])
    filled[:, upward] = np.where((np.arange(len(upward)) > top) & np.isfinite(line), line, filled[:, upward])
    return filled
