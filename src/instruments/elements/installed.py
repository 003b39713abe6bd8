"""The kinds that installed packages offer. Each is a subclass of `Element`, whose fields are its keys in a setup."""

import dataclasses
import functools
import inspect
from typing import Any, ClassVar

import jax
import numpy as np
import pydantic

from instruments.elements.entry import BuildContext, Entry
from instruments.forward.element import Element
from instruments.setups import own_physics
from instruments.setups.base import Number, canonical
from instruments.setups.merge import merge_tables, normalise
from rtcore.arrays import RECORDS, namespace
from rtcore.errors import InputError


class InstalledEntry(Entry):
    element_class: ClassVar[type[Element]]

    acts_last = True

    @property
    def has_prior(self) -> bool:
        return True

    @property
    def sigma_keys(self) -> list[str]:
        return []  # only its element knows what they mean

    @property
    def acts_when_fixed(self) -> bool:
        return True

    def build(self, name: str, context: BuildContext) -> Element:
        return self.element(name)

    def element(self, name: str) -> Element:
        keys = {field.name: getattr(self, field.name) for field in _keys_of(self.element_class)}
        for field in _keys_of(self.element_class):
            if not field.metadata.get("static") and keys[field.name] is not None:
                keys[field.name] = namespace(keys[field.name]).asarray(keys[field.name], float)
        return self.element_class(name=name, **keys)


def installed_kinds() -> dict[str, str]:
    """The name of each entry point, by the kind as setups spell it."""
    return {canonical(name): name for name in own_physics.installed(own_physics.KINDS)}


@functools.cache
def entry_class_of(name: str) -> type[Entry]:
    offered = own_physics.load_installed(own_physics.KINDS, name)
    if not (inspect.isclass(offered) and issubclass(offered, Element) and offered in RECORDS.values()):
        raise InputError(
            f"the kind '{name}' must be a subclass of mesoline.Element under @record. Correct its package."
        )
    keys: dict[str, Any] = {}
    for field in _keys_of(offered):
        if not _is_read_as_written(field, offered):
            raise InputError(
                f"the kind '{name}' has the field {field.name}, which a setup would read as something else. Give it "
                "another name, in lower case and in a unit such as _hz, _m or _pa. A switch must be False by default."
            )
        values = bool | int | float | str if field.metadata.get("static") else Number | list[Number]
        keys[field.name] = values | None if field.default is None else values, _default_of(field)
    entry_class = pydantic.create_model(f"Installed-{name}", __base__=InstalledEntry, __doc__=offered.__doc__, **keys)
    entry_class.element_class = offered
    return entry_class


def _keys_of(element_class: type[Element]) -> list[dataclasses.Field]:
    return [field for field in dataclasses.fields(element_class) if field.name != "name"]


def _is_read_as_written(field: dataclasses.Field, element_class: type[Element]) -> bool:
    """A setup converts some keys, lets some replace others, and takes false for the removal of a key."""
    every, one = {other.name: 1.0 for other in _keys_of(element_class)}, {field.name: 1.0}
    is_taken = hasattr(InstalledEntry, field.name) or field.name in Entry.model_fields
    is_changed = normalise(one) != one or merge_tables(every, one, "retrieve") != every
    return not (is_taken or is_changed or field.default is True)


def _default_of(field: dataclasses.Field) -> Any:
    """The default as plain data, or pydantic's mark for a required key."""
    default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
    if default is dataclasses.MISSING:
        return ...
    return np.asarray(default).tolist() if isinstance(default, tuple | np.ndarray | jax.Array) else default
