"""Finding the number that a dotted key names in a setup."""

from typing import Any, NamedTuple

from instruments.elements.entry import Entry
from instruments.elements.setup import Setup
from instruments.retrieval.function.trees import Path
from instruments.setups.base import Curve, Table
from instruments.setups.merge import entry_index, normalise, split_key
from rtcore.errors import InputError, choose

# What follows these is a name that the setup need not hold: of a model and its coefficient, or of a gas.
OPEN_TABLES = {("absorption", "coefficients"): 2, ("atmosphere", "apriori"): 1}
_EXAMPLES = {"absorption.line": ', such as {"absorption.line": [{"species": "O3", "near_hz": 142.175e9}]}'}


class Key(NamedTuple):
    text: str  # as the user gave it
    path: Path  # in the setup
    position: int | None  # if it names one number of a list
    factor: float  # ours = factor · given + offset, for a key in another unit
    offset: float


def find_key(text: str, setup: Setup) -> Key:
    parts = split_key(text)
    if count := OPEN_TABLES.get((parts[0], parts[1] if parts[1:] else "")):
        if len(parts) != 2 + count:
            raise InputError("name one number, as in absorption.coefficients.H2O-PWR98.scale or atmosphere.apriori.O3.")
        return Key(text, tuple(parts), None, 1.0, 0.0)
    index = int(parts.pop()) if parts[-1].isdigit() and len(parts) > 2 else None
    ((name, offset),), ((_, at_one),) = (normalise({parts[-1]: value}).items() for value in (0.0, 1.0))
    node: Any = setup
    path: list[str | int] = []
    for part in [*parts[:-1], name]:
        if path[-1:] == ["channels"] and not part.isdigit():
            node, path = node[0], [*path, 0]
        step = _step(node, part, ".".join(map(str, path)))
        node = node[step] if isinstance(step, int) else getattr(node, step)
        path.append(step)
    if isinstance(node, Curve):
        path.append("value")
    return Key(text, tuple(path), index, factor=at_one - offset, offset=offset)


def _step(node: Any, part: str, place: str) -> str | int:
    if isinstance(node, list) and all(isinstance(table, Table) for table in node):
        if not node:
            example = _EXAMPLES.get(place, "")
            raise InputError(f"the setup has no entry in {place}. Add one with the changes{example}.")
        return entry_index([table.model_dump(exclude_none=True) for table in node], part, place)
    if not isinstance(node, Table):
        raise InputError(f"the setup has no table {place}. Add it with the changes, or correct the key.")
    name = choose(part, type(node).model_fields, f"key of {place or 'a setup'}")
    # An entry's sigma has two names, such as sigma and sigma_hz.
    is_sigma = isinstance(node, Entry) and name.split("_")[0] == "sigma" and not name.endswith(("relative", "absolute"))
    return node.sigma_keys[0] if is_sigma and isinstance(node, Entry) and node.sigma_keys else name
