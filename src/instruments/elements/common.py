"""The entries that several instruments have in common. Each must be stated in the same way by all of them."""

import textwrap
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from instruments.elements.baseline import BaselineEntry
from instruments.elements.ripple import RippleEntry
from instruments.elements.setup import PlacedEntry, Setup
from instruments.forward.element import Element
from instruments.setups.schema import Solver
from rtcore.errors import InputError, suggest
from rtcore.support.cache import digest

_ROLES = ("retrieve", "uncertainty")
_MUST_AGREE = ("fold_uncertainties", "loss", "loss_sigmas", "loss_dof")


def _statement(placed: PlacedEntry) -> dict[str, Any]:
    entry = placed.entry
    keys = entry.model_dump(exclude_none=True, exclude={"name", "bands"})
    spelled_alike = {"sigma" if key in entry.sigma_keys else key: value for key, value in keys.items()}
    return {"list": f"[[{placed.role}]]", **spelled_alike}


def _statements(setup: Setup, elements: Sequence[Element], prefixes: Collection[str]) -> dict[str, dict[str, Any]]:
    """What a setup states of each entry that could be common, by its prefix. A retrieved one comes first."""
    statements: dict[str, dict[str, Any]] = {element.name: {"class or values": digest(element)} for element in elements}
    for placed in (placed for placed in setup.placed_entries() if placed.role in _ROLES):
        entry = placed.entry
        if placed.prefix in prefixes and (
            isinstance(entry, BaselineEntry | RippleEntry) or getattr(entry, "per_view", None)
        ):
            raise InputError(f"{placed.prefix} belongs to the views of one instrument. Take it out of `common`.")
        statements.setdefault(placed.prefix, _statement(placed))
    return statements


def check_common(setups: Mapping[str, tuple[Setup, Sequence[Element]]], common: Sequence[str]) -> None:
    """Raise an `InputError` unless all setups state each common entry alike. Each comes with the user's elements."""
    statements = {name: _statements(setup, elements, common) for name, (setup, elements) in setups.items()}
    first_name, first = next(iter(statements.items()))
    for prefix in common:
        for name, stated in statements.items():
            if prefix not in stated:
                raise InputError(
                    f"{prefix} is common, but {name} has no such entry in [[retrieve]] or [[uncertainty]]. Add it "
                    f"there, or take it out of `common`. {suggest(prefix, list(stated))}"
                )
            for key in dict.fromkeys([*first[prefix], *stated[prefix]]):
                values = [one[prefix].get(key, "not given") for one in (first, stated)]
                if values[0] != values[1]:
                    one, other = (textwrap.shorten(str(value), 70, placeholder=" ...") for value in values)
                    raise InputError(
                        f"{prefix} is common, but its {key} is {one} for {first_name}, and {other} for {name}. "
                        "Give both the same entry."
                    )


def joint_solver(solvers: Mapping[str, Solver]) -> Solver:
    """The solver for all instruments. Where they differ, it is the more careful one."""
    (first_name, first), every = next(iter(solvers.items())), solvers.values()
    for name, solver in solvers.items():
        differing = [key for key in _MUST_AGREE if getattr(solver, key) != getattr(first, key)]
        differing += ["method"] * ((solver.method == "linear") != (first.method == "linear"))
        if differing:
            raise InputError(
                f"{first_name} and {name} are solved together, so give both the same solver.{differing[0]}."
            )
    methods = {solver.method for solver in every}
    return first.model_copy(
        update={
            "method": first.method if len(methods) == 1 else "levenberg-marquardt",
            "max_iterations": max(solver.max_iterations for solver in every),
            "tolerance": min(solver.tolerance for solver in every),
            "max_cost": min((solver.max_cost for solver in every if solver.max_cost), default=None),
        }
    )
