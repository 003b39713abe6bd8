"""The forward and the backward sweep over a sequence that fits in memory. Its steps are in order of time."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Float

from oem.arrays import Array
from oem.sequences.smoother import CorrelationTimes, Message, Proposal, Step, propose_step, sweep

M = TypeVar("M")
T = TypeVar("T")


def reverse_steps(steps: T) -> T:
    return jax.tree.map(lambda rows: rows[::-1], steps)


def sweep_both_ways(
    sweeping: Callable[..., tuple[M, M]], silent: M, steps: Any, times: Float[Array, " step"], linking: CorrelationTimes
) -> tuple[M, M]:
    """The messages that reach each step from before it, and from after it."""
    gaps = jnp.diff(times)
    _, before = sweeping(silent, steps, jnp.append(gaps, 0.0), linking)
    _, after = sweeping(silent, reverse_steps(steps), jnp.append(gaps[::-1], 0.0), linking)
    return before, reverse_steps(after)


def smooth_sequence(
    steps: Step, whitened: Float[Array, "step whitened"], times: Float[Array, " step"], linking: CorrelationTimes
) -> Proposal:
    before, after = sweep_both_ways(sweep, Message.silent(len(linking)), steps, times, linking)
    return jax.vmap(propose_step)(steps, whitened, before, after)


def sequence_log_evidence(steps: Step, times: Float[Array, " step"], linking: CorrelationTimes) -> Float[Array, ""]:
    """ln p(y), minus its value for the same measurements with the state held at the a priori."""
    last, _ = sweep(Message.silent(len(linking)), steps, jnp.append(jnp.diff(times), 0.0), linking)
    return last.log_evidence()
