"""Timing calls and whole processes."""

import compileall
import functools
import importlib.util
import os
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from rtcore.support.processors import usable_cores

MESOLINE = Path(sys.executable).with_name("mesoline")


class Process(NamedTuple):
    seconds: float
    peak_mb: float
    output: str


def seconds_of(call, *arguments):
    start = time.perf_counter()
    call(*arguments)
    return time.perf_counter() - start


def medians_ms(calls, repeats=30):
    """Each call's median after a first, warming one. They take turns, so that a busy moment hits all alike."""
    rounds = [[seconds_of(call) for call in calls.values()] for _ in range(repeats + 1)]
    return dict(zip(calls, 1e3 * np.median(rounds[1:], axis=0)))


@functools.cache
def compile_bytecode():
    """As pip does. In a checkout under PYTHONDONTWRITEBYTECODE, each timed process would else compile our source."""
    for package in ("instruments", "mesoline", "oem", "rtcore"):
        compileall.compile_dir(Path(importlib.util.find_spec(package).origin).parent, quiet=2)


def run_process(command, **environment):
    """A small launcher starts the command: a child's peak memory is never reported below its parent's."""
    compile_bytecode()
    launcher = (
        "import resource, subprocess, sys, time; start = time.perf_counter(); status = subprocess.call(sys.argv[2:]); "
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, "
        "file=open(sys.argv[1], 'w')); sys.exit(status)"
    )
    with tempfile.NamedTemporaryFile("r") as usage:
        words = [sys.executable, "-c", launcher, usage.name, *map(str, command)]
        done = subprocess.run(words, env=os.environ | environment, capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(f"{' '.join(words[4:])} failed:\n{done.stderr[-2000:]}")
        seconds, peak = map(float, usage.read().split())
    return Process(seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6, done.stdout)


def machine():
    info = Path("/proc/cpuinfo")
    pairs = (line.partition(":") for line in (info.read_text().splitlines() if info.exists() else []))
    about = {key.strip(): value.strip() for key, _, value in pairs}
    processor = about.get("model name", platform.processor())
    if "cpu family" in about:
        vectors = "AVX-512" if "avx512f" in about["flags"] else "no AVX-512"
        processor += f" (family {about['cpu family']}, model {about['model']}, {vectors})"
    return (
        f"{usable_cores()} cores of {processor}; {platform.system()}; Python {platform.python_version()}; "
        f"JAX {jax.__version__} on {jax.device_count()} × {jax.devices()[0].device_kind}."
    )
