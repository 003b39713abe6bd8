"""The error for input that is refused, the warning for input in doubt, and suggestions for a misspelt name."""

import difflib
import warnings
from collections.abc import Callable, Iterable
from typing import TypeVar

T = TypeVar("T")


class InputError(ValueError):
    """Input was refused. The message names the cause and the cure."""


class InputWarning(UserWarning):
    """Input was used, but may not be what was meant."""


def collect_input_warnings(action: Callable[[], T]) -> tuple[T, list[str]]:
    """Run `action`, and collect its warnings about input instead of showing them. Give its result and their texts."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        result = action()
    return result, [str(warning.message) for warning in caught if warning.category is InputWarning]


def suggest(name: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest valid name."""
    by_case = {choice.lower(): choice for choice in choices}
    listing = f"Choose from: {', '.join(by_case.values())}." if len(by_case) <= 30 else ""
    nearest = difflib.get_close_matches(name.lower(), by_case, n=1, cutoff=0.6 if listing else 0.0)
    return f"Did you mean '{by_case[nearest[0]]}'?" if nearest else listing


def choose(name: str, choices: Iterable[str], what: str) -> str:
    """Find the choice that `name` spells, in any letter case."""
    options = list(choices)
    for option in options:
        if option.lower() == name.strip().lower():
            return option
    raise InputError(f"unknown {what} '{name}'. {suggest(name, options)}")
