"""One spectrum's retrieval as a pure function of some numbers of its setup."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from instruments.execution.compiled_cache import use_compiled_cache
from instruments.execution.one_by_one import with_implicit_derivative
from instruments.execution.programs import Results
from instruments.forward.model import ForwardModel, Observation
from instruments.pipeline.pipeline import Pipeline
from instruments.retrieval.function import solution
from instruments.retrieval.function.inputs import Inputs, loss_of
from instruments.retrieval.function.outputs import outputs_of
from instruments.retrieval.function.spectra import as_spectra, simulate, with_spectra
from instruments.retrieval.function.variables import Values, Variables
from instruments.retrieval.inputs.preparation import atmosphere_for
from oem.algebra import is_traced
from rtcore import Atmosphere
from rtcore.arrays import Array
from rtcore.errors import InputWarning


class _Arguments(NamedTuple):
    values: Values
    spectra: dict[str, Array]  # by band
    held: tuple[ForwardModel, Observation]


def function_of(
    pipeline: Pipeline, level1: Any, keys: Sequence[str], air: Atmosphere | None, *, spectra: bool
) -> tuple[Callable[..., Values], Values]:
    use_compiled_cache()
    if pipeline.is_linked:
        message = "the setup links spectra, but the function retrieves each by itself, with the prior of one time."
        warnings.warn(message, InputWarning, stacklevel=3)
    pipeline, measurements = pipeline.for_level1(level1)
    member = pipeline.prepare_and_check_one(measurements, air)
    air, _ = atmosphere_for(pipeline.planner_for(member.measurement), member.measurement, member.place, air)
    variables = Variables(member, air, [keys] if isinstance(keys, str) else keys)
    held = jax.device_put(variables.held_arrays())

    @functools.cache
    def program_for(structure: Any, shapes: tuple[jax.ShapeDtypeStruct, ...]) -> Callable[[_Arguments], Values]:
        return _program(variables, structure.unflatten(shapes), simulates=level1 is None, gives_spectra=spectra)

    def function(values: Mapping[str, Any], y: Any = None) -> Values:
        """Retrieve with these values of the keys. `y` is another spectrum, in K, or a dictionary of them by band."""
        # Within a user's `jax.jit`, the held arrays are constants, and XLA would take long to compute with them.
        hidden = jax.lax.optimization_barrier(held) if is_traced(jax.lax.iota(float, 1)) else held
        arguments = _Arguments(variables.check(values), {} if y is None else as_spectra(y, variables.member), hidden)
        leaves, structure = jax.tree.flatten(arguments)
        return program_for(structure, tuple(jax.ShapeDtypeStruct(one.shape, one.dtype) for one in leaves))(arguments)

    return function, {key: jnp.asarray(start) for key, start in variables.starts.items()}


def _program(
    variables: Variables, example: _Arguments, *, simulates: bool, gives_spectra: bool
) -> Callable[[_Arguments], Values]:
    member = variables.member

    def inputs_of(arguments: _Arguments) -> Inputs:
        varied = variables.apply(arguments.values, arguments.held)
        is_whole = arguments.spectra.keys() == member.spectra.keys()
        simulated = simulate(varied) if simulates and not is_whole else {}
        return varied._replace(observation=with_spectra(varied, variables.found, member, arguments.spectra, simulated))

    def solve(arguments: _Arguments) -> tuple[solution.Root, Results]:
        inputs = inputs_of(arguments)
        root, solved = solution.solve(inputs.model, inputs.observation, loss_of(inputs.setup))
        return root, outputs_of(solved, member, variables.are_served(arguments.values, inputs), gives_spectra)

    def step(arguments: _Arguments, root: solution.Root, point: Array) -> tuple[Array, Results]:
        inputs = inputs_of(arguments)
        next_point, solved = solution.step_from(root, point, inputs.model, inputs.observation, loss_of(inputs.setup))
        return next_point, outputs_of(solved, member, True, gives_spectra)  # the status has no derivative

    return with_implicit_derivative(solve, step, example, solution.point_size)
