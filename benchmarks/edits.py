"""What a first retrieval and each kind of edit cost, beside release 0.2, in one run.

python benchmarks/edits.py PYTHON [--only WORD] [--write]

PYTHON is the interpreter of a virtual environment that holds release 0.2. Exit status 1 if an aim is missed.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from instruments import Retrieval
from reference import HERE, case_folder
from side_by_side import shown
from speed import Comparison
from tables import markdown, publish
from timing import machine, run_process
from warm import simulated_inputs

FIRST_AIMS = {"gromos": 2.5, "somora": 2.5, "coram": 2.5, "onsala-dsb": 2.5, "odin-co": 1.5}
# By the kinds of editing.py: how many times faster than the release's first retrieval an edit must be.
EDIT_AIMS = {"algebra": 20.0, "values": 6.0, "physics": 2.5}
EDIT_JOBS = {
    "algebra": "Edit of the prior, noise, mask, baselines, ripple or solver",
    "values": "Edit of a line, an angle, the altitude or the grid",
    "physics": "Another line shape or continuum",
}
DEMO_AIM = 2.0


class Row(NamedTuple):
    job: str
    ours_s: float
    release_s: float
    aim: float
    compilations: int | None = None
    may_compile: bool = True

    @property
    def holds(self):
        return self.release_s >= self.aim * self.ours_s and (self.may_compile or not self.compilations)

    def cells(self):
        times = [shown(self.ours_s), shown(self.release_s), f"**{self.release_s / self.ours_s:.1f}**"]
        compilations = "" if self.compilations is None else self.compilations
        return [self.job, *times, f"{self.aim:g}", compilations, "yes" if self.holds else "**no**"]


def session(python, name, scratch, *flags):
    with tempfile.TemporaryDirectory(dir=scratch) as cache:
        words = [python, HERE / "editing.py", name, scratch / f"{name}.nc", *flags]
        return json.loads(run_process(words, MESOLINE_CACHE=cache).output)


def setup_rows(name, release, scratch):
    """A row for edits gives the slowest of its kind."""
    simulated_inputs(Retrieval(name))[0][0].to_netcdf(scratch / f"{name}.nc")
    theirs, ours = session(release, name, scratch), session(sys.executable, name, scratch, "--edits")
    yield Row(f"`{name}`: first retrieval", ours["first_s"], theirs["first_s"], FIRST_AIMS[name])
    for kind, edits in ours["edits"].items():
        label, slowest = max(edits.items(), key=lambda item: item[1]["seconds"])
        compilations = sum(edit["compilations"] for edit in edits.values())
        job, aim = f"{EDIT_JOBS[kind]} ({label})", EDIT_AIMS[kind]
        yield Row(job, slowest["seconds"], theirs["first_s"], aim, compilations, may_compile=kind != "algebra")


def command_rows(compared):
    for row in compared.demo():
        yield Row(row.job, *np.median(row.seconds, axis=1), DEMO_AIM)
    for row in compared.retrieve_commands() if case_folder("gromos").exists() else ():
        yield Row(row.job, *np.median(row.seconds, axis=1), 1.0)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("release", type=Path, metavar="PYTHON")
    parser.add_argument("--only", nargs="+", default=[""], metavar="WORD", help='setups, or "commands"')
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        scratch, release = Path(folder), given.release.absolute()
        jobs = {name: setup_rows(name, release, scratch) for name in FIRST_AIMS}
        jobs["commands"] = command_rows(Comparison([Path(sys.executable), release], None, scratch))
        rows = [row for name, job in jobs.items() if any(word in name for word in given.only) for row in job]
    header = ["Job", "mesoline", "Release 0.2", "Times faster", "Aim", "Compilations", "Met"]
    publish("performance.md", "edits", f"{markdown(header, [row.cells() for row in rows])}\n\nMachine: {machine()}")
    return int(not all(row.holds for row in rows))


if __name__ == "__main__":
    sys.exit(main())
