"""Check the shapes in the source's annotations. Only the tests pay for this.

Each test checks the first calls of each function. Later calls mostly repeat those shapes for further spectra or steps.
"""

import collections
import dataclasses
import functools
import sys
import typing

import beartype
import jaxtyping

PACKAGES = ("rtcore", "oem", "instruments")
CHECKED_CALLS = 5
call_counts = collections.Counter()  # conftest.py clears it before each test
_jaxtyped = jaxtyping.jaxtyped
_beartype = beartype.beartype(conf=beartype.BeartypeConf(is_pep484_tower=True, is_random=False))


def install():
    """Call this before the packages are imported."""
    jaxtyping.jaxtyped = lambda typechecker: _with_checks  # what the hook puts on every function and class
    jaxtyping.install_import_hook(PACKAGES, None)


def _has_shape(annotation):
    if isinstance(annotation, type) and issubclass(annotation, jaxtyping.AbstractArray):
        return True
    return any(map(_has_shape, typing.get_args(annotation)))


def _shapes_only(function):
    """Other types are mypy's job."""
    function.__annotations__ = {name: hint for name, hint in function.__annotations__.items() if _has_shape(hint)}
    return _beartype(function)


def _checked_at_first(function):
    checked = _jaxtyped(function, typechecker=_shapes_only)

    @functools.wraps(function)
    def call(*arguments, **keywords):
        call_counts[function] += 1
        return (checked if call_counts[function] <= CHECKED_CALLS else function)(*arguments, **keywords)

    return call


def _with_checks(target):
    if not any(map(_has_shape, getattr(target, "__annotations__", {}).values())):
        return target
    if not isinstance(target, type):
        return _checked_at_first(target)
    if dataclasses.is_dataclass(target):
        target.__init__ = _checked_in_our_code(target.__init__, target.__init__.__annotations__)
    elif issubclass(target, tuple):
        target.__new__ = staticmethod(_checked_in_our_code(target.__new__, target.__annotations__))
    return target


def _checked_in_our_code(constructor, annotations):
    """JAX rebuilds records with placeholders and batch axes, and a user's bad input must reach our own checks."""
    constructor.__annotations__ = annotations
    checked = _checked_at_first(constructor)

    @functools.wraps(constructor)
    def construct(*arguments, **keywords):
        caller = sys._getframe(1)
        while caller.f_globals.get("__name__") == "dataclasses":  # `replace`
            caller = caller.f_back
        is_ours = (
            caller.f_globals.get("__name__", "").split(".")[0] in PACKAGES and caller.f_code.co_name != "unflatten"
        )
        return (checked if is_ours else constructor)(*arguments, **keywords)

    return construct
