"""Our speed beside that of release 0.2 and of ARTS 2.4, in one run.

python benchmarks/speed.py [--other PYTHON] [--arts DIR] [--only WORD] [--block NAME] [--write]

PYTHON is the interpreter of a virtual environment that holds that release. DIR, by default ARTS_ROOT, holds
controlfiles/ and build/src/arts. Either may be left out.
"""

import argparse
import dataclasses
import os
import shutil
import sys
import tempfile
from pathlib import Path

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # this process and the timed ones share a GPU

import numpy as np
import xarray as xr

from inputs import Inputs
from record_year import write_days
from reference import HERE, case_folder, level1_of, reference_data
from rtcore.support.processors import usable_cores
from side_by_side import HEADER, Row, Worker, compiled_together, in_turns, row_of
from tables import markdown, publish
from timing import machine, run_process
from warm import WITH_RIPPLE

# Each with its aim: how many times faster than release 0.2 it should be.
CASES = {"gromos": 2.0, "coram": 2.0, "odin-co": 1.5}
UPWARD = dict.fromkeys(["gromos", "somora", "coram"], 2.0)
LARGE = dict.fromkeys(["odin-co", "odin-501", "oxygen-53"], 1.5)
DEMOS = dict.fromkeys(["odin-501", "odin-544", "water-22"], 2.0)
LONG_RUN_DAYS, LONG_RUN_AIM = 100, 2.0
LONG_TURNS = 2  # of jobs that take seconds
STORED, BATCH = 24, 200


@dataclasses.dataclass
class Comparison:
    pythons: list[Path]  # ours, and any other version's
    arts: Path | None
    scratch: Path
    arts_s: dict[str, float] = dataclasses.field(default_factory=dict)
    accuracy: list[list[str]] = dataclasses.field(default_factory=list)

    def workers(self, *arguments):
        """They plan and compile at the same time, which is not timed."""
        started = [Worker(python, self.scratch / f"cache-{k}", *arguments) for k, python in enumerate(self.pythons)]
        return compiled_together([worker.planned() for worker in started])

    def case(self, name):
        case, stored = case_folder(name), self.scratch / f"{name}.npz"
        store_inputs(case, stored)
        self.arts_s[name], arts_error = self.run_arts(case) if self.arts else (None, "")
        workers = self.workers(case / "setup.toml", stored)
        yield from warm_rows(f"Case `{name}`", workers, CASES[name], self.arts_s[name])
        turns = [[worker.seconds(BATCH, in_one_batch=True) for worker in workers] for _ in range(1 + LONG_TURNS)]
        batches = np.transpose(turns[1:])  # the first turn gets its memory from the system
        yield Row(f"Case `{name}`, each of a long run", batches, workers[0].peak_mb, self.arts_s[name])
        errors = [sigmas_from_converged(worker.profile, case) for worker in workers]
        self.accuracy.append([f"`{name}`", *[*errors, ""][:2], arts_error])
        for worker in workers:
            worker.close()

    def built_in(self, name):
        inputs = {"": [], " with ripple": [WITH_RIPPLE]} if name in UPWARD else {"": []}
        for words, arguments in inputs.items():
            workers = self.workers(name, *arguments)
            if name in UPWARD:
                yield from warm_rows(f"`{name}`{words}", workers, UPWARD[name])
            else:
                yield Row(f"`{name}`, warm", in_turns(workers), workers[0].peak_mb, aim=LARGE[name])
            for worker in workers:
                worker.close()

    def first_demo(self, name):
        """Numba's cache is empty too."""
        words = ["demo", name, "-o", self.scratch / "demo"]
        runs = [self.commands(words, f"demo-{name}-{turn}", is_first_use=True) for turn in range(LONG_TURNS)]
        yield row_of(f"The first demo of `{name}`", runs, aim=DEMOS[name])

    def long_run(self):
        folder = self.scratch / "hourly"
        write_days(folder, LONG_RUN_DAYS)
        output = ["-o", self.scratch / "level2.nc"]
        for words, options in {"": [], ", with `--no-spectra`": ["--no-spectra"]}.items():
            command = ["retrieve", "gromos", *output, *options]
            self.commands([*command, *sorted(folder.iterdir())[:10]], "cache")  # to compile
            runs = [self.commands([*command, folder], "cache") for _ in range(LONG_TURNS)]
            yield row_of(f"{24 * LONG_RUN_DAYS} spectra of `gromos`, the whole command{words}", runs, aim=LONG_RUN_AIM)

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
            self.commands(["demo", "-o", self.scratch / "demo"], cache=f"demo-{turn}") for turn in range(LONG_TURNS)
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
        yield row_of("The same, second use", [command(1, 1 + turn) for turn in range(LONG_TURNS)], arts_s)
        all_arts_s = arts_s and 240 * arts_s
        yield row_of("240 GROMOS spectra, the whole command, with an empty cache", [command(240, 500)], all_arts_s)
        many = [command(240, 1000 * (1 + turn)) for turn in range(LONG_TURNS)]
        yield row_of("The same, second use", many, all_arts_s)

    def commands(self, words, cache, is_first_use=False):
        """One run with each version."""
        done = []
        for k, python in enumerate(self.pythons):
            (self.scratch / "level2.nc").unlink(missing_ok=True)
            cache_folder = str(self.scratch / f"{cache}-{k}")
            caches = dict.fromkeys(["MESOLINE_CACHE", *["NUMBA_CACHE_DIR"] * is_first_use], cache_folder)
            done.append(run_process([python.with_name("mesoline"), *words], **caches))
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


