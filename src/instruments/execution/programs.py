"""Programs: functions of a model and further arrays, as machine code. Each is kept in memory, and on disk."""

import contextlib
import contextvars
import functools
import gc
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from instruments.execution.compiled_cache import keep_to_size, use_compiled_cache
from instruments.execution.compiling import compile_program
from instruments.execution.memory import (
    CURE,
    describe_shortage,
    keep_heap_between_steps,
    release_freed_memory,
    working_bytes,
)
from instruments.forward.model import ForwardModel
from rtcore.arrays import Array
from rtcore.errors import InputError
from rtcore.support.cache import cache_folder, code_digest, load_or_build
from rtcore.support.idle_work import call_on_threads
from rtcore.support.progress import announce
from rtcore.transfer.looped import LOOPS, register_loops

Results = dict[str, Array]
Function = Callable[[ForwardModel, Any], Results]
Devices = tuple[jax.Device, ...]


class _Flat(NamedTuple):
    leaves: list[Any]
    layout: Any
    description: str  # with the layout, all that a program depends on


_PROGRAMS: dict[Any, Callable[..., Results]] = {}
_ON_DEVICES: "weakref.WeakKeyDictionary[ForwardModel, dict[Devices, _Flat]]" = weakref.WeakKeyDictionary()
_LOCK = threading.Lock()
_IS_USED_ONCE = contextvars.ContextVar("is_used_once", default=False)
_LARGE_RESULT_BYTES = 10e6  # freed arrays of this size pile up from step to step
_SMALL_MODEL_BYTES = 200e6


def run_compiled(
    function: Function, model: ForwardModel, inputs: Any, *, devices: Devices = (), count: int = 1
) -> dict[str, np.ndarray]:
    """Compute `function(model, inputs)` for `count` spectra.

    Only other shapes or static fields need another program.
    """
    leaves, layout = jax.tree.flatten(inputs)
    with _LOCK:
        flat = _on_devices(model, devices)
        key = function, flat.layout, flat.description, layout, _shapes(leaves), devices, _IS_USED_ONCE.get()
        if (program := _PROGRAMS.get(key)) is None:
            program = _PROGRAMS[key] = _new_program(function, model, inputs, devices, count)
    results = {name: np.asarray(values) for name, values in program(*flat.leaves, *leaves).items()}
    if _IS_USED_ONCE.get() and sum(values.nbytes for values in results.values()) > _LARGE_RESULT_BYTES:
        release_freed_memory()
    return results


@contextlib.contextmanager
def compile_quickly() -> Iterator[None]:
    """Compile programs in half the time, although they then run slower.

    This suits a command with one spectrum.
    """
    token = _IS_USED_ONCE.set(True)
    try:
        yield
    finally:
        _IS_USED_ONCE.reset(token)


def program_count() -> int:
    """How many programs this process has compiled or loaded."""
    return len(_PROGRAMS)


def forget_programs() -> None:
    """Free the memory of all programs. Those that are needed again are loaded from the cache on disk."""
    _PROGRAMS.clear()
    release_freed_memory()


def _shapes(leaves: Sequence[Any]) -> tuple:
    return tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def _on_devices(model: ForwardModel, devices: Devices) -> _Flat:
    known = _ON_DEVICES.setdefault(model, {})
    if devices not in known:
        leaves, layout = jax.tree.flatten(jax.tree.map(np.asarray, model))
        place: Any = None if _is_default(devices) else devices[0]
        if len(devices) > 1:
            place = NamedSharding(Mesh(np.array(devices), "spectrum"), PartitionSpec())
        known[devices] = _Flat(jax.device_put(leaves, place), layout, str((layout, _shapes(leaves))))
    return known[devices]


def _is_default(devices: Devices) -> bool:
    return devices in ((), (jax.devices()[0],))


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Switch garbage collection off. Tracing makes very many objects, and collecting would take a fifth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _serialise(program: Any, arguments: Sequence[Any]) -> bytes:
    own_calls = [jax.export.DisabledSafetyCheck.custom_call(loop) for loop in LOOPS]
    return bytes(jax.export.export(program, disabled_checks=own_calls)(*arguments).serialize())


def _new_program(
    function: Function, model: ForwardModel, inputs: Any, devices: Devices, count: int
) -> Callable[..., Results]:
    use_compiled_cache()
    keep_heap_between_steps()
    flat, (leaves, layout) = _on_devices(model, devices), jax.tree.flatten(inputs)
    arguments, model_count = [*flat.leaves, *leaves], len(flat.leaves)
    is_on_one_cpu = _is_default(devices) and jax.default_backend() == "cpu"
    uses_numba = model.looks_down and is_on_one_cpu and register_loops()

    @jax.jit
    def program(*arrays: Array) -> Results:
        traced = flat.layout.unflatten(arrays[:model_count])
        return function(traced.with_numba() if uses_numba else traced, jax.tree.unflatten(layout, arrays[model_count:]))

    with announce("Tracing the model"), _without_garbage_collection():
        # Nothing tells when a user's own element has changed, so only our own programs are stored.
        if model.is_built_in and _is_default(devices) and cache_folder():
            # JAX's own cache saves the compilation. This saves the tracing before it, which takes as long.
            shapes = flat.description, str((layout, _shapes(leaves), jax.devices()[0], uses_numba))
            key = [function.__qualname__, shapes, jax.__version__, code_digest("instruments"), code_digest("oem")]
            stored = load_or_build("program", key, lambda: _serialise(program, arguments))
            program = jax.jit(jax.export.deserialize(bytearray(stored)).call)
        lowered = program.lower(*arguments)
    is_large = working_bytes(model) >= _SMALL_MODEL_BYTES
    compilation = functools.partial(
        compile_program, lowered, quickly=_IS_USED_ONCE.get(), sums_lines=model.plan.grid.sums_lines, is_large=is_large
    )
    if is_large:
        gc.collect()
        release_freed_memory()
    (machine_code,) = call_on_threads([compilation], threads=1)
    if is_large:
        release_freed_memory()
    keep_to_size()
    needed_bytes = getattr(machine_code.memory_analysis(), "temp_size_in_bytes", 0)
    if lack := describe_shortage(needed_bytes, (devices or jax.devices())[0]):
        raise InputError(f"a batch of {count} {lack}. {'Lower the batch size.' if count > 1 else CURE}")
    return machine_code
