"""Covariances that are used through their structure, never through an inverse."""

import abc
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Bool, Float, Real

from oem.algebra import is_traced, namespace, scan
from oem.arrays import Array, pytree
from oem.display import describe_fields
from oem.errors import ProblemError
from oem.roots import safe_sqrt, semidefinite_root

Rows: TypeAlias = Real[Array, " size *column"]  # a vector, or a matrix with a row for each element
Matrix: TypeAlias = Float[Array, "size size"]
Kept: TypeAlias = Bool[Array, " size"]

_SYMMETRY_TOLERANCE = 1e-8
_BLOCK_ROWS = 32


def along_rows(weights: Float[Array, " size"], values: Rows) -> Float[Array, "size ..."]:
    return jnp.reshape(weights, (-1,) + (1,) * (jnp.ndim(values) - 1))


@dataclasses.dataclass(frozen=True)
class Flat:
    """In place of a prior covariance: no prior. The a priori is then only the start, and the centre of any penalty."""


class Covariance(abc.ABC):
    """A symmetric matrix S. That of a prior may be singular, and then has only `dense` and `root`.

    A failed factorisation shows as NaN.
    """

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of elements."""

    @abc.abstractmethod
    def dense(self) -> Matrix:
        """S as a matrix [size, size]."""

    @abc.abstractmethod
    def whiten(self, values: Rows) -> Rows:
        """W·values, for a W with WᵀW = S⁻¹.

        Args:
            values: [size] or [size, column].
        """

    @abc.abstractmethod
    def log_determinant(self) -> Float[Array, ""]:
        """ln det S."""

    @abc.abstractmethod
    def masked(self, keep: Kept) -> "Covariance":
        """A copy in which the rows and columns that are not kept are those of the identity matrix.

        Args:
            keep: [size] True for each element to keep.
        """

    def root(self) -> Matrix:
        """A matrix L [size, size] with L Lᵀ = S. It has a column of zeros for each direction without variance."""
        return semidefinite_root(self.dense())

    def solve(self, values: npt.ArrayLike) -> Array:
        """S⁻¹·values.

        Args:
            values: [size] or [size, column].
        """
        whitened, pull_back = jax.vjp(self.whiten, jnp.asarray(values, float))
        return pull_back(whitened)[0]

    def asymmetry(self) -> Float[Array, ""]:
        """The largest difference between mirrored correlations."""
        return jnp.zeros(())

    def __add__(self, other: "Covariance") -> "Covariance":
        return Dense(self.dense() + other.dense())


@pytree
class Diagonal(Covariance):
    """Independent errors.

    Attributes:
        variances: [size] in the square of the elements' unit.
    """

    variances: Real[Array, " size"]

    __repr__ = describe_fields

    @property
    def size(self) -> int:
        return len(self.variances)

    def dense(self) -> Matrix:
        return jnp.diag(jnp.asarray(self.variances))

    def whiten(self, values: Rows) -> Rows:
        return values / along_rows(jnp.sqrt(jnp.asarray(self.variances)), values)

    def log_determinant(self) -> Float[Array, ""]:
        return jnp.sum(jnp.log(jnp.asarray(self.variances)))

    def masked(self, keep: Kept) -> "Diagonal":
        return Diagonal(jnp.where(keep, jnp.asarray(self.variances), 1.0))

    def root(self) -> Matrix:
        return jnp.diag(safe_sqrt(jnp.asarray(self.variances, float)))


@pytree
class Dense(Covariance):
    """A full matrix.

    Attributes:
        matrix: [size, size] symmetric, without a negative eigenvalue.
    """

    matrix: Real[Array, "size size"]

    __repr__ = describe_fields

    @property
    def size(self) -> int:
        return len(self.matrix)

    def dense(self) -> Matrix:
        return jnp.asarray(self.matrix, float)

    def whiten(self, values: Rows) -> Rows:
        return solve_triangular(jnp.linalg.cholesky(self.dense()), values, lower=True)

    def log_determinant(self) -> Float[Array, ""]:
        return 2 * jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(self.dense()))))

    def masked(self, keep: Kept) -> "Dense":
        return Dense(jnp.where(keep[:, None] & keep, self.dense(), jnp.eye(self.size)))

    def asymmetry(self) -> Float[Array, ""]:
        matrix = self.dense()
        sigma = jnp.sqrt(abs(jnp.diag(matrix)))
        return jnp.max(jnp.where(matrix == matrix.T, 0.0, jnp.abs(matrix - matrix.T) / sigma / sigma[:, None]))


@pytree
class Banded(Covariance):
    """Correlations between near neighbours only. Time and memory are linear in the size.

    Attributes:
        bands: [band, size]: `bands[k, i]` is S[i, i − k]. Entries with i < k are ignored.
    """

    bands: Real[Array, "band size"]

    __repr__ = describe_fields

    @property
    def size(self) -> int:
        return self.bands.shape[1]

    def dense(self) -> Matrix:
        lag = np.subtract.outer(np.arange(self.size), np.arange(self.size))
        row = np.maximum.outer(np.arange(self.size), np.arange(self.size))
        inside = abs(lag) < len(self.bands)
        return jnp.where(inside, jnp.asarray(self.bands)[abs(lag) * inside, row], 0.0)

    def _factor(self) -> tuple[Float[Array, "block row row"], Float[Array, "block row row"]]:
        """The blocks on the diagonal of the Cholesky factor, and the blocks to their left.

        Rows past the end are those of the identity. Blocks are used because a loop over single rows would be slow.
        """
        width = len(self.bands) - 1
        rows = max(width, _BLOCK_ROWS)
        row = jnp.arange(self.size + -self.size % rows).reshape(-1, rows, 1)
        lag = np.arange(rows)[:, None] - np.arange(-rows, rows)
        later = jnp.maximum(row, row - lag)
        is_entry = (abs(lag) <= width) & (lag <= row) & (later < self.size)
        entries = jnp.asarray(self.bands, float)[np.minimum(abs(lag), width), later * is_entry]
        strips = jnp.where(is_entry, entries, 1.0 * (lag == 0))

        def next_block(above: jax.Array, strip: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
            left = solve_triangular(above, strip[:, :rows].T, lower=True).T
            diagonal = jnp.linalg.cholesky(strip[:, rows:] - left @ left.T)
            return diagonal, (diagonal, left)

        return scan(next_block, jnp.eye(rows), strips)[1]

    def whiten(self, values: Rows) -> Rows:
        if len(self.bands) == 1:
            return Diagonal(self.bands[0]).whiten(values)

        def substitute(above: jax.Array, block: tuple[Array, Array, Array]) -> tuple[jax.Array, Array]:
            diagonal, left, given = block
            new = solve_triangular(diagonal, given - left @ above, lower=True)
            return new, new

        diagonals, lefts = self._factor()
        columns = jnp.reshape(jnp.asarray(values, float), (self.size, -1))
        blocks = jnp.pad(columns, ((0, -self.size % lefts.shape[1]), (0, 0))).reshape(*lefts.shape[:2], -1)
        whitened = scan(substitute, jnp.zeros(blocks.shape[1:]), (diagonals, lefts, blocks))[1]
        return whitened.reshape(-1, columns.shape[1])[: self.size].reshape(jnp.shape(values))

    def log_determinant(self) -> Float[Array, ""]:
        if len(self.bands) == 1:
            return Diagonal(self.bands[0]).log_determinant()
        return 2 * jnp.sum(jnp.log(jnp.diagonal(self._factor()[0], axis1=1, axis2=2)))

    def masked(self, keep: Kept) -> "Banded":
        lag = np.arange(len(self.bands))[:, None]
        both = keep & keep[np.maximum(np.arange(self.size) - lag, 0)]
        return Banded(jnp.where(both, self.bands, 1.0 * (lag == 0)))


@pytree
class BlockDiagonal(Covariance):
    """Independent blocks.

    Attributes:
        blocks: each a covariance, a matrix or a vector of variances.
    """

    blocks: tuple[Any, ...]

    __repr__ = describe_fields

    def _parts(self) -> list[Covariance]:
        return [as_covariance(block) for block in self.blocks]

    def _split(self, values: Array) -> Sequence[Array]:
        return jnp.split(values, np.cumsum([part.size for part in self._parts()])[:-1])

    @property
    def size(self) -> int:
        return sum(part.size for part in self._parts())

    def dense(self) -> Matrix:
        return block_diag(*(part.dense() for part in self._parts()))

    def root(self) -> Matrix:
        return block_diag(*(part.root() for part in self._parts()))

    def whiten(self, values: Rows) -> Rows:
        return jnp.concatenate([part.whiten(rows) for part, rows in zip(self._parts(), self._split(values))])

    def log_determinant(self) -> Float[Array, ""]:
        return functools.reduce(jnp.add, (part.log_determinant() for part in self._parts()))

    def masked(self, keep: Kept) -> "BlockDiagonal":
        return BlockDiagonal(tuple(part.masked(rows) for part, rows in zip(self._parts(), self._split(keep))))

    def asymmetry(self) -> Float[Array, ""]:
        return jnp.max(jnp.array([part.asymmetry() for part in self._parts()]))


@pytree
class LowRank(Covariance):
    """base + factor·factorᵀ, for a tall, thin factor. Rodgers's Eq. 3.19 gives one: K_b·S_b^½.

    Attributes:
        base: a covariance, a matrix or a vector of variances.
        factor: [size, rank] in the elements' unit.
    """

    base: Any
    factor: Real[Array, "size rank"]

    __repr__ = describe_fields

    @property
    def size(self) -> int:
        return len(self.factor)

    def dense(self) -> Matrix:
        return as_covariance(self.base).dense() + self.factor @ self.factor.T

    def _whitened_factor(self) -> tuple[Float[Array, "size rank"], Float[Array, "rank rank"]]:
        tall = as_covariance(self.base).whiten(jnp.asarray(self.factor))
        return tall, jnp.linalg.cholesky(jnp.eye(tall.shape[1]) + tall.T @ tall)

    def whiten(self, values: Rows) -> Rows:
        # With C Cᵀ = I + UᵀU, the matrix I − U (C + I)⁻ᵀ C⁻¹ Uᵀ whitens I + U Uᵀ (Andrews 1968).
        tall, root = self._whitened_factor()
        values = as_covariance(self.base).whiten(values)
        inner = solve_triangular(root, tall.T @ values, lower=True)
        return values - tall @ solve_triangular(root.T + jnp.eye(len(root)), inner, lower=False)

    def log_determinant(self) -> Float[Array, ""]:
        return as_covariance(self.base).log_determinant() + 2 * jnp.sum(jnp.log(jnp.diag(self._whitened_factor()[1])))

    def masked(self, keep: Kept) -> "LowRank":
        return LowRank(as_covariance(self.base).masked(keep), jnp.where(keep[:, None], self.factor, 0.0))

    def asymmetry(self) -> Float[Array, ""]:
        return as_covariance(self.base).asymmetry()


def as_covariance(given: Any, size: int | None = None, name: str = "a covariance") -> Covariance:
    """A covariance from a matrix, a vector of variances or one variance, checked against the size it must have."""
    if given is Flat:
        raise ProblemError(f"{name} is the class Flat. Call it: oem.Flat().")
    if isinstance(given, Flat):
        raise ProblemError(f"{name} cannot be Flat(). Give it a covariance; a wide one serves for little knowledge.")
    if not isinstance(given, Covariance):
        array = (jnp if is_traced(given) else np).asarray(given, float)
        if array.ndim > 2 or (array.ndim == 2 and array.shape[0] != array.shape[1]):
            raise ProblemError(f"{name} has the shape {array.shape}. Give a square matrix or a vector of variances.")
        given = (
            Dense(array)
            if array.ndim == 2
            else Diagonal(array if array.ndim else namespace(array).full(size or 1, array))
        )
    if isinstance(given, LowRank):
        as_covariance(given.base, given.size, f"the base of {name}")
    if size is not None and given.size != size:
        raise ProblemError(f"{name} has the size {given.size}, but what it describes has {size}. Make them agree.")
    return given


def checked_root(covariance: Covariance, name: str) -> tuple[Matrix, Bool[Array, ""]]:
    """The root of a prior's covariance, and whether it is valid, as `check` gives that."""
    if isinstance(covariance, Dense) and not is_traced(covariance):  # NumPy saves compiling the singular case
        matrix = np.asarray(covariance.matrix, float)
        with np.errstate(all="ignore"):
            root, sigma = semidefinite_root(matrix), np.sqrt(matrix.diagonal())
        if np.isfinite(root).all() and np.all(abs(matrix - matrix.T) <= _SYMMETRY_TOLERANCE * np.outer(sigma, sigma)):
            return root, np.array(True)
    return _root(covariance), check(covariance, name, may_be_singular=True)


