"""References by which a worker of a cluster imports the functions that were given in Python. No code is sent."""

import functools
import pkgutil
from typing import Any, NamedTuple

from instruments.setups.own_physics import OwnPhysics
from rtcore.errors import InputError
from rtcore.lines.own_shape import OwnShape
from rtcore.models.own import OwnAbsorber
from rtcore.support.own_function import OwnFunction


class Reference(NamedTuple):
    name: str
    is_shape: bool
    path: str  # as "module:function"
    keywords: tuple[tuple[str, Any], ...]  # of a `functools.partial`


def references_to(given: OwnPhysics) -> tuple[Reference, ...]:
    return tuple(map(_reference_to, given.functions))


def _reference_to(own: OwnFunction) -> Reference:
    function, keywords = own.function, {}
    if isinstance(function, functools.partial) and not function.args:
        keywords, function = function.keywords, function.func
    path = f"{getattr(function, '__module__', '')}:{getattr(function, '__qualname__', '')}"
    try:
        is_importable = not path.startswith("__main__:") and pkgutil.resolve_name(path) is function
    except (ImportError, AttributeError, ValueError):
        is_importable = False
    if not is_importable or not all(isinstance(value, bool | int | float | str) for value in keywords.values()):
        raise InputError(
            f"{own} cannot be imported, so a cluster cannot run it. Define it at the top level of a module that is "
            "installed on the workers, or run without a scheduler."
        )
    return Reference(own.name, isinstance(own, OwnShape), path, tuple(keywords.items()))


def import_physics(references: tuple[Reference, ...]) -> OwnPhysics:
    absorbers, shape = [], None
    for reference in references:
        try:
            function = functools.partial(pkgutil.resolve_name(reference.path), **dict(reference.keywords))
        except (ImportError, AttributeError) as error:
            raise InputError(f"a worker cannot import {reference.path} ({error}). Install it on the workers.") from None
        if reference.is_shape:
            shape = OwnShape(function, reference.name)
        else:
            absorbers.append(OwnAbsorber(function, reference.name))
    return OwnPhysics(tuple(absorbers), shape)
