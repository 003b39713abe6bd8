"""The result of `solve`. Equation numbers are Rodgers (2000)'s."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from oem import diagnostics
from oem.blocks import Slot, find
from oem.covariance import Array, Covariance, pytree
from oem.errors import ProblemError
from oem.iteration import History
from oem.status import Status

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1


class BlockResult(NamedTuple):
    """`values` are in the block's own units. The rest describe the transformed variable, if there is a transform."""

    values: Array
    x: Array
    covariance: Array
    averaging_kernel: Array
    dof: Array


class ChiSquare(NamedTuple):
    statistic: Array
    degrees_of_freedom: Array
    p_value: Array  # the chance of a larger statistic if the model and the covariances are right


@pytree
class Result:
    x: Array
    xa: Array
    covariance: Array
    averaging_kernel: Array
    noise_error_covariance: Array
    smoothing_error_covariance: Array
    gain: Array
    jacobian: Array
    fit: Array
    cost: Array  # (y − F)ᵀ Se⁻¹ (y − F) + (x − xa)ᵀ Sa⁻¹ (x − xa), at x
    measurement_cost: Array
    measurements: Array  # how many are not masked
    information_bits: Array
    log_evidence: Array
    status: Array
    iterations: Array
    history: History
    noise: Covariance
    mask: Array
    slots: tuple[Slot, ...] = dataclasses.field(metadata={"static": True})
    named: bool = dataclasses.field(metadata={"static": True})

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED

    @property
    def message(self) -> str:
        return Status(int(self.status)).explanation

    @property
    def response(self) -> Array:
        return self.averaging_kernel.sum(axis=-1)

    @property
    def dof(self) -> Array:
        """Degrees of freedom for signal."""
        return jnp.trace(self.averaging_kernel, axis1=-2, axis2=-1)

    @property
    def error(self) -> Array:
        return diagnostics.standard_deviation(self.covariance)

    @property
    def noise_error(self) -> Array:
        return diagnostics.standard_deviation(self.noise_error_covariance)

    @property
    def smoothing_error(self) -> Array:
        return diagnostics.standard_deviation(self.smoothing_error_covariance)

    def __getitem__(self, name: str) -> BlockResult:
        slot = find(self.slots, name)
        span = slice(*slot.span)
        kernel = self.averaging_kernel[..., span, span]
        dof = jnp.trace(kernel, axis1=-2, axis2=-1)
        return BlockResult(
            values=slot.values(self.x),
            x=self.x[..., span],
            covariance=self.covariance[..., span, span],
            averaging_kernel=kernel,
            dof=dof,
        )

    def resolution(self, positions: Array, block: str | None = None) -> tuple[Array, Array]:
        """Each kernel's full width at half maximum and the offset of its peak, in the unit of the rising positions."""
        kernel = self.averaging_kernel if block is None else self[block].averaging_kernel
        if np.shape(positions) != kernel.shape[-1:]:
            raise ProblemError(f"{np.size(positions)} positions for {kernel.shape[-1]} elements. Give one for each.")
        return diagnostics.kernel_width_and_offset(kernel, positions)

    def chi_square_test(self) -> ChiSquare:
        """The cost at the solution follows χ² with as many degrees of freedom as measurements (section 12.3.2)."""
        p_value = jax.scipy.special.gammaincc(self.measurements / 2, self.cost / 2)
        return ChiSquare(self.cost, self.measurements, p_value)

    def linearity_test(self, forward: Callable[[Any], Array]) -> Array:
        """χ² of the linearisation error one sigma along each error pattern, largest first (section 5.1).

        Values under 1 mean that the error analysis holds.
        """
        values, vectors = jnp.linalg.eigh(self.covariance / self.error / self.error[:, None])
        patterns = (self.error[:, None] * vectors * jnp.sqrt(jnp.maximum(values, 0))).T
        missed = [forward(self._argument(self.x + step)) - self.fit - self.jacobian @ step for step in patterns]
        whitened = self.noise.whiten(jnp.where(self.mask, jnp.array(missed), 0.0).T)
        return jnp.sort(jnp.sum(whitened**2, axis=0))[::-1]

    def _argument(self, x: Array) -> Any:
        return {slot.name: slot.values(x) for slot in self.slots} if self.named else x

    def to_xarray(self) -> "xarray.Dataset":
        """A labelled dataset. A result of `jax.vmap` gets leading dimensions batch_0, batch_1 and so on."""
        import xarray

        square = ("state", "state_true")
        scalars = ("cost", "measurement_cost", "dof", "information_bits")
        layout: dict[str, tuple[str, ...]] = {
            **dict.fromkeys(("x", "xa", "error", "noise_error", "smoothing_error", "response"), ("state",)),
            **dict.fromkeys(("covariance", "averaging_kernel"), square),
            **dict.fromkeys((*scalars, "log_evidence", "status", "iterations"), ()),
            "gain": ("state", "measurement"),
            "jacobian": ("measurement", "state"),
            "fit": ("measurement",),
        }
        batch = tuple(f"batch_{axis}" for axis in range(self.cost.ndim))
        data = {name: ((*batch, *dims), np.asarray(getattr(self, name))) for name, dims in layout.items()}
        steps = int(np.max(self.iterations)) + 1
        data["cost_history"] = ((*batch, "iteration"), np.asarray(self.history.cost)[..., :steps])
        for slot in self.slots if self.named else ():
            dims = tuple(f"{slot.name}_dim_{axis}" for axis in range(len(slot.shape)))
            data[f"{slot.name}_values"] = ((*batch, *dims), np.asarray(slot.values(self.x)))
        blocks = [slot.name for slot in self.slots for _ in range(*slot.span)]
        dataset = xarray.Dataset(data, {"block": ("state", blocks)}, {"format_version": FORMAT_VERSION})
        meanings = " ".join(status.name.lower() for status in Status)
        dataset["status"].attrs.update(flag_values=np.array(list(Status), "i4"), flag_meanings=meanings)
        return dataset
