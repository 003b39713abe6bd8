"""Bounds on the state, and the shortest move that brings a state within them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from oem.algebra import namespace, repeat, solve_lower
from oem.arrays import Array, State, StateMatrix

_ROUNDING_MARGIN = 1e-12  # of the terms that add up to a value
_LEAST_ANGLE = 1e-14  # between a bound and those that hold already. Under it, they imply that bound.
_ROUNDS_FOR_EACH_VALUE = 10


class Projection(NamedTuple):
    move: State
    side: Float[Array, " state"]  # −1 where the lower bound holds a value back, 1 for the upper, else 0
    is_found: Bool[Array, ""]  # False if no move reaches the bounds


class _Search(NamedTuple):
    move: State
    side: Float[Array, " state"]
    multipliers: Float[Array, " state"]  # how hard each bound pushes
    entering: Float[Array, " state"]  # like `side`, for the one bound that is being added
    rounds: Int[Array, ""]
    is_blocked: Bool[Array, ""]


class Bounds(NamedTuple):
    """The least and the largest value of each element. They are infinite where there is no bound."""

    lower: State
    upper: State

    def settle(self, x: State, side: Float[Array, " state"]) -> State:
        """Remove the rounding by which a projected state misses its bounds. The model may not exist beyond them."""
        xp = namespace(x, side, self)
        return xp.where(side < 0, self.lower, xp.where(side > 0, self.upper, xp.clip(x, self.lower, self.upper)))

    def is_reached(self, x: State, side: Float[Array, " state"], xa: State) -> Bool[Array, " state"]:
        """Whether each value lies on the bound on that side, except for rounding in its way from `xa`."""
        return namespace(x, xa).abs(self.settle(x, side) - x) <= _ROUNDING_MARGIN * (
            namespace(x, xa).abs(x) + namespace(x, xa).abs(xa)
        )

    def project(self, x: State, spread: StateMatrix) -> Projection:
        """Find the shortest move for which x + spread·move is within the bounds.

        This is the dual method of Goldfarb and Idnani (1983). It adds the bound that is missed most, and on the way
        releases those that stop pushing.
        """
        xp = namespace(x, spread, self)
        normals, lengths = unit_rows(spread)
        places = np.arange(len(x))

        def beyond_bounds(move: State) -> State:
            """By how much each value is over its upper bound, or, if negative, under its lower bound."""
            moved = x + spread @ move
            excess = moved - xp.clip(moved, self.lower, self.upper)
            return (
                xp.where(xp.abs(excess) > _ROUNDING_MARGIN * (xp.abs(x) + xp.abs(spread) @ xp.abs(move)), excess, 0.0)
                / lengths
            )

        def choose_next(search: _Search) -> _Search:
            excess = beyond_bounds(search.move) * (search.side == 0)
            worst = xp.sign(excess) * (places == xp.argmax(abs(excess)))
            return search._replace(entering=xp.where(search.entering.any(), search.entering, worst))

        def push(search: _Search) -> _Search:
            inward = -search.entering @ normals
            basis, upper = span_of_rows(-search.side[:, None] * normals, search.side != 0)
            direction = inward - basis @ (inward @ basis)
            direction -= basis @ (direction @ basis)  # once more, for a bound that is nearly implied
            relief = solve_lower(upper.T, inward @ basis, transposed=True)
            to_release = xp.where(relief > 0, search.multipliers / xp.where(relief > 0, relief, 1.0), np.inf)
            is_new = direction @ direction > _LEAST_ANGLE**2
            excess = xp.maximum(search.entering @ beyond_bounds(search.move), 0.0)
            to_reach = xp.where(is_new, excess / xp.where(is_new, direction @ direction, 1.0), np.inf)
            is_reached, force = to_reach <= to_release.min(), xp.minimum(to_reach, to_release.min())
            is_blocked = ~xp.isfinite(force)
            force = xp.where(is_blocked, 0.0, force)
            is_released = ~is_reached & (places == xp.argmin(to_release))
            pushed = _Search(
                move=search.move + force * is_new * direction,
                side=(search.side + is_reached * search.entering) * ~is_released,
                multipliers=(search.multipliers + force * (xp.abs(search.entering) - relief)) * ~is_released,
                entering=search.entering * ~is_reached,
                rounds=search.rounds + 1,
                is_blocked=is_blocked,
            )
            return choose_next(pushed)

        def goes_on(search: _Search) -> Bool[Array, ""]:
            return search.entering.any() & ~search.is_blocked & (search.rounds < _ROUNDS_FOR_EACH_VALUE * len(x))

        zeros = xp.zeros(len(x))
        start = _Search(zeros, zeros, zeros, zeros, rounds=np.array(0), is_blocked=np.array(False))
        done = repeat(push, choose_next(start), as_long_as=goes_on)
        return Projection(done.move, done.side, is_found=~done.is_blocked & ~done.entering.any())


def hold_at_bounds(spread: StateMatrix, at_bound: Bool[Array, " state"]) -> StateMatrix:
    """The root of a covariance, given that the values at a bound do not move."""
    basis, _ = span_of_rows(unit_rows(spread)[0], at_bound)
    return (spread - (spread @ basis) @ basis.T) * ~at_bound[:, None]


def unit_rows(matrix: StateMatrix) -> tuple[StateMatrix, State]:
    xp, squares = namespace(matrix), (matrix**2).sum(axis=1)
    lengths = xp.sqrt(xp.where(squares > 0, squares, 1.0))
    return matrix / lengths[:, None], lengths


def span_of_rows(rows: StateMatrix, is_chosen: Bool[Array, " state"]) -> tuple[StateMatrix, StateMatrix]:
    """The QR factors of the chosen rows, as columns. Each other row gives a column of zeros in Q, and a 1 in R."""
    xp = namespace(rows, is_chosen)
    basis, upper = xp.linalg.qr(xp.concatenate([rows.T * is_chosen, xp.diag(1.0 * ~is_chosen)]))
    return basis[: len(rows)] * is_chosen, upper
