"""How the time of a retrieval grows with ten times the channels, lines, levels and spectra.

python benchmarks/scaling.py [--write]
"""

import dataclasses
import tempfile
from pathlib import Path

import numpy as np

from instruments import Retrieval
from reference import case_folder
from rtcore import LineList
from rtcore.catalogues.line_csv import line_csv_text
from tables import markdown, publish
from timing import medians_ms, seconds_of

SETUP = case_folder("coram") / "setup.toml"


def ten_times_the_lines(lines, path):
    """Each line becomes ten of a tenth of its intensity, 50 kHz apart."""
    copies = [
        dataclasses.replace(lines, frequency_hz=lines.frequency_hz + 50e3 * k, intensity_m2hz=lines.intensity_m2hz / 10)
        for k in range(10)
    ]
    path.write_text(line_csv_text(LineList.concatenate(copies)))
    return path


def main():
    base = Retrieval(SETUP)
    levels_pa, channels = base.atmosphere().pressure_pa, base.setup.sensor.channels[0]
    fine_pa = np.geomspace(levels_pa[0], levels_pa[-1], 10 * len(levels_pa))
    held = {f"retrieve.{gas}.pressure_pa": levels_pa for gas in ("co", "o3")}
    with tempfile.TemporaryDirectory() as folder:
        jobs = {
            f"The `coram` case: {channels.count} channels, {len(base.lines())} lines, {len(levels_pa)} levels": ({}, 1),
            "Ten times the channels": (
                {"sensor.channels.count": 10 * channels.count, "sensor.channels.spacing_hz": channels.spacing_hz / 10},
                1,
            ),
            "Ten times the lines": (
                {"absorption.lines": ten_times_the_lines(base.lines(), Path(folder, "lines.csv"))},
                1,
            ),
            "Ten times the atmosphere's levels": ({"atmosphere.pressure_pa": fine_pa, **held}, 1),
            "Ten times the levels, of the state too": ({"atmosphere.pressure_pa": fine_pa}, 1),
            "Ten times the spectra": ({}, 10),
            "A hundred times the spectra": ({}, 100),
        }
        calls = {}
        for job, (changes, count) in jobs.items():
            retrieval = Retrieval(SETUP, changes)
            air = retrieval.atmosphere()
            truth = air.with_vmr(CO=1.3 * air.vmr["CO"], H2O=1.2 * air.vmr["H2O"])
            y_k = retrieval.simulate(truth).y.values
            y_k = y_k + 0.1 * np.random.default_rng(0).standard_normal((count, y_k.size))
            calls[job] = lambda retrieval=retrieval, y_k=y_k: retrieval.retrieve(y_k)
            print(f"{job}: the first call took {seconds_of(calls[job]):.1f} s", flush=True)
        ms = medians_ms(calls, 7)
    rows = [[job, f"{job_ms:.0f} ms", f"{job_ms / next(iter(ms.values())):.1f}"] for job, job_ms in ms.items()]
    publish("performance.md", "scaling", markdown(["Job", "Warm", "Ratio"], rows))


if __name__ == "__main__":
    main()
