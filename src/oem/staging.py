"""What depends on what in a traced function, so that an iteration repeats only what the state changes."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero

from oem.arrays import Array

# What a change of JAX's internals would raise.
_OTHER_INTERFACE = (AssertionError, AttributeError, ImportError, KeyError, TypeError, ValueError)


def dependencies(function: Callable[..., Any], *arguments: Array) -> list[frozenset[int]]:
    """For each leaf of the result, the positions of the array arguments by which it may have a derivative."""
    found: list[set[int]] = []
    traced_once = jax.jit(lambda *given: jax.tree.leaves(function(*given)))

    def probe(position: int, x: Array) -> Any:
        @jax.custom_jvp
        def watched(leaves: list[Array]) -> list[Array]:
            return leaves

        def note(primals: tuple[list[Array]], tangents: tuple[list[Any]]) -> tuple[list[Array], list[Any]]:
            for sources, tangent in zip(found, tangents[0]):
                if not isinstance(tangent, SymbolicZero):
                    sources.add(position)
            return primals[0], tangents[0]

        watched.defjvp(note, symbolic_zeros=True)
        leaves = traced_once(*arguments[:position], x, *arguments[position + 1 :])
        found.extend(set() for _ in leaves[len(found) :])
        return watched(leaves)

    for position, x in enumerate(arguments):
        jax.eval_shape(lambda x, position=position: jax.jvp(lambda x: probe(position, x), (x,), (x,)), x)
    return list(map(frozenset, found))


def hoisted(function: Callable[[Array], Any], x: Array) -> tuple[Callable[[Array], Any], Any]:
    """Evaluate now all of `function` that does not depend on its argument.

    Returns a function that does the rest, and the shapes of its result. XLA does not move such work out of loops.
    This needs `jax.extend`, which may change with any version. The plain function then gives the same, more slowly.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    try:
        rest = _after_constant_part(traced)
        if rest is None:
            return function, shapes
        jax.eval_shape(rest, x)
    except _OTHER_INTERFACE as error:
        message = f"with JAX {jax.__version__}, each iteration repeats work that it could keep ({error!r})."
        warnings.warn(f"{message} The results are the same. An older JAX or a newer mesoline is faster.", stacklevel=2)
        return function, shapes
    return lambda state: jax.tree.unflatten(jax.tree.structure(shapes), rest(state)), shapes


def _after_constant_part(traced: Any) -> Callable[[Array], list[Array]] | None:
    """None for a function with effects, whose order must stay as written."""
    from jax.extend import core

    whole = traced.jaxpr
    if whole.effects:
        return None
    live = set(whole.invars)
    looped, once = [], []
    for equation in whole.eqns:
        if is_live := any(isinstance(v, core.Var) and v in live for v in equation.invars):
            live.update(equation.outvars)
        else:
            once.append(equation)
        # A broadcast costs nothing where it is used, but would fill memory if it were stored.
        if is_live or equation.primitive.name in ("broadcast_in_dim", "iota"):
            looped.append(equation)
    made = {*whole.invars, *(variable for equation in looped for variable in equation.outvars)}
    used = [*(variable for equation in looped for variable in equation.invars), *whole.outvars]
    carried = list(dict.fromkeys(v for v in used if isinstance(v, core.Var) and v not in made))

    def part(equations: list, constants: list, inputs: list, outputs: list) -> Any:
        names = whole.debug_info._replace(arg_names=None, result_paths=None)
        return whole.replace(constvars=constants, invars=inputs, outvars=outputs, eqns=equations, debug_info=names)

    values = core.jaxpr_as_fun(core.ClosedJaxpr(part(once, whole.constvars, [], carried), traced.consts))()
    return jax.jit(core.jaxpr_as_fun(core.ClosedJaxpr(part(looped, carried, whole.invars, whole.outvars), values)))
