"""How often `diagnose` finds a simulated fault or blames a sound instrument, and what it finds in measured spectra.

python benchmarks/diagnosis.py [--write]
"""

import time
import warnings

import numpy as np

from instruments import InputWarning, Retrieval, diagnose
from reference import reference_data
from tables import markdown, publish

TRIALS, SOUND = 10, 40
# A simulated receiver like KIMRA. It sees two lines of ozone and one of oxygen, and a little of others in its image.
WIDE = {
    "extends": "kimra",
    "name": "wide",
    "absorption": {"zeeman": False},
    "atmosphere": {"magnetic_field_t": False},
    "observer": {"zenith_angle_deg": 70.0},
    "sensor": {
        "channels": {"first_hz": 233.6e9, "spacing_hz": 250e3, "count": 16384},
        "mixer": {"lo_hz": 239.2e9, "image_gain": 0.03},
        "polarisation": False,
        "polarisation_angle_deg": False,
        "polarisation_per_azimuth": False,
    },
    "noise": {"simulated_k": 0.08},
}
UNSHIFTED = {"retrieve.frequency-shift": False, "retrieve.frequency-stretch": False}
SECOND_LINE = {"species": "O3", "near_hz": 237.146116e9}
# The setup, its changes, the faulty entry, and the least size. Each trial has up to twice that, of either sign.
FAULTS = [
    (WIDE, {}, {"kind": "line-intensity", **SECOND_LINE}, 0.09),
    (WIDE, {}, {"kind": "line-air-width", **SECOND_LINE}, 0.05),
    (WIDE, {}, {"kind": "line-centre", "species": "O3", "near_hz": 235.709855e9}, 200e3),
    (WIDE, {}, {"kind": "gain-slope"}, 0.05),
    (WIDE, {}, {"kind": "leakage"}, 0.15),
    (WIDE, {}, {"kind": "sideband-gain"}, 0.01),
    (WIDE, {}, {"kind": "temperature-offset"}, 5.0),
    (WIDE, {}, {"kind": "pointing"}, 2.0),
    (WIDE, UNSHIFTED, {"kind": "frequency-stretch"}, 5e-5),
    (WIDE, {"absorption.species": ["O3"]}, {"kind": "gas", "species": "O2"}, None),
    ("mopi5", {}, {"kind": "frequency-shift"}, 60e3),
    ("mopi5", {}, {"kind": "line-air-shift", "species": "O3"}, 300.0),
    ("odin-co", {}, {"kind": "channel-width"}, 0.1),
    ("odin-co", {}, {"kind": "calibration-scale"}, 0.03),
    ("odin-co", {}, {"kind": "non-linearity"}, 2.0),
    ("odin-co", {}, {"kind": "spill-over"}, 0.02),
]
SHARES = ("leakage", "spill-over")  # which are never negative
FACTORS = ("line-intensity", "line-air-width", "frequency-stretch", "channel-width", "calibration-scale")


def true_air(retrieval, generator):
    """The a priori, with each retrieved gas changed by a smooth 15 %, and the humidity by 30 %."""
    air = retrieval.atmosphere()
    decades = np.log10(air.pressure_pa)
    waves = np.sin(np.outer(decades, [0.0, 1.0, 2.0, 3.5]) + generator.uniform(0, 2 * np.pi, 4))
    factor = np.exp(0.1 * waves @ generator.standard_normal(4))
    gases = {entry.species for entry in retrieval.setup.retrieve if entry.kind == "gas"}
    changed = {gas: factor * air.vmr[gas] for gas in gases}
    if any(entry.kind == "continuum" for entry in retrieval.setup.retrieve):
        changed["H2O"] = np.exp(0.3 * generator.standard_normal()) * air.vmr["H2O"]
    return air.with_vmr(**changed)


def simulated(instrument, seed, *, has_ripple):
    """One spectrum. Its ripple is two standing waves of about the noise of a channel."""
    generator = np.random.default_rng(seed)
    spectrum = instrument.simulate(true_air(instrument, generator), noise_seed=seed)
    if has_ripple:
        noise = instrument.setup.noise
        frequency_hz, amplitude_k = spectrum.f.values, noise.simulated_k or 0.1
        for period_hz in np.ptp(frequency_hz) / generator.uniform(3, 15, 2):
            spectrum["y"] += amplitude_k * np.sin(2 * np.pi * frequency_hz / period_hz + generator.uniform(0, 7))
    return spectrum


def first_group(result):
    """The causes of the first group. A ripple that the setup lacks is a true cause, and not the one that is sought."""
    real = result.isel(cause=result.cause.values != "ripple")
    return real.isel(cause=(real.cause_group == real.cause_group[0]).values) if real.sizes["cause"] else real


