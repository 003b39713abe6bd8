"""Timing two installed versions in turns, and the rows that tell the result."""

import dataclasses
import json
import os
import subprocess
import sys

import numpy as np

from reference import HERE

TURNS, TURN_S = 7, 0.12  # so short that a setup stays under the 200 spectra after which it is compiled whole
HEADER = ["Job", "mesoline", "Release 0.2", "Times faster", "Aim", "ARTS 2.4", "Times faster", "Our peak memory"]


@dataclasses.dataclass
class Row:
    """A job's times in each turn, for this version and then for any other."""

    job: str
    seconds: list[list[float]]
    peak_mb: float
    arts_s: float | None = None
    aim: float | None = None  # times faster than the other version

    def cells(self):
        ours, *other = np.array(self.seconds)
        beside = ["", "", ""]
        if other:
            ratios = other[0] / ours
            spread = f" ({ratios.min():.1f} to {ratios.max():.1f})" if len(ratios) > 1 else ""
            aim = f"{self.aim:g}: {'met' if np.median(ratios) >= self.aim else '**missed**'}" if self.aim else ""
            beside = [shown(np.median(other)), f"**{np.median(ratios):.2f}**{spread}", aim]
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

    def seconds(self, count, in_one_batch=False, whole=False):
        request = {"count": count, "in_one_batch": in_one_batch, "whole": whole}
        print(json.dumps(request), file=self._process.stdin, flush=True)
        answer = self._answer()
        self.peak_mb = answer["peak_mb"]
        return answer["seconds"]

    def close(self):
        self._process.communicate()

    def _answer(self):
        return json.loads(self._process.stdout.readline() or sys.exit(f"{self._process.args} failed"))


def compiled_together(workers):
    for worker in workers:
        worker.start_compiling()
    return [worker.ready() for worker in workers]


def in_turns(workers, turns=TURNS, whole=False):
    """[worker, turn], so that a busy moment hits all alike. With `whole`, the retrieval is compiled whole."""
    counts = [max(1, round(TURN_S / worker.seconds(3 if whole else 1, whole=whole))) for worker in workers]
    return np.transpose(
        [[worker.seconds(count, whole=whole) for worker, count in zip(workers, counts)] for _ in range(turns)]
    )


def row_of(job, runs, arts_s=None, aim=None):
    """From processes [turn, version]."""
    seconds = np.transpose([[run.seconds for run in turn] for turn in runs])
    return Row(job, seconds, max(turn[0].peak_mb for turn in runs), arts_s, aim)
