"""The result of `solve`. Equation numbers are those of Rodgers (2000)."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Bool, Float, Int

from oem import diagnostics
from oem.arrays import Array, State, pytree
from oem.blocks import Slot, argument_of, find
from oem.chi_square import ChiSquare, against_the_prior
from oem.covariance import Covariance
from oem.display import describe
from oem.errors import ProblemError
from oem.iteration import History
from oem.prior import Prior
from oem.status import Status, explain

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1


class BlockResult(NamedTuple):
    """One block of a `Result`. All but `values` describe the transformed variable, if there is a transform.

    Attributes:
        values: in the block's own unit and shape.
        x: [size] its part of the state.
        covariance: [size, size] its posterior covariance.
        averaging_kernel: [size, size] with one kernel in each row.
        dof: its degrees of freedom for signal.
    """

    values: Float[Array, "..."]
    x: Float[Array, "*batch size"]
    covariance: Float[Array, "*batch size size"]
    averaging_kernel: Float[Array, "*batch size size"]
    dof: Float[Array, "*batch"]

    def __repr__(self) -> str:
        return describe(self, values=self.values, dof=self.dof, covariance=self.covariance)


def block_result(slot: Slot, x: Array, covariance: Array, averaging_kernel: Array) -> BlockResult:
    span = slice(*slot.span)
    kernel = averaging_kernel[..., span, span]
    return BlockResult(
        values=slot.values(x),
        x=x[..., span],
        covariance=covariance[..., span, span],
        averaging_kernel=kernel,
        dof=jnp.trace(kernel, axis1=-2, axis2=-1),
    )


def is_one_result(status: object) -> bool:
    """Whether a result holds plain numbers. Under JAX's transformations it holds a batch, or placeholders."""
    return isinstance(status, jax.Array | np.ndarray) and not isinstance(status, jax.core.Tracer) and not status.ndim


