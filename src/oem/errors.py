"""The error for a problem that is stated wrongly."""

import difflib
from collections.abc import Iterable


class ProblemError(ValueError):
    """Shapes, names or covariances do not make a solvable problem. The message says which."""


def unknown(name: str, choices: Iterable[str], what: str) -> ProblemError:
    nearest = difflib.get_close_matches(str(name), list(choices), n=1, cutoff=0.0)
    return ProblemError(f"unknown {what} '{name}'. Did you mean '{nearest[0]}'?")
