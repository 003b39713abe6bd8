"""A list of spectral lines."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from rtcore.arrays import Array, namespace, record
from rtcore.cache import digest
from rtcore.constants import KELVIN_PER_HZ, REFERENCE_TEMPERATURE_K
from rtcore.errors import InputError

MAX_LINES = 1_000_000


@record
class LineList:
    """One array entry per line. Intensities and half widths hold at 296 K; intensities include the abundance.

    A width that the source does not give is NaN, and must be filled in before the line is used.
    """

    species: Array
    isotopologue: Array  # HITRAN's local number
    frequency_hz: Array
    intensity_m2hz: Array
    lower_energy_k: Array
    air_width_hz_pa: Array
    self_width_hz_pa: Array
    temperature_exponent: Array
    air_shift_hz_pa: Array
    self_temperature_exponent: Array
    shift_exponent: Array

    @classmethod
    def from_columns(cls, **columns: Any) -> "LineList":
        """Build from arrays or numbers. Widths default to unknown, shifts to zero."""
        defaults = dict.fromkeys(("air_width_hz_pa", "self_width_hz_pa", "temperature_exponent"), np.nan)
        defaults |= {"air_shift_hz_pa": 0.0, "shift_exponent": 0.0, "isotopologue": 1}
        columns = defaults | columns
        columns.setdefault("self_temperature_exponent", columns["temperature_exponent"])
        count = np.size(columns["frequency_hz"])
        kinds = {"species": str, "isotopologue": int}
        return cls(**{k: np.broadcast_to(np.asarray(v, kinds.get(k, float)), count).copy() for k, v in columns.items()})

    @classmethod
    def concatenate(cls, parts: Sequence["LineList"]) -> "LineList":
        return cls(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in parts[0].columns()})

    def __len__(self) -> int:
        return len(self.frequency_hz)

    def __getitem__(self, index: Any) -> "LineList":
        return LineList(**{name: values[index] for name, values in self.columns().items()})

    def columns(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def checksum(self) -> str:
        return digest({**self.columns(), "species": self.species.astype("U8")})

    def describe(self, index: int) -> str:
        return f"the {self.species[index]} line at {self.frequency_hz[index] / 1e9:.6f} GHz"

    def require_widths(self) -> None:
        known = (self.air_width_hz_pa > 0) & (self.self_width_hz_pa >= 0)
        known &= np.isfinite(self.temperature_exponent + self.self_temperature_exponent)
        if not known.all():
            raise InputError(
                f"{self.describe(int(np.argmin(known)))} has no width. Give air_width_hz_pa, self_width_hz_pa and "
                "temperature_exponent in the file or in [[absorption.line]], or name a catalogue in absorption.widths."
            )


def intensity_ratio(frequency_hz: Array, lower_energy_k: Array, temperature_k: Array, log_partition: Array) -> Array:
    """S(T) / S(296 K), given ln Q(296 K) − ln Q(T)."""
    xp = namespace(frequency_hz, lower_energy_k, temperature_k, log_partition)
    quantum_k = KELVIN_PER_HZ * frequency_hz
    population = xp.exp(log_partition - lower_energy_k * (1 / temperature_k - 1 / REFERENCE_TEMPERATURE_K))
    return population * xp.expm1(-quantum_k / temperature_k) / xp.expm1(-quantum_k / REFERENCE_TEMPERATURE_K)
