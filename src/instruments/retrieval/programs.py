"""Compiling a function of one observation for batches and devices, once, and running it.

A program is such a function as machine code. It is kept in memory, and on disk for the next process.
"""

import concurrent.futures
import contextlib
import contextvars
import dataclasses
import functools
import math
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree import unflatten
from threadpoolctl import ThreadpoolController

from instruments.forward.model import Model
from instruments.retrieval.compiled_cache import keep_to_size, use_compiled_cache
from instruments.retrieval.compiling import compiled
from instruments.retrieval.estimate import Results
from instruments.retrieval.memory import CURE, shortage, working_bytes
from instruments.retrieval.packing import Packing
from rtcore.arrays import Array
from rtcore.cache import cache_folder, cached, code_digest
from rtcore.cores import usable_cores
from rtcore.errors import InputError
from rtcore.meanwhile import has_tasks, use_the_wait
from rtcore.waiting import announced

Function = Callable[[Model, Any], Results]
_MAX_PER_ACCELERATOR = 256
_SMALL_MODEL_BYTES = 200e6  # a larger one loses more in its run than it gains
_IS_SINGLE_CALL = contextvars.ContextVar("is_single_call", default=False)
_PROGRAMS: dict[Any, "_Program"] = {}
_FLAT_MODELS: "weakref.WeakKeyDictionary[Model, _Flat]" = weakref.WeakKeyDictionary()
_LOCK = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Batching:
    """How spectra are split over calls and devices. Results do not depend on it, beyond rounding.

    Attributes:
        size: the number of spectra in one call of the compiled function. By default, it follows the memory.
        memory_bytes: the memory that a batch may work in.
        devices: the JAX devices to share the batch; by default, all.
    """

    size: int | None = None
    memory_bytes: float = 1e9
    devices: Sequence[jax.Device] | None = None

    def __post_init__(self) -> None:
        if (self.size is not None and self.size < 1) or not self.memory_bytes > 0:
            raise InputError("the batch size and the memory budget must be above zero.")


def batched(function: Function, devices: Sequence[jax.Device], vectorised: bool) -> Function:
    """`function` over the first axis of its second argument, split evenly among the devices.

    A CPU is fastest with one spectrum after another, each in its cache; an accelerator with all side by side.
    """

    def on_one_device(model: Model, batch: Any) -> Results:
        for_one = functools.partial(function, model)
        if len(jax.tree.leaves(batch)[0]) == 1:
            return jax.tree.map(lambda values: values[None], for_one(jax.tree.map(lambda values: values[0], batch)))
        return jax.vmap(for_one)(batch) if vectorised else jax.lax.map(for_one, batch)

    if len(devices) == 1:
        return on_one_device
    split = PartitionSpec("spectrum")
    mesh = Mesh(np.array(devices), "spectrum")
    return jax.shard_map(on_one_device, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)


