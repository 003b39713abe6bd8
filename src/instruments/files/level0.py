"""Level 0: a radiometer's raw counts and housekeeping, read one calibration cycle at a time."""

import enum

import numpy as np
from jaxtyping import Float, Int

from instruments.files.conventions import names
from instruments.files.conventions.names import FREQUENCY, TIME, ZENITH
from instruments.files.datasets.netcdf import ColumnVariable, Group
from instruments.setups.sensor import MAX_CHANNELS
from rtcore.errors import InputError
from rtcore.text.columns import Column, warn_of_unread


class Target(enum.IntEnum):
    SKY = 0
    HOT = 1
    COLD = 2
    SKY_LO_LOW = 3  # the two phases of frequency switching
    SKY_LO_HIGH = 4
    REFERENCE = 5  # of a balanced measurement: a high view through an absorber
    TIPPING = 6  # the sky at one elevation of a tipping curve


# Each is one value, or one for each spectrum, with a `units` attribute.
_SENSORS = {
    "THot": "temperature",
    "TCold": "temperature",
    "TWindow": "temperature",
    "TReference": "temperature",
    "air_temperature": "temperature",
    "air_pressure": "pressure",
    "ln2_level_ok": "number",
}
_NAMED = {
    "elevation_angle": names.ELEVATION,
    "azimuth_angle": names.AZIMUTH,
    "lat": names.LATITUDE,
    "lon": names.LONGITUDE,
    "alt": names.SENSOR_ALTITUDE,
    "integration_time": names.INTEGRATION_TIME,
}
_PLAUSIBLE = {"temperature": (20, 900), "pressure": (0, 2e5), "number": (0, 1)}
MAX_RAW_SPECTRA = 10_000_000


class Level0:
    def __init__(self, root: Group) -> None:
        self._root, self._counts = root, root.require("counts")
        time = root.time_name() or root.require("time")
        named = root.find_columns([FREQUENCY, *_NAMED.values(), ZENITH])
        frequency = named["frequency_hz"].name if "frequency_hz" in named else root.require("frequencies")
        dims = (*root.dims(time), *root.dims(frequency))
        if len(dims) != 2 or sorted(root.dims(self._counts)) != sorted(dims):
            raise InputError(f"{root.source}: counts must have the dimensions of time and of frequencies. Correct it.")
        if root.product.sizes[dims[1]] > MAX_CHANNELS:
            raise InputError(f"{root.source} has over {MAX_CHANNELS} channels, the limit. Bin them.")
        if root.product.sizes[dims[0]] > MAX_RAW_SPECTRA:
            raise InputError(f"{root.source} has over {MAX_RAW_SPECTRA} raw spectra, the limit. Split it.")
        self._time_dim, self.source = dims[0], root.source
        self.times = root.times(time)
        self.frequency_hz = root.values(named["frequency_hz"])
        if np.isnat(self.times).all() or not np.all(self.frequency_hz > 1e8):
            raise InputError(f"{root.source} needs times, and the sky frequency of every channel. Correct it.")
        self.targets = self._targets(root.require("target"))
        found = {name: named[column.key] for name, column in _NAMED.items() if column.key in named}
        found |= {
            name: ColumnVariable(stored, Column(name, name, quantity, plausible=_PLAUSIBLE[quantity]))
            for name, quantity in _SENSORS.items()
            if (stored := root.find(name))
        }
        if "elevation_angle" not in found and ZENITH.key in named:
            found["elevation_angle"] = named[ZENITH.key]
        self.housekeeping = {}
        for name, one in found.items():
            values = self._each(one.name, root.values(one))
            self.housekeeping[name] = 90 - values if one.column == ZENITH else values
        read = {time, frequency, *(one.name for one in found.values())}
        unread = [name for name in root.product.variables if name not in read]
        warn_of_unread(root.source, unread, [*_NAMED.values(), ZENITH, TIME], [TIME.key, *named])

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
        """Read the counts of these rows, which must rise."""
        runs = np.split(rows, np.flatnonzero(np.diff(rows) > 16) + 1)
        flip = self._root.dims(self._counts)[0] != self._time_dim
        blocks = (self._root.numbers(self._counts, {self._time_dim: slice(run[0], run[-1] + 1)}) for run in runs)
        return np.concatenate([(block.T if flip else block)[run - run[0]] for run, block in zip(runs, blocks)])
