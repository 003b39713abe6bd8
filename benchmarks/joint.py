"""Joint retrievals: their time beside the separate ones, and the AC240's leakage from simulated parallel spectra.

python benchmarks/joint.py [--write]
"""

import time
import warnings

import numpy as np

from diagnosis import true_air
from instruments import InputWarning, JointRetrieval, Retrieval, diagnose, load_setup
from tables import markdown, publish

HOURS, CAMPAIGNS = 24, 12
LEAKAGE, NONLINEARITY_K = 0.08, -0.2  # Sauvageat et al. (2021)
START = np.datetime64("2019-02-01T00:30")


def hours(retrieval, count, seed, noise_seed):
    """Hourly spectra under changing skies. The same seed gives the same skies."""
    generator = np.random.default_rng(seed)
    return [
        retrieval.simulate(
            true_air(retrieval, generator), time=START + np.timedelta64(hour, "h"), noise_seed=noise_seed + hour
        )
        for hour in range(count)
    ]


def quickest_s(*jobs):
    """The least time of each job. They take turns, so that a busy moment slows all alike."""
    times_s = np.zeros((6, len(jobs)))
    for turn, number in np.ndindex(times_s.shape):
        started = time.perf_counter()
        jobs[number]()
        times_s[turn, number] = time.perf_counter() - started
    return times_s[1:].min(axis=0)


def time_row(setups, common, count):
    parts = {name: Retrieval(setup) for name, setup in setups.items()}
    joint = JointRetrieval(parts, common)
    level1 = {
        name: [one.simulate(time=START + np.timedelta64(hour, "h"), noise_seed=seed + hour) for hour in range(count)]
        for seed, (name, one) in zip((0, 1000, 2000), parts.items())
    }
    level2 = joint.retrieve(level1)
    assert not level2.status.any()
    assert all(not level2[f"{name}_status"].any() for name in joint.retrievals)
    apart_s, together_s = quickest_s(
        lambda: [one.retrieve(level1[name]) for name, one in parts.items()], lambda: joint.retrieve(level1)
    )
    names = ", ".join(f"`{name}`" for name in parts)
    row = [names, count, f"{1e3 * apart_s:.0f} ms", f"{1e3 * together_s:.0f} ms", f"{together_s / apart_s:.2f}"]
    print(row, flush=True)
    return row


def time_rows():
    co = load_setup("coram").retrieve[0].model_dump(exclude_none=True)
    co |= {"pressure_pa": np.geomspace(1e3, 0.01, 21).tolist()}
    shared = {"atmosphere.climatology": "mipas-polar-winter", "retrieve.co": False}
    limb_and_upward = {name: load_setup(load_setup(name, shared), {"retrieve": [co]}) for name in ("coram", "odin-co")}
    return [
        time_row(setups, common, count)
        for setups, common in [
            ({name: name for name in ("gromos", "somora")}, "o3"),
            ({name: name for name in ("mopi5", "mopi5-ac240", "mopi5-usrp")}, ["o3", "h2o_continuum"]),
            (limb_and_upward, "co"),
        ]
        for count in (1, 24)
    ]


def leakage_rows():
    faults = [{"kind": "leakage", "value": LEAKAGE}, {"kind": "non-linearity", "value": NONLINEARITY_K}]
    sought = [{"kind": "leakage", "sigma": 0.2}, {"kind": "non-linearity", "sigma_k": 1.0}]
    faulty, ac240, reference = Retrieval("mopi5-ac240", {"fixed": faults}), Retrieval("mopi5-ac240"), Retrieval("mopi5")
    each_hour, whole_day = (
        JointRetrieval(
            {"u5303": reference, "ac240": Retrieval("mopi5-ac240", {"retrieve": [one | link for one in sought]})},
            ["o3", "h2o_continuum"],
        )
        for link in ({}, {"shared": True})
    )
    found = {"Leakage, from each hour": [], "Leakage, shared over a day": [], "Non-linearity (K), shared": []}
    found["Leakage, from `diagnose` with the U5303 as its reference"] = []
    for seed in range(CAMPAIGNS):
        level1 = {
            "u5303": hours(reference, HOURS, seed, 100 * seed),
            "ac240": hours(faulty, HOURS, seed, 100 * seed + 50),
        }
        hourly, daily = each_hour.retrieve(level1, spectra=False), whole_day.retrieve(level1, spectra=False)
        errors = np.hypot(hourly.ac240_leakage_eo, hourly.ac240_leakage_es).values.ravel()
        by_hour, leakage, nonlinearity, diagnosed = found.values()
        by_hour += zip(hourly.ac240_leakage_x.values.ravel(), errors)
        shared = dict(zip(daily.shared_name.values, zip(daily.shared_x.values, daily.shared_error.values)))
        leakage.append(shared["ac240_leakage"])
        nonlinearity.append(shared["ac240_non_linearity"])
        if seed < CAMPAIGNS // 3:
            causes = diagnose(ac240, level1["ac240"], reference=reference.retrieve(level1["u5303"]), reference_sigma=0)
            print(causes.cause.values, causes.cause_group.values)
            cause = causes.sel(cause="leakage")
            diagnosed.append((float(cause.cause_size), float(cause.cause_error)))
    rows = []
    for name, pairs in found.items():
        (values, errors), true = np.transpose(pairs), NONLINEARITY_K if name.startswith("Non") else LEAKAGE
        within = np.mean(abs(values - true) < errors)
        rows.append(
            [
                name,
                len(values),
                true,
                *(f"{one:.4f}" for one in (values.mean(), values.std(ddof=1), errors.mean())),
                f"{within:.0%}",
            ]
        )
    return rows


def main():
    warnings.simplefilter("ignore", InputWarning)
    header = ["Instruments", "Spectra of each", "Separately", "Jointly", "Ratio"]
    publish("performance.md", "joint", markdown(header, time_rows()))
    header = ["Quantity", "Trials", "True", "Mean", "Scatter", "Stated error", "Within one error"]
    publish("validation.md", "leakage", markdown(header, leakage_rows()))


if __name__ == "__main__":
    main()
