"""Many small arrays as one for each type. Each array that enters or leaves a program costs time, on a GPU most."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from rtcore.arrays import Array, namespace

_SMALL = 4096  # values for each spectrum. A larger array is not worth copying.


class Packing(NamedTuple):
    """For arrays whose first axis is the spectrum."""

    shapes: tuple[tuple[int, ...], ...]  # without that axis
    parcels: tuple[tuple[int, ...], ...]  # the arrays in each

    @classmethod
    def of(cls, arrays: Sequence[Array]) -> "Packing":
        parcels: dict[object, list[int]] = {}
        for index, array in enumerate(arrays):
            parcels.setdefault(array.dtype if math.prod(array.shape[1:]) <= _SMALL else index, []).append(index)
        return cls(tuple(array.shape[1:] for array in arrays), tuple(map(tuple, parcels.values())))

    def packed(self, arrays: Sequence[Array]) -> list[Array]:
        xp, flat = namespace(arrays), [array.reshape(len(array), -1) for array in arrays]
        return [xp.concatenate([flat[k] for k in held], 1) if held[1:] else flat[held[0]] for held in self.parcels]

    def unpacked(self, parcels: Sequence[Array]) -> list[Array]:
        arrays = {}
        for parcel, held in zip(parcels, self.parcels):
            start = 0
            for index in held:
                stop = start + math.prod(self.shapes[index])
                arrays[index], start = parcel[:, start:stop].reshape(len(parcel), *self.shapes[index]), stop
        return [arrays[index] for index in range(len(arrays))]
