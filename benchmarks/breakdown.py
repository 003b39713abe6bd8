"""Where a warm retrieval's time goes, and what a Jacobian and an error budget cost.

python benchmarks/breakdown.py [--write]
"""

import functools
import math

import jax
import numpy as np
from jax.extend import core

from inputs import Inputs
from instruments import Batching, Retrieval, error_budget
from instruments.execution.batches import one_blas_thread
from instruments.execution.compiling import compile_program
from instruments.retrieval.estimation import diagnostics
from reference import case_folder
from rough_input import rough_ripple_k, spikes_k, standing_waves_k
from rtcore import absorption_per_m
from rtcore.transfer.looped import register_loops
from tables import markdown, publish
from timing import medians_ms, seconds_of


def absorption(model, observation):
    sky = model.scene(observation).sky
    return absorption_per_m(sky.absorber, sky.air, model.plan.grid, sky.broadening_vmr)


def weighting(model, observation):
    measured = observation.y_k, observation.sigma_k
    return [band.spectrometer.comparison(*(values[band.name] for values in measured)) for band in model.bands]


def call_of(function, *arguments):
    program = compile_program(jax.jit(function).lower(*arguments))
    return lambda: jax.block_until_ready(program(*arguments))


def arithmetic(jaxpr, evaluations):
    """The operations in a traced program's matrix products. The one costly `while` of a case is its iteration."""
    total = 0
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            (contracted, _), _ = equation.params["dimension_numbers"]
            depth = math.prod(equation.invars[0].aval.shape[axis] for axis in contracted)
            total += 2 * depth * math.prod(equation.outvars[0].aval.shape)
        repeats = evaluations if equation.primitive.name == "while" else equation.params.get("length", 1)
        of_inner = [arithmetic(inner, evaluations) for inner in core.jaxprs_in_params(equation.params)]
        total += repeats * (max(of_inner) if equation.primitive.name == "cond" else sum(of_inner))
    return total


@functools.cache
def best_flops_per_s():
    matrix = np.random.default_rng(0).random((600, 600))
    with one_blas_thread():
        return 2 * 600**3 / min(seconds_of(np.matmul, matrix, matrix) for _ in range(20))


@functools.cache
def best_exponentials_per_s():
    values = -np.random.default_rng(0).random(10_000)
    return len(values) / min(seconds_of(np.exp, values) for _ in range(200))


def time_case(name):
    inputs = Inputs(case_folder(name))
    y_k, air = inputs.varied(0)
    (prepared,) = next(inputs.retrieval.pipeline.prepare(y_k[None], atmospheres=air))
    arguments, stages = (prepared.planned.model, prepared.observation), inputs.retrieval.stages(y_k[None], air)
    whole, model = Retrieval(inputs.retrieval.setup), prepared.planned.model
    as_compiled = model.with_numba() if model.looks_down and register_loops() else model
    calls = {
        "numpy": lambda: inputs.retrieval.retrieve(y_k[None], air),
        "whole": lambda: whole.retrieve(y_k[None], air, batching=Batching(size=1)),
        "compiled": call_of(diagnostics.retrieve_with_fits, as_compiled, prepared.observation),
        "absorption": call_of(absorption, *arguments),
        "weighting": call_of(weighting, *arguments),
        "forward": lambda: jax.block_until_ready(stages.forward(stages.xa)),
        "jacobian": lambda: jax.block_until_ready(stages.jacobian(stages.xa)),
    }
    with one_blas_thread():
        ms, plan = medians_ms(calls, 60), prepared.planned.model.plan
    steps = calls["whole"]().iterations.item()
    flops = arithmetic(jax.make_jaxpr(diagnostics.retrieve_with_fits)(*arguments).jaxpr, evaluations=steps + 1)
    beams = prepared.planned.model.bands[0].pointing.beam_count
    exponentials = (steps + 1) * beams * (len(plan.positions) - 1) * len(plan.grid.frequency_hz)
    limit_ms = 1e3 * (flops / best_flops_per_s() + exponentials / best_exponentials_per_s())
    return {
        "A call in NumPy, around the compiled physics": f"{ms['numpy']:.1f} ms",
        "A call that is compiled whole, of which:": f"{ms['whole']:.1f} ms",
        "Absorption at the a priori": f"{ms['absorption']:.1f} ms",
        "Weighting the channels, once": f"{ms['weighting']:.1f} ms",
        "Iterations, diagnostics and fit": f"{ms['compiled'] - ms['absorption'] - ms['weighting']:.1f} ms",
        "Python: checks, noise estimate, labels": f"{ms['whole'] - ms['compiled']:.1f} ms",
        "Steps": steps,
        "Path nodes × frequencies": f"{len(plan.positions)} × {len(plan.grid.frequency_hz)}",
        "`stages().forward`, line by line": f"{ms['forward']:.1f} ms",
        "`stages().jacobian`, of every channel": f"{ms['jacobian']:.1f} ms ({ms['jacobian'] / ms['forward']:.1f} ×)",
        "Arithmetic in matrix products": f"{flops / 1e6:.0f} Mflop",
        "Exponentials along the path": f"{exponentials / 1e6:.2f} million",
        "**The arithmetic limit:** both, at the best rates of one core": f"{limit_ms:.1f} ms",
    }


def time_budget():
    retrieval = Retrieval("gromos")
    level1 = retrieval.simulate(time="2017-01-09", noise_seed=0)
    ms = medians_ms({"one": lambda: retrieval.retrieve(level1), "budget": lambda: error_budget(retrieval, level1)})
    return (
        f"The error budget of the built-in `gromos`, with its six sources, takes {ms['budget']:.0f} ms: "
        f"{ms['budget'] / ms['one']:.1f} retrievals of {ms['one']:.0f} ms."
    )


def time_checks():
    """The GROMOS case."""
    inputs = Inputs(case_folder("gromos"))
    y_k, air = inputs.varied(0)
    generator = np.random.default_rng(0)
    spiky_k = y_k + spikes_k(inputs.frequency_hz, generator)
    rough_k = y_k + standing_waves_k(inputs.frequency_hz, generator) + rough_ripple_k(inputs.frequency_hz, generator)
    unchecked, with_ripple = (
        Retrieval(inputs.retrieval.setup, changes)
        for changes in ({"checks": {"bad_channels": False, "verdict": False}}, {"retrieve": [{"kind": "ripple"}]})
    )
    jobs = {
        "Both checks off": (unchecked, y_k),
        "With the search for bad channels, and the verdict": (inputs.retrieval, y_k),
        "The same, on a spectrum with spikes": (inputs.retrieval, spiky_k),
        "Also with free ripple": (with_ripple, y_k),
        "The same, on a spectrum with five waves and rough ripple": (with_ripple, rough_k),
    }
    calls = {name: functools.partial(one.retrieve, values_k[None], air) for name, (one, values_k) in jobs.items()}
    ms = medians_ms(calls, 60)
    rows = [[name, f"{each:.1f} ms", f"{each / ms['Both checks off']:.2f}"] for name, each in ms.items()]
    return markdown(["One GROMOS spectrum", "Warm", "Ratio"], rows)


def main():
    if case_folder("gromos").exists():
        publish("performance.md", "checks", time_checks())
    cases = {name: time_case(name) for name in ("gromos", "coram", "odin-co") if case_folder(name).exists()}
    rows = [[part, *(times[part] for times in cases.values())] for part in cases["coram"]]
    publish("performance.md", "breakdown", f"{markdown(['', *(f'`{n}`' for n in cases)], rows)}\n\n{time_budget()}")


if __name__ == "__main__":
    main()
