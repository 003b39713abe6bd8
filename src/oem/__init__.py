"""Optimal estimation (Rodgers 2000) for any forward model. Importing it switches JAX to float64."""

import importlib
from typing import Any

import jax

from oem.blocks import Block, Bounded, Log
from oem.correlation import banded, correlated, tikhonov
from oem.covariance import Banded, BlockDiagonal, Dense, Diagonal, Flat, LowRank
from oem.diagnostics import to_absolute_kernel, to_relative_kernel
from oem.display import hide_annotations
from oem.ensembles import from_ensemble
from oem.errors import ProblemError
from oem.losses import Huber, StudentT
from oem.result import Result
from oem.samples import Samples
from oem.sampling import sample
from oem.sequences.prior import Linked, Shared
from oem.sequences.result import SequenceResult
from oem.sequences.solver import solve_sequence
from oem.solver import solve
from oem.status import Status
from oem.strength import choose_strength

jax.config.update("jax_enable_x64", True)

__all__ = [
    "Banded",
    "Block",
    "BlockDiagonal",
    "Bounded",
    "Dense",
    "Diagonal",
    "Flat",
    "Huber",
    "Linked",
    "Log",
    "LowRank",
    "ProblemError",
    "Result",
    "Samples",
    "SequenceResult",
    "Shared",
    "Status",
    "StudentT",
    "banded",
    "choose_strength",
    "correlated",
    "from_ensemble",
    "sample",
    "solve",
    "solve_sequence",
    "tikhonov",
    "to_absolute_kernel",
    "to_relative_kernel",
]

for _name in __all__:
    hide_annotations(globals()[_name])


def __getattr__(name: str) -> Any:
    if name != "testing":
        raise AttributeError(f"module 'oem' has no attribute '{name}'")
    return importlib.import_module("oem.testing")  # on its first use, since it needs an extra
