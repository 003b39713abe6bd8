"""A tall sparse matrix as small dense tiles, so that its products are dense products on any device."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from rtcore.arrays import Array, record, static


@record
class TileGroup:
    tile: Array  # [tile]: which run of rows
    columns: Array  # [tile, width]
    values: Array  # [tile, width, row]


@record
class TiledMatrix:
    groups: tuple[TileGroup, ...]
    shape: tuple[int, int] = static()

    @classmethod
    def of(cls, matrix: Any, height: int) -> "TiledMatrix":
        """From a SciPy CSR array. Tiles fall into a narrow and a wide group, split where that saves most work."""
        rows = matrix.shape[0]
        height = min(height, matrix.shape[0])
        blocks = [matrix[start : start + height] for start in range(0, rows, height)]
        used = [np.unique(block.indices) for block in blocks]
        widths = np.array([len(columns) for columns in used])
        split = min(np.unique(widths), key=lambda w: np.sum(np.where(widths <= w, w, widths.max()) ** 2))
        groups = []
        # The narrow group has a place for every tile, so that its product already has the result's shape.
        for members, own in [(np.arange(len(used)), widths <= split), (np.flatnonzero(widths > split), widths > split)]:
            if members.size:
                columns = np.zeros((len(members), widths[own].max()), np.int32)
                values = np.zeros((*columns.shape, height))
                for slot, tile in zip(np.flatnonzero(own[members]), members[own[members]]):
                    columns[slot, : widths[tile]] = used[tile]
                    values[slot, : widths[tile], : blocks[tile].shape[0]] = blocks[tile].toarray()[:, used[tile]].T
                groups.append(TileGroup(members, columns, values))
        return cls(tuple(groups), (int(rows), int(matrix.shape[1])))

    def _in_tiles(self, values: Array) -> Array:
        height = self.groups[0].values.shape[-1]
        return jnp.pad(values, (0, -self.shape[0] % height)).reshape(-1, height)

    def __matmul__(self, values: Array) -> Array:
        """For a vector, or a matrix with a row for each column."""
        tiles, *wide = (jnp.einsum("twr,tw...->tr...", own.values, values[own.columns]) for own in self.groups)
        if wide:
            tiles = tiles.at[self.groups[1].tile].set(wide[0], unique_indices=True)
        return tiles.reshape(-1, *values.shape[1:])[: self.shape[0]]

    def normal_products(self, weight: Array, vector: Array) -> tuple[Array, Array]:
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

    def dense(self) -> Array:
        tiles, height = self._in_tiles(jnp.zeros(self.shape[0])).shape
        result = jnp.zeros((tiles, self.shape[1], height))
        for group in self.groups:
            result = result.at[group.tile[:, None], group.columns].add(group.values)
        return result.swapaxes(1, 2).reshape(-1, self.shape[1])[: self.shape[0]]
