"""How far a damped iteration trusts its linearisation (Moré 1978).

There is no limit until a step disappoints, so an easy problem takes the steps of Gauss-Newton.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from oem.algebra import namespace, replace_if
from oem.arrays import Array, Scalar, State, StateMatrix
from oem.steps import LocalCost, Step

_GOOD, _POOR, _VERY_POOR = 0.75, 0.25, -10.0  # a step's gain, over the gain that was expected
_LEAST_FIRST_RADIUS = 0.01  # of the length of the slope, which is a safe step
_LEAST_SHARE = 0.3  # of the typical effect of doubling a value. Doubling any value counts as at least that far.
_ROUNDED_ZERO = 1e-12  # of the a priori, from which a start of zero is reached only nearly
_FELT_BY_PRIOR = 0.3  # in its sigmas. A prior is wide if even a step that failed is shorter.


class TrustRegion(NamedTuple):
    """The moves of z with |scale·move| under the radius."""

    radius: Float[Array, ""]
    scale: State
    sensitivities: State  # the largest that each z has had
    sizes: State  # the largest that each x has had; infinite if it started at zero, which tells no size
    in_prior_sigmas: Bool[Array, ""]  # whether the scale is 1 instead, as in Rodgers (2000), Eq. 5.36

    @classmethod
    def unlimited(cls, start: State, xa: State) -> "TrustRegion":
        xp, zeros = namespace(start, xa), np.zeros(len(start))
        sizes = xp.where(xp.abs(start) <= _ROUNDED_ZERO * xp.abs(xa), np.inf, xp.abs(start))
        return cls(
            radius=np.array(np.inf), scale=zeros, sensitivities=zeros, sizes=sizes, in_prior_sigmas=np.array(False)
        )

    def after(self, move: State, success: Scalar, here: LocalCost, newton: Step) -> "TrustRegion":
        """The region after a move was tried. `success` is its gain, over the gain that was expected."""
        may_change = (success < _POOR) | (self.radius < np.inf)
        return replace_if(may_change, lambda: self._adapt(move, success, here, newton), self)

    def _adapt(self, move: State, success: Scalar, here: LocalCost, newton: Step) -> "TrustRegion":
        xp = namespace(move, here)
        is_first_limit = xp.isinf(self.radius) & (success < _POOR) & move.any()
        is_felt = (move @ move > _FELT_BY_PRIOR**2) & (here.prior.operator is None)
        in_prior_sigmas = self.in_prior_sigmas | (is_first_limit & is_felt)
        scale = xp.where(in_prior_sigmas, 1.0, self.scale)
        length = xp.linalg.norm(scale * move)
        shorter = xp.where(success < _VERY_POOR, 0.25, 0.5) * length
        # An undamped step may be too long by many powers of ten. The first limit is a change of x by its own size.
        own_size = xp.linalg.norm(scale * _doublings(here.prior.root, self.sizes))
        first = xp.maximum(own_size, _LEAST_FIRST_RADIUS * xp.linalg.norm(here.slope(newton)))
        shorter = xp.where(is_first_limit & ~in_prior_sigmas & (own_size > 0), xp.minimum(shorter, first), shorter)
        radius = xp.where(success > _GOOD, xp.maximum(self.radius, 2 * length), self.radius)
        radius = xp.where((success < _POOR) & move.any(), shorter, radius)
        return self._replace(radius=radius, in_prior_sigmas=in_prior_sigmas)

    def rescale(self, here: LocalCost, x: State, cost_ratio: Scalar) -> "TrustRegion":
        """Scale each z by its effect on the cost, so that units do not matter.

        A value with little effect would then be free to run away. So an earlier, larger effect still counts, though
        less as the cost falls. And a change by a value's own size is never a short move.
        """
        xp = namespace(here)
        sensitivities = xp.fmax(self.sensitivities * xp.minimum(cost_ratio, 1.0) ** 0.25, here.column_lengths())
        sizes = xp.maximum(self.sizes, abs(x))
        doublings = _doublings(here.prior.root, sizes)
        typical = xp.linalg.norm(sensitivities * doublings) / np.sqrt(len(x))
        least = _LEAST_SHARE * typical / xp.where(doublings > 0, doublings, np.inf)
        scale = xp.where(self.in_prior_sigmas, 1.0, xp.maximum(sensitivities, least))
        return self._replace(scale=scale, sensitivities=sensitivities, sizes=sizes)

    def step(self, here: LocalCost, newton: Step, *, is_last: Bool[Array, ""]) -> Step:
        is_too_long = namespace(here).linalg.norm(self.scale * newton.move) > self.radius
        return replace_if(is_too_long & ~is_last, lambda: here.damped_step(newton, self.scale, self.radius), newton)


def _doublings(root: StateMatrix, sizes: State) -> State:
    """For each z, the move that changes x by its own size; 0 if that is unknown."""
    xp = namespace(root, sizes)
    rates = xp.sqrt(sizes**-2.0 @ root**2)
    return 1 / xp.where(rates > 0, rates, np.inf)
