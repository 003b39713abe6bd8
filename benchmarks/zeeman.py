"""KIMRA's measured oxygen line with and without the Zeeman effect, and the range, time and memory of oxygen-53.

python benchmarks/zeeman.py [--write]

Exit status 1 if a warm retrieval takes over 1 s or 2 GB.
"""

import itertools
import sys
import tempfile
import warnings

import numpy as np

from instruments import InputWarning, Retrieval, demo
from measured import kimra
from tables import markdown, publish
from timing import MESOLINE, medians_ms, run_process

LINE_HZ, CENTRE_HZ = 233.946098e9, 5e6
MASKED = {"absorption.zeeman": False, "sensor.exclude_hz": [LINE_HZ - 10e6, LINE_HZ + 10e6]}
FREE_RECEIVER = [{"kind": "polarisation-angle", "sigma_deg": 20.0}, {"kind": "magnetic-field-strength", "sigma": 0.03}]
AZIMUTHS_DEG = (0, 180, 90, 270)
MOST_S, MOST_GB = 1.0, 2.0


def centre_of(level2):
    """With the spectra in the order of AZIMUTHS_DEG."""
    order = [list(level2.obs_aa.values % 360).index(azimuth) for azimuth in AZIMUTHS_DEG]
    return level2.isel(time=order).sel(f=slice(LINE_HZ - CENTRE_HZ, LINE_HZ + CENTRE_HZ))


def centre_residual_k(level2, measured=None):
    """The rms for each azimuth. `measured` has the channels that `level2` left out."""
    residual_k = centre_of(level2 if measured is None else measured).y.values - centre_of(level2).yf.values
    return np.sqrt(np.mean(residual_k**2, axis=1))


def shape_difference_k(level2, measured=None):
    """North and south minus east and west, less its mean: the rms of the measured one, and of what the fits leave."""
    spectra_k = centre_of(level2 if measured is None else measured).y.values, centre_of(level2).yf.values
    measured_k, fitted_k = (np.array([1, 1, -1, -1]) / 2 @ values for values in spectra_k)
    return np.std(measured_k), np.std(measured_k - fitted_k)


def kimra_tables():
    built_in, free = kimra(), kimra({"retrieve": FREE_RECEIVER})
    trials = {
        "As built in": built_in,
        "With the angle and the field's strength retrieved": free,
        "A receiver that sees I": kimra({"sensor.polarisation": "total"}),
        "No Zeeman effect; the centre is left out of the fit": kimra(MASKED),
        "No Zeeman effect": kimra({"absorption.zeeman": False}),
    }
    rows = [
        [
            label,
            f"{np.sum(level2.status.values == 0)} of 4",
            *(
                f"{value:.2f}"
                for value in (*centre_residual_k(level2, built_in), shape_difference_k(level2, built_in)[1])
            ),
        ]
        for label, level2 in trials.items()
    ]
    header = ["Model", "Status 0", "North", "South", "East", "West", "Difference"]
    noise_k, difference_k = built_in.noise_level.mean(), shape_difference_k(built_in)[0]
    summary = f"The noise is {noise_k:.2f} K, and the measured difference {difference_k:.2f} K."
    publish("validation.md", "kimra", f"{markdown(header, rows)}\n\n{summary}")

    def cells(name, form):
        values, errors = (centre_of(free)[f"{name}_{key}"].values.ravel() for key in ("x", "eo"))
        return [f"{value:{form}} ± {error:{form}}" for value, error in zip(values, errors)]

    rows = [
        ["Offset of the angle (°)", *cells("polarisation_angle", ".1f")],
        ["Factor on IGRF", *cells("magnetic_field_strength", ".3f")],
        ["Frequency stretch", *cells("freq_stretch", ".6f")],
    ]
    publish("validation.md", "receiver", markdown(["Retrieved", *header[2:6]], rows))


def range_row(label, changes):
    retrieval = Retrieval("oxygen-53", changes)
    one = demo(retrieval).isel(time=0)
    seen = one.isel(temperature_p=one.temperature_in_range.values == 1)
    own = seen.temperature_z.values[abs(seen.temperature_offset.values) < 4e3]
    misses = (seen.temperature_x - seen.temperature_true_smoothed) / seen.temperature_eo
    return [
        label,
        f"{seen.temperature_z.max() / 1e3:.0f} km",
        f"{own.max() / 1e3:.0f} km",
        f"{one.temperature_dof:.1f}",
        f"{np.sqrt(np.mean(misses**2)):.1f}",
    ]


def warm_s():
    """Each call has another spectrum, of another day, and so looks up IGRF."""
    retrieval = Retrieval("oxygen-53")
    days = np.datetime64("2017-01-01T00:00") + np.arange(21) * np.timedelta64(17, "D")
    spectra = [retrieval.simulate(time=day, noise_seed=seed) for seed, day in enumerate(days)]
    # Each is dated a month later, so that its a priori differs from its truth.
    later = itertools.cycle([one.assign(time=one.time + np.timedelta64(30, "D")) for one in spectra])

    def retrieve():
        if (level2 := retrieval.retrieve(next(later))).status.any():
            raise SystemExit(f"a timed retrieval failed: {level2.reason.values}")

    return medians_ms({"": retrieve}, repeats=len(days) - 1)[""] / 1e3


def main():
    warnings.simplefilter("ignore", InputWarning)  # of the trials without the effect
    seconds = warm_s()
    with tempfile.TemporaryDirectory() as folder:
        first = run_process([MESOLINE, "demo", "oxygen-53", "-o", folder], MESOLINE_CACHE=folder)
    row = [f"{seconds:.2f} s", f"{first.seconds:.0f} s", f"{first.peak_mb / 1e3:.1f} GB"]
    publish(
        "performance.md",
        "oxygen-speed",
        markdown(["Warm retrieval", "First demo, with an empty cache", "Its memory"], [row]),
    )
    centres = [[hz - 3e6, hz + 3e6] for hz in (52.542395e9, 53.066913e9)]
    without = {"absorption.zeeman": False, "sensor.exclude_hz": centres}
    rows = [range_row("As built in", {}), range_row("No Zeeman effect; 3 MHz on each side are left out", without)]
    header = [
        "Model",
        "In range up to",
        "Kernels in place up to",
        "Degrees of freedom",
        "From the smoothed truth",
    ]
    publish("validation.md", "oxygen-range", markdown(header, rows))
    kimra_tables()
    return int(seconds > MOST_S or first.peak_mb > 1e3 * MOST_GB)


if __name__ == "__main__":
    sys.exit(main())
