"""A tall sparse matrix as small dense tiles, so that its products are dense products on any device."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from rtcore.arrays import Array, record, static


@record
class TileGroup:
    """Tiles that are padded to the same number of columns."""

    tile: Int[Array, " tile"]  # which run of rows
    columns: Int[Array, "tile width"]
    values: Float[Array, "tile width row"]


@record
class TiledMatrix:
    groups: tuple[TileGroup, ...]
    shape: tuple[int, int] = static()

    @classmethod
    def of(cls, matrix: Any, height: int) -> "TiledMatrix":
        """From a SciPy CSR array. Tiles fall into a narrow and a wide group, split where that saves most work."""
        rows = matrix.shape[0]
        height = min(height, rows)
        blocks = [matrix[start : start + height] for start in range(0, rows, height)]
        used = [np.unique(block.indices) for block in blocks]
        widths = np.array([len(columns) for columns in used])

        def work(narrow_width: int) -> int:
            return np.sum(np.where(widths <= narrow_width, narrow_width, widths.max()) ** 2)

        is_narrow = widths <= min(np.unique(widths), key=work)
        groups = []
        # The narrow group has a place for every tile, so that its product already has the result's shape.
        for tiles, belongs in [(np.arange(len(used)), is_narrow), (np.flatnonzero(~is_narrow), ~is_narrow)]:
            if tiles.size:
                columns = np.zeros((len(tiles), widths[belongs].max()), np.int32)
                values = np.zeros((*columns.shape, height))
                for slot, tile in zip(np.flatnonzero(belongs[tiles]), tiles[belongs[tiles]]):
                    columns[slot, : widths[tile]] = used[tile]
                    values[slot, : widths[tile], : blocks[tile].shape[0]] = blocks[tile].toarray()[:, used[tile]].T
                groups.append(TileGroup(tiles, columns, values))
        return cls(tuple(groups), (int(rows), int(matrix.shape[1])))

    def _in_tiles(self, values: Float[Array, " row"]) -> Float[Array, "tile height"]:
        height = self.groups[0].values.shape[-1]
        return jnp.pad(values, (0, -self.shape[0] % height)).reshape(-1, height)

    def __matmul__(self, values: Float[Array, " column *rest"]) -> Float[Array, " row *rest"]:
        """For a vector, or a matrix with a row for each column."""
        tiles, *wide = (jnp.einsum("twr,tw...->tr...", group.values, values[group.columns]) for group in self.groups)
        if wide:
            tiles = tiles.at[self.groups[1].tile].set(wide[0], unique_indices=True)
        return tiles.reshape(-1, *values.shape[1:])[: self.shape[0]]

    def normal_products(
        self, weight: Float[Array, " row"], vector: Float[Array, " row"]
    ) -> tuple[Float[Array, "column column"], Float[Array, " column"]]:
        """DᵀWD and DᵀW·vector, for the diagonal `weight`."""
        gram = jnp.zeros((self.shape[1],) * 2)
        moment = jnp.zeros(self.shape[1])
        weight = self._in_tiles(weight)
        vector = self._in_tiles(vector)
        for group in self.groups:
            weighted = group.values * weight[group.tile, None, :]
            products = jnp.einsum("twr,tvr->twv", weighted, group.values)
            gram = gram.at[group.columns[:, :, None], group.columns[:, None, :]].add(products)
            moment = moment.at[group.columns].add(jnp.einsum("twr,tr->tw", weighted, vector[group.tile]))
        return gram, moment

    def dense(self) -> Float[Array, "row column"]:
        tiles, height = self._in_tiles(jnp.zeros(self.shape[0])).shape
        result = jnp.zeros((tiles, self.shape[1], height))
        for group in self.groups:
            result = result.at[group.tile[:, None], group.columns].add(group.values)
        return result.swapaxes(1, 2).reshape(-1, self.shape[1])[: self.shape[0]]
