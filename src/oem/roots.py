"""Square roots of covariances, which may be singular, and products with a root that is mostly zero."""

import itertools
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from oem.algebra import ROUNDING, branch, cholesky, held, invert_lower, namespace, solve_lower
from oem.arrays import Array, StateMatrix

Spans: TypeAlias = tuple[tuple[int, int], ...]  # the start and the stop of each block along the diagonal
Square: TypeAlias = Float[Array, "size size"]

_LEAST_BLOCK = 48  # a smaller product takes less time than copying its parts
_LEAST_PIVOT = 1e-11  # of its variance. Under it, a Cholesky factor may hold only rounding.
# Of the largest eigenvalue of the correlations. A singular matrix that was saved with six digits stays above it.
_CLEARLY_NEGATIVE = -1e-5


def safe_sqrt(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with the derivative 0 at zero in place of NaN."""
    xp, is_zero = namespace(values), values == 0
    return xp.where(is_zero, 0.0, xp.sqrt(xp.where(is_zero, 1.0, values)))


def semidefinite_root(covariance: Square) -> Square:
    """A matrix L with L Lᵀ = covariance. It is NaN if the covariance has a clearly negative eigenvalue.

    It is the Cholesky factor where that is sound. It has a column of zeros for each direction without variance.
    """
    if len(covariance) < 2:
        return safe_sqrt(covariance)
    xp, symmetric = namespace(covariance), (covariance + covariance.T) / 2
    is_fixed = is_unused(symmetric)
    filled = symmetric + xp.diag(1.0 * is_fixed)
    factor = cholesky(held(filled))
    is_sound = (factor.diagonal() ** 2 > _LEAST_PIVOT * filled.diagonal()).all()
    if isinstance(factor, np.ndarray) and is_sound:
        return factor * ~is_fixed

    def by_cholesky() -> Square:
        """The fixed elements' rows come from their covariances, which are zero but have derivatives."""
        are_both_free = ~is_fixed[:, None] & ~is_fixed
        lower = cholesky(xp.where(is_sound & are_both_free, symmetric, np.eye(len(factor))))
        return xp.where(is_fixed[:, None], solve_lower(lower, symmetric * ~is_fixed[:, None]).T, lower) * ~is_fixed

    return branch(is_sound, by_cholesky, lambda: _root_of_singular(symmetric))


def _root_of_singular(covariance: Square) -> Square:
    """Eigenvectors have no derivative at equal eigenvalues. So they only choose the directions that are factorised."""
    xp, values = namespace(covariance), held(covariance)
    has_variance = values.diagonal() > 0
    is_valid = xp.isfinite(values).all() & (has_variance[:, None] | (values == 0)).all()
    sigma = xp.sqrt(xp.where(has_variance, values.diagonal(), 1.0))
    eigenvalues, vectors = xp.linalg.eigh(xp.where(is_valid, values / sigma / sigma[:, None], 0.0))
    eigenvalues, vectors = eigenvalues[::-1], vectors[:, ::-1]
    is_valid &= eigenvalues[-1] >= _CLEARLY_NEGATIVE * eigenvalues[0]
    # Positive eigenvalues that are as small as the negative ones are rounding too.
    is_kept = eigenvalues > xp.maximum(10 * len(sigma) * ROUNDING * eigenvalues[0], -2 * eigenvalues[-1])
    sizes = xp.sqrt(xp.where(is_kept, eigenvalues, 1.0))
    # A sequence links the same columns of the roots at two times, but an eigenvector's sign is chance. So the columns
    # are turned to face fixed directions.
    fixed_directions = np.random.default_rng(0).normal(size=covariance.shape)
    turn, upper = xp.linalg.qr((is_kept * sizes * vectors).T @ fixed_directions)
    directions = (is_kept * vectors / sizes) @ turn * (is_kept * xp.sign(upper.diagonal())) / sigma[:, None]
    patterns = covariance @ directions
    root = solve_lower(cholesky(directions.T @ patterns + xp.diag(1.0 * ~is_kept)), patterns.T).T
    return xp.where(is_valid, root, np.nan)


def is_unused(root: Float[Array, "size column"]) -> Bool[Array, " column"]:
    """For each column of a root, whether it is zero."""
    return (root == 0).all(axis=0)


def invert_root(root: Square) -> Square:
    """The matrix that takes root·z back to z. Of any other vector, it first takes the nearest in the root's range."""
    xp = namespace(root)
    if len(root) < 2:
        return xp.where(root == 0, 0.0, 1 / xp.where(root == 0, 1.0, root))

    def by_least_squares() -> Square:
        lengths = xp.linalg.norm(root, axis=1)
        sigma = xp.where(lengths > 0, lengths, 1.0)
        basis, upper = xp.linalg.qr(xp.concatenate([root / sigma[:, None], xp.diag(1.0 * is_unused(root))]))
        return solve_lower(upper.T, basis[: len(root)].T / sigma, transposed=True)

    is_triangular = ~xp.triu(root, 1).any() & root.diagonal().all()
    return branch(is_triangular, lambda: invert_lower(root), by_least_squares)


def narrow_root(root: Square, penalty: Float[Array, "row size"]) -> Square:
    """The root of the prior to which a penalty |R (x − xa)|² is added."""
    xp = namespace(root, penalty)
    _, upper = xp.linalg.qr(xp.concatenate([penalty @ root, np.eye(len(root))]))
    return solve_lower(upper.T, root.T).T * ~is_unused(root)


def blocks_of(sizes: Sequence[int]) -> Spans:
    """Divide the state into blocks, from the sizes of its independent parts. A small part joins its neighbours."""
    edges, total = [0], sum(sizes)
    for stop in itertools.accumulate(sizes):
        if min(stop - edges[-1], total - stop) >= _LEAST_BLOCK:
            edges.append(stop)
    return tuple(itertools.pairwise([*edges, total]))


def whiten_information(information: StateMatrix, root: StateMatrix, blocks: Spans = ()) -> StateMatrix:
    """rootᵀ·information·root. Outside any `blocks`, the root must be zero."""
    xp = namespace(information, root)
    if len(blocks) < 2:
        return root.T @ information @ root
    parts = [slice(*block) for block in blocks]
    on_the_right = xp.concatenate([information[:, part] @ root[part, part] for part in parts], axis=1)
    return xp.concatenate([root[part, part].T @ on_the_right[part] for part in parts])
