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

from oem.algebra import cholesky, log_determinant, namespace, solve_factorised, solve_lower
from oem.arrays import Array
from oem.quadratic import Quadratic

Gaps: TypeAlias = Float[Array, " step"]  # from each step to the next in the direction of the sweep; 0 after the last
CorrelationTimes: TypeAlias = Float[Array, " linked"]
T = TypeVar("T")


class Step(NamedTuple):
    """One measurement, with its χ² as a quadratic about the a priori. Zeros pad a smaller one, or stand for none."""

    root: Float[Array, "*step state white"]
    chi2: Quadratic


class Message(NamedTuple):
    """What some measurements say of one step's w: a likelihood exp(log_scale + pull·w − w·information·w / 2)."""

    information: Float[Array, "*step size size"]
    pull: Float[Array, "*step size"]
    log_scale: Float[Array, "*step"]

    @classmethod
    def silent(cls, size: int) -> "Message":
        return cls(np.zeros((size, size)), np.zeros(size), np.zeros(()))

    @classmethod
    def of(cls, step: Step) -> "Message":
        white = step.chi2.substitute(step.root)
        return cls(white.information, white.gradient, np.zeros(()))

    def factor(self) -> Float[Array, "size size"]:
        """The Cholesky factor of the posterior's inverse covariance."""
        return cholesky(self.information + np.eye(len(self.pull)))

    def explained(self) -> Float[Array, ""]:
        """By how much the cost at the solution is under that at the a priori."""
        return (solve_lower(self.factor(), self.pull) ** 2).sum()

    def log_evidence(self) -> Float[Array, ""]:
        """ln p(y), less that of the same measurements at the a priori."""
        return self.log_scale + (self.explained() - log_determinant(self.factor())) / 2


class Transfer(NamedTuple):
    """How the pull on one step becomes that on the next."""

    gain: Float[Array, "linked white"]
    renewal: Float[Array, "linked white"]  # the effect of the part of w that the next step does not have


class Point(NamedTuple):
    white: Float[Array, "*step white"]
    # The stacked prior's inverse times `white`. It comes with each solution, and gives the prior's part of the cost.
    prior_pull: Float[Array, "*step white"]


class Proposal(NamedTuple):
    point: Point
    step_size: Float[Array, "*step"]  # d² of the move to it, in each step's posterior covariance


def joined(whole: T, *parts: T) -> T:
    """The sum of independent messages. The `parts` may cover the linked components alone."""

    def added(values: Array, *others: Array) -> Array:
        for other in others:
            missing = [(0, full - own) for full, own in zip(values.shape, other.shape)]
            values = values + namespace(other).pad(other, missing or 0)
        return values

    return jax.tree.map(added, whole, *parts)


def handed_on(known: Message, gap: Float[Array, ""], times: CorrelationTimes) -> tuple[Message, Transfer]:
    """What is known of one step, as a message about the next: w = kept·w_next + fresh·ε, with ε integrated out."""
    size, linked = len(known.pull), len(times)
    elapsed = gap / times
    kept = jnp.exp(-elapsed)
    has_changed = elapsed > 0  # the root of zero has no derivative
    fresh = jnp.where(has_changed, jnp.sqrt(-jnp.expm1(-2 * jnp.where(has_changed, elapsed, 1.0))), 0.0)
    fresh = jnp.pad(fresh, (0, size - linked), constant_values=1.0)

    of_fresh = Message(fresh[:, None] * known.information * fresh, fresh * known.pull, known.log_scale)
    cross = fresh[:, None] * known.information[:, :linked] * kept
    renewal = solve_factorised(of_fresh.factor(), cross).T
    information = kept[:, None] * known.information[:linked, :linked] * kept - renewal @ cross
    gain = kept[:, None] * jnp.eye(linked, size) - renewal * fresh
    message = Message((information + information.T) / 2, gain @ known.pull, of_fresh.log_evidence())
    return message, Transfer(gain, renewal)


def sweep(first: Message, steps: Step, gaps: Gaps, times: CorrelationTimes) -> tuple[Message, Message]:
    """The message that leaves the last step, and that which reaches each. `first` reaches the first."""

    def next_step(incoming: Message, step_and_gap: tuple[Step, Array]) -> tuple[Message, Message]:
        step, gap = step_and_gap
        return handed_on(joined(Message.of(step), incoming), gap, times)[0], incoming

    return jax.lax.scan(jax.checkpoint(next_step), first, (steps, gaps))


def proposal(step: Step, white: Float[Array, " white"], before: Message, after: Message) -> Proposal:
    """One step's part of the solution. `white` is where it was linearised."""
    own = Message.of(step)
    whole = joined(own, before, after)
    factor = whole.factor()
    solution = solve_factorised(factor, whole.pull)
    point = Point(solution, prior_pull=own.pull - own.information @ solution)
    return Proposal(point, step_size=jnp.sum((factor.T @ (solution - white)) ** 2))


def tension(step: Step, others: Message) -> Float[Array, ""]:
    """By how much the cost of a step and of others rises when they are solved together.

    If the prior holds, its mean is zero, and it exceeds no χ² with as many degrees of freedom as linked components.
    """
    own = Message.of(step)
    return own.explained() + others.explained() - joined(own, others).explained()


def prior_given_others(
    root: Float[Array, "state white"], others: Message
) -> tuple[Float[Array, " state"], Float[Array, "state state"]]:
    """The mean of x − xa at one step and its covariance, from the prior and the other steps' measurements."""
    known = joined(Message.silent(root.shape[1]), others)
    spread = solve_lower(known.factor(), root.T)
    return spread.T @ solve_lower(known.factor(), known.pull), spread.T @ spread
