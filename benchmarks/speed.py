"""Our speed beside that of another installed version and of ARTS 2.4, in one run.

python benchmarks/speed.py [--other PYTHON] [--arts DIR] [--only WORD] [--write]

PYTHON is the interpreter of a virtual environment that holds the other version. DIR, by default ARTS_ROOT, holds
controlfiles/ and build/src/arts. Either may be left out.
"""

import argparse
import dataclasses
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # this process and the timed ones share a GPU

import jax
import numpy as np
import xarray as xr

from inputs import Inputs
from reference import HERE, case_folder, level1_of, reference_data
from rtcore.support.processors import usable_cores
from tables import markdown, publish
from timing import run_process

CASES, BUILT_IN = ("gromos", "coram", "odin-co"), ("coram", "onsala-dsb", "odin-co")
TURNS, TURN_S = 7, 0.2
LONG_TURNS = 2  # of jobs that take seconds
LAST_REPEAT_S = 510  # a command is not repeated after this time, which keeps a slow machine near ten minutes
STORED, BATCH = 24, 200


@dataclasses.dataclass
class Row:
    """A job's times in each turn, for this version and then for any other."""

    job: str
    seconds: list[list[float]]
    peak_mb: float
    arts_s: float | None = None

    def cells(self):
        ours, *other = np.array(self.seconds)
        beside = ["", ""]
        if other:
            ratios = other[0] / ours
            spread = f" ({ratios.min():.1f} to {ratios.max():.1f})" if len(ratios) > 1 else ""
            beside = [shown(np.median(other)), f"**{np.median(ratios):.1f}**{spread}"]
        times_arts = self.arts_s and self.arts_s / np.median(ours)
        arts = [shown(self.arts_s), f"**{times_arts:.{0 if times_arts > 20 else 1}f}**"] if self.arts_s else ["", ""]
        spread = f" ± {50 * np.ptp(ours) / np.median(ours):.0f} %" if len(ours) > 1 else ""
        return [self.job, shown(np.median(ours)) + spread, *beside, *arts, f"{self.peak_mb:.0f} MB"]


def shown(seconds):
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.{1 if seconds < 100 else 0}f} s"


class Worker:
    """A process of warm.py."""

    def __init__(self, python, cache, *arguments):
        self._process = subprocess.Popen(
            [python, HERE / "warm.py", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"MESOLINE_CACHE": str(cache)},
        )
        self.planning_s = self.profile = self.peak_mb = None

    def planned(self):
        self.planning_s = self._answer()["planning_s"]
        return self

    def start_compiling(self):
        print(file=self._process.stdin, flush=True)

    def ready(self):
        self.profile = self._answer()["profile"]
        return self

    def seconds(self, count, in_one_batch=False):
        print(json.dumps({"count": count, "in_one_batch": in_one_batch}), file=self._process.stdin, flush=True)
        answer = self._answer()
        self.peak_mb = answer["peak_mb"]
        return answer["seconds"]

    def close(self):
        self._process.communicate()

    def _answer(self):
        return json.loads(self._process.stdout.readline() or sys.exit(f"{self._process.args} failed"))


