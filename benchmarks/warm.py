"""One setup's retrievals in a process of their own, timed on request. speed.py runs it with each installed version.

So it uses only what release 0.2 has. It answers each line that it reads with a line of JSON.
"""

import dataclasses
import itertools
import json
import resource
import sys
import time
import warnings

import numpy as np

from instruments import Batching, Retrieval

WINTER_NIGHT = "2017-01-15T00:00"
SIMULATED = 3
WITH_RIPPLE = "ripple"  # in place of a file of inputs
WAVES_IN_BAND, WAVE_NOISES = (7.3, 12.9, 21.4), 0.2


def stored_inputs(retrieval, path):
    air = retrieval.atmosphere()
    with np.load(path) as stored:
        pairs = zip(stored["y_k"], stored["temperature_k"])
        return [(y_k[None], dataclasses.replace(air, temperature_k=kelvin)) for y_k, kelvin in pairs]


def simulated_inputs(retrieval):
    """Of a fifth more of the first two gases than the a priori, unless that is oxygen."""
    air = retrieval.atmosphere(WINTER_NIGHT)
    truth = air.with_vmr(**{gas: 1.2 * air.vmr[gas] for gas in retrieval.setup.absorption.species[:2] if gas != "O2"})
    return [(retrieval.simulate(truth, time=WINTER_NIGHT, noise_seed=seed), None) for seed in range(SIMULATED)]


def with_waves(spectrum, seed):
    """Three standing waves, each a fifth of the noise."""
    generator, across = (
        np.random.default_rng(seed),
        (spectrum.f.values - spectrum.f.values[0]) / np.ptp(spectrum.f.values),
    )
    amplitude_k = WAVE_NOISES * np.std(np.diff(spectrum.y.values)) / np.sqrt(2)
    waves = sum(np.sin(2 * np.pi * (cycles * across + generator.random())) for cycles in WAVES_IN_BAND)
    return spectrum.assign(y=spectrum.y.copy(data=spectrum.y.values + amplitude_k * waves))


def timed(call, *arguments, **options):
    start = time.perf_counter()
    result = call(*arguments, **options)
    return time.perf_counter() - start, result


def retrieved(retrieval, *arguments, **options):
    seconds, level2 = timed(retrieval.retrieve, *arguments, **options)
    if level2.status.any():
        raise SystemExit(f"a timed retrieval failed: {level2.reason.values}")
    return seconds, level2


def main(setup, inputs_path=None):
    warnings.simplefilter("ignore")
    retrieval = Retrieval(setup)
    print(json.dumps({"planning_s": timed(retrieval.lines)[0]}), flush=True)
    sys.stdin.readline()  # another version may be planning
    if inputs_path == WITH_RIPPLE:
        inputs = [(with_waves(spectrum, seed), None) for seed, (spectrum, _) in enumerate(simulated_inputs(retrieval))]
    else:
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
            batching = Batching(size=1) if request["whole"] else None
            seconds = np.median(
                [retrieved(retrieval, *next(each), batching=batching)[0] for _ in range(request["count"])]
            )
        print(json.dumps({"seconds": seconds, "peak_mb": peak_mb()}), flush=True)


def peak_mb():
    """Linux starts a process's `ru_maxrss` at its parent's."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e6


if __name__ == "__main__":
    main(*sys.argv[1:])
