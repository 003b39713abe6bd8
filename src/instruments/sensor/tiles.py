"""A tall sparse matrix, stored as small dense tiles so that its products are dense products on any device."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool, Float, Int, Integer

from oem.algebra import branch
from rtcore.arrays import Array, namespace, record, static

_POLYNOMIALS = 10
_EXACT = 1e-11  # as a share of the tile's largest value
_LEAST_SMOOTH_TILES = 32  # fewer do not repay the compilation
_MOST_DIFFERING_SHARE = 0.7  # of the tiles. With more, correcting the unweighted Gram matrix saves nothing.
_MOST_LOOPED_SHARE = 0.3  # the same in JAX, which takes them one by one


def has_few_channels(shape: tuple[int, int]) -> bool:
    return shape[0] <= 2 * shape[1]


@record
class TileGroup:
    """Tiles that are padded to the same number of columns."""

    tile: Int[Array, " tile"]  # which run of rows
    columns: Integer[Array, "tile width"]  # unsigned, which spares a gather its test for negative ones
    values: Float[Array, "tile row width"]
    # What the normal products need is stored too. Deriving it for each spectrum would take as long as they do.
    by_column: Float[Array, "tile width row"]
    places: Integer[Array, "tile width width"]  # in the flattened DᵀWD

    @classmethod
    def of(
        cls, tiles: Int[np.ndarray, " tile"], blocks: Sequence[tuple[np.ndarray, np.ndarray]], size: int
    ) -> "TileGroup":
        """Build a group from each tile's columns and values. The whole matrix has `size` columns."""
        width = max(len(blocks[tile][0]) for tile in tiles)
        columns = np.zeros((len(tiles), width), np.uint32)
        values = np.zeros((len(tiles), len(blocks[0][1]), width))
        for slot, (used, block) in enumerate(blocks[tile] for tile in tiles):
            columns[slot, : len(used)], values[slot, :, : len(used)] = used, block
        places = (size * columns[..., None] + columns[:, None]).astype(np.int32)
        return cls(tiles, columns, values, by_column=values.swapaxes(1, 2).copy(), places=places)

    def dense_values(self) -> Float[Array, "tile row width"]:
        return self.values

    def times(self, picked: Float[Array, "tile width rest"]) -> Float[Array, "tile row rest"]:
        return self.values @ picked

    def transposed_times(self, vector: Float[Array, "tile row"]) -> Float[Array, "tile width"]:
        return (vector[:, None] @ self.values)[:, 0]

    def gram(self, weight: Float[Array, "tile row"]) -> Float[Array, "tile width width"]:
        return (self.by_column * weight[:, None]) @ self.values

    def only(self, tiles: Array) -> "TileGroup":
        xp = namespace(tiles)
        kept = {field.name: xp.asarray(getattr(self, field.name))[tiles] for field in dataclasses.fields(TileGroup)}
        return dataclasses.replace(self, **kept)

    def add_grams(
        self, flat_gram: Float[Array, " place"], weight: Float[Array, "tile height"], is_used: Bool[Array, " tile"]
    ) -> Float[Array, " place"]:
        """Add the Gram matrices of some tiles, in a loop of JAX."""
        (used,) = jnp.nonzero(is_used, size=len(is_used))

        def add_one(number: Array, total: jax.Array) -> jax.Array:
            tile = used[number][None]
            one = self.only(tile)
            return total.at[one.places.ravel()].add(one.gram(weight[tile]).ravel())

        return jax.lax.fori_loop(0, is_used.sum(), add_one, flat_gram)


@record
class SmoothGroup(TileGroup):
    """Tiles whose columns are polynomials in the row number, as they are between two nodes.

    Here `values` holds the coefficients of the polynomials.
    """

    basis: Float[Array, "height row"]

    def dense_values(self) -> Float[Array, "tile height width"]:
        return self.basis @ self.values

    def times(self, picked: Float[Array, "tile width rest"]) -> Float[Array, "tile height rest"]:
        coefficients = picked.swapaxes(1, 2) @ self.by_column
        return namespace(picked, self.basis).tensordot(coefficients, self.basis.T, 1).swapaxes(1, 2)

    def transposed_times(self, vector: Float[Array, "tile height"]) -> Float[Array, "tile width"]:
        return super().transposed_times(vector @ self.basis)

    def gram(self, weight: Float[Array, "tile height"]) -> Float[Array, "tile width width"]:
        height, count = self.basis.shape
        pairs = (self.basis[:, :, None] * self.basis[:, None]).reshape(height, -1)
        return self.by_column @ (weight @ pairs).reshape(-1, count, count) @ self.values


