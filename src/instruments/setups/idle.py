"""Warning of the keys that a user has set, and that have no effect."""

import warnings
from collections.abc import Sequence
from typing import Any

from instruments.setups.merge import Raw
from instruments.setups.schema import BaseSetup
from rtcore.errors import InputWarning


def warn_of_idle_keys(setup: BaseSetup, in_periods: Sequence[BaseSetup], inherited: Raw, label: str) -> None:
    """`in_periods` has the setup as each period changes it. A key with its `inherited` value is not the user's."""
    idle_in_periods = [changed.idle_keys() for changed in in_periods]
    problems = {
        key: words
        for key, words in setup.idle_keys().items()
        if all(key in idle for idle in idle_in_periods) and not _is_inherited(_at(setup, key), _at(inherited, key))
    }
    inherited_count = len(inherited.get("period", ()))
    for place in range(inherited_count, len(in_periods)):
        period = setup.period[place]
        if period.start and period.end and period.end <= period.start:
            problems[f"period.{place}"] = "since it does not end after its start. Correct the dates"
        for key, words in idle_in_periods[place].items():
            if _at(in_periods[place], key) != _at(setup, key):
                problems[f"period.{place}.{key}"] = words
    for key, words in problems.items():
        warnings.warn(f"{label}: {key} has no effect {words}.", InputWarning, stacklevel=4)


def _at(node: Any, key: str) -> Any:
    """The value under a dotted key, in a table or in its plain form. It is None if there is none."""
    for part in key.split("."):
        if isinstance(node, list):
            node = node[int(part)] if part.isdigit() and int(part) < len(node) else None
        else:
            node = node.get(part) if isinstance(node, dict) else getattr(node, part, None)
    return node


def _is_inherited(value: Any, as_written: Any) -> bool:
    plain = value.model_dump(exclude_none=True) if hasattr(value, "model_dump") else value
    return as_written is not None and plain in (as_written, [as_written])
