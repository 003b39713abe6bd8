"""Running a function of one observation for many observations, in NumPy or compiled whole."""

import contextlib
import dataclasses
import functools
import math
import time
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from threadpoolctl import ThreadpoolController

from instruments.execution.memory import CURE, working_bytes
from instruments.execution.packing import unpack, with_packed_results
from instruments.execution.programs import Function, Results, run_compiled
from instruments.forward.model import ForwardModel
from rtcore.errors import InputError
from rtcore.support.idle_work import call_on_threads
from rtcore.support.processors import usable_cores

LONG_RUN = 200  # spectra. On a CPU, fewer take less time in NumPy than a whole retrieval takes to compile.
LONG_RUN_S = 60.0  # large physics repays that compilation with fewer spectra
_MAX_PER_ACCELERATOR = 256


@dataclasses.dataclass
class _Usage:
    """How much one function has been used with one model."""

    spectra: int = 0
    has_run: bool = False  # so that its physics is compiled
    quickest_s: float = math.inf  # for a spectrum in NumPy, since then

    @property
    def is_long(self) -> bool:
        is_timed = math.isfinite(self.quickest_s)
        return self.spectra >= LONG_RUN or (is_timed and self.spectra * self.quickest_s > LONG_RUN_S)

    @contextlib.contextmanager
    def timing(self, threads: int) -> Iterator[None]:
        is_warm, start_s = self.has_run, time.perf_counter()
        yield
        self.has_run = True
        if is_warm:
            self.quickest_s = min(self.quickest_s, (time.perf_counter() - start_s) / threads)


_USAGES: "weakref.WeakKeyDictionary[ForwardModel, dict[Function, _Usage]]" = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class Batching:
    """How spectra are split over calls and devices. Results do not depend on it, beyond rounding.

    Attributes:
        size: the number of spectra in one call of a retrieval that is compiled whole. By default, a CPU begins with
            NumPy around the compiled physics, and an accelerator takes as many as fit the memory.
        memory_bytes: the memory that a batch may work in.
        devices: the JAX devices to share the batch; by default, all.
    """

    size: int | None = None
    memory_bytes: float = 1e9
    devices: Sequence[jax.Device] | None = None

    def __post_init__(self) -> None:
        if (self.size is not None and self.size < 1) or not self.memory_bytes > 0:
            raise InputError("the batch size and the memory budget must be above zero.")


class _OfLongRun(Batching):
    """Its size is our choice, and not the user's."""


def batching_for_run(count: int, batching: Batching) -> Batching:
    """The batching for a run of `count` spectra. A long run is compiled whole from its first spectrum on."""
    is_long = count >= LONG_RUN and _may_use_numpy(batching)
    return _OfLongRun(1, batching.memory_bytes, batching.devices) if is_long else batching


def batching_for_few(batching: Batching) -> Batching:
    """The batching for a few spectra of a run that need a program of their own. A size that the user gave holds."""
    return Batching(None, batching.memory_bytes, batching.devices) if isinstance(batching, _OfLongRun) else batching


def _may_use_numpy(batching: Batching) -> bool:
    return not batching.size and tuple(batching.devices or jax.devices()) == (jax.devices("cpu")[0],)


@functools.cache
def map_over_batch(function: Function, devices: tuple[jax.Device, ...], vectorised: bool) -> Function:
    """Map `function` over the first axis of its second argument, which is split evenly among the devices.

    A CPU is fastest with one spectrum after another, because each fits in its cache. An accelerator is fastest with all
    spectra side by side.
    """

    def on_one_device(model: ForwardModel, batch: Any) -> Results:
        for_one = functools.partial(function, model)
        if len(jax.tree.leaves(batch)[0]) == 1:
            return jax.tree.map(lambda values: values[None], for_one(jax.tree.map(lambda values: values[0], batch)))
        return jax.vmap(for_one)(batch) if vectorised else jax.lax.map(for_one, batch)

    on_one_device.__qualname__ = f"{function.__module__}.{function.__qualname__} in batches"  # its name in the cache
    if len(devices) == 1:
        return on_one_device
    split = PartitionSpec("spectrum")
    mesh = Mesh(np.array(devices), "spectrum")
    return jax.shard_map(on_one_device, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)


def run_for_each(
    function: Function, model: ForwardModel, inputs: Sequence[Any], batching: Batching
) -> dict[str, np.ndarray]:
    """Compute `function(model, input)` for every input, and stack the results."""
    devices = tuple(batching.devices or jax.devices())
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
    # Neither XLA nor BLAS can spread such small operations over a CPU's cores, but several threads run side by side.
    threads = min(fitting, usable_cores(), len(inputs)) if on_cpu and len(devices) == 1 else 1
    usage = _USAGES.setdefault(model, {}).setdefault(function, _Usage())
    usage.spectra += len(inputs)

    def one_batch(start: int) -> dict[str, np.ndarray]:
        """The last batch is filled up with the last input."""
        if _may_use_numpy(batching) and not usage.is_long:
            # As in JAX, a failure shows as NaN, and gets a status.
            with usage.timing(threads), np.errstate(all="ignore"):
                results = function(model, jax.tree.map(np.asarray, inputs[start]))
            return {name: np.asarray(values)[None] for name, values in results.items()}
        members = [inputs[min(index, len(inputs) - 1)] for index in range(start, start + size)]
        batch = jax.tree.map(lambda *rows: np.stack(rows) if size > 1 else np.asarray(rows[0])[None], *members)
        in_batches = with_packed_results(map_over_batch(function, devices, vectorised=not on_cpu))
        packed = run_compiled(in_batches, model, batch, devices=devices, count=size)
        return unpack({contents: values[: len(inputs) - start] for contents, values in packed.items()})

    stacked: dict[str, np.ndarray] = {}

    def into_place(start: int) -> None:
        for name, values in one_batch(start).items():
            if name not in stacked:  # of two threads that get here, the first sets it
                stacked.setdefault(name, np.empty((len(inputs), *values.shape[1:]), values.dtype))
            stacked[name][start : start + size] = values

    with one_blas_thread(), _explain_full_memory():
        if len(inputs) == 1:
            return one_batch(0)
        call_on_threads([functools.partial(into_place, start) for start in range(0, len(inputs), size)], threads)
    return stacked


@contextlib.contextmanager
def _explain_full_memory() -> Iterator[None]:
    """Turn a full memory into a clear error.

    It can happen despite the estimate, since other programs use memory too.
    """
    try:
        yield
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not (isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error)):
            raise
        raise InputError(
            f"the memory ran out. Free some memory, or lower the batch size. If that does not help: {CURE}"
        ) from None


def one_blas_thread() -> Any:
    """Limit BLAS to one thread. Our matrices are small, and idle threads would cost a third of the speed."""
    return _blas().limit(limits=1, user_api="blas")


@functools.cache
def _blas() -> ThreadpoolController:
    import scipy.linalg.cython_lapack  # noqa: F401  (JAX factorises with SciPy's BLAS, so that must be loaded)

    return ThreadpoolController()
