"""Level 0: a radiometer's raw counts and housekeeping, read one calibration cycle at a time."""

import enum

import numpy as np
from jaxtyping import Float, Int

from instruments.files.netcdf import Group
from instruments.setups.sensor import MAX_CHANNELS
from rtcore.errors import InputError


class Target(enum.IntEnum):
    SKY = 0
    HOT = 1
    COLD = 2
    SKY_LO_LOW = 3  # the two phases of frequency switching
    SKY_LO_HIGH = 4


# Each is one value, or one for each spectrum, with a `units` attribute.
HOUSEKEEPING = {
    "THot": "temperature",
    "TCold": "temperature",
    "TWindow": "temperature",
    "air_temperature": "temperature",
    "air_pressure": "pressure",
    "elevation_angle": "angle",
    "azimuth_angle": "angle",
    "lat": "place",
    "lon": "place",
    "alt": "length",
    "integration_time": "duration",
    "ln2_level_ok": "number",
}


class Level0:
    def __init__(self, root: Group) -> None:
        self._root, self._counts = root, root.require("counts")
        time = root.require("time")
        frequency = root.require("frequencies", "frequency")
        dims = (*root.dims(time), *root.dims(frequency))
        if len(dims) != 2 or sorted(root.dims(self._counts)) != sorted(dims):
            raise InputError(f"{root.source}: counts must have the dimensions of time and of frequencies. Correct it.")
        if root.product.sizes[dims[1]] > MAX_CHANNELS:
            raise InputError(f"{root.source} has over {MAX_CHANNELS} channels, the limit. Bin them.")
        self._time_dim, self.source = dims[0], root.source
        self.times = root.times(time)
        self.frequency_hz = root.quantity(frequency, "frequency")
        if np.isnat(self.times).all() or not np.all(self.frequency_hz > 1e8):
            raise InputError(f"{root.source} needs times, and the sky frequency of every channel. Correct it.")
        self.targets = self._targets(root.require("target"))
        self.housekeeping = {
            name: self._each(found, root.quantity(found, quantity))
            for name, quantity in HOUSEKEEPING.items()
            if (found := root.find(name))
        }

    def _each(self, name: str, values: np.ndarray) -> np.ndarray:
        if values.size != 1 and values.shape != self.times.shape:
            raise InputError(f"{self.source}: {name} must have one value, or one for each time. Correct it.")
        return np.broadcast_to(values.ravel(), self.times.shape)

    def _targets(self, name: str) -> np.ndarray:
        values = self._each(name, self._root.raw(name))
        if values.dtype.kind in "fiu":
            return values
        codes = {target.name.lower(): int(target) for target in Target}
        return np.array([codes.get(str(value).strip().lower(), -1) for value in values])

    def counts(self, rows: Int[np.ndarray, " spectrum"]) -> Float[np.ndarray, "spectrum channel"]:
        """For rising rows."""
        runs = np.split(rows, np.flatnonzero(np.diff(rows) > 16) + 1)
        flip = self._root.dims(self._counts)[0] != self._time_dim
        blocks = (self._root.numbers(self._counts, {self._time_dim: slice(run[0], run[-1] + 1)}) for run in runs)
        return np.concatenate([(block.T if flip else block)[run - run[0]] for run, block in zip(runs, blocks)])
