"""Robust losses. A loss takes residuals in sigmas of the noise, and gives what each adds to the cost in place of r²."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from oem.algebra import is_traced, namespace
from oem.arrays import Array, Scalar, pytree
from oem.display import describe_fields
from oem.errors import ProblemError
from oem.forward import UNTRACEABLE, Formula

Residuals: TypeAlias = Float[Array, "*shape"]
_NEAR_ZERO = 1e-8
_PROBES = np.array([0.0, 0.5, 1.0, 3.0, 10.0])


@pytree
class Huber:
    """A loss that is r² for a small residual, and grows in proportion to a large one (Huber 1964).

    Attributes:
        sigmas: where the two parts meet. With the default, a fit to Gaussian noise keeps 95 % of its information.
    """

    sigmas: Scalar = 1.345

    __repr__ = describe_fields

    def __call__(self, residual: Residuals) -> Residuals:
        inner = namespace(self, residual).clip(residual, -self.sigmas, self.sigmas)
        return inner * (2 * residual - inner)

    def weights(self, residual: Residuals) -> Residuals:
        """The factor by which each measurement counts.

        Args:
            residual: of any shape, in sigmas of the noise.
        """
        return self.sigmas / namespace(self, residual).maximum(abs(residual), self.sigmas)


@pytree
class StudentT:
    """The loss of noise with Student's t distribution: (dof + 1) ln(1 + r² / dof). A far outlier has no effect.

    Attributes:
        dof: its degrees of freedom. Fewer give heavier tails.
    """

    dof: Scalar = 4.0

    __repr__ = describe_fields

    def __call__(self, residual: Residuals) -> Residuals:
        return (self.dof + 1) * namespace(self, residual).log1p(residual**2 / self.dof)

    def weights(self, residual: Residuals) -> Residuals:
        """The factor by which each measurement counts.

        Args:
            residual: of any shape, in sigmas of the noise.
        """
        return (self.dof + 1) / (self.dof + residual**2)


@pytree
class OwnLoss:
    """A user's function of one residual, traced."""

    arrays: list[Array]
    formula: Formula = dataclasses.field(metadata={"static": True})

    def __call__(self, residual: Float[Array, " measurement"]) -> Float[Array, " measurement"]:
        return jax.vmap(lambda one: self.formula.evaluate(self.arrays, one)[0])(residual)

    def weights(self, residual: Float[Array, " measurement"]) -> Float[Array, " measurement"]:
        """The slope of the loss over that of r²."""
        residual = jnp.where(jnp.abs(residual) < _NEAR_ZERO, _NEAR_ZERO, residual)
        return jax.grad(lambda values: self(values).sum())(residual) / (2 * residual)


Loss: TypeAlias = Huber | StudentT | OwnLoss


def as_loss(given: Any) -> Loss | None:
    """Check a loss, and give it in a form that passes through `jax.jit`."""
    if given is None:
        return None
    if type(given) in (Huber, StudentT):
        (value,) = jax.tree.leaves(given)
        if np.ndim(value) or not (is_traced(value) or 0 < value < np.inf):
            raise ProblemError(f"the loss {given!r} needs one finite number above zero. Correct it.")
        return type(given)(value * 1.0)
    if isinstance(given, type) or not callable(given):
        raise ProblemError(f"the loss is {given!r}. Give oem.Huber(), oem.StudentT(), or a function of the residual.")
    return _trace_own(given)


def _trace_own(function: Callable[[Array], Array]) -> OwnLoss:
    def of_one(residual: Array) -> tuple[Array]:
        values = jnp.asarray(function(residual[None]), float)
        if values.shape != (1,):
            raise ProblemError("the loss must give one value for each residual. Do not add them up.")
        return (values[0],)

    try:
        formula, arrays = Formula.of(of_one, np.zeros(()))
    except UNTRACEABLE as error:
        raise ProblemError("JAX cannot trace the loss. Write it with jax.numpy.") from error
    loss = OwnLoss(arrays, formula)
    weights = _weights_at_probes(loss)
    if not is_traced(weights) and not (np.all(np.asarray(weights) >= 0) and np.isfinite(weights).all()):
        raise ProblemError("the loss must be least at zero, and must not fall with the size of a residual. Correct it.")
    return loss


_weights_at_probes = jax.jit(lambda loss: loss.weights(jnp.concatenate([_PROBES, -_PROBES])))


def kept_variance(loss: Huber | StudentT | None) -> float:
    """The mean of weight·r² for Gaussian noise. A noise level from a weighted residual must be divided by it."""
    if loss is None:
        return 1.0
    residuals = np.linspace(-8, 8, 1601)
    density = np.exp(-(residuals**2) / 2)
    return float(np.average(loss.weights(residuals) * residuals**2, weights=density))


def log_normaliser(loss: Loss | None) -> Scalar:
    """2 ln ∫ exp(−loss / 2), which makes the loss a probability density. For r², it is ln 2π."""
    if loss is None:
        return math.log(2 * math.pi)
    places, step = np.linspace(-40, 40, 4001, retstep=True)
    return 2 * jnp.log(step * jnp.exp(-loss(jnp.sinh(places)) / 2) @ np.cosh(places))
