"""What depends on what in a traced function, so that an iteration repeats only what the state changes."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core

from oem.arrays import Array


def _sources(jaxpr: core.Jaxpr, groups: Sequence[int]) -> dict[Any, frozenset[int]]:
    """For each variable that depends on the inputs, the groups of inputs that it depends on."""
    sources = {variable: frozenset([group]) for variable, group in zip(jaxpr.invars, groups)}
    for equation in jaxpr.eqns:
        found = [sources[v] for v in equation.invars if isinstance(v, core.Var) and v in sources]
        if found:
            sources.update(dict.fromkeys(equation.outvars, frozenset().union(*found)))
    return sources


def dependencies(function: Callable[..., Any], *arguments: Array) -> list[frozenset[int]]:
    """For each leaf of the result, the positions of the array arguments that it may depend on."""
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    sources = _sources(jaxpr, range(len(arguments)))
    return [sources.get(v, frozenset()) if isinstance(v, core.Var) else frozenset() for v in jaxpr.outvars]


def hoisted(function: Callable[[Array], Any], x: Array) -> tuple[Callable[[Array], Any], Any]:
    """Evaluate now all of `function` that does not depend on its argument.

    Returns a function that does the rest, and the shapes of its result. XLA does not move such work out of loops.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    whole = traced.jaxpr
    if whole.effects:  # their order must stay as written
        return function, shapes
    live = _sources(whole, [0])

    def is_live(equation: core.JaxprEqn) -> bool:
        return any(variable in live for variable in equation.outvars)

    # A broadcast costs nothing where it is used, but would fill memory if it were stored.
    looped = [step for step in whole.eqns if is_live(step) or step.primitive.name in ("broadcast_in_dim", "iota")]
    made = {*whole.invars, *(variable for equation in looped for variable in equation.outvars)}
    used = [*(variable for equation in looped for variable in equation.invars), *whole.outvars]
    carried = list(dict.fromkeys(v for v in used if isinstance(v, core.Var) and v not in made))

    def part(equations: list[core.JaxprEqn], constants: list, inputs: list, outputs: list) -> core.Jaxpr:
        names = whole.debug_info._replace(arg_names=None, result_paths=None)
        return whole.replace(constvars=constants, invars=inputs, outvars=outputs, eqns=equations, debug_info=names)

    once = part([step for step in whole.eqns if not is_live(step)], whole.constvars, [], carried)
    values = core.jaxpr_as_fun(core.ClosedJaxpr(once, traced.consts))()
    rest = core.jaxpr_as_fun(core.ClosedJaxpr(part(looped, carried, whole.invars, whole.outvars), values))
    return lambda state: jax.tree.unflatten(jax.tree.structure(shapes), rest(state)), shapes
