"""A state made of named blocks, each with its own prior and transform."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Float, Real

from oem.algebra import is_traced, namespace
from oem.arrays import Array, State
from oem.display import describe_fields
from oem.errors import ProblemError, unknown


class Transform(Protocol):
    """Maps between a block's values and the variable in which its prior is Gaussian. Must be hashable."""

    def to_state(self, values: Array) -> Array: ...

    def to_values(self, state: Array) -> Array: ...


@dataclasses.dataclass(frozen=True)
class Log:
    """Keeps values positive. The covariance is that of their natural logarithm."""

    def to_state(self, values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The variable whose prior is Gaussian.

        Args:
            values: of any shape.
        """
        return jnp.log(values)

    def to_values(self, state: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The inverse of `to_state`.

        Args:
            state: of any shape.
        """
        return jnp.exp(state)


@dataclasses.dataclass(frozen=True)
class Bounded:
    """Keeps values between two bounds. The covariance is that of the logit of their place between them.

    Attributes:
        low: the lower bound, in the block's unit.
        high: the upper bound.
    """

    low: float
    high: float

    def to_state(self, values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The variable whose prior is Gaussian.

        Args:
            values: of any shape.
        """
        return jnp.log(values - self.low) - jnp.log(self.high - values)

    def to_values(self, state: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The inverse of `to_state`.

        Args:
            state: of any shape.
        """
        return self.low + (self.high - self.low) * jax.nn.sigmoid(state)


@dataclasses.dataclass(frozen=True)
class Block:
    """A named part of the state, with its own prior.

    Attributes:
        apriori: a number or an array of any shape, in the block's own unit.
        covariance: of the transformed variable, flattened: a matrix, variances, a structured covariance or `Flat()`.
        transform: `Log()`, `Bounded(low, high)`, or any hashable object with their two methods.
        penalty: [row, size] an operator R that adds |R (x − xa)|² of the transformed variable to the cost.
        lower: a bound that the solution may lie on, in the block's own unit: a number, or an array of its shape.
        upper: likewise.
    """

    apriori: npt.ArrayLike
    covariance: Any
    transform: Transform | None = None
    penalty: Real[Array, "row size"] | None = None
    lower: npt.ArrayLike | None = None
    upper: npt.ArrayLike | None = None

    __repr__ = describe_fields

    @property
    def has_bounds(self) -> bool:
        """Whether it has a lower or an upper bound."""
        return self.lower is not None or self.upper is not None


@dataclasses.dataclass(frozen=True)
class Slot:
    """Where a block lies in the state vector."""

    name: str
    span: tuple[int, int]
    shape: tuple[int, ...]
    transform: Transform | None

    @property
    def size(self) -> int:
        return self.span[1] - self.span[0]

    def values(self, x: Real[Array, "*batch state"]) -> Real[Array, "..."]:
        state = x[..., slice(*self.span)].reshape((*x.shape[:-1], *self.shape))
        return state if self.transform is None else self.transform.to_values(state)


def lay_out(blocks: Mapping[str, Block]) -> tuple[tuple[Slot, ...], State]:
    """Each block's place in the state vector, and the a priori state."""
    slots, states, start = [], [], 0
    for name, block in blocks.items():
        if not isinstance(block, Block):
            raise ProblemError(f"block '{name}' is a {type(block).__name__}. Wrap it: oem.Block(apriori, covariance).")
        with jax.ensure_compile_time_eval():  # so that an a priori that is known is checked under `jax.jit` too
            values = jnp.asarray(block.apriori, float)
            state = values if block.transform is None else block.transform.to_state(values)
        if not is_traced(state) and not np.isfinite(state := np.asarray(state)).all():
            raise ProblemError(f"the a priori of block '{name}' is not finite, or outside its transform's range.")
        slots.append(Slot(name=name, span=(start, start + values.size), shape=values.shape, transform=block.transform))
        states.append(state.ravel())
        start += values.size
    return tuple(slots), namespace(states).concatenate(states)


def argument_of(slots: tuple[Slot, ...], named: bool, x: State) -> Any:
    """A state as the forward function takes it: a dictionary of the blocks' values, or the vector."""
    return {slot.name: slot.values(x) for slot in slots} if named else x


def find(slots: tuple[Slot, ...], name: str) -> Slot:
    for slot in slots:
        if slot.name == name:
            return slot
    raise unknown(name, [slot.name for slot in slots], "block")
