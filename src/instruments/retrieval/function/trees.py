"""Reading and replacing one value deep inside tables, records, dictionaries, lists and arrays."""

import dataclasses
from typing import Any, TypeAlias

import jax.numpy as jnp

from instruments.setups.base import Table
from rtcore.arrays import Array

Path: TypeAlias = tuple[Any, ...]  # names of attributes, keys and indices


def value_at(node: Any, path: Path) -> Any:
    for step in path:
        node = getattr(node, step) if isinstance(step, str) and not isinstance(node, dict) else node[step]
    return node


def with_value_at(node: Any, path: Path, value: Any) -> Any:
    """A copy with one value replaced. A table does not validate it, so it may be traced."""
    if not path:
        # The code asks a table's lists whether they are empty, which an array cannot answer.
        return list(jnp.atleast_1d(value)) if isinstance(node, list) else value
    step, changed = path[0], with_value_at(value_at(node, path[:1]), path[1:], value)
    if isinstance(node, Table):
        return node.model_copy(update={step: changed})
    if isinstance(node, dict):
        return node | {step: changed}
    if isinstance(node, Array):
        return jnp.asarray(node).at[step].set(changed)
    if isinstance(step, int):
        return type(node)([*node[:step], changed, *node[step + 1 :]])
    return node._replace(**{step: changed}) if isinstance(node, tuple) else dataclasses.replace(node, **{step: changed})  # type: ignore[attr-defined]
