"""Spectra per second, memory and accuracy on the devices that JAX finds, in both precisions.

python benchmarks/device.py [--spectra COUNT] [--batch-size COUNT] [--write]

It needs no data beyond this repository. Exit status 1 if a retrieval fails or is inaccurate.
"""

import argparse
import json
import os
import sys

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # this process and the timed ones share a GPU

import jax
import numpy as np

from inputs import Inputs
from instruments import Batching, Retrieval
from precision import MOST_SIGMAS, largest_difference
from reference import case_folder
from speed import main_gas, sigmas_from_converged
from tables import markdown, publish
from timing import machine, run_process
from warm import peak_mb, timed

CASES, PRECISIONS = ("coram", "odin-co"), ("double", "mixed")
COMPARED = 8  # spectra, which the CPU retrieves too


def measure(name, precision, count, batch_size):
    """The case's own first spectrum, and then variations of it."""
    case = case_folder(name)
    inputs = Inputs(case)
    spectra, airs = zip(inputs.as_measured(0), *map(inputs.varied, range(count - 1)))
    spectra, retrieval = np.array(spectra), Retrieval(case / "setup.toml", {"solver.precision": precision})
    is_cpu = jax.default_backend() == "cpu"
    options = {"spectra": False, "batching": Batching(size=batch_size or (jax.device_count() if is_cpu else None))}
    (first_s, _), (warm_s, level2) = (timed(retrieval.retrieve, spectra, airs, **options) for _ in range(2))
    host_mb, used = peak_mb(), [device.memory_stats() or {} for device in jax.devices()]
    on_cpu = Batching(devices=jax.devices("cpu")[:1])
    exact = inputs.retrieval.retrieve(spectra[:COMPARED], airs[:COMPARED], spectra=False, batching=on_cpu)
    return {
        "first_s": first_s,
        "rate_per_s": count / warm_s,
        "host_mb": host_mb,
        "device_mb": max(one.get("peak_bytes_in_use", 0) for one in used) / 1e6,
        "failed": int(np.count_nonzero(level2.status)),
        "from_cpu": largest_difference(exact, level2.isel(time=slice(COMPARED)), "x"),
        "from_arts": sigmas_from_converged({"x": level2[f"{main_gas(level2)}_x"].values[0]}, case),
    }


def cells_of(found):
    memory = f"{found['host_mb']:.0f} MB", f"{found['device_mb']:.0f} MB" if found["device_mb"] else "–"
    accuracy = found["failed"], f"{found['from_cpu']:.4f}", found["from_arts"]
    return f"**{found['rate_per_s']:.0f}**", f"{found['first_s']:.0f} s", *memory, *accuracy


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--spectra", type=int, default=256, metavar="COUNT")
    parser.add_argument("--batch-size", type=int, default=0, metavar="COUNT", help="by default, as many as fit")
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    parser.add_argument("--job", nargs=2, help=argparse.SUPPRESS)  # each has a process, for its peak memory
    given = parser.parse_args()
    if given.spectra < 1 or given.batch_size < 0:
        parser.error("--spectra and --batch-size must be above zero.")
    if given.job:
        return print(json.dumps(measure(*given.job, given.spectra, given.batch_size)))
    rows, is_sound = [], True
    for job in ((name, precision) for name in CASES for precision in PRECISIONS):
        found = json.loads(run_process([sys.executable, __file__, *sys.argv[1:], "--job", *job]).output)
        rows.append([f"`{job[0]}`", job[1], *cells_of(found)])
        is_sound &= not found["failed"] and found["from_cpu"] < MOST_SIGMAS
    header = ["Case", "Precision", "Spectra per second", "First call", "Host memory", "Device memory", "Failed"]
    table = markdown([*header, "From float64 on the CPU", "From ARTS"], rows)
    publish("performance.md", "device", f"{table}\n\n{given.spectra} spectra. Machine: {machine()}")
    return int(not is_sound)


if __name__ == "__main__":
    sys.exit(main())
