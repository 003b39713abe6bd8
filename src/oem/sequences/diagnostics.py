"""The errors of each step of a sequence by their source, and its kernels over time.

An error of the state is the posterior covariance times an error of the gradient. So each source's share of the gradient
is passed along with the message, through the same gains.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from oem.algebra import cholesky, namespace, scan, solve_factorised
from oem.arrays import Array
from oem.sequences.smoother import CorrelationTimes, Gaps, Message, Step, add_messages, pass_to_next_step

_JITTERS = (1e-14, 1e-8)  # of each variance: the least that rounding may need, and the most


class Probe(NamedTuple):
    """What the diagnostics need to know of a step besides its measurement.

    The traced blocks have the lowest numbers.
    """

    state_block: Int[Array, "*step state"]  # the number of each element's block
    whitened_block: Int[Array, "*step whitened"]
    spacing: Float[Array, "*step"]  # the time that it stands for
    normals: Float[Array, "*step whitened draw"]  # independent, for draws of its noise


class Trace(NamedTuple):
    """The parts of a message's gradient, by their source."""

    steady: Float[Array, "*step size column"]  # its change when one of the first elements changes at all steps
    noise: Float[Array, "*step size size"]  # its covariance from noise
    prior: Float[Array, "*step size size"]  # from what the true states do not share with this step
    foreign: Float[Array, "*step block size size"]  # the same, from all but a block
    spread: Float[Array, "*step block size size"]  # the squares of its changes with a block at each step, per time
    draws: Float[Array, "*step size draw"]  # of its noise


class TracedMessage(NamedTuple):
    message: Message
    trace: Trace

    @classmethod
    def silent(cls, size: int, *, columns: int, blocks: int, draws: int) -> "TracedMessage":
        square, by_block = np.zeros((size, size)), np.zeros((blocks, size, size))
        trace = Trace(
            steady=np.zeros((size, columns)),
            noise=square,
            prior=square,
            foreign=by_block,
            spread=by_block,
            draws=np.zeros((size, draws)),
        )
        return cls(Message.silent(size), trace)


class StepPosterior(NamedTuple):
    covariance: Float[Array, "*step state state"]
    averaging_kernel: Float[Array, "*step state state"]  # in the traced columns, summed over all steps
    own_kernel: Float[Array, "*step state state"]  # for a change at this step alone
    noise_covariance: Float[Array, "*step state state"]
    smoothing_covariance: Float[Array, "*step state state"]
    # The next two hold within each block alone.
    interference_covariance: Float[Array, "*step state state"]  # the smoothing error that comes from other blocks
    spread: Float[Array, "*step state state"]  # Σ r rᵀ / spacing, for the responses r to a traced block at each step
    noise_draws: Float[Array, "*step state draw"]
    with_whitened: Float[Array, "*step state whitened"]  # the covariance of the state with w
    whitened_covariance: Float[Array, "*step whitened whitened"]


def _root(singular: Float[Array, "whitened whitened"]) -> Float[Array, "whitened whitened"]:
    xp = namespace(singular)
    diagonal = xp.diag(1 + xp.diag(singular))
    fine, rough = (cholesky(singular + jitter * diagonal) for jitter in _JITTERS)
    return xp.where(xp.isfinite(fine).all(), fine, rough)


def _own_message(step: Step, probe: Probe, like: Trace) -> TracedMessage:
    xp = namespace(step)
    message = Message.of(step)
    gradients = step.root.T @ step.chi2.information
    is_in_block = probe.state_block == xp.arange(len(like.spread))[:, None]
    by_block = is_in_block @ gradients.T
    spread = by_block[:, :, None] * by_block[:, None, :] / probe.spacing
    trace = Trace(
        steady=gradients[:, : like.steady.shape[1]],
        noise=message.information,
        prior=xp.zeros_like(message.information),
        foreign=xp.zeros_like(spread),
        spread=spread,
        draws=_root(message.information) @ probe.normals,
    )
    return TracedMessage(message, trace)


def sweep_with_trace(
    first: TracedMessage, steps_and_probes: tuple[Step, Probe], gaps: Gaps, times: CorrelationTimes
) -> tuple[TracedMessage, TracedMessage]:
    """Do what `sweep` does, and pass the trace along with each message."""

    def next_step(
        incoming: TracedMessage, inputs: tuple[tuple[Step, Probe], Array]
    ) -> tuple[TracedMessage, TracedMessage]:
        (step, probe), gap = inputs
        known, trace = add_messages(_own_message(step, probe, incoming.trace), incoming)
        message, (gain, renewal) = pass_to_next_step(known, gap, times)
        is_foreign = probe.whitened_block != jnp.arange(len(trace.foreign))[:, None]
        passed = Trace(
            steady=gain @ trace.steady,
            noise=gain @ trace.noise @ gain.T,
            prior=gain @ trace.prior @ gain.T + renewal @ renewal.T,
            foreign=gain @ trace.foreign @ gain.T + (renewal * is_foreign[:, None, :]) @ renewal.T,
            spread=gain @ trace.spread @ gain.T,
            draws=gain @ trace.draws,
        )
        return TracedMessage(message, passed), incoming

    return scan(next_step, first, (steps_and_probes, gaps))


def step_posterior(step: Step, probe: Probe, neighbours: TracedMessage) -> StepPosterior:
    """Compute the errors and kernels of one step. `neighbours` is the sum of the messages from both sides."""
    xp = namespace(step)
    known, trace = add_messages(_own_message(step, probe, neighbours.trace), neighbours)
    whitened_covariance = solve_factorised(known.factor(), xp.eye(len(known.gradient)))
    with_whitened = step.root @ whitened_covariance
    covariance = with_whitened @ step.root.T
    own_kernel = covariance @ step.chi2.information
    is_traced = probe.state_block == xp.arange(len(trace.foreign))[:, None]
    in_one_block = probe.state_block[:, None] == probe.state_block

    def by_own_block(matrices: Array) -> Array:
        return xp.einsum("bi,biw->iw", is_traced.astype(float), with_whitened @ matrices) @ with_whitened.T

    from_other_steps = with_whitened @ trace.prior @ with_whitened.T
    from_other_blocks = with_whitened * (probe.state_block[:, None] != probe.whitened_block)
    interference = from_other_blocks @ from_other_blocks.T
    interference += xp.where(is_traced.any(axis=0)[:, None], by_own_block(trace.foreign), from_other_steps)
    return StepPosterior(
        covariance=covariance,
        averaging_kernel=xp.concatenate([with_whitened @ trace.steady, own_kernel[:, trace.steady.shape[1] :]], axis=1),
        own_kernel=own_kernel,
        noise_covariance=with_whitened @ trace.noise @ with_whitened.T,
        smoothing_covariance=with_whitened @ with_whitened.T + from_other_steps,
        interference_covariance=interference * in_one_block,
        spread=by_own_block(trace.spread) * in_one_block,
        noise_draws=with_whitened @ trace.draws,
        with_whitened=with_whitened,
        whitened_covariance=whitened_covariance,
    )


@jax.jit
def spacings(times: Float[Array, " step"]) -> Float[Array, " step"]:
    """The time span that each of these rising times stands for.

    That is the distance to the nearest other time, divided among equal times. It is NaN if there is no other time.
    """
    first, after_last = (jnp.searchsorted(times, times, side=side) for side in ("left", "right"))
    padded = jnp.pad(times, 1, constant_values=jnp.nan)
    return jnp.fmin(times - padded[first], padded[after_last + 1] - times) / (after_last - first)
