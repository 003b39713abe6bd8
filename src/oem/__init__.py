"""Optimal estimation (Rodgers 2000) for any forward model. Importing it switches JAX to float64."""

import jax

from oem.blocks import Block, Bounded, Log
from oem.correlation import banded, correlated, tikhonov
from oem.covariance import Banded, BlockDiagonal, Dense, Diagonal, LowRank
from oem.diagnostics import to_absolute_kernel, to_relative_kernel
from oem.errors import ProblemError
from oem.result import Result
from oem.solver import solve
from oem.status import Status

jax.config.update("jax_enable_x64", True)

__all__ = [
    "Banded",
    "Block",
    "BlockDiagonal",
    "Bounded",
    "Dense",
    "Diagonal",
    "Log",
    "LowRank",
    "ProblemError",
    "Result",
    "Status",
    "banded",
    "correlated",
    "solve",
    "tikhonov",
    "to_absolute_kernel",
    "to_relative_kernel",
]
