"""A list of spectral lines, as every catalogue reader gives it, and how a line's intensity follows temperature."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int, Shaped

from rtcore.arrays import Elementwise, namespace, record
from rtcore.constants import KELVIN_PER_HZ, REFERENCE_TEMPERATURE_K
from rtcore.errors import InputError
from rtcore.support.cache import digest
from rtcore.support.display import describe

MAX_LINES = 1_000_000
# The columns that only some lists have, each with its value for a line that does not state it.
SHAPE_COLUMNS = {
    "air_speed_width_hz_pa": 0.0,
    "self_speed_width_hz_pa": 0.0,
    "air_speed_shift_hz_pa": 0.0,
    "speed_exponent": np.nan,
    "air_mixing_per_pa": 0.0,
    "mixing_exponent": np.nan,
}
QUANTUM_COLUMNS = dict.fromkeys(("j_upper", "j_lower", "g_upper", "g_lower"), np.nan)
OPTIONAL_COLUMNS = SHAPE_COLUMNS | QUANTUM_COLUMNS


@record
class LineList:
    """Spectral lines, as arrays [line]. Index it as you would an array, to choose lines.

    A width that the source does not give is NaN, and must be filled in before the line is used. The last ten
    attributes, for shapes beyond Voigt and for the Zeeman effect, are None where no line states them.

    Attributes:
        species: HITRAN's name of the gas.
        isotopologue: HITRAN's local number.
        frequency_hz: the centre at zero pressure.
        intensity_m2hz: at 296 K, with the isotopologue's natural abundance.
        lower_energy_k: the lower state's energy, divided by Boltzmann's constant.
        air_width_hz_pa: the half width in air, at 296 K.
        self_width_hz_pa: the half width in the pure gas, at 296 K.
        temperature_exponent: the power of 296 K / T in the air width.
        air_shift_hz_pa: the pressure shift at 296 K.
        self_temperature_exponent: the power of 296 K / T in the self width.
        shift_exponent: the power of 296 K / T in the shift.
        air_speed_width_hz_pa: γ₂, the quadratic speed dependence of the air width, at 296 K.
        self_speed_width_hz_pa: the same of the self width.
        air_speed_shift_hz_pa: δ₂, that of the shift. It follows `shift_exponent`.
        speed_exponent: the power of 296 K / T in both γ₂. NaN takes that of each width.
        air_mixing_per_pa: the first-order line mixing coefficient at 296 K.
        mixing_exponent: the power of 296 K / T in it. NaN takes that of the air width.
        j_upper: the upper state's angular momentum J. It is NaN, like the next three, for a line that no field splits.
        j_lower: the lower state's.
        g_upper: the upper state's Landé factor, in Bohr magnetons.
        g_lower: the lower state's.
    """

    species: Shaped[np.ndarray, " line"]
    isotopologue: Int[np.ndarray, " line"]
    frequency_hz: Float[np.ndarray, " line"]
    intensity_m2hz: Float[np.ndarray, " line"]
    lower_energy_k: Float[np.ndarray, " line"]
    air_width_hz_pa: Float[np.ndarray, " line"]
    self_width_hz_pa: Float[np.ndarray, " line"]
    temperature_exponent: Float[np.ndarray, " line"]
    air_shift_hz_pa: Float[np.ndarray, " line"]
    self_temperature_exponent: Float[np.ndarray, " line"]
    shift_exponent: Float[np.ndarray, " line"]
    air_speed_width_hz_pa: Float[np.ndarray, " line"] | None = None
    self_speed_width_hz_pa: Float[np.ndarray, " line"] | None = None
    air_speed_shift_hz_pa: Float[np.ndarray, " line"] | None = None
    speed_exponent: Float[np.ndarray, " line"] | None = None
    air_mixing_per_pa: Float[np.ndarray, " line"] | None = None
    mixing_exponent: Float[np.ndarray, " line"] | None = None
    j_upper: Float[np.ndarray, " line"] | None = None
    j_lower: Float[np.ndarray, " line"] | None = None
    g_upper: Float[np.ndarray, " line"] | None = None
    g_lower: Float[np.ndarray, " line"] | None = None

    def __repr__(self) -> str:
        span_hz = np.sort(self.frequency_hz)[[0, -1]] if len(self) else None
        return describe(self, lines=len(self), species=sorted(set(self.species.tolist())), span_hz=span_hz)

    @classmethod
    def from_columns(cls, **columns: Any) -> "LineList":
        """Build a list. Widths default to unknown, shifts to zero, and the isotopologue to 1.

        Args:
            **columns: the attributes, each an array [line] or one value for all lines.
        """
        defaults = dict.fromkeys(("air_width_hz_pa", "self_width_hz_pa", "temperature_exponent"), np.nan)
        defaults |= {"air_shift_hz_pa": 0.0, "shift_exponent": 0.0, "isotopologue": 1}
        columns = defaults | columns
        columns.setdefault("self_temperature_exponent", columns["temperature_exponent"])
        count = np.size(columns["frequency_hz"])
        kinds = {"species": str, "isotopologue": int}
        return cls(**{k: np.broadcast_to(np.asarray(v, kinds.get(k, float)), count).copy() for k, v in columns.items()})

    @classmethod
    def concatenate(cls, parts: Sequence["LineList"]) -> "LineList":
        """Join lists.

        Args:
            parts: one or more lists, in order.
        """
        names = {name for part in parts for name in part.columns()}
        return cls(**{name: np.concatenate([part.column(name) for part in parts]) for name in names})

    def __len__(self) -> int:
        return len(self.frequency_hz)

    def __getitem__(self, index: Any) -> "LineList":
        return LineList(**{name: values[index] for name, values in self.columns().items()})

    def columns(self) -> dict[str, Shaped[np.ndarray, " line"]]:
        """Every attribute that is not None, by its name."""
        every = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: values for name, values in every.items() if values is not None}

    def column(self, name: str) -> Shaped[np.ndarray, " line"]:
        """One attribute, with its default for every line if it is None.

        Args:
            name: of the attribute.
        """
        values = getattr(self, name)
        return np.full(len(self), OPTIONAL_COLUMNS[name]) if values is None else values

    def checksum(self) -> str:
        """A SHA-256 of all values, as level 2 records it."""
        return digest({**self.columns(), "species": self.species.astype("U8")})

    def describe(self, index: int) -> str:
        """A line in words, for a message.

        Args:
            index: its place in the list.
        """
        return f"the {self.species[index]} line at {self.frequency_hz[index] / 1e9:.6f} GHz"

    def require_widths(self) -> None:
        """Raise an `InputError` that names the first line without its widths, if there is one."""
        known = (self.air_width_hz_pa > 0) & (self.self_width_hz_pa >= 0)
        known &= np.isfinite(self.temperature_exponent + self.self_temperature_exponent)
        if not known.all():
            raise InputError(
                f"{self.describe(int(np.argmin(known)))} has no width. Give air_width_hz_pa, self_width_hz_pa and "
                "temperature_exponent in the file or in [[absorption.line]], or name a catalogue in absorption.widths."
            )


NO_LINES = LineList.from_columns(species=[], frequency_hz=[], intensity_m2hz=[], lower_energy_k=[])


def without_quantum_numbers(lines: LineList) -> LineList:
    return LineList(**{name: values for name, values in lines.columns().items() if name not in QUANTUM_COLUMNS})


def intensity_ratio(
    frequency_hz: Elementwise, lower_energy_k: Elementwise, temperature_k: Elementwise, log_partition: Elementwise
) -> Elementwise:
    """S(T) / S(296 K), given ln Q(296 K) − ln Q(T)."""
    xp = namespace(frequency_hz, lower_energy_k, temperature_k, log_partition)
    quantum_k = KELVIN_PER_HZ * frequency_hz
    population = xp.exp(log_partition - lower_energy_k * (1 / temperature_k - 1 / REFERENCE_TEMPERATURE_K))
    return population * xp.expm1(-quantum_k / temperature_k) / xp.expm1(-quantum_k / REFERENCE_TEMPERATURE_K)