@dataclasses.dataclass
class Comparison:
    pythons: list[Path]  # ours, and any other version's
    arts: Path | None
    scratch: Path
    arts_s: dict[str, float] = dataclasses.field(default_factory=dict)
    accuracy: list[list[str]] = dataclasses.field(default_factory=list)
    began_s: float = dataclasses.field(default_factory=time.monotonic)

    def command_turns(self):
        for turn in range(LONG_TURNS):
            if turn == 0 or time.monotonic() - self.began_s < LAST_REPEAT_S:
                yield turn

    def workers(self, *arguments):
        """They plan and compile at the same time, which is not timed."""
        started = [Worker(python, self.scratch / f"cache-{k}", *arguments) for k, python in enumerate(self.pythons)]
        return compiled_together([worker.planned() for worker in started])

    def case(self, name):
        case, stored = case_folder(name), self.scratch / f"{name}.npz"
        store_inputs(case, stored)
        self.arts_s[name], arts_error = self.run_arts(case) if self.arts else (None, "")
        workers = self.workers(case / "setup.toml", stored)
        yield Row(f"Case `{name}`, warm", in_turns(workers), workers[0].peak_mb, self.arts_s[name])
        turns = [[worker.seconds(BATCH, in_one_batch=True) for worker in workers] for _ in range(1 + LONG_TURNS)]
        batches = np.transpose(turns[1:])  # the first compiles the whole retrieval
        yield Row(f"Case `{name}`, each of a long run", batches, workers[0].peak_mb, self.arts_s[name])
        yield Row(f"Case `{name}`, warm after that", in_turns(workers), workers[0].peak_mb, self.arts_s[name])
        errors = [sigmas_from_converged(worker.profile, case) for worker in workers]
        self.accuracy.append([f"`{name}`", *[*errors, ""][:2], arts_error])
        for worker in workers:
            worker.close()

    def built_in(self, name):
        workers = self.workers(name)
        yield Row(f"Built-in `{name}`, warm", in_turns(workers), workers[0].peak_mb)
        for worker in workers:
            worker.close()

    def many_lines(self):
        """Each plans alone, with an empty cache."""
        setup = reference_data() / "cases" / "many-lines.toml"
        planned = [Worker(python, self.scratch / f"many-{k}", setup).planned() for k, python in enumerate(self.pythons)]
        workers = compiled_together(planned)
        warm = in_turns(workers, turns=LONG_TURNS)
        yield Row("2622 lines, planning", [[worker.planning_s] for worker in workers], workers[0].peak_mb)
        yield Row("2622 lines, warm", warm, workers[0].peak_mb)
        for worker in workers:
            worker.close()

    def demo(self):
        runs = [
            self.commands(["demo", "-o", self.scratch / "demo"], cache=f"demo-{turn}") for turn in self.command_turns()
        ]
        yield row_of("`mesoline demo`, with an empty cache", runs)

    def retrieve_commands(self):
        case = case_folder("gromos")
        inputs, arts_s = Inputs(case), self.arts_s.get("gromos")

        def command(count, seed):
            """Runs of each length have a cache of their own."""
            folder = self.scratch / f"days-{seed}"
            options = inputs.write_days(count, folder, seed)
            words = ["retrieve", case / "setup.toml", folder, *options, "-o", self.scratch / "level2.nc"]
            done = self.commands(words, cache=f"commands-{count}")
            if failed := [run.output for run in done if f": {count} converged" not in run.output]:
                raise SystemExit(f"a timed retrieval failed: {failed[0]}")
            shutil.rmtree(folder)
            return done

        yield row_of("One GROMOS spectrum, the whole command, with an empty cache", [command(1, 0)], arts_s)
        yield row_of("The same, second use", [command(1, 1 + turn) for turn in self.command_turns()], arts_s)
        all_arts_s = arts_s and 240 * arts_s
        yield row_of("240 GROMOS spectra, the whole command, with an empty cache", [command(240, 500)], all_arts_s)
        many = [command(240, 1000 * (1 + turn)) for turn in self.command_turns()]
        yield row_of("The same, second use", many, all_arts_s)

    def commands(self, words, cache):
        """One run with each version."""
        done = []
        for k, python in enumerate(self.pythons):
            (self.scratch / "level2.nc").unlink(missing_ok=True)
            cache_folder = str(self.scratch / f"{cache}-{k}")
            done.append(run_process([python.with_name("mesoline"), *words], MESOLINE_CACHE=cache_folder))
        return done

    def run_arts(self, case):
        """The wall time of the ARTS process alone, and its profile's error."""
        output = self.scratch / "arts.nc"
        words = [HERE / "peer" / "arts_peer.py", "retrieve", case / "setup.toml", level1_of(case), "-o", output]
        done = run_process(
            [sys.executable, *words, "--grids", "operational"],
            ARTS_ROOT=str(self.arts),
            OMP_NUM_THREADS=str(usable_cores()),
        )
        result = xr.load_dataset(output)
        profile = {"x": np.atleast_2d(result[f"{main_gas(result)}_x"])[0]}
        return float(done.output.split()[-1]), sigmas_from_converged(profile, case)


