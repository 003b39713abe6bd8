"""Both sweeps over a sequence that is in memory whole, with its steps in order of time."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Float

from oem.arrays import Array
from oem.sequences.smoother import CorrelationTimes, Message, Proposal, Step, proposal, sweep

M = TypeVar("M")
T = TypeVar("T")


def flipped(steps: T) -> T:
    return jax.tree.map(lambda rows: rows[::-1], steps)


def from_both_sides(
    sweeping: Callable[..., tuple[M, M]], silent: M, steps: Any, times: Float[Array, " step"], linking: CorrelationTimes
) -> tuple[M, M]:
    """The messages that reach each step from before it, and from after it."""
    gaps = jnp.diff(times)
    _, before = sweeping(silent, steps, jnp.append(gaps, 0.0), linking)
    _, after = sweeping(silent, flipped(steps), jnp.append(gaps[::-1], 0.0), linking)
    return before, flipped(after)


def smoothed(
    steps: Step, white: Float[Array, "step white"], times: Float[Array, " step"], linking: CorrelationTimes
) -> Proposal:
    before, after = from_both_sides(sweep, Message.silent(len(linking)), steps, times, linking)
    return jax.vmap(proposal)(steps, white, before, after)


def log_evidence(steps: Step, times: Float[Array, " step"], linking: CorrelationTimes) -> Float[Array, ""]:
    """ln p(y), less that of the same measurements at the a priori."""
    last, _ = sweep(Message.silent(len(linking)), steps, jnp.append(jnp.diff(times), 0.0), linking)
    return last.log_evidence()
