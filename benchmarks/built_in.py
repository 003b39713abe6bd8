"""The setups for water vapour, wind and Odin's modes: their warm times, and what their demos recover.

python benchmarks/built_in.py [--demos] [--write]

The demos take some minutes. Exit status 1 if a setup takes over five times as long as GROMOS, or if a first demo
takes over 1 GB.
"""

import dataclasses
import itertools
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

from instruments import Retrieval
from instruments.analysis.kernels import profiles_of
from instruments.analysis.ranges import describe_range, in_range
from instruments.workbench.demo import WINTER_NIGHT
from tables import markdown, publish
from timing import MESOLINE, medians_ms, run_process

MOST_RATIO = 5.0
MOST_MB = 1000
SPECTRA = 10
DEMOS = ["water-22", "wira-c", "gromos-fb", "somora-aos", "odin-501", "odin-544", "odin-488", "odin-490", "odin-557"]
DEMOS += ["odin-557-fm19", "odin-551", "odin-co", "odin-co-fm22"]


def warm_call(name):
    """Each call has another spectrum, with a fifth more of the gas than the a priori, and any wind at 50 m/s."""
    retrieval = Retrieval(name)
    air = retrieval.atmosphere(WINTER_NIGHT)
    truth = air.with_vmr(**{gas: 1.2 * air.vmr[gas] for gas in retrieval.setup.absorption.species})
    if retrieval.setup.observer.has_several_azimuths:
        truth = dataclasses.replace(truth, eastward_wind_m_s=np.full_like(air.altitude_m, 50.0))
    spectra = itertools.cycle(
        [retrieval.simulate(truth, time=WINTER_NIGHT, noise_seed=seed) for seed in range(SPECTRA)]
    )

    def retrieve():
        if (level2 := retrieval.retrieve(next(spectra))).status.any():
            raise SystemExit(f"a timed retrieval failed: {level2.reason.values}")

    return retrieve


def run_demo(name):
    with tempfile.TemporaryDirectory() as folder:
        process = run_process([MESOLINE, "demo", name, "-o", folder], MESOLINE_CACHE=folder)
        return process, xr.load_dataset(Path(folder, f"{name}_demo.nc")).isel(time=0)


def demo_rows(name, process, one):
    of_setup = [f"`{name}`", f"{process.seconds:.0f} s, {process.peak_mb / 1e3:.2f} GB"]
    for prefix in (prefix for prefix in profiles_of(one) if f"{prefix}_true" in one or prefix[-1].isdigit()):
        seen = in_range(one, prefix)
        if not seen.any():
            continue
        rms = "–"
        if f"{prefix}_true" in one:
            misses = ((one[f"{prefix}_x"] - one[f"{prefix}_true_smoothed"]) / one[f"{prefix}_eo"]).values[seen]
            rms = f"{np.sqrt(np.mean(misses**2)):.1f}"
        reach = describe_range(seen, one[f"{prefix}_z"].values)
        yield [*of_setup, f"`{prefix}`", reach, f"{one[f'{prefix}_dof']:.1f}", rms]
        of_setup = ["", ""]


def main():
    warm_ms = medians_ms({name: warm_call(name) for name in ("gromos", "water-22", "wira-c")})
    rows = [[f"`{name}`", f"{ms:.0f} ms", f"{ms / warm_ms['gromos']:.1f}"] for name, ms in warm_ms.items()]
    publish("performance.md", "built-in", markdown(["Built-in setup", "Warm", "Ratio"], rows))
    demos = {name: run_demo(name) for name in DEMOS} if "--demos" in sys.argv else {}
    if demos:
        header = ["Setup", "First demo", "Profile", "In range", "Degrees of freedom", "From the smoothed truth"]
        rows = [row for name, demo in demos.items() for row in demo_rows(name, *demo)]
        publish("validation.md", "demos", markdown(header, rows))
    is_too_large = any(process.peak_mb > MOST_MB for process, _ in demos.values())
    return int(is_too_large or max(warm_ms.values()) > MOST_RATIO * warm_ms["gromos"])


if __name__ == "__main__":
    sys.exit(main())
