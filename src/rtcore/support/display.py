"""How public objects look at a prompt: short reprs, and signatures that `help` can show on a few lines.

`oem/display.py` does the same for `oem`, because neither package may import the other.
"""

import dataclasses
import inspect
from typing import Any

import jax
import numpy as np

_MOST_VALUES_SHOWN = 6


def describe(owner: object, **values: Any) -> str:
    """Write `Class(name=value, ...)`. A large array shows only its shape."""
    return f"{type(owner).__name__}({', '.join(f'{name}={_abbreviate(value)}' for name, value in values.items())})"


def describe_fields(owner: Any) -> str:
    """The repr of a dataclass, without the fields that hold their defaults."""
    fields = (field for field in dataclasses.fields(owner) if getattr(owner, field.name) is not field.default)
    return describe(owner, **{field.name: getattr(owner, field.name) for field in fields})


def _abbreviate(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_abbreviate(item)}" for key, item in value.items()) + "}"
    if not isinstance(value, jax.Array | np.ndarray | np.generic):
        return f"{value:.6g}" if isinstance(value, float) else repr(value)
    if isinstance(value, jax.core.Tracer) or value.ndim > 1 or value.size > _MOST_VALUES_SHOWN:
        return f"<array of shape {value.shape}>"
    return np.array2string(np.asarray(value), separator=", ", formatter={"float": "{:.6g}".format})


def hide_annotations(public: Any) -> Any:
    """Take the types out of what `help` shows of a function, or of a class's methods. The docstrings state them.

    Written out, the type of one array fills several lines. Type checkers and editors still read the source.
    """
    members = [member for _, member in inspect.getmembers(public)] if inspect.isclass(public) else [public]
    package = public.__module__.partition(".")[0]
    for function in (getattr(member, "__func__", member) for member in members):
        if inspect.isfunction(function) and str(function.__module__).startswith(package):
            signature = inspect.signature(function)
            parameters = [one.replace(annotation=one.empty) for one in signature.parameters.values()]
            function.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return public