def run(function: Function, model: Model, inputs: Sequence[Any], batching: Batching) -> dict[str, np.ndarray]:
    """`function(model, input)` for every input, stacked."""
    devices = list(batching.devices or jax.devices())
    on_cpu = devices[0].platform == "cpu"
    fitting = max(1, int(batching.memory_bytes // working_bytes(model)))
    if batching.size:
        each = math.ceil(batching.size / len(devices))
    elif on_cpu:
        each = 1
    else:  # powers of two keep the number of compilations small
        most_that_fit = 1 << (fitting.bit_length() - 1)
        enough_for_all = 1 << (len(inputs) - 1).bit_length()
        each = min(_MAX_PER_ACCELERATOR, most_that_fit, enough_for_all)
    size = each * len(devices)
    if len(devices) > 1:
        model = jax.device_put(model, NamedSharding(Mesh(np.array(devices), "spectrum"), PartitionSpec()))
    elif batching.devices:
        model = jax.device_put(model, devices[0])

    def one_batch(start: int) -> dict[str, np.ndarray]:
        """The last batch is filled up with the last input."""
        members = [jax.tree.flatten(inputs[min(index, len(inputs) - 1)]) for index in range(start, start + size)]
        columns = zip(*(leaves for leaves, _ in members))
        batch = [np.stack(rows) if size > 1 else np.asarray(rows[0])[None] for rows in columns]
        results = _program(function, model, batch, members[0][1], devices)(model, batch)
        return results if size == 1 else {name: values[: len(inputs) - start] for name, values in results.items()}

    stacked: dict[str, np.ndarray] = {}

    def into_place(start: int) -> None:
        for name, values in one_batch(start).items():
            whole = stacked.setdefault(name, np.empty((len(inputs), *values.shape[1:]), values.dtype))
            whole[start : start + size] = values

    # XLA cannot spread such small operations over a CPU's cores, but calls from several threads run side by side.
    threads = min(fitting, usable_cores()) if on_cpu and len(devices) == 1 else 1
    with one_blas_thread(), _explaining_a_full_memory():
        if len(inputs) == 1:
            return one_batch(0)
        _on_threads([functools.partial(into_place, start) for start in range(0, len(inputs), size)], threads)
    return stacked


def _on_threads(calls: Sequence[Callable[[], Any]], threads: int) -> list[Any]:
    """Their results. After an error or an interruption, no further call begins."""
    if (threads == 1 or len(calls) == 1) and not has_tasks():
        return [call() for call in calls]
    pool = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        futures = [pool.submit(call) for call in calls]
        use_the_wait()
        return [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def _explaining_a_full_memory() -> Iterator[None]:
    """Other programs may hold what the estimate counted on."""
    try:
        yield
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not (isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error)):
            raise
        raise InputError(f"the memory ran out. Free some, or lower the batch size. Else: {CURE}") from None


def one_blas_thread() -> Any:
    """Our matrices are small. Further BLAS threads only spin on the cores, which costs a third of the speed."""
    return _blas().limit(limits=1, user_api="blas")


@functools.cache
def _blas() -> ThreadpoolController:
    import scipy.linalg.cython_lapack  # noqa: F401  (JAX factorises with SciPy's BLAS, so that must be loaded)

    return ThreadpoolController()


def program_count() -> int:
    """How many programs this process has compiled or loaded."""
    return len(_PROGRAMS)


def forget_programs() -> None:
    """Free their memory. Those that are needed again come back from the cache on disk."""
    _PROGRAMS.clear()


class _Program(NamedTuple):
    machine_code: Callable[..., list[jax.Array]]
    inputs: Packing
    outputs: Packing
    names: tuple[str, ...]  # of the outputs

    def __call__(self, model: Model, batch: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        parcels = self.machine_code(*_flattened(model).leaves, *self.inputs.packed(batch))
        return dict(zip(self.names, map(np.asarray, self.outputs.unpacked(list(map(np.asarray, parcels))))))


class _Flat(NamedTuple):
    leaves: list[Any]
    layout: Any
    description: str  # all that a program depends on


def _flattened(model: Model) -> _Flat:
    if model not in _FLAT_MODELS:
        leaves, layout = jax.tree.flatten(model)
        _FLAT_MODELS[model] = _Flat(leaves, layout, str((layout, [(leaf.shape, leaf.dtype) for leaf in leaves])))
    return _FLAT_MODELS[model]


def _program(function: Function, model: Model, batch: list[np.ndarray], layout: Any, devices: list[Any]) -> _Program:
    """`batch` holds the leaves of the inputs, and `layout` their structure."""
    flat = _flattened(model)
    of_inputs = layout, tuple((leaf.shape, leaf.dtype) for leaf in batch), tuple(devices)
    key = function, flat.layout, flat.description, of_inputs, _IS_SINGLE_CALL.get()
    with _LOCK:
        if key not in _PROGRAMS:
            _PROGRAMS[key] = _new_program(function, model, batch, layout, devices)
        return _PROGRAMS[key]


def _new_program(
    function: Function, model: Model, batch: list[np.ndarray], layout: Any, devices: list[Any]
) -> _Program:
    use_compiled_cache()
    flat, inputs = _flattened(model), Packing.of(batch)
    arguments = [*flat.leaves, *inputs.packed(batch)]
    traced = functools.partial(_traced, function, flat, layout, inputs, devices, arguments)
    # Nothing tells when a user's own element has changed, so only our own programs are stored.
    ours = all(type(element).__module__.startswith("instruments.") for element in model.retrieved)
    with announced("Tracing the model"):
        if ours and len(devices) == 1 and devices[0] == jax.devices()[0] and cache_folder():
            of_inputs = layout, [(leaf.shape, leaf.dtype) for leaf in batch], devices
            description = [function.__module__, function.__name__, flat.description, str(of_inputs)]
            lowered, outputs, names = _without_tracing(traced, arguments, description)
        else:
            program, outputs, names = traced()
            lowered = program.lower(*arguments)
    quickly = _IS_SINGLE_CALL.get() and working_bytes(model) < _SMALL_MODEL_BYTES
    (machine_code,) = _on_threads([functools.partial(compiled, lowered, quickly)], threads=1)
    keep_to_size()
    if lack := shortage(getattr(machine_code.memory_analysis(), "temp_size_in_bytes", 0), devices[0]):
        count = len(batch[0])
        raise InputError(f"a batch of {count} {lack}. {'Lower the batch size.' if count > 1 else CURE}")
    return _Program(machine_code, inputs, outputs, names)


def _traced(
    function: Function, model: _Flat, layout: Any, inputs: Packing, devices: list[Any], arguments: list[Any]
) -> tuple[Any, Packing, tuple[str, ...]]:
    """A function from the model's leaves and the packed inputs to the packed outputs; their packing and names."""
    whole, count = batched(function, devices, vectorised=devices[0].platform != "cpu"), len(model.leaves)
    found = []

    @jax.jit
    def program(*flat: Array) -> list[Array]:
        results = whole(unflatten(model.layout, flat[:count]), unflatten(layout, inputs.unpacked(flat[count:])))
        found.append((Packing.of(list(results.values())), tuple(results)))
        return found[0][0].packed(list(results.values()))

    program.trace(*arguments)  # JAX remembers it
    return program, *found[0]


@contextlib.contextmanager
def for_a_single_call() -> Iterator[None]:
    """A small program is then compiled in half the time, and runs slower. It is for a command that ends there."""
    token = _IS_SINGLE_CALL.set(True)
    try:
        yield
    finally:
        _IS_SINGLE_CALL.reset(token)


def _without_tracing(traced: Callable[[], tuple], arguments: list[Any], description: list[str]) -> tuple:
    """JAX's own cache saves the compilation. This saves the tracing before it, which takes as long."""

    def exported() -> tuple:
        program, outputs, names = traced()
        return bytes(jax.export.export(program)(*arguments).serialize()), outputs, names

    key = [description, jax.__version__, code_digest("instruments"), code_digest("oem")]
    stored, outputs, names = cached("program", key, exported)
    return jax.jit(jax.export.deserialize(bytearray(stored)).call).lower(*arguments), Packing(*outputs), names
