"""The measured spectra of the reference data, retrieved as a newcomer would, beside what their owners found.

python benchmarks/measured.py [--write]
"""

import json
import warnings

import numpy as np
import xarray as xr

from instruments import InputWarning, Retrieval, load_setup
from instruments.analysis.ranges import describe_range, in_range
from instruments.status import DOUBT_NAMES, STATUS_NAMES
from reference import reference_data
from tables import markdown, publish


def kimra(changes=None):
    folder = reference_data() / "measured" / "kimra-234"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # the owner's atmosphere has no gases
        return Retrieval("kimra", changes, atmosphere=folder / "atmosphere.csv").retrieve(folder)


def roughness_ppmv(level2):
    """The rms second difference of ozone, sampled every 0.15 decades from 50 to 1 hPa."""
    samples = np.arange(np.log10(5000), 2, -0.15)
    profiles = [np.interp(-samples, -np.log10(level2.o3_p.values), 1e6 * x) for x in level2.o3_x.values]
    return np.sqrt(np.mean(np.diff(profiles, 2) ** 2, axis=1))


def wira_c(changes=None):
    """The east view, in the owner's range. It is corrected for the troposphere, so the sensor stands above that."""
    folder = reference_data() / "measured" / "wira-c"
    correlation = {"shape": "exponential", "length_decades": 0.5}
    setup = {
        "level1": load_setup("wira-c").level1.model_dump(exclude_none=True) | {"views": "east"},
        "observer": {"altitude_m": 12e3, "zenith_angle_deg": 68.0},
        "atmosphere": {"file": str(folder / "atmosphere.csv")},
        "absorption": {"species": ["O3"], "lines": str(reference_data() / "formats" / "artscat4_o3_142.xml")},
        "sensor": {
            "unit": "rayleigh-jeans",
            "channels": {"first_hz": 142.06504e9, "spacing_hz": 200e6 / 16384, "count": 16384},
            "keep_hz": [142.105042e9, 142.225025e9],
        },
        "retrieve": [
            {"kind": "gas", "species": "O3", "unit": "relative", "sigma": 0.3, "correlation": correlation},
            {"kind": "frequency-shift", "sigma_hz": 100e3},
            {"kind": "polynomial-baseline", "sigma_k": [5.0, 1.0, 1.0]},
            {"kind": "ripple"},
        ],
    }
    return Retrieval(setup, changes).retrieve(folder / "wira-c_2017-06-26_14.nc")


def rms_share(level2, pressure_pa, ozone, bottom_pa, top_pa):
    inside = (pressure_pa <= bottom_pa) & (pressure_pa >= top_pa)
    ours = [np.interp(-np.log(pressure_pa[inside]), -np.log(level2.o3_p.values), x) for x in level2.o3_x.values]
    return np.sqrt(np.mean((ours / np.atleast_2d(ozone)[:, inside] - 1) ** 2, axis=1))


def from_wira_c_owner(level2):
    owner = xr.load_dataset(reference_data() / "measured" / "wira-c" / "owner.nc")
    return rms_share(level2, owner.o3_p.values, owner.o3_x.sel(view="east").values, 1000.0, 5.0)


def gromos():
    return Retrieval("gromos").retrieve(reference_data() / "cases" / "gromos" / "level1b.nc")


def from_bern(level2):
    published = xr.load_dataset(reference_data() / "cases" / "gromos" / "published.nc")
    return rms_share(level2, published.o3_p.values, published.o3_x.values, 3000.0, 100.0)


