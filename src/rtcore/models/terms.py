"""The types that all complete absorption models share."""

from typing import TypeAlias

from jaxtyping import Float

from rtcore.arrays import Array

Coefficients: TypeAlias = dict[str, Array]  # each one number, or one for each of the model's lines
FeltFrequencies: TypeAlias = Float[Array, " frequency #point"]  # in Hz; a wind makes them differ from point to point
Absorption: TypeAlias = Float[Array, "frequency point"]  # in 1/m
