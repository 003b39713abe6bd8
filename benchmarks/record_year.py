"""The time, memory and disk of a year of hourly GROMOS spectra as one record. It needs 15 GB of disk.

python benchmarks/record_year.py [--other PYTHON] [--block NAME] [--write]

PYTHON is the interpreter of a virtual environment that holds release 0.2.
"""

import argparse
import concurrent.futures
import contextlib
import shutil
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

from instruments import Retrieval, save
from records import HOUR, START, departures
from tables import markdown, publish
from timing import MESOLINE, machine, run_process

YEAR_DAYS, TIME_H, NOISE_K = 365, 24, 0.7
LINKED = ["--set", f"retrieve.o3.time_correlation_h={TIME_H}"]


def write_days(folder, days):
    """Simulated daily files: ozone varies by 10 % over a day, and the humidity is new in each hour."""
    retrieval = Retrieval("gromos", {"retrieve.o3.unit": "relative", "retrieve.o3.sigma": 0.1})
    factors, generator = 1 + departures(retrieval, "o3", 24 * days, TIME_H, seed=0), np.random.default_rng(1)
    for day, hours in enumerate(np.arange(24 * days).reshape(-1, 24)):
        y_k = []
        for hour in hours:
            air = retrieval.atmosphere(START + hour * HOUR)
            truth = air.with_vmr(O3=factors[hour] * air.vmr["O3"], H2O=generator.uniform(0.6, 1.5) * air.vmr["H2O"])
            spectrum = retrieval.simulate(truth, time=START + hour * HOUR)
            y_k.append(spectrum.y.values[0] + NOISE_K * generator.standard_normal(spectrum.sizes["f"]))
        variables = {"Tb": (("time", "channel"), np.float32(y_k)), "frequencies": ("channel", spectrum.f.values)}
        save(xr.Dataset(variables, {"time": START + hours * HOUR}), folder / f"{day:03}.nc")


def size_mb(folder):
    total = 0
    for file in folder.rglob("*"):
        with contextlib.suppress(FileNotFoundError):  # the command has just removed it
            total += file.stat().st_size
    return total / 1e6


def retrieved(command, files, scratch, *options):
    """The process, and the most that its output and its working files fill."""
    folder, disk_mb = Path(scratch, "output"), [0.0]
    folder.mkdir()
    words = [command, "retrieve", "gromos", *files, "-o", folder / "level2.nc", "--no-spectra", *options]
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        running = pool.submit(run_process, words)
        while not concurrent.futures.wait([running], timeout=1.0).done:
            disk_mb.append(size_mb(folder))
    shutil.rmtree(folder)
    print(running.result().output, flush=True)
    return running.result(), max(disk_mb)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--other", type=Path, metavar="PYTHON")
    parser.add_argument("--block", default="year", help="the table in the docs that --write updates")
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    given = parser.parse_args()
    jobs = {"As a record": (MESOLINE, LINKED), "Separately": (MESOLINE, [])}
    if given.other:
        jobs = {"As a record, in release 0.2": (given.other.absolute().with_name("mesoline"), LINKED)} | jobs
    with tempfile.TemporaryDirectory() as scratch:
        write_days(Path(scratch, "days"), YEAR_DAYS)
        files, rows = sorted(Path(scratch, "days").iterdir()), []
        for job, (command, options) in jobs.items():
            retrieved(command, files[:10], scratch, *options)  # which compiles
            process, disk_mb = retrieved(command, files, scratch, *options)
            rows.append([job, f"{process.seconds:.0f} s", f"{process.peak_mb:.0f} MB", f"{disk_mb / 1e3:.2f} GB"])
    table = markdown([f"{24 * YEAR_DAYS} spectra", "Time", "Peak memory", "Peak disk"], rows)
    publish("performance.md", given.block, f"{table}\n\nMachine: {machine()}")


if __name__ == "__main__":
    main()
