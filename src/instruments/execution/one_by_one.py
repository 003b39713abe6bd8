"""A solver as one operation of JAX, with its own derivative, which a CPU maps over a batch one member at a time.

`jax.vmap` would run all members side by side. On a CPU that is slower, needs memory for all of them, and can hang in
LAPACK (see `map_factorisations`). `jax.custom_batching` cures that, but has no reverse derivative. So this is a
primitive, whose derivatives and batches are calls of the same primitive with another `_Job`.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from instruments.execution.compiling import compile_program
from oem.algebra import vary_with
from oem.implicit import correct_repeatedly, fixed_point_at
from rtcore.arrays import Array, T

Flat = Callable[..., Sequence[Array]]
Places = tuple[int, ...]
_CALL = Primitive("mesoline_one_by_one")
_CALL.multiple_results = True


class _Step(NamedTuple):
    """One step of an iteration whose fixed point is at zero."""

    size: int  # of the point
    take: Callable[..., tuple[Array, Sequence[Array]]]  # from the point and the arrays


@dataclasses.dataclass(frozen=True, eq=False)
class _Job:
    """A function of arrays. It is traced only when a program that needs it is compiled."""

    compute: Flat
    shapes: tuple[jax.ShapeDtypeStruct, ...]  # of its results
    # The same results in a form that JAX can differentiate. It takes the first `held` results after the arguments.
    smooth: Flat
    held: int = 0
    # For a solver, `smooth` at a given point. It gives the next point too, and then the results.
    step: "_Step | None" = None
    transpose: "Callable[[Places], _Job] | None" = None  # if it is a derivative: by the results that are wanted
    derived: dict[Any, Any] = dataclasses.field(default_factory=dict)

    def __call__(self, *arrays: Array) -> list[Array]:
        return _CALL.bind(*vary_with(arrays), job=self)

    def remember(self, key: Any, build: Callable[[], T]) -> T:
        """JAX finds its compiled programs again only if a job or a function is the same object."""
        if key not in self.derived:
            self.derived[key] = build()
        return self.derived[key]

    @property
    def real_results(self) -> Places:
        return tuple(place for place, one in enumerate(self.shapes) if place >= self.held and one.dtype.kind == "f")


def with_implicit_derivative(
    solve: Callable[[Any], tuple[Any, Any]],
    step: Callable[[Any, Any, Array], tuple[Array, Any]],
    example: Any,
    point_size: Callable[[Any], int],
) -> Callable[[Any], Any]:
    """Make the function that gives the results of `solve`. Its derivatives do not pass through the iteration.

    `solve(inputs)` gives a root and the results. `step(inputs, root, point)` gives the next point of an iteration, and
    the results at `point`. A point is the distance from the root, and the next must hardly depend on it. The inputs
    must have the structure and the shapes of `example`.
    """
    count, layout, traced = len(jax.tree.leaves(example)), jax.tree.structure(example), jax.jit(solve)
    (root, results) = found = jax.eval_shape(traced, example)

    @jax.jit
    def take(point: Array, *arrays: Array) -> tuple[Array, list[Array]]:
        known = jax.tree.unflatten(jax.tree.structure(root), jax.lax.stop_gradient(arrays[count:]))
        next_point, at_point = step(jax.tree.unflatten(layout, arrays[:count]), known, point)
        return next_point, jax.tree.leaves((known, at_point))

    def smooth(*arrays: Array) -> Sequence[Array]:
        return take(fixed_point_at(lambda point: take(point, *arrays)[0], jnp.zeros(point_size(root))), *arrays)[1]

    job = _Job(
        compute=lambda *arrays: jax.tree.leaves(traced(jax.tree.unflatten(layout, arrays))),
        shapes=tuple(jax.tree.leaves(found)),
        smooth=smooth,
        held=len(jax.tree.leaves(root)),
        step=_Step(point_size(root), take),
    )
    return lambda inputs: jax.tree.unflatten(jax.tree.structure(results), job(*jax.tree.leaves(inputs))[job.held :])


def _shapes_of(arrays: Sequence[Any]) -> tuple[jax.ShapeDtypeStruct, ...]:
    return tuple(jax.ShapeDtypeStruct(one.shape, one.dtype) for one in arrays)


@dataclasses.dataclass(frozen=True)
class _Derivative:
    """The derivative of some of a job's results by some of its arguments.

    Its methods take all arguments of the job's `smooth`, and then the changes or the cotangents. For a solver, the
    `quick` ones give the same as the `plain` ones, which serve for higher derivatives. They differentiate one step, and
    repeat that in a loop, so their programs are half as large.
    """

    job: _Job
    moving: Places
    wanted: Places

    def _split(
        self, arrays: Sequence[Array], count: int
    ) -> tuple[Callable[..., list[Array]], list[Array], list[Array]]:
        """A function that gives all arguments from the moving ones; those; and the last `count` arrays."""
        known = arrays[: len(arrays) - count]

        def arguments(*values: Array) -> list[Array]:
            moved = dict(zip(self.moving, values))
            return [moved.get(place, one) for place, one in enumerate(known)]

        return arguments, [known[place] for place in self.moving], list(arrays[len(known) :])

    def _of_smooth(self, arguments: Flat, *values: Array) -> list[Array]:
        results = self.job.smooth(*arguments(*values))
        return [results[place] for place in self.wanted]

    def _of_step(self, arguments: Flat, point: Array, *values: Array) -> tuple[Array, list[Array]]:
        next_point, results = cast(_Step, self.job.step).take(point, *arguments(*values))
        return next_point, [results[place] for place in self.wanted]

    def plain_forward(self, *arrays: Array) -> list[Array]:
        arguments, values, changes = self._split(arrays, len(self.moving))
        return jax.jvp(functools.partial(self._of_smooth, arguments), values, changes)[1]

    def plain_reverse(self, *arrays: Array) -> list[Array]:
        arguments, values, cotangents = self._split(arrays, len(self.wanted))
        return list(jax.vjp(functools.partial(self._of_smooth, arguments), *values)[1](cotangents))

    def quick_forward(self, *arrays: Array) -> list[Array]:
        arguments, values, changes = self._split(arrays, len(self.moving))
        zeros = jnp.zeros(cast(_Step, self.job.step).size)

        def change_of(move: Array, share: Array) -> tuple[Array, list[Array]]:
            step = functools.partial(self._of_step, arguments)
            next_move, of_results = jax.jvp(step, [zeros, *values], [move, *(share * one for one in changes)])[1]
            return next_move - move, of_results

        return correct_repeatedly(change_of, zeros, [jnp.zeros(self.job.shapes[place].shape) for place in self.wanted])

    def quick_reverse(self, *arrays: Array) -> list[Array]:
        arguments, values, cotangents = self._split(arrays, len(self.wanted))
        zeros = jnp.zeros(cast(_Step, self.job.step).size)
        _, pull_back = jax.vjp(functools.partial(self._of_step, arguments), zeros, *values)

        def change_of(multiplier: Array, share: Array) -> tuple[Array, list[Array]]:
            of_point, *of_values = pull_back((multiplier, [share * one for one in cotangents]))
            return of_point - multiplier, of_values

        return correct_repeatedly(change_of, zeros, list(map(jnp.zeros_like, values)))


def _derivative(job: _Job, moving: Places, moving_shapes: tuple[jax.ShapeDtypeStruct, ...]) -> _Job:
    """The job that gives the changes of the real results."""
    real = job.real_results

    def transpose(among_real: Places) -> _Job:
        part = _Derivative(job, moving, tuple(real[place] for place in among_real))
        return _Job(jax.jit(part.quick_reverse if job.step else part.plain_reverse), moving_shapes, part.plain_reverse)

    whole = _Derivative(job, moving, real)
    return _Job(
        compute=jax.jit(whole.quick_forward if job.step else whole.plain_forward),
        shapes=tuple(job.shapes[place] for place in real),
        smooth=whole.plain_forward,
        transpose=transpose,
    )


def _differentiate(primals: Sequence[Array], tangents: Sequence[Any], *, job: _Job) -> tuple[list[Array], list[Any]]:
    results = job(*primals)
    known = [*primals, *results[: job.held]]
    moving = tuple(place for place, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero))
    shapes = _shapes_of([primals[place] for place in moving])
    derivative = job.remember(moving, functools.partial(_derivative, job, moving, shapes))
    changes = dict(zip(job.real_results, derivative(*known, *(tangents[place] for place in moving))))
    return results, [
        changes.get(place, ad.Zero(jax.typeof(one).to_tangent_aval())) for place, one in enumerate(results)
    ]


def _transpose(cotangents: Sequence[Any], *arguments: Any, job: _Job) -> list[Any]:
    """A result that nothing depends on is left out. That saves its time, and keeps any NaN in it away."""
    assert job.transpose is not None
    wanted = tuple(place for place, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero))
    if not wanted:
        return [None] * len(arguments)
    reverse = job.remember(("transposed", wanted), functools.partial(job.transpose, wanted))
    known_count = len(arguments) - len(reverse.shapes)
    found = reverse(*arguments[:known_count], *(cotangents[place] for place in wanted))
    by_change = [one if ad.is_undefined_primal(given) else None for one, given in zip(found, arguments[known_count:])]
    return [None] * known_count + by_change


def runs_side_by_side() -> bool:
    """Whether the members of a batch run at once, as suits an accelerator."""
    return jax.default_backend() != "cpu"


def _map(arrays: Sequence[Array], axes: Sequence[int | None], *, job: _Job) -> tuple[list[Array], list[int]]:
    arrays = [one if axis is None else jnp.moveaxis(one, axis, 0) for one, axis in zip(arrays, axes)]
    in_axes = tuple(None if axis is None else 0 for axis in axes)

    def over_batch(*given: Array) -> list[Array]:
        mapped = {place: one for place, one in enumerate(given) if in_axes[place] is not None}
        if runs_side_by_side():
            size = len(next(iter(mapped.values())))
            return job.remember((in_axes, size), functools.partial(_side_by_side, job, in_axes, size))(*given)
        return jax.lax.map(lambda rows: job(*(rows.get(place, one) for place, one in enumerate(given))), mapped)

    shardings = [jax.typeof(one).sharding for one, axis in zip(arrays, in_axes) if axis is not None]
    shared = next((sharding for sharding in shardings if sharding.spec[0] is not None), None)  # by an explicit axis

    def over_devices(*given: Array) -> list[Array]:
        if shared is None:
            return over_batch(*given)
        split = PartitionSpec(shared.spec[0])
        specs = tuple(PartitionSpec() if axis is None else split for axis in in_axes)
        placed = [jax.sharding.reshard(one, shared.update(spec=spec)) for one, spec in zip(given, specs)]
        return jax.shard_map(over_batch, mesh=shared.mesh, in_specs=specs, out_specs=split)(*placed)

    return job.remember(("mapped", in_axes, shared), lambda: jax.jit(over_devices))(*arrays), [0] * len(job.shapes)


def _side_by_side(job: _Job, in_axes: tuple[int | None, ...], size: int) -> _Job:
    return _Job(
        compute=jax.jit(jax.vmap(job.compute, in_axes)),
        shapes=tuple(jax.ShapeDtypeStruct((size, *one.shape), one.dtype) for one in job.shapes),
        smooth=jax.vmap(job.smooth, in_axes + (0,) * job.held),
        held=job.held,
    )


def _run(*arrays: Array, job: _Job) -> list[Array]:
    """Outside `jax.jit`, the job is a program of its own. With our options, it compiles in half the memory."""
    key = "program", *((jax.typeof(one), getattr(one, "sharding", None)) for one in arrays)
    return job.remember(key, lambda: compile_program(jax.jit(job.compute).lower(*arrays), sums_lines=True))(*arrays)


def _result_types(*types: Any, job: _Job) -> list[Any]:
    first = types[0]  # within `jax.shard_map`, all arguments vary alike
    whole = first.sharding.update(spec=PartitionSpec())
    return [first.update(shape=one.shape, dtype=one.dtype, weak_type=False, sharding=whole) for one in job.shapes]


def _lower(context: Any, *arguments: Any, job: _Job) -> Any:
    """The job is traced with plain types, so it need not know of any devices that share the batch."""
    plain_in, plain_out = (
        [jax.core.ShapedArray(one.shape, one.dtype) for one in types] for types in (context.avals_in, context.avals_out)
    )
    return mlir.lower_fun(job.compute)(context.replace(avals_in=plain_in, avals_out=plain_out), *arguments)


_CALL.def_impl(_run)
_CALL.def_abstract_eval(_result_types)
mlir.register_lowering(_CALL, _lower)
ad.primitive_jvps[_CALL] = _differentiate
ad.primitive_transposes[_CALL] = _transpose
batching.primitive_batchers[_CALL] = _map