_root = jax.jit(lambda covariance: covariance.root())


@jax.jit(static_argnames="may_be_singular")
def _health(covariance: Covariance, may_be_singular: bool) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether it is symmetric, and whether it can also be factorised."""
    symmetric = ~(covariance.asymmetry() > _SYMMETRY_TOLERANCE)
    factorised = covariance.root() if may_be_singular else covariance.log_determinant()
    return symmetric, symmetric & jnp.isfinite(factorised).all()


def check(covariance: Covariance, name: str, *, may_be_singular: bool = False) -> Bool[Array, ""]:
    """Raise an error if the covariance is invalid.

    Under `jax.jit` its values are unknown, so give whether it is valid.
    """
    symmetric, valid = _health(jax.lax.stop_gradient(covariance), may_be_singular)
    if isinstance(valid, jax.core.Tracer):
        return valid
    if isinstance(covariance, BlockDiagonal) and not valid:
        for index, block in enumerate(covariance.blocks):
            check(as_covariance(block), f"block {index} of {name}", may_be_singular=may_be_singular)
    if not symmetric:
        raise ProblemError(f"{name} is not symmetric. Build it as σσᵀ times a symmetric correlation.")
    if not valid and may_be_singular:
        raise ProblemError(
            f"{name} is not positive definite or semi-definite: it has a negative eigenvalue, or a value that is not "
            "finite. Check its variances and correlations, and keep all their digits. For no prior, give oem.Flat()."
        )
    if not valid:
        raise ProblemError(
            f"{name} is not positive definite. Every variance must be finite and above zero, and no element "
            "may be fully determined by the others."
        )
    return valid
