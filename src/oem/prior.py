"""All that is known of the state before the measurement, in the form that the iteration takes."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from oem.algebra import ROUNDING, block_diagonal, held, is_traced, namespace
from oem.arrays import Array, Scalar, State, pytree
from oem.blocks import Block, Slot, lay_out
from oem.bounds import Bounds
from oem.covariance import Flat, as_covariance, checked_root
from oem.errors import ProblemError
from oem.roots import Spans, invert_root


@pytree
class Prior:
    """The state is x = xa + root·z, and the prior's part of the cost is |operator·z|².

    A Gaussian prior has the identity as its operator, and a flat one has no rows. A penalty adds rows.
    """

    xa: Float[Array, "*batch state"]
    root: Float[Array, "*batch state state"]
    operator: Float[Array, "*batch row state"] | None = None  # None for the identity
    bounds: Bounds | None = None
    blocks: Spans = dataclasses.field(default=(), metadata={"static": True})  # of the root, if it has several
    flat: Spans = dataclasses.field(default=(), metadata={"static": True})  # the parts without a covariance

    @property
    def is_flat(self) -> Bool[np.ndarray, " state"]:
        places = np.arange(self.xa.shape[-1])
        return np.any([(start <= places) & (places < stop) for start, stop in ((0, 0), *self.flat)], axis=0)

    def rows(self) -> Float[Array, "row state"]:
        return np.eye(len(self.xa)) if self.operator is None else self.operator

    def cost(self, z: State) -> Float[Array, ""]:
        whitened = z if self.operator is None else self.operator @ z
        return whitened @ whitened

    def state(self, z: State) -> State:
        return self.xa + self.root @ z

    def start_near(self, x: State | None) -> "Start":
        """The state nearest to `x`, or else to the a priori, that the prior and the bounds allow."""
        xp = namespace(self, x)
        zeros = xp.zeros(len(self.xa))
        if self.bounds is None:
            return Start(zeros if x is None else invert_root(self.root) @ (x - self.xa), zeros, np.array(True))
        z = invert_root(self.root) @ (xp.clip(self.xa if x is None else x, *self.bounds) - self.xa)
        move, side, is_found = self.bounds.project(self.state(z), self.root)
        return Start(z + move, side, is_found)

    def normalisation(self) -> tuple[Scalar, Int[Array, ""]]:
        """ln det of operatorᵀ·operator where that is not zero, and the number of directions in which it is."""
        log_determinant, flat_count = jnp.zeros(()), jnp.zeros((), int)
        if self.operator is None:
            return log_determinant, flat_count
        if not self.is_flat.all():
            upper = jnp.linalg.qr(self.operator[:, ~self.is_flat])[1]
            log_determinant += jnp.log(upper.diagonal() ** 2).sum()
        for start, stop in self.flat:
            penalty = jnp.pad(self.operator[:, start:stop], ((0, 1), (0, 0)))  # it may have no rows
            sizes = jnp.linalg.svd(penalty, compute_uv=False)
            is_penalised = sizes > max(penalty.shape) * ROUNDING * sizes[0]
            log_determinant += 2 * jnp.log(jnp.where(is_penalised, sizes, 1.0)).sum()
            flat_count += stop - start - is_penalised.sum()
        return log_determinant, flat_count


class Start(NamedTuple):
    z: State
    side: Float[Array, " state"]  # as in `Projection`
    is_found: Bool[Array, ""]


class StatedPrior(NamedTuple):
    """The blocks of a problem after their checks. Compiled code turns them into a `Prior`."""

    xa: State
    roots: list[Array | None]  # None if flat
    penalties: list[Array | None]
    bounds: Bounds | None
    are_valid: list[Array]  # what could not be checked, because it is traced

    @classmethod
    def of(cls, blocks: Mapping[str, Block], named: bool) -> tuple[tuple[Slot, ...], "StatedPrior"]:
        slots, xa = lay_out(blocks)
        roots: list[Array | None] = []
        penalties, are_valid = [], []
        for slot, block in zip(slots, blocks.values()):
            name = f"the prior covariance of block '{slot.name}'" if named else "the prior covariance"
            if isinstance(block.covariance, Flat):
                roots.append(None)
            else:
                root, is_valid = checked_root(as_covariance(block.covariance, slot.size, name), name)
                roots.append(root)
                are_valid.append(is_valid)
            penalties.append(None if block.penalty is None else _checked_penalty(block.penalty, slot))
        bounds = None
        if any(block.has_bounds for block in blocks.values()):
            limits = [_limits_of(block, slot) for slot, block in zip(slots, blocks.values())]
            bounds = Bounds(*(namespace(limits).concatenate(ends) for ends in zip(*limits)))
        return slots, cls(xa, roots, penalties, bounds, are_valid)

    def build(self, slots: tuple[Slot, ...]) -> Prior:
        roots, operators = [], []
        for slot, given, penalty in zip(slots, self.roots, self.penalties):
            roots.append(root := jnp.eye(slot.size) if given is None else jnp.asarray(given))
            own_rows = jnp.eye(0 if given is None else slot.size, slot.size)
            operators.append(own_rows if penalty is None else jnp.concatenate([penalty @ root, own_rows]))
        flat = tuple(slot.span for slot, root in zip(slots, self.roots) if root is None)
        is_plain = not flat and all(penalty is None for penalty in self.penalties)
        operator = None if is_plain else block_diagonal(operators)
        return Prior(jnp.asarray(self.xa), block_diagonal(roots), operator, self.bounds, flat=flat)


@jax.jit(static_argnames="slots")
def typical_sizes(stated: StatedPrior, slots: tuple[Slot, ...]) -> State:
    """A scale for each element: its prior's sigma, or else the size of its a priori, or else 1."""
    prior = held(stated).build(slots)
    sigma = jnp.linalg.norm(prior.root, axis=1) * ~prior.is_flat
    return jnp.where(sigma > 0, sigma, jnp.where(prior.xa != 0, jnp.abs(prior.xa), 1.0))


