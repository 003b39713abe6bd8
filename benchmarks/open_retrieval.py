"""What gradients, many draws, a user's physics and a design study cost, beside plain retrievals.

    python benchmarks/open_retrieval.py

Each job runs in a process of its own, on simulated spectra. It exits with 1 if a limit is missed.
"""

import json
import sys
import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np

import mesoline
from rtcore.models import model_coefficients
from tables import markdown, publish
from timing import medians_ms, run_process, seconds_of

NIGHT = "2017-01-15T00:00"
LINE_COLUMNS = """
    frequency_hz intensity_m2hz lower_energy_k air_width_hz_pa self_width_hz_pa temperature_exponent
    self_temperature_exponent air_shift_hz_pa shift_exponent
""".split()  # noqa: SIM905
PRIOR_KEYS = """
    o3.sigma o3.correlation.length_decades continuum.sigma continuum.value frequency-shift.sigma_hz
    frequency-shift.value polynomial-baseline.sigma_k sine-baseline.sigma_k
""".split()  # noqa: SIM905
KEYS = [*(f"absorption.line.o3.{column}" for column in LINE_COLUMNS), *(f"retrieve.{key}" for key in PRIOR_KEYS)]
DRAWS = 1000
STATION = {"noise": {"sigma_k": "radiometer", "receiver_temperature_k": 600.0, "integration_time_s": 3600.0}}
STUDY = {
    "observer.elevation_deg": [10, 20, 30, 45, 60],
    "observer.altitude_m": [20, 1000, 2000, 3500],
    "noise.integration_time_s": [600, 1800, 3600, 7200, 14400],
}
WATER = model_coefficients("H2O-PWR98", {})


def water_vapour(air, frequency_hz):
    """H2O-PWR98, as a user would write it: with the axes [point, frequency, line]."""
    ghz, theta = frequency_hz[:, None] / 1e9, 300 / air.temperature_k[:, None, None]
    vapour_hpa = (air.pressure_pa * air.vmr["H2O"])[:, None, None] / 100
    dry_hpa = air.pressure_pa[:, None, None] / 100 - vapour_hpa
    width = WATER["w_air"] * theta ** WATER["x_air"] * dry_hpa + WATER["w_self"] * theta ** WATER["x_self"] * vapour_hpa
    centre = WATER["frequency_ghz"]
    strength = WATER["s"] / centre**2 * theta**2.5 * jnp.exp(WATER["b"] * (1 - theta))
    shape = sum(
        jnp.where(abs(offset) < 750, width / (offset**2 + width**2) - width / (750**2 + width**2), 0.0)
        for offset in (ghz - centre, ghz + centre)
    )
    lines = 0.3183e-4 * 3.335e16 * 216.67 / 300 * theta * jnp.sum(strength * shape, axis=2, keepdims=True)
    by_self = WATER["self_continuum"] * theta ** WATER["self_continuum_exponent"] * vapour_hpa
    continuum = 1e-9 * theta**3 * (WATER["foreign_continuum"] * dry_hpa + by_self)
    return (1e-3 * ghz**2 * vapour_hpa * (lines + continuum))[..., 0]


def gromos():
    retrieval = mesoline.Retrieval("gromos", {"observer.time": NIGHT})
    air = retrieval.atmosphere()
    return retrieval, air.with_vmr(O3=1.1 * air.vmr["O3"])


def gradient(output, form):
    retrieval, truth = gromos()
    level1 = retrieval.simulate(truth, noise_seed=0)
    function, values = retrieval.as_function(level1, KEYS)
    slopes_of = jax.grad(lambda values: function(values)[output].sum())
    slopes_of = jax.jit(slopes_of) if form == "jit" else slopes_of
    first_s = seconds_of(lambda: jax.block_until_ready(slopes_of(values)))
    assert all(np.isfinite(slope).all() for slope in slopes_of(values).values())
    calls = {"base": lambda: retrieval.retrieve(level1), "job": lambda: jax.block_until_ready(slopes_of(values))}
    return {name: ms / 1e3 for name, ms in medians_ms(calls).items()} | {"first_s": first_s}