def compiled_together(workers):
    for worker in workers:
        worker.start_compiling()
    return [worker.ready() for worker in workers]


def in_turns(workers, turns=TURNS):
    """[worker, turn], so that a busy moment hits all alike."""
    counts = [max(1, round(TURN_S / worker.seconds(1))) for worker in workers]
    return np.transpose([[worker.seconds(count) for worker, count in zip(workers, counts)] for _ in range(turns)])


def row_of(job, runs, arts_s=None):
    """From processes [turn, version]."""
    seconds = np.transpose([[run.seconds for run in turn] for turn in runs])
    return Row(job, seconds, max(turn[0].peak_mb for turn in runs), arts_s)


def store_inputs(case, path):
    """The case's own first spectrum, and then variations."""
    inputs = Inputs(case)
    spectra, airs = zip(inputs.as_measured(0), *map(inputs.varied, range(STORED)))
    np.savez(path, y_k=spectra, temperature_k=[air.temperature_k for air in airs])


def main_gas(result):
    return "co" if "co_x" in result else "o3"


def sigmas_from_converged(profile, case):
    """The largest difference of the main gas's first profile from that of ARTS on converged grids."""
    reference = xr.load_dataset(case / "arts_retrieved.nc").isel(time=0)
    x, noise, smoothing = (reference[f"{main_gas(reference)}_{suffix}"].values for suffix in ("x", "eo", "es"))
    return f"{abs((profile['x'] - x) / np.hypot(noise, smoothing)).max():.3f}"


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


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--other", type=Path, metavar="PYTHON")
    parser.add_argument("--arts", type=Path, metavar="DIR", default=os.environ.get("ARTS_ROOT"))
    parser.add_argument("--only", nargs="+", default=[""], metavar="WORD", help="the jobs whose names hold one")
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    given = parser.parse_args()
    for needed in (given.arts and given.arts / "build/src/arts", given.other and given.other.with_name("mesoline")):
        if needed and not needed.exists():
            raise SystemExit(f"{needed} does not exist")
    with tempfile.TemporaryDirectory() as folder:
        pythons = [Path(python).absolute() for python in (sys.executable, given.other) if python]
        compared = Comparison(pythons, given.arts and given.arts.resolve(), Path(folder))
        jobs = {f"case-{name}": compared.case(name) for name in CASES if case_folder(name).exists()}
        jobs |= {f"built-in-{name}": compared.built_in(name) for name in BUILT_IN}
        if case_folder("gromos").exists():
            jobs |= {"many-lines": compared.many_lines(), "commands": compared.retrieve_commands()}
        jobs["demo"] = compared.demo()
        chosen = [job for name, job in jobs.items() if any(word in name for word in given.only)]
        rows = [row.cells() for job in chosen for row in job]
    header = ["Job", "mesoline", "Other version", "Times faster", "ARTS 2.4", "Times faster", "Our peak memory"]
    errors = [["A profile's error, in sigmas", "mesoline", "Other version", "ARTS 2.4"], *compared.accuracy]
    if not given.arts:
        header, *rows = ([*row[:4], row[-1]] for row in (header, *rows))
        errors = [row[:3] for row in errors]
    accuracy = markdown(errors[0], errors[1:])
    publish("performance.md", "speed", f"{markdown(header, rows)}\n\n{accuracy}\n\nMachine: {machine()}")


if __name__ == "__main__":
    main()
