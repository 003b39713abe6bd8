"""The time and memory of a year of hourly GROMOS spectra as one record. It needs 12 GB of disk.

python benchmarks/record_year.py [--write]
"""

import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

from instruments import Retrieval, save
from records import HOUR, START, departures
from tables import markdown, publish
from timing import MESOLINE, run_process

YEAR_DAYS, TIME_H, NOISE_K = 365, 24, 0.7
LINKED = ["--set", f"retrieve.o3.time_correlation_h={TIME_H}"]


def write_year(folder):
    """Simulated daily files: ozone varies by 10 % over a day, and the humidity is new in each hour."""
    retrieval = Retrieval("gromos", {"retrieve.o3.unit": "relative", "retrieve.o3.sigma": 0.1})
    factors, generator = 1 + departures(retrieval, "o3", 24 * YEAR_DAYS, TIME_H, seed=0), np.random.default_rng(1)
    for day, hours in enumerate(np.arange(24 * YEAR_DAYS).reshape(-1, 24)):
        y_k = []
        for hour in hours:
            air = retrieval.atmosphere(START + hour * HOUR)
            truth = air.with_vmr(O3=factors[hour] * air.vmr["O3"], H2O=generator.uniform(0.6, 1.5) * air.vmr["H2O"])
            spectrum = retrieval.simulate(truth, time=START + hour * HOUR)
            y_k.append(spectrum.y.values[0] + NOISE_K * generator.standard_normal(spectrum.sizes["f"]))
        variables = {"Tb": (("time", "channel"), np.float32(y_k)), "frequencies": ("channel", spectrum.f.values)}
        save(xr.Dataset(variables, {"time": START + hours * HOUR}), folder / f"{day:03}.nc")


def main():
    with tempfile.TemporaryDirectory() as scratch:
        folder, output = Path(scratch, "days"), Path(scratch, "level2.nc")
        write_year(folder)
        files = sorted(folder.iterdir())

        def retrieved(days, *options):
            process = run_process(
                [MESOLINE, "retrieve", "gromos", *files[:days], "-o", output, "--no-spectra", *options]
            )
            print(process.output, flush=True)
            return process

        retrieved(2), retrieved(2, *LINKED)  # these compile
        rows = []
        for days in (YEAR_DAYS // 10, YEAR_DAYS):
            separate, record = retrieved(days), retrieved(days, *LINKED)
            cells = [f"{one.seconds:.0f} s, {one.peak_mb:.0f} MB" for one in (separate, record)]
            rows.append([24 * days, *cells, f"{record.seconds / separate.seconds:.1f}"])
    publish("performance.md", "year", markdown(["Spectra", "Separately", "As a record", "Ratio"], rows))


if __name__ == "__main__":
    main()
