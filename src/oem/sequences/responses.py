"""How the estimate of a whole sequence changes when the gradient of each step's χ² is disturbed.

The estimate is linear in those gradients. So a disturbance passes from step to step through the same gains as they do.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from oem.algebra import scan, solve_factorised
from oem.arrays import Array
from oem.sequences.smoother import CorrelationTimes, Gaps, Message, Step, add_messages, pass_to_next_step


class Disturbance(NamedTuple):
    """A change of a gradient, or the change of the estimate that follows from it."""

    systematic: Float[Array, "*step size column"]  # each column is one cause, which acts at all steps together
    random: Float[Array, "*step size size"]  # the covariance of a part that is independent from step to step

    def transform(self, matrix: Float[Array, "new size"]) -> "Disturbance":
        return Disturbance(matrix @ self.systematic, matrix @ self.random @ matrix.T)


class DisturbedMessage(NamedTuple):
    message: Message
    disturbance: Disturbance

    @classmethod
    def silent(cls, size: int, columns: int) -> "DisturbedMessage":
        return cls(Message.silent(size), Disturbance(np.zeros((size, columns)), np.zeros((size, size))))

    @classmethod
    def of(cls, step: Step, disturbance: Disturbance) -> "DisturbedMessage":
        return cls(Message.of(step), disturbance.transform(step.root.T))


def sweep_disturbances(
    first: DisturbedMessage, disturbed_steps: tuple[Step, Disturbance], gaps: Gaps, times: CorrelationTimes
) -> tuple[DisturbedMessage, DisturbedMessage]:
    """Give the message that leaves the last step, and the message that reaches each step."""

    def pass_step(
        incoming: DisturbedMessage, inputs: tuple[tuple[Step, Disturbance], Array]
    ) -> tuple[DisturbedMessage, DisturbedMessage]:
        (step, own), gap = inputs
        known, disturbance = add_messages(DisturbedMessage.of(step, own), incoming)
        message, transfer = pass_to_next_step(known, gap, times)
        return DisturbedMessage(message, disturbance.transform(transfer.gain)), incoming

    return scan(pass_step, first, (disturbed_steps, gaps))


def step_response(step: Step, own: Disturbance, before: DisturbedMessage, after: DisturbedMessage) -> Disturbance:
    """The change of one step's state, from its own disturbance and from those of all other steps."""
    known, disturbance = add_messages(DisturbedMessage.of(step, own), before, after)
    return disturbance.transform(solve_factorised(known.factor(), step.root.T).T)
