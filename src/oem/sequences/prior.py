"""The prior of a sequence: each block's covariance is a sum of terms, each with its own correlation time."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from oem.arrays import Array, Scalar
from oem.blocks import Block, Slot
from oem.covariance import as_covariance, checked_root
from oem.display import describe_fields
from oem.errors import ProblemError


@dataclasses.dataclass(frozen=True)
class Linked:
    """A covariance that links steps. Between two steps, it is multiplied by exp(−Δt / correlation_time).

    Attributes:
        covariance: a matrix, variances or a structured covariance.
        correlation_time: in the unit of the times.
    """

    covariance: Any
    correlation_time: Scalar

    __repr__ = describe_fields


@dataclasses.dataclass(frozen=True)
class Shared:
    """The covariance of a departure from the a priori that is the same at all steps.

    Attributes:
        covariance: a matrix, variances or a structured covariance.
    """

    covariance: Any

    __repr__ = describe_fields


class SequencePrior(NamedTuple):
    root: Float[Array, "state whitened"]
    correlation_times: Float[Array, " linked"]
    state_block: Int[Array, " state"]
    whitened_block: Int[Array, " whitened"]
    is_valid: Bool[Array, ""]


class _Term(NamedTuple):
    block: int
    root: Float[Array, "state size"]
    correlation_time: Scalar


def sequence_prior(blocks: Mapping[str, Block], slots: tuple[Slot, ...]) -> SequencePrior:
    linked: list[_Term] = []
    independent: list[_Term] = []
    is_valid = jnp.array(True)
    for number, (slot, block) in enumerate(zip(slots, blocks.values())):
        if block.penalty is not None:
            raise ProblemError(f"block '{slot.name}' has a penalty, which a sequence cannot take. Give a covariance.")
        if block.has_bounds:
            raise ProblemError(f"block '{slot.name}' has bounds, which a sequence cannot take. Use Log or Bounded.")
        start, stop = slot.span
        name = f"the prior covariance of block '{slot.name}'"
        for given in _terms_of(block.covariance):
            is_linked = isinstance(given, Linked | Shared)
            covariance = as_covariance(given.covariance if is_linked else given, stop - start, name)
            own_root, is_sound = checked_root(covariance, name)
            is_valid &= is_sound
            root = jnp.pad(own_root, ((start, slots[-1].span[1] - stop), (0, 0)))
            if is_linked:
                linked.append(_Term(number, root, _time_of(given, slot.name)))
            else:
                independent.append(_Term(number, root, 0.0))
    terms = linked + independent
    times = jnp.concatenate([jnp.zeros(0), *(jnp.full(term.root.shape[1], term.correlation_time) for term in linked)])
    return SequencePrior(
        root=jnp.hstack([term.root for term in terms]),
        correlation_times=times,
        state_block=np.repeat(np.arange(len(slots)), [slot.span[1] - slot.span[0] for slot in slots]),
        whitened_block=np.repeat([term.block for term in terms], [term.root.shape[1] for term in terms]),
        is_valid=is_valid & jnp.all(times > 0),
    )


def _terms_of(covariance: Any) -> list[Any]:
    """Split a covariance into its terms. A list of plain numbers is one term, which has these variances."""
    is_sum = isinstance(covariance, list | tuple) and any(isinstance(term, Linked | Shared) for term in covariance)
    return list(covariance) if is_sum else [covariance]


def _time_of(term: Linked | Shared, block: str) -> Scalar:
    if isinstance(term, Shared):
        return np.inf
    time = term.correlation_time
    if not isinstance(time, jax.core.Tracer) and not time > 0:
        raise ProblemError(
            f"the correlation time of block '{block}' is {time}. Give a time above zero, or do not use Linked."
        )
    return jnp.asarray(time, float)
