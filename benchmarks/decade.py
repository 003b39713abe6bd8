"""The peak memory and time of the commands on ten years of hourly profiles, in daily files. It needs 9 GB of disk.

python benchmarks/decade.py [--write]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from instruments import Retrieval, save
from tables import markdown, publish

MESOLINE = [sys.executable, "-c", "from instruments.cli import main; main()"]


def write_decade(folder):
    """Simulated: one GROMOS retrieval, with its kernels, scaled at random for each hour. One file holds a day."""
    retrieval = Retrieval("gromos")
    one = retrieval.retrieve(retrieval.simulate(time="2010-01-01", noise_seed=0), spectra=False)
    generator = np.random.default_rng(0)
    for day in np.arange("2010-01-01", "2020-01-01", dtype="datetime64[D]"):
        times = np.arange(day, day + 1, dtype="datetime64[h]")
        level2 = one.isel(time=np.zeros(len(times), int)).assign_coords(time=times.astype("datetime64[ns]"))
        level2.o3_x.values *= generator.normal(1, 0.05, (len(times), 1))
        level2.cost.values[:] *= generator.normal(1, 0.01, len(times))
        save(level2, folder / f"level2/{day}.nc")
    rows = [f"{pressure_pa},{vmr}" for pressure_pa, vmr in zip(one.o3_p.values, one.o3_xa.values[0])]
    (folder / "reference.csv").write_text("\n".join(["pressure_pa,O3", *rows]))


def measured(command, folder):
    started = time.monotonic()
    output = "out.html" if command.startswith("report") else "out.nc"
    process = subprocess.Popen([*MESOLINE, *command.split(), "-o", output], cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{command} failed")
    size = f"{Path(folder, output).stat().st_size / 1e6:.1f} MB"
    return [f"`{command}`", f"{usage.ru_maxrss * 1024 / 1e6:.0f} MB", f"{time.monotonic() - started:.0f} s", size]


def main():
    commands = [
        "series level2",
        "series level2 --mean daily",
        "compare level2 reference.csv",
        "compare level2 level2",
        "compare level2 level2 --mean daily",
        "trend level2 --find-steps",
        "report level2",
    ]
    with tempfile.TemporaryDirectory() as folder:
        # A child starts with the peak memory of its parent, so this process must stay small.
        subprocess.run([sys.executable, __file__, "--only-files", folder], check=True)
        rows = [measured(command, folder) for command in commands]
    publish("performance.md", "decade", markdown(["87,648 profiles", "Peak memory", "Time", "Output"], rows))


if __name__ == "__main__":
    write_decade(Path(sys.argv[2])) if "--only-files" in sys.argv else main()
