"""What Numba gains where mesoline uses it, and what it could gain where it does not.

python benchmarks/loops.py [--write]
"""

import functools
import os
import time

os.environ["MESOLINE_CACHE"] = "off"  # so that the compilation is timed

import numba
import numpy as np

from instruments import Retrieval
from instruments.retrieval.checks.statistics import scales
from instruments.sensor.responses import channel_response
from instruments.sensor.weights import channel_weights
from rtcore import Absorber, Observer, built_in_lines, select_lines, zenith_for_tangent_deg
from rtcore.lines.cross_sections import cross_sections_m2
from tables import markdown, publish
from timing import medians_ms

WINDOW_HZ = [544.1e9, 544.9e9]


@numba.njit(nogil=True)
def column_medians(values):
    return np.array([np.median(values[:, column]) for column in range(values.shape[1])])


def compared(job, plain, compiled):
    start = time.perf_counter()
    compiled()
    first_s = time.perf_counter() - start
    ms = medians_ms({"plain": plain, "compiled": compiled}, repeats=3)
    once = f"{first_s - ms['compiled'] / 1e3:.1f} s"
    return [job, f"{ms['plain']:.0f} ms", f"{ms['compiled']:.0f} ms", once, f"{ms['plain'] / ms['compiled']:.1f}"]


def main():
    limb, gromos = Retrieval("odin-544"), Retrieval("gromos")
    air, catalogue = limb.atmosphere(), built_in_lines(["O3", "HNO3", "N2O"])
    near = Absorber.of(catalogue[abs(catalogue.frequency_hz - np.mean(WINDOW_HZ)) < 0.8e9])
    at_hz, self_vmr = np.linspace(*WINDOW_HZ, 400)[None], np.array([air.vmr[gas] for gas in near.species])
    summed = functools.partial(cross_sections_m2, near.lines, near.shape, air, self_vmr, at_hz)
    generator = np.random.default_rng(0)
    counts = generator.standard_normal((40, 32768))
    rows = [
        compared(
            f"**Used:** summing {len(near.lines['species'])} lines at {len(air.pressure_pa)} × 400 points",
            summed,
            functools.partial(summed, is_large=True),
        ),
        compared(
            "Calibration: each channel's median over 40 spectra",
            lambda: np.median(counts, axis=0),
            lambda: column_medians(counts),
        ),
    ]

    observer = Observer(600e3, zenith_for_tangent_deg(600e3, np.array([20e3, 40e3])), in_space=True)
    run = gromos.setup.sensor.channels[0]
    channels_hz = run.first_hz + run.spacing_hz * np.arange(run.count)
    response = channel_response(gromos.setup.sensor.channel_response, np.full(run.count, run.spacing_hz))
    nodes_hz = np.linspace(channels_hz[0] - 1e6, channels_hz[-1] + 1e6, 200)
    others = {
        f"Screening {len(catalogue)} lines": lambda: select_lines(catalogue, air, observer, WINDOW_HZ, 0.2),
        f"The response weights of {run.count} channels": lambda: channel_weights([nodes_hz], channels_hz, response, 3),
        "Bad channels: a residual at every scale": lambda: scales(counts[0], np.array([1.0, 0.0, 0.0])),
    }
    rows += [[job, f"{ms:.3g} ms", "", "", ""] for job, ms in medians_ms(others, repeats=3).items()]
    publish("performance.md", "loops", markdown(["Job", "NumPy", "Numba", "Its compilation", "Times faster"], rows))


if __name__ == "__main__":
    main()