@record
class TiledMatrix:
    groups: tuple[TileGroup, ...]
    shape: tuple[int, int] = static()
    height: int = static(default=1)
    unweighted_gram: Float[Array, "column column"] | None = None  # DᵀD, for a tall matrix

    @classmethod
    def of(cls, matrix: Any, height: int) -> "TiledMatrix":
        """Convert a SciPy CSR array. The tiles that are not smooth are split into a narrow and a wide group."""
        rows, size = map(int, matrix.shape)
        height = min(height, rows)
        blocks = [_block(matrix, start, height) for start in range(0, rows, height)]
        basis = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, height), _POLYNOMIALS - 1))[0]
        misses = [abs(block - basis @ (basis.T @ block)).max() / abs(block).max() for _, block in blocks]
        is_smooth = np.less(misses, _EXACT)
        is_smooth &= is_smooth.sum() >= _LEAST_SMOOTH_TILES
        is_narrow = _is_narrow(np.array([len(columns) for columns, _ in blocks]), ~is_smooth)
        rough = [np.flatnonzero(~is_smooth & mask) for mask in (is_narrow, ~is_narrow)]
        groups = [TileGroup.of(tiles, blocks, size) for tiles in rough if tiles.size]
        if is_smooth.any():
            whole = TileGroup.of(np.flatnonzero(is_smooth), blocks, size)
            coefficients = {"values": basis.T @ whole.values, "by_column": whole.by_column @ basis}
            groups.append(SmoothGroup(**vars(whole) | coefficients, basis=basis))
        tiled = cls(tuple(groups), (rows, size), height)
        if has_few_channels(tiled.shape):
            return tiled
        return dataclasses.replace(tiled, unweighted_gram=tiled.gram_of(groups, tiled._in_tiles(np.ones(rows))))

    def _in_tiles(self, values: Float[Array, " row"]) -> Float[Array, "tile height"]:
        missing = -self.shape[0] % self.height
        return (namespace(values).pad(values, (0, missing)) if missing else values).reshape(-1, self.height)

    def _in_rows(self, by_group: Sequence[Array]) -> Float[Array, "row rest"]:
        tiles = by_group[0]
        if len(self.groups) > 1:
            xp = namespace(by_group)
            order = xp.argsort(xp.concatenate([group.tile for group in self.groups]))
            tiles = xp.take(xp.concatenate(by_group), order, axis=0, mode="clip")
        return tiles.reshape(len(tiles) * self.height, -1)[: self.shape[0]]

    def __matmul__(self, values: Float[Array, " given *rest"]) -> Float[Array, " row *rest"]:
        """Multiply by a vector or by an array. If it has too few rows, the missing last rows count as zero."""
        xp, flat = namespace(values, self.groups), values.reshape(len(values), math.prod(values.shape[1:]))
        if missing := self.shape[1] - len(flat):
            flat = xp.concatenate([flat, np.zeros((missing, flat.shape[1]))])
        by_group = [group.times(xp.take(flat, group.columns, axis=0, mode="clip")) for group in self.groups]
        return self._in_rows(by_group).reshape(self.shape[0], *values.shape[1:])

    def normal_products(
        self, weight: Float[Array, " row"], vector: Float[Array, " row"]
    ) -> tuple[Float[Array, "column column"], Float[Array, " column"]]:
        """Return DᵀWD and DᵀW·vector, where W is diagonal and holds `weight`."""
        weights, vectors = self._in_tiles(weight), self._in_tiles(weight * vector)
        by_tile = [group.transposed_times(vectors[group.tile]) for group in self.groups]
        moment = _sums_by_place([group.columns for group in self.groups], by_tile, self.shape[1])
        if self.unweighted_gram is None:
            return self.gram_of(self.groups, weights), moment
        if isinstance(weights, np.ndarray):
            return self.gram_by_corrections(weights), moment
        return _traced_gram(self, weights), moment

    def gram_by_corrections(self, weights: Float[Array, "tile height"]) -> Float[Array, "column column"]:
        """Most spectra have one weight, but for a few bad channels. So only the tiles with those are computed."""
        usual, size = weights.max(), self.shape[1]
        changes, unweighted = weights - usual, cast(Array, self.unweighted_gram)
        differs = (changes != 0).any(axis=1)

        def in_numpy() -> Array:
            differing = [group.only(differs[group.tile]) for group in self.groups]
            return usual * unweighted + self.gram_of(differing, changes)

        def tile_by_tile() -> Array:
            gram: Array = jnp.ravel(usual * unweighted)
            for group in self.groups:
                gram = group.add_grams(gram, changes[group.tile], differs[group.tile])
            return gram.reshape(size, size)

        is_numpy = isinstance(weights, np.ndarray)
        are_few = differs.mean() < (_MOST_DIFFERING_SHARE if is_numpy else _MOST_LOOPED_SHARE)
        return branch(are_few, in_numpy if is_numpy else tile_by_tile, lambda: self.gram_of(self.groups, weights))

    def gram_of(
        self, groups: Sequence[TileGroup], weights: Float[Array, "tile height"]
    ) -> Float[Array, "column column"]:
        size, by_tile = self.shape[1], [group.gram(weights[group.tile]) for group in groups]
        return _sums_by_place([group.places for group in groups], by_tile, size * size).reshape(size, size)

    def dense(self) -> Float[Array, "row column"]:
        every = np.arange(self.shape[1])
        return self._in_rows([group.dense_values() @ (group.columns[..., None] == every) for group in self.groups])


