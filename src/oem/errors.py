"""The error for a problem that is stated wrongly, and the warning for one that is solved in single precision."""

import difflib
import warnings
from collections.abc import Iterable

import jax


class ProblemError(ValueError):
    """Shapes, names or covariances do not make a solvable problem. The message says which."""


def unknown(name: str, choices: Iterable[str], what: str) -> ProblemError:
    nearest = difflib.get_close_matches(str(name), list(choices), n=1, cutoff=0.0)
    return ProblemError(f"unknown {what} '{name}'. Did you mean '{nearest[0]}'?")


def warn_of_single_precision() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        warnings.warn(
            "JAX's 64-bit numbers were switched off, so the problem is solved in float32, and its errors and kernels "
            'may be wrong. Call jax.config.update("jax_enable_x64", True).',
            RuntimeWarning,
            stacklevel=3,
        )