def onsala(changes=None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # it is not calibrated, and lacks the further bands
        return Retrieval("onsala-dsb", changes).retrieve(reference_data() / "measured" / "onsala-dsb" / "ratio.csv")


def onsala_row(label, changes):
    one = onsala({"observer.time": "2016-04-29T12:00"} | changes).isel(time=0)

    def amount(gas, altitude_m):
        x, error = (1e6 * np.interp(altitude_m, one[f"{gas}_z"], one[f"{gas}_{key}"]) for key in ("x", "eo"))
        return f"{x:.1f} ± {error:.1f} ppmv"

    ranges = [describe_range(in_range(one, gas), one[f"{gas}_z"].values) for gas in ("co", "o3")]
    return [label, f"{one.cost:.2f}", ranges[0], amount("co", 70e3), ranges[1], amount("o3", 45e3), amount("o3", 30e3)]


def odin(changes=None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # Odin's atmosphere has no gases
        return Retrieval("odin-501", changes).retrieve(reference_data() / "measured" / "odin-501" / "fitted_scan.csv")


def from_odin(level2):
    """For each gas, our differences from Odin's profile from 20 to 50 km, and Odin's total errors there."""
    result = json.loads((reference_data() / "measured" / "odin-501" / "level2.json").read_text())
    found = {}
    for product in result["L2"][:3]:
        gas, altitude_m = product["Product"].split()[0].lower(), np.array(product["Altitude"])
        ours = np.interp(-np.log(product["Pressure"]), -np.log(level2[f"{gas}_p"].values), level2[f"{gas}_x"].values[0])
        inside = (altitude_m >= 20e3) & (altitude_m <= 50e3)
        found[gas] = (ours - product["VMR"])[inside], np.array(product["ErrorTotal"])[inside]
    return found


def rms(values):
    return np.sqrt(np.mean(values**2))


def odin_row(label, changes):
    found = from_odin(odin(changes))
    cells = [
        f"{rms(differences) / rms(errors):.2f}; {rms(differences / errors):.2f}"
        for differences, errors in map(found.get, ("o3", "n2o", "clo"))
    ]
    return [label, *cells]


def span(values, form):
    return " to ".join(dict.fromkeys(f"{value:{form}}" for value in (np.min(values), np.max(values))))


def row(name, level2, result):
    doubts = [words for bit, words in DOUBT_NAMES.items() if np.any(level2.quality.values & bit)]
    verdicts = [*dict.fromkeys(STATUS_NAMES[code] for code in level2.status.values), *doubts]
    ripple_k = level2.y_ripple.std("f").values
    return [
        name,
        ", ".join(f"`{words}`" for words in verdicts),
        span(level2.outlier_count.values, "d"),
        f"{span(level2.noise_level.values, '.2f')} K",
        f"{span(ripple_k, '.2f')} K",
        span(level2.o3_dof.values, ".1f"),
        result,
    ]


def main():
    kiruna, maido, bern = kimra(), wira_c(), gromos()
    rows = [
        row("KIMRA, 4 spectra", kiruna, f"roughness {span(roughness_ppmv(kiruna), '.2f')} ppmv"),
        row("WIRA-C, east", maido, f"{span(100 * from_wira_c_owner(maido), '.1f')} % from Bern's, 10 to 0.05 hPa"),
        row("GROMOS, 3 spectra", bern, f"{span(100 * from_bern(bern), '.1f')} % from Bern's, 30 to 1 hPa"),
    ]
    header = ["Spectra", "Verdict", "Channels found bad", "Noise", "Ripple, rms", "Degrees of freedom", "Ozone, rms"]
    publish("validation.md", "measured", markdown(header, rows))

    trials = {"The whole band": {}, "The paper's 20 MHz": {"sensor.keep_hz": [115.2612e9, 115.2812e9]}}
    trials["The whole band, at 800 K"] = {"level1.system_temperature_k": 800.0}
    header = ["Fit", "Cost", "CO in range", "CO at 70 km", "O3 in range", "O3 at 45 km", "O3 at 30 km"]
    publish("validation.md", "onsala", markdown(header, [onsala_row(*trial) for trial in trials.items()]))

    trials = {
        "As built in": {},
        "With Odin's temperatures": {"atmosphere.file": reference_data() / "measured" / "odin-501" / "atmosphere.csv"},
        "With HITRAN's line of N2O": {"absorption.line": []},
        "With one offset for each view": {"retrieve.polynomial-baseline.per_sub_band": False},
    }
    rows = [odin_row(*trial) for trial in trials.items()]
    publish("validation.md", "odin", markdown(["`odin-501`", "O3", "N2O", "ClO"], rows))


if __name__ == "__main__":
    main()