@pytree
class Result:
    """An estimate with its diagnostics. `result["name"]` gives one block. Under `jax.vmap`, a batch axis comes first.

    Attributes:
        x: [state] the solution, in the transformed variables.
        xa: [state] the a priori, likewise.
        covariance: [state, state] the posterior covariance (2.27).
        averaging_kernel: [state, state] with one kernel in each row (2.80).
        noise_error_covariance: [state, state] G Se Gᵀ (3.19).
        smoothing_error_covariance: [state, state] (A − I) Sa (A − I)ᵀ (3.17).
        gain: [state, measurement] G.
        jacobian: [measurement, state] K at the solution; zero where a measurement is masked.
        fit: [measurement] F(x).
        cost: (y − F)ᵀ Se⁻¹ (y − F) + (x − xa)ᵀ Sa⁻¹ (x − xa), at x.
        measurement_cost: the first of those two terms.
        measurements: how many are not masked.
        information_bits: Shannon's information content (2.73).
        log_evidence: ln p(y), the marginal likelihood.
        status: a value of `Status`.
        iterations: the number of steps tried.
        history: `x`, `cost`, `damping` and `step_size` at the start and after each step; NaN after the last.
        noise: the noise covariance, with masked measurements cut off.
        mask: [measurement] True for each that was used.
        method: the solver's, so that `message` advises no method that was used.
        slots: where each block lies in the state.
        named: whether the state was given as blocks.
        weights: [measurement] the factor by which the loss lets each count: 1 without a loss, and 0 where masked.
        at_bound: [state] True for each value that lies on a bound.
        y: [measurement] as given.
        prior: as the solver used it, for `chi_square_tests`.
    """

    x: Float[Array, "*batch state"]
    xa: Float[Array, "*batch state"]
    covariance: Float[Array, "*batch state state"]
    averaging_kernel: Float[Array, "*batch state state"]
    noise_error_covariance: Float[Array, "*batch state state"]
    smoothing_error_covariance: Float[Array, "*batch state state"]
    gain: Float[Array, "*batch state measurement"]
    jacobian: Float[Array, "*batch measurement state"]
    fit: Float[Array, "*batch measurement"]
    cost: Float[Array, "*batch"]
    measurement_cost: Float[Array, "*batch"]
    measurements: Int[Array, "*batch"]
    information_bits: Float[Array, "*batch"]
    log_evidence: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    iterations: Int[Array, "*batch"]
    history: History
    noise: Covariance
    mask: Bool[Array, "*batch measurement"]
    slots: tuple[Slot, ...] = dataclasses.field(metadata={"static": True})
    named: bool = dataclasses.field(metadata={"static": True})
    method: str = dataclasses.field(default="", metadata={"static": True})
    weights: Float[Array, "*batch measurement"] | None = None
    at_bound: Bool[Array, "*batch state"] | None = None
    y: Float[Array, "*batch measurement"] | None = None
    prior: Prior | None = None

    def __repr__(self) -> str:
        if not is_one_result(self.status):
            return describe(self, status=self.status, x=self.x)
        return describe(
            self,
            status=Status(int(self.status)).name,
            iterations=self.iterations,
            cost=self.cost,
            dof=self.dof,
            x=self.x,
            error=self.error,
        )

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        """Whether the status is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED

    @property
    def message(self) -> Any:
        """The status in words, with a cure for a failure. A result of `jax.vmap` gives an array of them."""
        return explain(self.status, self.method)

    @property
    def response(self) -> Float[Array, "*batch state"]:
        """The measurement response [state]: the sum of each averaging kernel.

        It is near 1 where the measurement decides.
        """
        return self.averaging_kernel.sum(axis=-1)

    @property
    def dof(self) -> Float[Array, "*batch"]:
        """Degrees of freedom for signal."""
        return jnp.trace(self.averaging_kernel, axis1=-2, axis2=-1)

    @property
    def error(self) -> Float[Array, "*batch state"]:
        """The posterior error [state], as one sigma."""
        return diagnostics.standard_deviation(self.covariance)

    @property
    def noise_error(self) -> Float[Array, "*batch state"]:
        """The error from noise [state], as one sigma."""
        return diagnostics.standard_deviation(self.noise_error_covariance)

    @property
    def smoothing_error(self) -> Float[Array, "*batch state"]:
        """The smoothing error [state], as one sigma."""
        return diagnostics.standard_deviation(self.smoothing_error_covariance)

    def __getitem__(self, name: str) -> BlockResult:
        return block_result(find(self.slots, name), self.x, self.covariance, self.averaging_kernel)

    def resolution(self, positions: npt.ArrayLike, block: str | None = None) -> tuple[State, State]:
        """Each kernel's full width at half maximum and the offset of its peak, in the unit of the positions.

        Args:
            positions: [state] rising; one for each element of the block or of the state.
            block: a block's name; by default, the whole state.
        """
        kernel = self.averaging_kernel if block is None else self[block].averaging_kernel
        if np.shape(positions) != kernel.shape[-1:]:
            raise ProblemError(f"{np.size(positions)} positions for {kernel.shape[-1]} elements. Give one for each.")
        return diagnostics.kernel_width_and_offset(kernel, positions)

    def chi_square_test(self) -> ChiSquare:
        """Test the fit against the measurement (section 12.3.2, Eq. 12.9). The statistic is the cost.

        It has one degree of freedom for each measurement, less one for each direction in which the prior is flat.
        """
        freedom = self.measurements
        if self.prior is not None and self.prior.flat:
            count_flat: Any = lambda prior: prior.normalisation()[1]  # noqa: E731
            for _ in self.cost.shape:
                count_flat = jax.vmap(count_flat)
            freedom = freedom - count_flat(self.prior)
        return ChiSquare.of(self.cost, freedom)

    def chi_square_tests(self, forward: Callable[[Any], Array]) -> dict[str, ChiSquare]:
        """All four tests of section 12.3, for one result with a Gaussian prior.

        They are `fit_to_measurement`, as `chi_square_test` gives it, and `measurement_to_prior`, `state_to_prior` and
        `fit_to_prior`.

        Args:
            forward: the function that was solved for.
        """
        if self.cost.ndim:
            raise ProblemError("this result holds a batch. Call chi_square_tests inside the function that is mapped.")
        if self.prior is None or self.y is None or self.prior.flat:
            raise ProblemError("nothing can be tested against a flat prior. Use chi_square_test.")
        at_apriori = jnp.asarray(forward(self._argument(self.xa)))
        columns = jnp.column_stack([self.y - at_apriori, self.fit - at_apriori, self.jacobian])
        whitened = self._whiten(columns)
        tests = against_the_prior(
            self.prior,
            self.x,
            jacobian=whitened[:, 2:],
            measured=whitened[:, 0],
            fitted=whitened[:, 1],
            count=self.measurements,
        )
        return {"fit_to_measurement": self.chi_square_test(), **tests}

    def linearity_test(self, forward: Callable[[Any], Array]) -> State:
        """Test how linear the model is, one sigma along each error pattern (section 5.1).

        The result [state] is χ² of the linearisation error, largest first. Values under 1 mean that the error analysis
        holds.

        Args:
            forward: the function that was solved for.
        """
        scale = jnp.where(self.error > 0, self.error, 1.0)
        values, vectors = jnp.linalg.eigh(self.covariance / scale / scale[:, None])
        patterns = (self.error[:, None] * vectors * jnp.sqrt(jnp.maximum(values, 0))).T
        missed = [forward(self._argument(self.x + step)) - self.fit - self.jacobian @ step for step in patterns]
        return jnp.sort(jnp.sum(self._whiten(jnp.array(missed).T) ** 2, axis=0))[::-1]

    def _whiten(self, columns: Float[Array, "measurement column"]) -> Float[Array, "measurement column"]:
        whitened = self.noise.whiten(jnp.where(self.mask[:, None], columns, 0.0))
        return whitened if self.weights is None else jnp.sqrt(self.weights)[:, None] * whitened

    def _argument(self, x: State) -> Any:
        return argument_of(self.slots, self.named, x)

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
            **dict.fromkeys(("fit", "weights"), ("measurement",)),
            "at_bound": ("state",),
        }
        batch = tuple(f"batch_{axis}" for axis in range(self.cost.ndim))
        data = {
            name: ((*batch, *dims), np.asarray(getattr(self, name)))
            for name, dims in layout.items()
            if getattr(self, name) is not None
        }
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