@jax.custom_jvp
def _traced_gram(matrix: TiledMatrix, weights: Array) -> Array:
    """An accelerator is quicker with all tiles at once."""
    return jax.lax.platform_dependent(
        weights, cpu=matrix.gram_by_corrections, default=functools.partial(matrix.gram_of, matrix.groups)
    )


@functools.partial(_traced_gram.defjvp, symbolic_zeros=True)
def _traced_gram_jvp(primals: tuple[TiledMatrix, Array], tangents: tuple[TiledMatrix, Array]) -> tuple[Array, Array]:
    """A weight that equals the others may still change by itself. The matrix is a constant."""
    matrix, (of_matrix, of_weights) = primals[0], tangents
    assert all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(of_matrix))
    return _traced_gram(*primals), matrix.gram_of(matrix.groups, of_weights)


def _sums_by_place(places: Sequence[Array], values: Sequence[Array], size: int) -> Float[Array, " size"]:
    if namespace(places, values) is np:
        sums = (np.bincount(place.ravel(), value.ravel(), size) for place, value in zip(places, values))
        return sum(sums, np.zeros(size))
    total = jnp.zeros(size)
    for place, value in zip(places, values):
        total = total.at[place.ravel()].add(value.ravel())
    return total


def _block(matrix: Any, start: int, height: int) -> tuple[Int[np.ndarray, " width"], Float[np.ndarray, "row width"]]:
    """Return the columns that a block of rows uses, and its values. Rows past the end of the matrix are zero."""
    ends = matrix.indptr[start : start + height + 1]
    entries = slice(ends[0], ends[-1])
    columns, places = np.unique(matrix.indices[entries], return_inverse=True)
    values = np.zeros((height, len(columns)))
    np.add.at(values, (np.repeat(np.arange(len(ends) - 1), np.diff(ends)), places), matrix.data[entries])
    return columns, values


def _is_narrow(widths: Int[np.ndarray, " tile"], counts: Bool[np.ndarray, " tile"]) -> Bool[np.ndarray, " tile"]:
    """Split the tiles into narrow and wide ones, in the way that needs the least work for the tiles in `counts`."""

    def work(narrow_width: int) -> int:
        return np.sum(np.where(widths <= narrow_width, narrow_width, widths.max())[counts] ** 2)

    return widths <= min(np.unique(widths), key=work)
