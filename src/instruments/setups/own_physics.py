"""Physics from outside mesoline: functions that are given in Python, and those that installed packages offer.

A setup names only entry points. So it can choose among what is installed, but it cannot name code to run.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from importlib import metadata
from typing import Any, NamedTuple, TypeAlias

from rtcore.errors import InputError
from rtcore.lines.own_shape import OwnShape
from rtcore.models import MODELS
from rtcore.models.own import OwnAbsorber
from rtcore.support.own_function import OwnFunction

ABSORBERS, LINE_SHAPES, KINDS = "mesoline.absorbers", "mesoline.line_shapes", "mesoline.kinds"  # groups of entry points
BUILT_IN_SHAPES = ("voigt", "lorentz", "doppler")
Function: TypeAlias = Callable[..., Any]


class OwnPhysics(NamedTuple):
    absorbers: tuple[OwnAbsorber, ...] = ()
    shape: OwnShape | None = None

    @classmethod
    def of(cls, absorbers: Sequence[Function] | Mapping[str, Function], line_shape: Function | None) -> "OwnPhysics":
        if not isinstance(absorbers, Mapping | Sequence) or isinstance(absorbers, str):
            raise InputError("absorbers takes a list of functions, as in absorbers=[f].")
        if isinstance(absorbers, Mapping):
            named = list(absorbers.items())
        else:
            named = [(_name_of(one, f"absorber_{place + 1}"), one) for place, one in enumerate(absorbers)]
        shape = None if line_shape is None else OwnShape(line_shape, _name_of(line_shape, "line_shape"))
        own = cls(tuple(OwnAbsorber(function, name) for name, function in named), shape)
        own.check_names()
        return own

    @property
    def functions(self) -> list[OwnFunction]:
        return [*self.absorbers, *([self.shape] if self.shape else [])]

    @property
    def advice(self) -> str:
        """A sentence to add where a result is not finite. It is empty if all the physics is ours."""
        named = " and ".join(map(str, self.functions))
        return named and f" Check also {named}, whose values and derivatives must be finite in any air."

    def check_names(self) -> None:
        taken = {name.lower() for name in MODELS}
        for own in self.functions:
            if own.name.lower() in taken or "." in own.name:
                raise InputError(
                    f"{own} needs a name that no other model has, and without a dot. Rename the function, or give the "
                    'absorbers as a dictionary: {"name": function}.'
                )
            taken.add(own.name.lower())


def _name_of(function: Any, unnamed: str) -> str:
    while isinstance(function, functools.partial):
        function = function.func
    name = getattr(function, "__name__", type(function).__name__)
    return name if name.isidentifier() else unnamed


def installed(group: str) -> dict[str, list[metadata.EntryPoint]]:
    """The entry points of a group, by their names. Nothing is imported yet."""
    by_name: dict[str, list[metadata.EntryPoint]] = {}
    for point in metadata.entry_points(group=group):
        by_name.setdefault(point.name, []).append(point)
    return by_name


def load_installed(group: str, name: str) -> Any:
    point, *rivals = installed(group)[name]
    if others := sorted({rival.value for rival in rivals} - {point.value}):
        raise InputError(f"two packages offer '{name}' in {group}: {point.value} and {others[0]}. Uninstall one.")
    try:
        return point.load()
    except Exception as error:
        raise InputError(
            f"'{name}' of {group} could not be imported from {point.value} ({type(error).__name__}: {error}). "
            "Repair or install its package again."
        ) from error


@functools.cache
def installed_absorber(name: str) -> OwnAbsorber:
    return OwnAbsorber(load_installed(ABSORBERS, name), name)


@functools.cache
def installed_shape(name: str) -> OwnShape:
    return OwnShape(load_installed(LINE_SHAPES, name), name)
