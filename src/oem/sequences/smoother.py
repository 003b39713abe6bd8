"""The linear problem of a sequence, solved in time and memory linear in its length.

A step's state is x = xa + root·w. The components of w are independent, of unit variance, and each is correlated in time
as exp(−Δt / τ). The linked ones come first; for the rest τ is 0, and for a shared one infinite. Such a process looks
the same in both directions, so one recursion gives what all earlier steps say of a step, and what all later ones say.

This is the block elimination of the stacked normal equations, and for shared components their Schur complement. It
never forms the prior's inverse, which does not exist for a shared component or a repeated time.
"""

from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from oem.algebra import cholesky, log_determinant, namespace, scan, solve_factorised, solve_lower
from oem.arrays import Array
from oem.quadratic import Quadratic

Gaps: TypeAlias = Float[Array, " step"]  # from each step to the next in the direction of the sweep; 0 after the last
CorrelationTimes: TypeAlias = Float[Array, " linked"]
T = TypeVar("T")


class Step(NamedTuple):
    """One measurement, with its χ² as a quadratic about the a priori. Zeros fill up a smaller or a missing one."""

    root: Float[Array, "*step state whitened"]
    chi2: Quadratic


class Message(NamedTuple):
    """What some measurements say of one step's w: a likelihood exp(log_scale + gradient·w − w·information·w / 2)."""

    information: Float[Array, "*step size size"]
    gradient: Float[Array, "*step size"]
    log_scale: Float[Array, "*step"]

    @classmethod
    def silent(cls, size: int) -> "Message":
        return cls(np.zeros((size, size)), np.zeros(size), np.zeros(()))

    @classmethod
    def of(cls, step: Step) -> "Message":
        whitened = step.chi2.substitute(step.root)
        return cls(whitened.information, whitened.gradient, np.zeros(()))

    def factor(self) -> Float[Array, "size size"]:
        """The Cholesky factor of the posterior's inverse covariance."""
        return cholesky(self.information + np.eye(len(self.gradient)))

    def cost_reduction(self) -> Float[Array, ""]:
        """The amount by which the cost at the solution is lower than the cost at the a priori."""
        return (solve_lower(self.factor(), self.gradient) ** 2).sum()

    def log_evidence(self) -> Float[Array, ""]:
        """ln p(y), minus its value for the same measurements with the state held at the a priori."""
        return self.log_scale + (self.cost_reduction() - log_determinant(self.factor())) / 2


class Transfer(NamedTuple):
    """How the gradient at one step becomes a gradient at the next."""

    gain: Float[Array, "linked whitened"]
    renewal: Float[Array, "linked whitened"]  # the effect of the part of w that the next step does not have


class Point(NamedTuple):
    whitened: Float[Array, "*step whitened"]
    # The stacked prior's inverse times `whitened`. It comes with each solution, and gives the prior's part of the cost.
    prior_gradient: Float[Array, "*step whitened"]


class Proposal(NamedTuple):
    point: Point
    step_size: Float[Array, "*step"]  # d² of the move to it, in each step's posterior covariance


def add_messages(whole: T, *parts: T) -> T:
    """Add independent messages. The `parts` may cover the linked components alone."""

    def added(values: Array, *others: Array) -> Array:
        for other in others:
            missing = [(0, full - own) for full, own in zip(values.shape, other.shape)]
            values = values + namespace(other).pad(other, missing or 0)
        return values

    return jax.tree.map(added, whole, *parts)


def pass_to_next_step(known: Message, gap: Float[Array, ""], times: CorrelationTimes) -> tuple[Message, Transfer]:
    """Turn what is known of one step into a message about the next.

    Here w = kept·w_next + fresh·ε, and ε is integrated out.
    """
    size, linked = len(known.gradient), len(times)
    elapsed = gap / times
    kept = jnp.exp(-elapsed)
    has_changed = elapsed > 0  # the root of zero has no derivative
    fresh = jnp.where(has_changed, jnp.sqrt(-jnp.expm1(-2 * jnp.where(has_changed, elapsed, 1.0))), 0.0)
    fresh = jnp.pad(fresh, (0, size - linked), constant_values=1.0)

    of_fresh = Message(fresh[:, None] * known.information * fresh, fresh * known.gradient, known.log_scale)
    cross = fresh[:, None] * known.information[:, :linked] * kept
    renewal = solve_factorised(of_fresh.factor(), cross).T
    information = kept[:, None] * known.information[:linked, :linked] * kept - renewal @ cross
    gain = kept[:, None] * jnp.eye(linked, size) - renewal * fresh
    message = Message((information + information.T) / 2, gain @ known.gradient, of_fresh.log_evidence())
    return message, Transfer(gain, renewal)


def sweep(first: Message, steps: Step, gaps: Gaps, times: CorrelationTimes) -> tuple[Message, Message]:
    """Pass a message along the steps. Give the one that leaves the last step, and the one that reaches each step."""

    def next_step(incoming: Message, step_and_gap: tuple[Step, Array]) -> tuple[Message, Message]:
        step, gap = step_and_gap
        return pass_to_next_step(add_messages(Message.of(step), incoming), gap, times)[0], incoming

    return scan(jax.checkpoint(next_step), first, (steps, gaps))


def propose_step(step: Step, whitened: Float[Array, " whitened"], before: Message, after: Message) -> Proposal:
    """Solve for one step's part of the sequence. The step was linearised at the given whitened state."""
    own = Message.of(step)
    whole = add_messages(own, before, after)
    factor = whole.factor()
    solution = solve_factorised(factor, whole.gradient)
    point = Point(solution, prior_gradient=own.gradient - own.information @ solution)
    return Proposal(point, step_size=jnp.sum((factor.T @ (solution - whitened)) ** 2))


def cost_of_joining(step: Step, others: Message) -> Float[Array, ""]:
    """The amount by which the cost rises when a step is solved together with other steps.

    If the prior holds, its mean is zero, and it is bounded by a χ² with one degree of freedom for each linked
    component.
    """
    own = Message.of(step)
    return own.cost_reduction() + others.cost_reduction() - add_messages(own, others).cost_reduction()


def prior_given_others(
    root: Float[Array, "state whitened"], others: Message
) -> tuple[Float[Array, " state"], Float[Array, "state state"]]:
    """The mean of x − xa at one step and its covariance, from the prior and the other steps' measurements."""
    known = add_messages(Message.silent(root.shape[1]), others)
    spread = solve_lower(known.factor(), root.T)
    return spread.T @ solve_lower(known.factor(), known.gradient), spread.T @ spread
