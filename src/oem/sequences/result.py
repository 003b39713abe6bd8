"""The result of `solve_sequence`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from oem.arrays import Array, pytree
from oem.blocks import Slot, find
from oem.diagnostics import standard_deviation
from oem.display import describe
from oem.result import BlockResult, block_result, is_one_result
from oem.sequences.smoother import Step
from oem.sequences.whole import smooth_sequence
from oem.status import Status, explain


@pytree
class SequenceResult:
    """The estimate at each step, in the order of the input. `result["name"]` gives one block.

    Attributes:
        x: [step, state] the solution, in the transformed variables.
        xa: [step, state] the a priori, likewise.
        covariance: [step, state, state] the posterior covariance at each step.
        averaging_kernel: [step, state, state] for a change of the truth that is the same at all steps.
        own_kernel: [step, state, state] for a change at that step alone.
        noise_error_covariance: [step, state, state] from the noise of all steps.
        smoothing_error_covariance: [step, state, state] the rest of the posterior covariance.
        time_resolution: [step, state] the width in time of each element's response to a change of its whole block:
            the square of the area under it, over the area under its square.
        fit: [step, measurement] F(x).
        cost: of the whole sequence.
        log_evidence: ln p(y), the marginal likelihood.
        status: a value of `Status`.
        iterations: the number of linearisations in the search.
        times: [step] as given.
        steps: the problem as it was last linearised, for `kernels`.
        correlation_times: of the linked components of that problem.
        slots: where each block lies in the state.
    """

    x: Float[Array, "*batch step state"]
    xa: Float[Array, "*batch step state"]
    covariance: Float[Array, "*batch step state state"]
    averaging_kernel: Float[Array, "*batch step state state"]
    own_kernel: Float[Array, "*batch step state state"]
    noise_error_covariance: Float[Array, "*batch step state state"]
    smoothing_error_covariance: Float[Array, "*batch step state state"]
    time_resolution: Float[Array, "*batch step state"]
    fit: Float[Array, "*batch step measurement"]
    cost: Float[Array, "*batch"]
    log_evidence: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    iterations: Int[Array, "*batch"]
    times: Float[Array, "*batch step"]
    steps: Step
    correlation_times: Float[Array, "*batch linked"]
    slots: tuple[Slot, ...] = dataclasses.field(metadata={"static": True})

    def __repr__(self) -> str:
        status = Status(int(self.status)).name if is_one_result(self.status) else self.status
        return describe(self, status=status, iterations=self.iterations, cost=self.cost, x=self.x)

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        """Whether the status is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED

    @property
    def message(self) -> Any:
        """The status in words, with a cure for a failure. A result of `jax.vmap` gives an array of them."""
        return explain(self.status, "levenberg-marquardt")  # its steps are damped too

    @property
    def error(self) -> Float[Array, "*batch step state"]:
        """The posterior error [step, state], as one sigma."""
        return standard_deviation(self.covariance)

    def __getitem__(self, name: str) -> BlockResult:
        return block_result(find(self.slots, name), self.x, self.covariance, self.averaging_kernel)

    def kernels(self, step: int) -> Float[Array, "step state state"]:
        """The kernels [step, state, state]: how the estimate at one step changes with the truth at each step.

        Args:
            step: its place in the input.
        """
        return _kernels(self.steps, self.times, self.correlation_times, range(len(self.times))[step])


@jax.jit
def _kernels(steps: Step, times: Array, correlation_times: Array, step: Array) -> Array:
    """Solve the sequence for a unit gradient at this step. That gives rows of the posterior covariance."""
    order = jnp.argsort(times)
    ordered = jax.tree.map(lambda rows: rows[order], steps)
    start = jnp.zeros((len(times), steps.root.shape[2]))

    def row(unit: Array) -> Array:
        with_unit_gradient = ordered._replace(
            chi2=dataclasses.replace(ordered.chi2, gradient=(order == step)[:, None] * unit)
        )
        whitened = smooth_sequence(with_unit_gradient, start, times[order], correlation_times).point.whitened
        return jnp.einsum("tw,tiw,tij->tj", whitened, ordered.root, ordered.chi2.information)

    return jax.vmap(row, out_axes=1)(jnp.eye(steps.root.shape[1]))[jnp.argsort(order)]