def draws():
    retrieval, truth = gromos()
    clean_k = retrieval.simulate(truth).y.values
    spectra_k = clean_k + 0.7 * np.random.default_rng(0).standard_normal((DRAWS, clean_k.size))
    function, values = retrieval.as_function(spectra_k[:1])
    mapped, results = jax.jit(jax.vmap(function, (None, 0))), {}
    calls = {
        "base": lambda: results.update(level2=retrieval.retrieve(spectra_k, spectra=False)),
        "job": lambda: results.update(mapped=jax.block_until_ready(mapped(values, spectra_k))),
    }
    first_s = {name: seconds_of(call) for name, call in calls.items()}
    seconds = {name: seconds_of(call) for name, call in calls.items()}
    level2 = results["level2"]
    assert np.median(abs(results["mapped"]["o3_x"] - level2.o3_x.values) / level2.o3_eo.values) < 0.05
    return seconds | {"first_s": first_s["job"], "base_first_s": first_s["base"]}


def own_model():
    retrieval, truth = gromos()
    others = [name for name in retrieval.setup.absorption.models if name != "H2O-PWR98"]
    own = mesoline.Retrieval(retrieval.setup, {"absorption.models": others}, absorbers=[water_vapour])
    level1 = retrieval.simulate(truth, noise_seed=0)
    first_s = seconds_of(own.retrieve, level1)
    ours, theirs = retrieval.retrieve(level1), own.retrieve(level1)
    assert (abs(theirs.o3_x - ours.o3_x) / ours.o3_eo).max() < 0.01
    calls = {"base": lambda: retrieval.retrieve(level1), "job": lambda: own.retrieve(level1)}
    return {name: ms / 1e3 for name, ms in medians_ms(calls).items()} | {"first_s": first_s}


def study(job):
    start = time.perf_counter()
    retrieval = mesoline.Retrieval("coram", STATION | {"observer.time": NIGHT})
    result = mesoline.experiment(retrieval, None, STUDY) if job == "job" else retrieval.retrieve(retrieval.simulate())
    assert not result.status.any()
    return {job: time.perf_counter() - start}


def run(cache, *job):
    done = run_process([sys.executable, "-W", "ignore", __file__, *job], MESOLINE_CACHE=cache)
    return json.loads(done.output) | {"peak_mb": done.peak_mb}


def main():
    rows = []
    for output, form in [("o3_x", "plain"), ("o3_dof", "plain"), ("o3_x", "jit")]:
        with tempfile.TemporaryDirectory() as cache:
            for state in ("empty cache", "filled cache"):
                name = f"Gradient of `{output}`{' within `jit`' * (form == 'jit')}, {state}"
                rows.append((name, run(cache, "gradient", output, form), 4, 1500))
    with tempfile.TemporaryDirectory() as cache:
        rows.append((f"{DRAWS} draws through vmap", run(cache, "draws"), 1, np.inf))
        rows.append(("H2O-PWR98 as a user's absorber", run(cache, "own_model"), 1.5, np.inf))
    with tempfile.TemporaryDirectory() as of_base, tempfile.TemporaryDirectory() as of_job:
        for state in ("empty cache", "filled cache"):
            times = run(of_base, "study", "base") | run(of_job, "study", "job")
            rows.append((f"100 designs beside a first retrieval, {state}", times, 5, np.inf))
    table, has_missed = [], False
    for name, found, most_ratio, most_mb in rows:
        ratio = found["job"] / found["base"]
        has_missed |= ratio > most_ratio or found["peak_mb"] > most_mb
        first = f"{found['first_s']:.0f} s" if "first_s" in found else ""
        first += f", beside {found['base_first_s']:.0f} s" if "base_first_s" in found else ""
        times = [f"{found['job']:.3g} s", f"{found['base']:.3g} s", f"**{ratio:.2f}**", most_ratio]
        table.append([name, *times, f"{found['peak_mb']:.0f} MB", first])
    header = ["Job", "Its time", "`retrieve`", "Ratio", "Limit", "Peak memory", "First call"]
    publish("performance.md", "open", markdown(header, table))
    return int(has_missed)


if __name__ == "__main__":
    if set(sys.argv[1:]) - {"--write"}:
        print(
            json.dumps({job.__name__: job for job in (gradient, draws, own_model, study)}[sys.argv[1]](*sys.argv[2:]))
        )
    else:
        sys.exit(main())