def _checked_penalty(given: Any, slot: Slot) -> Array:
    penalty = jnp.asarray(given, float)
    if penalty.ndim != 2 or penalty.shape[1] != slot.size:
        raise ProblemError(f"the penalty of '{slot.name}' has the shape {penalty.shape}. Give it {slot.size} columns.")
    if not is_traced(penalty) and not np.isfinite(penalty).all():
        raise ProblemError(f"the penalty of '{slot.name}' is not finite. Correct its strength.")
    return penalty


def _limits_of(block: Block, slot: Slot) -> tuple[Array, Array]:
    """A block's bounds on its transformed variable."""
    ends = []
    for name, given, infinity in [("lower", block.lower, -np.inf), ("upper", block.upper, np.inf)]:
        xp = jnp if is_traced(given) else np
        values = xp.asarray(infinity if given is None else given, float)
        try:
            ends.append(xp.broadcast_to(values, slot.shape))
        except ValueError:
            raise ProblemError(
                f"the {name} bound of block '{slot.name}' has the shape {values.shape}. Give one number, or the "
                f"block's shape {slot.shape}."
            ) from None
    if not is_traced(ends) and not np.all(ends[0] <= ends[1]):
        raise ProblemError(f"a lower bound of block '{slot.name}' is over its upper bound, or is NaN. Correct it.")
    if slot.transform is not None:
        ends = _transform_limits(ends, block, slot)
    return ends[0].ravel(), ends[1].ravel()


def _transform_limits(ends: list[Array], block: Block, slot: Slot) -> list[Array]:
    to_state, apriori = slot.transform.to_state, jnp.asarray(block.apriori, float)  # type: ignore[union-attr]
    slope = jax.jvp(to_state, (apriori,), (jnp.ones_like(apriori),))[1]
    one, other = (
        jnp.where(jnp.isinf(end), end * held(jnp.sign(slope)), to_state(jnp.where(jnp.isinf(end), apriori, end)))
        for end in ends
    )
    if not is_traced(one, other) and np.isnan([one, other]).any():
        raise ProblemError(f"a bound of block '{slot.name}' is outside its transform's range. Remove that bound.")
    return [jnp.where(slope > 0, one, other), jnp.where(slope > 0, other, one)]