def fault_row(setup, changes, entry, least):
    retrieval, generator = Retrieval(setup, changes), np.random.default_rng(0)
    hits, firsts, sizes, ratios, sigmas = [], [], [], [], []
    for seed in range(TRIALS):
        size, instrument = 1.0, Retrieval(setup)
        if least:
            size = least * generator.uniform(1, 2) * (1 if entry["kind"] in SHARES else generator.choice([-1, 1]))
            fixed = [entry | {"value": size + (entry["kind"] in FACTORS)}]
            instrument = Retrieval(setup, changes | {"fixed": fixed})
        group = first_group(diagnose(retrieval, simulated(instrument, seed, has_ripple=seed % 2)))
        line = f"{entry['near_hz'] / 1e9:.4f}" if "near_hz" in entry else ""
        name = " ".join(filter(None, [entry["kind"], entry.get("species"), line]))
        is_true = np.char.startswith(group.cause.values.astype(str), name)
        hits.append(is_true.any())
        firsts.append(is_true[:1].any())
        if hits[-1]:
            sizes.append(len(is_true))
            ratios.append(group.cause_size.values[is_true][0] / size)
            sigmas.append(group.cause_sigmas.values[0])
    cells = [f"{np.mean(hits):.0%}", f"{np.mean(firsts):.0%}", *(f"{np.median(one):.0f}" for one in (sizes, sigmas))]
    row = [f"`{name}`", retrieval.setup.name, f"{least:g}" if least else "missing", *cells, f"{np.median(ratios):.2f}"]
    print(row, flush=True)
    return row


def sound_row(setup):
    retrieval, blamed, seconds = Retrieval(setup), [], []
    rightly = [] if "ripple" in retrieval.setup.retrieved_prefixes() else ["ripple"]
    for seed in range(SOUND):
        spectrum = simulated(retrieval, 1000 + seed, has_ripple=seed % 2)
        started = time.perf_counter()
        causes = diagnose(retrieval, spectrum).cause.values
        seconds.append(time.perf_counter() - started)
        blamed.append(any(cause not in rightly or not seed % 2 for cause in causes))
    row = [retrieval.setup.name, f"{sum(blamed[::2])} of {SOUND // 2}", f"{sum(blamed[1::2])} of {SOUND // 2}"]
    campaign = [simulated(retrieval, 2000 + seed, has_ripple=True) for seed in range(SOUND // 2)]
    causes = [cause for cause in diagnose(retrieval, campaign).cause.values if cause not in rightly]
    row += [", ".join(causes) or "none", f"{np.median(seconds):.1f} s"]
    print(row, flush=True)
    return row


def measured_row(name, retrieval, level1):
    result, groups = diagnose(retrieval, level1), []
    for _, group in result.groupby("cause_group") if result.sizes["cause"] else ():
        best = group.isel(cause=0)
        size = f", {best.cause_size:.3g} {best.cause_unit.item()}".removesuffix(" 1") * bool(best.cause_unit.item())
        alike = f", and {group.sizes['cause'] - 1} like it" * (group.sizes["cause"] > 1)
        groups.append(f"`{best.cause.item()}` ({best.cause_sigmas:.1f} σ{size}{alike})")
    row = [name, "; ".join(groups) or "none", f"{result.noise_ratio:.2f}"]
    print(row, flush=True)
    return row


def measured_rows():
    folder = reference_data() / "measured"
    kimra = Retrieval("kimra", atmosphere=folder / "kimra-234" / "atmosphere.csv")
    files = sorted((folder / "kimra-234").glob("*.hdf5"))
    onsala = Retrieval("onsala-dsb", {"observer.time": "2016-04-29T12:00"})
    return [
        measured_row("GROMOS, 3 spectra", Retrieval("gromos"), reference_data() / "cases" / "gromos" / "level1b.nc"),
        measured_row("KIMRA, 4 spectra", kimra, files),
        *(measured_row(f"KIMRA, {path.stem.split('_')[2][:5].replace('-', ':')}", kimra, path) for path in files),
        measured_row("WIRA-C", Retrieval("wira-c"), folder / "wira-c" / "wira-c_2017-06-26_14.nc"),
        measured_row("Onsala", onsala, folder / "onsala-dsb" / "ratio.csv"),
        measured_row("Odin's fit", Retrieval("odin-501"), folder / "odin-501" / "fitted_scan.csv"),
    ]


def main():
    warnings.simplefilter("ignore", InputWarning)
    header = [
        "Fault",
        "Setup",
        "Least size",
        "In the first group",
        "First",
        "Size of the group",
        "Sigmas",
        "Found / true",
    ]
    publish("validation.md", "faults", markdown(header, [fault_row(*fault) for fault in FAULTS]))
    header = ["Setup", "Blamed, without ripple", "With ripple", "Causes in a campaign", "Time for a spectrum"]
    rows = [sound_row(setup) for setup in (WIDE, "gromos", "mopi5", "coram", "onsala-dsb", "wira-c", "odin-co")]
    publish("validation.md", "sound", markdown(header, rows))
    publish("validation.md", "diagnosed", markdown(["Spectra", "Causes", "Noise over the stated"], measured_rows()))


if __name__ == "__main__":
    main()
