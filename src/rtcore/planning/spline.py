"""Interpolation in frequency that is linear in the values and smooth in the target."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Real

from rtcore.arrays import Array, add_up, count_below, namespace, product, record

# The effect of a value on the bends falls at least by half with each knot, and on an even grid to 0.27.
_BLOCK, _REACH, _LEAST_FOR_BLOCKS = 48, 24, 300


class Taps(NamedTuple):
    """What each term of each target reads: an interval, and weights for the values and curvatures at its two ends."""

    left: Int[Array, "row term target"]
    weights: Float[Array, "4 row term target"]


@record
class Spline:
    """A cubic spline through each of several separate runs of knots."""

    knots_hz: Float[Array, " knot"]
    curvature: Float[Array, "block row near"]  # from the values to the second derivatives, as blocks of a banded matrix
    interval: Int[Array, " knot+1"]  # for a target above k knots, the interval to use; never one that spans a gap

    @classmethod
    def through(cls, pieces: list[np.ndarray], linear: bool = False) -> "Spline":
        from scipy.interpolate import CubicSpline
        from scipy.linalg import block_diag

        blocks = [CubicSpline(at, np.eye(len(at)), axis=1)(at, 2) * (not linear) for at in pieces]
        starts = np.cumsum([0, *map(len, pieces)])
        inner = [np.minimum(np.arange(start, stop), stop - 2) for start, stop in zip(starts, starts[1:])]
        return cls(np.concatenate(pieces), _in_blocks(block_diag(*blocks).T), np.concatenate([[0], *inner]))

    def pad_to(self, count: int) -> "Spline":
        """Pad the spline so that it takes values at `count` knots. It ignores the values after its own knots."""
        own = len(self.knots_hz)
        curvature = np.zeros((count + _BLOCK, count))
        near = _windows(own) if len(self.curvature) > 1 else np.arange(own)[None]
        rows = np.arange(math.prod(self.curvature.shape[:2])).reshape(*self.curvature.shape[:2], 1)
        curvature[rows, near[:, None]] = self.curvature
        knots_hz, interval = (np.pad(values, (0, count - own), "edge") for values in (self.knots_hz, self.interval))
        return Spline(knots_hz, _in_blocks(curvature[:count]), interval)

    def runs_hz(self) -> Float[np.ndarray, "run 2"]:
        """The first and the last knot of each run."""
        firsts = np.flatnonzero(np.diff(self.interval) == 2)
        return np.c_[self.knots_hz[np.r_[0, firsts]], self.knots_hz[np.r_[firsts - 1, -1]]]

    def reach_hz(self) -> float:
        """How far the spline still holds beyond the ends of its runs. That is the shortest of their outer intervals."""
        interval, steps_hz = np.asarray(self.interval), np.diff(np.asarray(self.knots_hz))
        firsts = np.flatnonzero(np.diff(interval) == 2)
        return float(steps_hz[np.r_[0, firsts, firsts - 2, -1]].min())

    def __call__(
        self, values: Float[Array, "row knot"], target_hz: Real[Array, "#row *target"]
    ) -> Float[Array, " row *target"]:
        """Interpolate each row of values at its own targets, or all rows at the same targets."""
        taps = self.taps(target_hz.reshape(target_hz.shape[0], 1, -1))
        return self.sum_taps(values[None], taps).T.reshape(values.shape[0], *target_hz.shape[1:])

    def taps(self, target_hz: Real[Array, "row term target"]) -> Taps:
        xp = namespace(self, target_hz)
        knots_hz = xp.asarray(self.knots_hz)
        # A target in a gap belongs to the nearer run. The hertz added decides for one that lies on a knot.
        begins_run = xp.diff(self.interval) == 2
        borders_hz = xp.where(begins_run, (knots_hz + xp.roll(knots_hz, 1)) / 2, knots_hz)
        left = xp.asarray(self.interval)[count_below(borders_hz, target_hz + 1.0)]
        left_hz = knots_hz[left]
        width_hz = knots_hz[left + 1] - left_hz
        t = (target_hz - left_hz) / width_hz
        bulge = -(width_hz**2) * t * (1 - t) / 6
        return Taps(left, xp.stack([1 - t, t, bulge * (2 - t), bulge * (1 + t)]))

    def sum_taps(self, values: Float[Array, "column row knot"], taps: Taps) -> Float[Array, "target row column"]:
        """Sum the terms of the taps. The columns come last, so that each tap reads neighbouring numbers in memory."""
        xp = namespace(self, values, taps)
        columns, rows, count = values.shape
        by_knot = values.T.reshape(count, rows * columns)
        curvature = self.curvature.astype(values.dtype)
        if len(curvature) == 1:
            windows, bends, firsts = by_knot[None], product(curvature[0], by_knot)[None], xp.zeros(1, int)
        else:
            near = _windows(count)
            windows = xp.stack([by_knot[first : last + 1] for first, last in near[:, [0, -1]]])  # quicker than a gather
            firsts = xp.asarray(near[:, 0])
            bends = product(curvature, windows)
        weights, terms = taps.weights.astype(values.dtype).T, []
        for term, left in enumerate(taps.left.T.swapaxes(0, 1)):
            for side in range(2):
                block, in_block = xp.divmod(left + side, curvature.shape[1])
                at_knots = _of_rows(windows, block, left + side - firsts[block], rows)
                terms.append(weights[:, term, :, side, None] * at_knots)
                terms.append(weights[:, term, :, 2 + side, None] * _of_rows(bends, block, in_block, rows))
        return add_up(terms)


def _of_rows(
    table: Float[Array, "block knot values"],
    block: Int[Array, " target #row"],
    knot: Int[Array, " target #row"],
    rows: int,
) -> Float[Array, "target row column"]:
    """Read each row's values at that row's own knot. XLA would read a reshaped table one number at a time."""
    columns = table.shape[2] // rows
    if namespace(table, block) is np:
        return table.reshape(*table.shape[:2], rows, columns)[block, knot, np.arange(rows)]
    # Joining the starts takes a kernel of its own, so those that are always zero are left out.
    by_axis = {0: block} if len(table) > 1 else {}
    by_axis |= {1: knot} | ({2: columns * np.arange(rows)} if rows > 1 else {})
    starts = jnp.stack(jnp.broadcast_arrays(*by_axis.values()), axis=-1)
    axes = jax.lax.GatherDimensionNumbers(offset_dims=(2,), collapsed_slice_dims=(0, 1), start_index_map=tuple(by_axis))
    return jax.lax.gather(table, starts, axes, slice_sizes=(1, 1, columns), mode="clip")


def _windows(count: int) -> Int[np.ndarray, "block near"]:
    """For each block of knots, all knots whose values affect its curvature."""
    starts = np.clip(np.arange(0, count, _BLOCK) - _REACH, 0, count - _BLOCK - 2 * _REACH)
    return starts[:, None] + np.arange(_BLOCK + 2 * _REACH)


def _in_blocks(curvature: Float[np.ndarray, "knot knot"]) -> Float[np.ndarray, "block row near"]:
    count = len(curvature)
    if count < _LEAST_FOR_BLOCKS:
        return curvature[None]
    blocks = np.pad(curvature, ((0, -count % _BLOCK), (0, 0))).reshape(-1, _BLOCK, count)
    return np.take_along_axis(blocks, _windows(count)[:, None], axis=2)
