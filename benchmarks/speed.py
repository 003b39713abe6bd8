"""Our speed beside that of ARTS 2.4, in one run.

python benchmarks/speed.py [--arts DIR] [--write]

DIR, by default ARTS_ROOT, holds controlfiles/ and build/src/arts. Without it, only our own times are reported.
"""

import argparse
import json
import os
import platform
import shutil
import sys
import tempfile
from pathlib import Path

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # this process and the timed ones share a GPU

import jax
import numpy as np
import xarray as xr

from inputs import Inputs
from instruments.retrieval.programs import usable_cores
from reference import HERE, case_folder, level1_of
from tables import markdown, publish
from timing import MESOLINE, run_process

ROUNDS = 3
TIMED_CASES = ("gromos", "coram", "odin-co")


def run_arts(root, setup, level1, output):
    """The wall time of the ARTS process alone."""
    command = [sys.executable, HERE / "peer" / "arts_peer.py", "retrieve", setup, level1, "-o", output]
    threads = str(usable_cores())
    done = run_process([*command, "--grids", "operational"], ARTS_ROOT=str(root), OMP_NUM_THREADS=threads)
    return float(done.output.split()[-1])


def sigmas_from_converged(result, case):
    """The largest difference of the main gas's first profile from that of ARTS on converged grids."""
    reference = xr.load_dataset(case / "arts_retrieved.nc").isel(time=0)
    gas = "co" if "co_x" in reference else "o3"
    difference = np.atleast_2d(result[f"{gas}_x"])[0] - reference[f"{gas}_x"].values
    return f"{abs(difference / np.hypot(reference[f'{gas}_eo'].values, reference[f'{gas}_es'].values)).max():.3f}"


def varied_copy(case, inputs, seed, folder):
    shutil.copytree(case, folder, ignore=shutil.ignore_patterns("*.nc"), copy_function=shutil.copyfile)
    folder.chmod(0o755)
    inputs.write_one(seed, folder)
    return folder


def time_case(name, root, scratch):
    """ARTS and we take turns. ARTS's first input is the case's own, which also gives its accuracy."""
    case, arts_s, ours = case_folder(name), [], []
    inputs = Inputs(case)
    for turn in range(ROUNDS):
        varied = varied_copy(case, inputs, turn, scratch / f"{name}-{turn}") if turn else case
        if root:
            arts_s.append(run_arts(root, varied / "setup.toml", level1_of(varied), scratch / f"{name}-{turn}.nc"))
        done = run_process([sys.executable, HERE / "warm.py", name, 1000 * turn], MESOLINE_CACHE=str(scratch / name))
        ours.append(json.loads(done.output) | {"peak_mb": done.peak_mb})
    return {
        "arts": np.median(arts_s) if root else None,
        "warm": np.median([run["singles"] for run in ours]),
        "batch": np.median([run["batch"] for run in ours]),
        "first": ours[0]["first"],
        "peak_mb": max(run["peak_mb"] for run in ours),
        "our_error": sigmas_from_converged(inputs.retrieval.retrieve(level1_of(case)), case),
        "arts_error": sigmas_from_converged(xr.load_dataset(scratch / f"{name}-0.nc"), case) if root else "",
    }


def time_commands(scratch):
    case = case_folder("gromos")
    inputs = Inputs(case)

    def command(count, seed):
        folder = scratch / f"days-{seed}"
        options = inputs.write_days(count, folder, seed)
        words = [MESOLINE, "retrieve", case / "setup.toml", folder, *options, "-o", scratch / "level2.nc"]
        done = run_process(words, MESOLINE_CACHE=str(scratch / "commands"))
        if f": {count} converged" not in done.output:
            raise SystemExit(f"a timed retrieval failed: {done.output}")
        shutil.rmtree(folder)
        return done

    def median(runs):
        return sorted(runs)[len(runs) // 2]

    first, second = command(1, 0), median([command(1, seed) for seed in range(1, 6)])
    return first, second, median([command(240, 1000 * k) for k in range(1, 4)]), command(2400, 10_000)


def row(job, ours_s, arts_s, peak_mb):
    shown = f"{1e3 * ours_s:.1f} ms" if ours_s < 1 else f"{ours_s:.1f} s"
    beside = [f"{arts_s:.1f} s", f"**{arts_s / ours_s:.{0 if arts_s > 20 * ours_s else 1}f}**"] if arts_s else ["", ""]
    return [job, shown, *beside, f"{peak_mb:.0f} MB"]


def machine():
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1] for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    )
    return (
        f"{usable_cores()} cores of {(names or [platform.processor()])[0].strip()}; {platform.system()}; Python "
        f"{platform.python_version()}; JAX {jax.__version__} on {jax.device_count()} × {jax.devices()[0].device_kind}."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--arts", type=Path, default=os.environ.get("ARTS_ROOT"))
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    root = parser.parse_args().arts
    if root and not (root / "build/src/arts").exists():
        raise SystemExit(f"{root}/build/src/arts does not exist")
    with tempfile.TemporaryDirectory() as folder:
        cases = {
            name: time_case(name, root and root.resolve(), Path(folder))
            for name in TIMED_CASES
            if case_folder(name).exists()
        }
        rows = [row(f"`{name}`, warm", times["warm"], times["arts"], times["peak_mb"]) for name, times in cases.items()]
        rows += [
            row(f"`{name}`, each of a batch", times["batch"], times["arts"], times["peak_mb"])
            for name, times in cases.items()
        ]
        if "gromos" in cases:
            jobs = [
                ("One GROMOS spectrum, the whole command, first use ever", 1),
                ("The same, second use", 1),
                ("240 GROMOS spectra, the whole command", 240),
                ("2400 GROMOS spectra, the whole command", 2400),
            ]
            for (job, count), done in zip(jobs, time_commands(Path(folder))):
                rows.append(row(job, done.seconds, root and count * cases["gromos"]["arts"], done.peak_mb))
    table = markdown(["Job", "mesoline", "ARTS 2.4", "Times faster", "Our peak memory"], rows)
    header = ["Case", "Our first, compiling call", "Our profile's error (sigmas)", "That of ARTS as timed"]
    errors = markdown(
        header,
        [
            [f"`{name}`", f"{times['first']:.1f} s", times["our_error"], times["arts_error"]]
            for name, times in cases.items()
        ],
    )
    publish("performance.md", "speed", f"{table}\n\n{errors}\n\nMachine: {machine()}")


if __name__ == "__main__":
    main()
