"""The memory that a retrieval needs, the memory that the machine has, and the refusal of work that cannot fit."""

import contextlib
import ctypes
import functools
import math
import os
import sys
from pathlib import Path

import jax
import numpy as np

from instruments.forward.element import call_element
from instruments.forward.model import ForwardModel, Observation

CURE = (
    "Average neighbouring views, or retrieve them in groups; bin the channels, raise grids.tolerance_k, or give fewer "
    "elements a value for each view."
)
_MOST_HEAPS_OPTION = -8  # M_ARENA_MAX, of GNU's C library
_LARGEST_KEPT_BYTES = 33_000_000  # just under that library's limit
_USABLE_SHARE = 0.6  # a large run peaks at some 1.5 times what XLA reports
_FEW_VIEWS = 64
# The largest arrays are held so many times at once, as XLA reports for scans of 24 to 500 views.
_JACOBIAN_COPIES, _PATH_COPIES = 6, 4
_POLARISED_COST = 5  # a polarised slab holds ten numbers, and a scalar one two
_CONTROL_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def working_bytes(model: ForwardModel) -> int:
    """A generous estimate of the memory that one spectrum of a few views takes while it is retrieved."""
    states = 2 * len(model.plan.positions)
    values = 30 * _path_values(model)
    for band in model.bands:
        channels, signals = band.spectrometer.design.shape
        tiles = sum(group.values.size for group in band.spectrometer.design.groups)
        dense = 0 if band.spectrometer.correlation is None else 3 * channels * signals
        values += 8 * band.views * band.spectrometer.ripple_knots * signals
        values += band.views * (2 * tiles + dense + 8 * channels + 2 * signals * (signals + states))
    return 8 * values


def _path_values(model: ForwardModel) -> int:
    beams = sum(band.pointing.beam_count for band in model.bands if band.pointing)
    grid = model.plan.grid
    polarised = len(grid.split.columns) if grid.split else 0
    return len(model.plan.positions) * beams * (len(grid.frequency_hz) + _POLARISED_COST * polarised)


def least_bytes(model: ForwardModel, observation: Observation) -> int:
    """A lower limit on the memory of a retrieval, from its largest arrays. It needs no compilation."""
    values = _PATH_COPIES * _path_values(model)
    if len(observation.zenith_deg) > _FEW_VIEWS:  # else finding the state's size takes longer than it is worth
        scene = model.scene(observation)
        states = [call_element(element, "apriori", scene) for element in model.retrieved]
        signals = sum(band.views * band.spectrometer.design.shape[1] for band in model.bands)
        values = max(values, _JACOBIAN_COPIES * sum(state.size for state in states) * signals)
    return 8 * values


@functools.cache
def usable_bytes(device: jax.Device) -> float:
    """The memory that we may use on a device. It respects any limit on this process or its container."""
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit", math.inf)
    limits = [math.inf]
    with contextlib.suppress(ImportError, ValueError, OSError):  # not every system tells
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        if (addresses := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(addresses)
    for path in _CONTROL_GROUP_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return _USABLE_SHARE * min(limits)


def describe_shortage(needed_bytes: float, device: jax.Device) -> str | None:
    """Describe the lack of memory in words, or give None if there is enough."""
    if needed_bytes <= usable_bytes(device):
        return None
    return (
        f"needs about {needed_bytes / 1e9:.3g} GB of memory, over the limit of {usable_bytes(device) / 1e9:.3g} GB here"
    )


def release_freed_memory() -> None:
    """Hand freed memory back to the system. GNU's C library otherwise keeps all that planning and compiling used."""
    _call_allocator("malloc_trim", 0)


@functools.cache
def keep_heap_between_steps() -> None:
    """Have freed arrays of up to some 30 MB reused. Getting them from the system again would take half of a step.

    GNU's C library does so once a block of that size has been freed (see M_MMAP_THRESHOLD in its manual). The block is
    never touched, so it takes no memory.
    """
    np.empty(_LARGEST_KEPT_BYTES, np.uint8)


def share_one_heap() -> None:
    """Let new threads reuse what others have freed, for the rest of the process. They then wait for each other more."""
    _call_allocator("mallopt", _MOST_HEAPS_OPTION, 1)


def _call_allocator(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)
