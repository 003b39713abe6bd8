"""The setups for water vapour, wind and Odin's stratospheric modes: their warm times, and what their demos recover.

python benchmarks/built_in.py [--demos] [--write]

The demos take some minutes. Exit status 1 if a setup takes over five times as long as GROMOS.
"""

import dataclasses
import itertools
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

from instruments import Retrieval
from instruments.workbench.demo import WINTER_NIGHT
from tables import markdown, publish
from timing import MESOLINE, medians_ms, run_process

MOST_RATIO = 5.0
SPECTRA = 10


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


def demo_rows(name):
    with tempfile.TemporaryDirectory() as folder:
        process = run_process([MESOLINE, "demo", name, "-o", folder], MESOLINE_CACHE=folder)
        one = xr.load_dataset(Path(folder, f"{name}_demo.nc")).isel(time=0)
    of_setup = [f"`{name}`", f"{process.seconds:.0f} s, {process.peak_mb / 1e3:.1f} GB"]
    for prefix in (key.removesuffix("_true") for key in one if key.endswith("_true")):
        seen = one.isel({f"{prefix}_p": one[f"{prefix}_mr"].values > 0.8})
        if not seen.sizes[f"{prefix}_p"]:
            continue
        misses = (seen[f"{prefix}_x"] - seen[f"{prefix}_true_smoothed"]) / seen[f"{prefix}_eo"]
        altitude_km = seen[f"{prefix}_z"].values / 1e3
        reach = f"{altitude_km[0]:.0f} to {altitude_km[-1]:.0f} km"
        yield [*of_setup, f"`{prefix}`", reach, f"{one[f'{prefix}_dof']:.1f}", f"{np.sqrt(np.mean(misses**2)):.1f}"]
        of_setup = ["", ""]


def main():
    warm_ms = medians_ms({name: warm_call(name) for name in ("gromos", "water-22", "wira-c")})
    rows = [[f"`{name}`", f"{ms:.0f} ms", f"{ms / warm_ms['gromos']:.1f}"] for name, ms in warm_ms.items()]
    publish("performance.md", "built-in", markdown(["Built-in setup", "Warm", "Ratio"], rows))
    if "--demos" in sys.argv:
        header = ["Setup", "First demo", "Profile", "Range", "Degrees of freedom", "From the smoothed truth"]
        rows = [row for name in ("water-22", "wira-c", "odin-501", "odin-544") for row in demo_rows(name)]
        publish("validation.md", "demos", markdown(header, rows))
    return int(max(warm_ms.values()) > MOST_RATIO * warm_ms["gromos"])


if __name__ == "__main__":
    sys.exit(main())
