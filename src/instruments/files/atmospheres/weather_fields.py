"""The variables of a weather file at one place and some times, whatever the order of their dimensions."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from instruments.files.datasets.netcdf import Group
from rtcore.arrays import first_known
from rtcore.errors import InputError
from rtcore.text.units import normal_unit

VERSION_DIM = "expver"  # ERA5's final and preliminary data; at each time, one of them is missing


@dataclasses.dataclass(frozen=True)
class Fields:
    root: Group
    time_dim: str | None
    rows: range
    place: Mapping[str, int]

    def dims_left(self, name: str) -> list[str]:
        """The dimensions that a variable still has when the time and the place are chosen."""
        chosen = (self.time_dim, VERSION_DIM, *self.place)
        return [dim for dim in self.root.dims(name) if dim not in chosen and self.root.product.sizes[dim] > 1]

    def numbers(self, name: str) -> Float[np.ndarray, "time value"]:
        return self._by_time(name, self.root.numbers(name, self._selection))

    def quantity(self, name: str, quantity: str, unit: str = "") -> Float[np.ndarray, "time value"]:
        return self._by_time(name, np.asarray(self.root.quantity(name, quantity, self._selection, unit)))

    def read_scaled(self, name: str, factors: Mapping[str, float]) -> Float[np.ndarray, "time value"]:
        """Read a variable, and multiply it by the factor that belongs to its unit."""
        unit = self.root.unit(name)
        if normal_unit(unit) not in factors:
            raise InputError(f"{self.root.source}: {name} has the unit '{unit}'. Use its provider's own unit.")
        return self.numbers(name) * factors[normal_unit(unit)]

    @property
    def _selection(self) -> dict[str, int | slice]:
        times = {self.time_dim: slice(self.rows.start, self.rows.stop)} if self.time_dim else {}
        return {**self.place, **times}

    def _by_time(self, name: str, values: np.ndarray) -> np.ndarray:
        dims = [dim for dim in self.root.dims(name) if dim not in self.place]
        if VERSION_DIM in dims:
            values = first_known(values, dims.index(VERSION_DIM))
            dims.remove(VERSION_DIM)
        values = np.moveaxis(values, dims.index(self.time_dim), 0) if self.time_dim in dims else values[None]
        return np.broadcast_to(values.reshape(len(values), -1), (len(self.rows), values[0].size))
