"""Mixed precision beside float64, and the loops that a GPU would have to step through.

python benchmarks/precision.py [--write]

Exit status 1 if the two differ by over 0.05 sigma.
"""

import functools
import math
import re
import sys

import jax
import numpy as np
from jax.extend import core

from instruments import Retrieval
from instruments.execution import batches, programs
from instruments.retrieval.estimation import diagnostics
from reference import CASES, POLARISED_CASES, case_folder, level1_of, reference_data
from tables import markdown, publish
from timing import medians_ms
from warm import WINTER_NIGHT

MOST_SIGMAS = 0.05
SEEDS = 4  # of a simulated spectrum's noise
MIXED = {"solver.precision": "mixed"}
BUILT_IN = ("gromos", "wira-c", "water-22")
# These cases have no state of their own.
CORRELATED = {"correlation": {"shape": "exponential", "length_m": 8e3}}
TEMPERATURE = {"retrieve": [{"kind": "temperature", "sigma_k": 10.0, **CORRELATED}]}
OZONE = {"kind": "gas", "species": "O3", "unit": "relative", "sigma": 0.3, **CORRELATED}
WIND = {"retrieve": [OZONE, {"kind": "wind", "component": "eastward", "sigma_m_s": 50.0, **CORRELATED}]}


def jobs():
    """A name, a setup with its changes, and measurements, or None for simulated ones."""
    for name in (name for name in CASES if case_folder(name).exists()):
        level1 = level1_of(case_folder(name))
        changes = WIND if name == "wind" else {}
        yield f"Case `{name}`", case_folder(name) / "setup.toml", changes, level1 if level1.exists() else None
    for name in POLARISED_CASES:
        yield f"Case `{name}`", case_folder(name) / "setup.toml", TEMPERATURE, None
    for name in BUILT_IN:
        yield f"Built-in `{name}`", name, {}, None
    if (many := reference_data() / "cases" / "many-lines.toml").exists():
        yield "2622 lines", many, {}, None


def largest_difference(double, mixed, suffix):
    """Of every element's state or noise error, in noise errors."""
    prefixes = [name.removesuffix("_eo") for name in double if name.endswith("_eo")]
    apart = [abs(mixed[f"{one}_{suffix}"] - double[f"{one}_{suffix}"]) / double[f"{one}_eo"] for one in prefixes]
    return max(float(np.nanmax(values)) for values in apart)


def counted_loops(jaxpr):
    """The length of each loop of a fixed length, and the most values that a step gives in one array."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "scan":
            results = equation.params["jaxpr"].out_avals
            yield equation.params["length"], max(math.prod(result.shape) for result in results)
        for inner in core.jaxprs_in_params(equation.params):
            yield from counted_loops(inner)


def longest_loop(retrieval, level1):
    """In the batch program for CUDA, which must not call back to the host."""
    prepared = next(retrieval.pipeline.prepare(level1))[0]
    batch = jax.tree.map(lambda values: np.stack([values] * 2), prepared.observation)
    function = jax.jit(batches.map_over_batch(diagnostics.retrieve_with_fits, (jax.devices()[0],), vectorised=True))
    leaves, layout = jax.tree.flatten((prepared.planned.model, batch))
    flat = jax.jit(lambda *flat: function(*jax.tree.unflatten(layout, flat)))
    module = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    if re.search(r"callback|infeed|outfeed|stablehlo\.(send|recv)", module):
        raise SystemExit("the batch program transfers to the host")
    steps, values = max(counted_loops(flat.trace(*leaves).jaxpr.jaxpr), default=(0, 0))
    return f"{steps} steps of {values // 2} values"


def main():
    rows, worst = [], 0.0
    for name, setup, changes, level1 in jobs():
        double, mixed = Retrieval(setup, changes), Retrieval(setup, changes | MIXED)
        if level1 is None:
            air = double.atmosphere(WINTER_NIGHT)
            gas = double.setup.absorption.species[0]
            truth = air if gas == "O2" else air.with_vmr(**{gas: 1.2 * air.vmr[gas]})
            level1 = [double.simulate(truth, time=WINTER_NIGHT, noise_seed=seed) for seed in range(SEEDS)]
        exact, found = double.retrieve(level1), mixed.retrieve(level1)
        if exact.status.any() or found.status.any():
            raise SystemExit(f"{name} failed: {exact.reason.values} {found.reason.values}")
        state, error = (largest_difference(exact, found, suffix) for suffix in ("x", "eo"))
        ms = medians_ms({one: functools.partial(one.retrieve, level1) for one in (double, mixed)}, repeats=3)
        rows.append(
            [name, f"{state:.4f}", f"{error:.4f}", f"{ms[mixed] / ms[double]:.2f}", longest_loop(mixed, level1)]
        )
        print(*rows[-1], flush=True)
        worst = max(worst, state, error)
        programs.forget_programs()
    header = ["Setup", "State", "Noise error", "Time on the CPU, mixed over float64", "Longest loop of a spectrum"]
    publish("performance.md", "precision", markdown(header, rows))
    return int(worst > MOST_SIGMAS)


if __name__ == "__main__":
    sys.exit(main())