def warm_rows(job, workers, aim, arts_s=None):
    """One row for each of our two ways to run a retrieval."""
    yield Row(f"{job}, warm", in_turns(workers), workers[0].peak_mb, arts_s, aim)
    yield Row("The same, compiled whole", in_turns(workers, whole=True), workers[0].peak_mb, arts_s, aim)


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


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--other", type=Path, metavar="PYTHON")
    parser.add_argument("--arts", type=Path, metavar="DIR", default=os.environ.get("ARTS_ROOT"))
    parser.add_argument("--only", nargs="+", default=[""], metavar="WORD", help="the jobs whose names hold one")
    parser.add_argument("--block", default="speed", help="the table in the docs that --write updates")
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    given = parser.parse_args()
    for needed in (given.arts and given.arts / "build/src/arts", given.other and given.other.with_name("mesoline")):
        if needed and not needed.exists():
            raise SystemExit(f"{needed} does not exist")
    with tempfile.TemporaryDirectory() as folder:
        pythons = [Path(python).absolute() for python in (sys.executable, given.other) if python]
        compared = Comparison(pythons, given.arts and given.arts.resolve(), Path(folder))
        jobs = {f"case-{name}": compared.case(name) for name in CASES if case_folder(name).exists()}
        jobs |= {f"built-in-{name}": compared.built_in(name) for name in UPWARD | LARGE}
        jobs |= {f"first-{name}": compared.first_demo(name) for name in DEMOS} | {"long-run": compared.long_run()}
        if case_folder("gromos").exists():
            jobs["many-lines"] = compared.many_lines()
        chosen = [job for name, job in jobs.items() if any(word in name for word in given.only)]
        rows = [row.cells() for job in chosen for row in job]
    header, errors = (
        HEADER,
        [["A profile's error, in sigmas", "mesoline", "Release 0.2", "ARTS 2.4"], *compared.accuracy],
    )
    if not given.arts:
        header, *rows = ([*row[:5], row[-1]] for row in (header, *rows))
        errors = [row[:3] for row in errors]
    tables = [markdown(header, rows), *[markdown(errors[0], errors[1:])] * bool(compared.accuracy)]
    publish("performance.md", given.block, "\n\n".join([*tables, f"Machine: {machine()}"]))


if __name__ == "__main__":
    main()
