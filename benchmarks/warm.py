"""One setup's retrievals in a process of their own, timed on request. speed.py runs it with each installed version.

So it uses only what release 0.1 has. It answers each line that it reads with a line of JSON.
"""

import dataclasses
import itertools
import json
import resource
import sys
import time
import warnings

import numpy as np

from instruments import Retrieval
from rtcore import InputError

WINTER_NIGHT = "2017-01-15T00:00"
SIMULATED = 3


def retrieval_of(setup):
    """With the state vector of release 0.1, which had no ripple."""
    try:
        return Retrieval(setup, {"retrieve": [{"kind": "ripple", "remove": True}]})
    except InputError:
        return Retrieval(setup)


def stored_inputs(retrieval, path):
    air = retrieval.atmosphere()
    with np.load(path) as stored:
        pairs = zip(stored["y_k"], stored["temperature_k"])
        return [(y_k[None], dataclasses.replace(air, temperature_k=kelvin)) for y_k, kelvin in pairs]


def simulated_inputs(retrieval):
    """Of a fifth more of the first two gases than the a priori."""
    air = retrieval.atmosphere(WINTER_NIGHT)
    truth = air.with_vmr(**{gas: 1.2 * air.vmr[gas] for gas in retrieval.setup.absorption.species[:2]})
    return [(retrieval.simulate(truth, time=WINTER_NIGHT, noise_seed=seed), None) for seed in range(SIMULATED)]


def timed(call, *arguments):
    start = time.perf_counter()
    result = call(*arguments)
    return time.perf_counter() - start, result


def retrieved(retrieval, *arguments):
    seconds, level2 = timed(retrieval.retrieve, *arguments)
    if level2.status.any():
        raise SystemExit(f"a timed retrieval failed: {level2.reason.values}")
    return seconds, level2


def main(setup, inputs_path=None):
    warnings.simplefilter("ignore")
    retrieval = retrieval_of(setup)
    print(json.dumps({"planning_s": timed(retrieval.lines)[0]}), flush=True)
    sys.stdin.readline()  # another version may be planning
    inputs = stored_inputs(retrieval, inputs_path) if inputs_path else simulated_inputs(retrieval)
    _, level2 = retrieved(retrieval, *inputs[0])
    gas = next(name for name in level2 if name.endswith("_avkm")).removesuffix("_avkm")
    profile = {suffix: level2[f"{gas}_{suffix}"].values[0].tolist() for suffix in ("x", "eo", "es")}
    print(json.dumps({"profile": profile}), flush=True)
    each = itertools.cycle(inputs)
    for request in map(json.loads, sys.stdin):
        if request["in_one_batch"]:
            spectra, airs = zip(*itertools.islice(each, request["count"]))
            seconds = retrieved(retrieval, np.concatenate(spectra), airs)[0] / request["count"]
        else:
            seconds = np.median([retrieved(retrieval, *next(each))[0] for _ in range(request["count"])])
        print(json.dumps({"seconds": seconds, "peak_mb": peak_mb()}), flush=True)


def peak_mb():
    """Linux starts a process's `ru_maxrss` at its parent's."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e6


if __name__ == "__main__":
    main(*sys.argv[1:])
