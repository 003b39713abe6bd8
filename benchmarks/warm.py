"""Time one case's retrievals in a process of their own, and print the times as JSON. speed.py runs it."""

import json
import sys
import time

import numpy as np

from inputs import Inputs
from instruments.retrieval.programs import program_count
from reference import case_folder

SINGLES, BATCH = 20, 64


def main(name, first_seed):
    inputs = Inputs(case_folder(name))

    def seconds_each(seeds):
        spectra, airs = zip(*map(inputs.varied, seeds))
        start = time.perf_counter()
        level2 = inputs.retrieval.retrieve(np.array(spectra), airs)
        seconds = time.perf_counter() - start
        if level2.status.any():
            raise SystemExit(f"a timed retrieval failed: {level2.reason.values}")
        return seconds / len(seeds)

    seeds = range(first_seed, first_seed + 1 + SINGLES + 2 * BATCH)
    first, singles = seconds_each(seeds[:1]), [seconds_each([seed]) for seed in seeds[1 : 1 + SINGLES]]
    if program_count() != 1:
        raise SystemExit("a new spectrum, mask or atmosphere was compiled for")
    batches = [seconds_each(seeds[start : start + BATCH]) for start in (1 + SINGLES, 1 + SINGLES + BATCH)]
    print(json.dumps({"first": first, "singles": singles, "batch": batches[-1]}))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
