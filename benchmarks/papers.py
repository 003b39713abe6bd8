"""Each built-in instrument's range, resolution and errors, beside those of its paper.

python benchmarks/papers.py [--write]

It needs the published a priori: mesoline apriori download bern-waccm grieco-mipas
"""

import numpy as np

from instruments import Retrieval, error_budget
from instruments.analysis.ranges import describe_range, in_range
from instruments.workbench.demo import WINTER_NIGHT
from tables import markdown, publish

# Altitude range, degrees of freedom, resolution and errors, as published. A dash: the paper gives none.
PUBLISHED = {
    ("gromos", "o3"): ("20 to 75 km", "–", "10 to 17 km", "9 to 10 % up to the stratopause"),
    ("somora", "o3"): ("20 to 75 km", "–", "10 to 17 km", "7 to 8 % up to the stratopause"),
    ("mopi5-u5303", "o3"): ("20 to 70 km", "–", "–", "–"),
    ("mopi5-ac240", "o3"): ("20 to 70 km", "–", "–", "–"),
    ("mopi5-usrp", "o3"): ("30 to 80 km", "–", "–", "–"),
    ("onsala-ssb", "co"): ("55 to 85 km", "2.2", "15 to 20 km", "systematic, up to 15 %"),
    ("onsala-dsb", "co"): ("20 to 0.3 Pa", "1 to 2", "–", "systematic, 0.18 ppmv at 18 Pa and 2.76 at 1 Pa"),
    ("onsala-dsb", "o3"): (
        "200 to 0.8 Pa",
        "3 to 4.5",
        "–",
        "systematic, 1.01 ppmv at 100 Pa, 0.22 at 18, 0.27 at 2.4",
    ),
    ("coram", "co"): ("47 to 87 km", "–", "12.5 to 28 km", "up to 12 % of the a priori"),
    ("odin-co", "co"): ("50 to 100 km", "–", "–", "–"),
}
ERROR_RANGE_KM = {"o3": (25, 50), "co": (55, 80)}

APRIORI = {"o3": {"atmosphere.apriori.O3": "bern-waccm"}, "co": {"atmosphere.apriori.CO": "grieco-mipas"}}

BUILT_IN_CO = {"atmosphere.apriori": False}
NEAR_THE_LINE = {"sensor.keep_hz": [230.488e9, 230.588e9], "noise.sigma_k": "estimate"}
UNCORRELATED = {"retrieve.co.correlation": False}
NOISY = {"noise.simulated_k": 0.2}
# What the papers leave open, changed one thing at a time.
TRIALS = [
    ("onsala-ssb", "With MIPAS's CO", {}),
    ("onsala-ssb", "In July", {"observer.time": "2005-07-15"}),
    ("onsala-ssb", "Before 2004", {"observer.time": "2003-01-15"}),
    ("onsala-ssb", "A noise of 0.02 K", {"noise.sigma_k": 0.02}),
    ("onsala-ssb", "The built-in CO", BUILT_IN_CO),
    ("coram", "With MIPAS's CO", {}),
    ("coram", "No correlation", UNCORRELATED),
    ("coram", "Ripple of 0.1 K over 30 MHz", {"retrieve.ripple": {"sigma_k": 0.1, "length_hz": 30e6}}),
    ("coram", "Only 50 MHz on each side", NEAR_THE_LINE),
    ("coram", "That, with no correlation and 0.2 K of noise", NEAR_THE_LINE | UNCORRELATED | NOISY),
    ("coram", "The built-in CO", BUILT_IN_CO),
]


def span(values, form=".0f"):
    return f"{np.nanmin(values):{form}} to {np.nanmax(values):{form}}"


def trial(name, label, changes):
    retrieval = Retrieval(name, APRIORI["co"] | {"observer.time": WINTER_NIGHT} | changes)
    one = retrieval.retrieve(retrieval.simulate(noise_seed=0)).isel(time=0)
    seen = in_range(one, "co")
    return [
        f"`{name}`",
        label,
        f"{one.co_dof:.1f}",
        describe_range(seen, one.co_z.values),
        describe_range(one.co_mr.values > 0.8, one.co_z.values),
        f"{span(one.co_fwhm.values[seen] / 1e3)} km",
    ]


def main():
    header = ["Instrument", "Trial", "Degrees of freedom", "In range", "Response above 0.8", "Resolution in range"]
    publish("validation.md", "trials", markdown(header, [trial(*arguments) for arguments in TRIALS]))
    budgets, ranges, errors, linearity = {}, [], [], []
    for (name, gas), (extent, dof, resolution, error) in PUBLISHED.items():
        if name not in budgets:
            retrieval = Retrieval(name, APRIORI[gas])
            level1 = retrieval.simulate(time=WINTER_NIGHT, noise_seed=0)
            budgets[name] = error_budget(retrieval, level1, rerun=name == "gromos").isel(time=0)
        budget = {str(key).removeprefix(f"{gas}_"): values.values for key, values in budgets[name].variables.items()}
        altitude_km, label = budget["z"] / 1e3, f"`{name}`, {gas.upper()}"
        seen = in_range(budgets[name], gas)
        responding = budget["mr"] > (0.75 if name == "odin-co" else 0.8)
        by_response = describe_range(responding, budget["z"])
        if extent.endswith("Pa"):
            by_response = f"{budget['p'][responding][0]:.0f} to {budget['p'][responding][-1]:.2g} Pa"
        ranges.append(
            [
                label,
                describe_range(seen, budget["z"]),
                by_response,
                extent,
                f"{budgets[name][f'{gas}_dof']:.1f}",
                dof,
                f"{span(budget['fwhm'][seen] / 1e3)} km",
                resolution,
            ]
        )
        low_km, high_km = ERROR_RANGE_KM[gas]
        band = seen & (altitude_km >= low_km) & (altitude_km <= high_km)
        shares = [
            f"{span(100 * budget[f'error_{term}'][band] / budget['xa'][band])} %"
            for term in ("noise", "parameters", "total", "total_with_smoothing")
        ]
        largest = budget["source"][abs(budget["error"] / budget["xa"])[:, band].mean(axis=1).argmax()]
        systematic = f"{span(1e6 * budget['error_parameters'][band], '.2f')} ppmv"
        errors.append(
            [
                label,
                f"{span(altitude_km[band])} km",
                shares[0],
                f"{shares[1]}; {systematic}",
                *shares[2:],
                largest,
                error,
            ]
        )
        if "nonlinearity" in budget:
            peaks = 1e6 * abs(budget["error_rerun"]).max(axis=1)
            linearity = [
                [s, f"{p:.3f}", f"{n:.1%}"] for s, p, n in zip(budget["source"], peaks, budget["nonlinearity"])
            ]
    header = [
        "Instrument",
        "In range",
        "By response",
        "Published",
        "Degrees of freedom",
        "Published",
        "Resolution",
        "Published",
    ]
    publish("validation.md", "ranges", markdown(header, ranges))
    header = ["Instrument", "Levels", "Noise", "Parameters", "Total", "With smoothing", "Largest source", "Published"]
    publish("validation.md", "errors", markdown(header, errors))
    publish("validation.md", "linearity", markdown(["Source", "Peak (ppmv)", "Linear term minus rerun"], linearity))


if __name__ == "__main__":
    main()
