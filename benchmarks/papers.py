"""Each built-in instrument's range, resolution and errors, beside those of its paper.

python benchmarks/papers.py [--write]
"""

import numpy as np

from instruments import Retrieval, error_budget
from instruments.workbench.demo import WINTER_NIGHT
from tables import markdown, publish

# Altitude range, degrees of freedom, resolution and errors, as published. A dash: the paper gives none.
PUBLISHED = {
    ("gromos", "o3"): ("20 to 75 km", "–", "10 to 17 km", "9 to 10 % up to the stratopause"),
    ("somora", "o3"): ("20 to 75 km", "–", "10 to 17 km", "7 to 8 % up to the stratopause"),
    ("kimra", "o3"): ("–", "–", "–", "–"),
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

LINEAR_8_KM = {"shape": "linear", "length_m": 8e3}
SEASONAL = [{"sigma_relative": 0.5, "correlation": LINEAR_8_KM}, {"sigma_absolute": 0.5e-6}]
POOR_IN_CO = {"atmosphere.climatology": "afgl-blended"}
NEAR_THE_LINE = {"sensor.keep_hz": [230.488e9, 230.588e9], "noise.sigma_k": "estimate"}
UNCORRELATED = {"retrieve.co.correlation": False}
# What the papers leave open, changed one thing at a time.
TRIALS = [
    ("onsala-ssb", "As built in", {}),
    ("onsala-ssb", "A sigma that follows the season", {"retrieve.co.covariance": SEASONAL}),
    ("onsala-ssb", "Three times the noise", {"noise.sigma_k": 0.06}),
    ("onsala-ssb", "AFGL's CO", POOR_IN_CO),
    ("coram", "As built in", {}),
    ("coram", "No correlation", UNCORRELATED),
    ("coram", "AFGL's CO", POOR_IN_CO),
    ("coram", "Ripple of 0.1 K over 30 MHz", {"retrieve.ripple": {"sigma_k": 0.1, "length_hz": 30e6}}),
    ("coram", "Only 50 MHz on each side", NEAR_THE_LINE),
    ("coram", "That, with AFGL's CO and no correlation", NEAR_THE_LINE | POOR_IN_CO | UNCORRELATED),
]


def span(values, form=".0f"):
    return f"{np.nanmin(values):{form}} to {np.nanmax(values):{form}}"


def trial(name, label, changes):
    retrieval = Retrieval(name, changes)
    one = retrieval.retrieve(retrieval.simulate(time=WINTER_NIGHT, noise_seed=0)).isel(time=0)
    altitude_km, response = one.co_z.values / 1e3, one.co_mr.values
    mesosphere = (altitude_km > 55) & (altitude_km < 85)
    return [
        f"`{name}`",
        label,
        f"{one.co_dof:.1f}",
        f"{altitude_km[response > 0.8].min():.0f} km",
        span(response[mesosphere], ".1f"),
        f"{span(one.co_fwhm.values[mesosphere] / 1e3)} km",
    ]


def main():
    header = ["Instrument", "Trial", "Degrees of freedom", "Lower limit", "Response", "Resolution"]
    publish("validation.md", "trials", markdown(header, [trial(*arguments) for arguments in TRIALS]))
    budgets, ranges, errors, linearity = {}, [], [], []
    for (name, gas), (extent, dof, resolution, error) in PUBLISHED.items():
        if name not in budgets:
            retrieval = Retrieval(name)
            level1 = retrieval.simulate(time=WINTER_NIGHT, noise_seed=0)
            budgets[name] = error_budget(retrieval, level1, rerun=name == "gromos").isel(time=0)
        budget = {str(key).removeprefix(f"{gas}_"): values.values for key, values in budgets[name].variables.items()}
        altitude_km, label = budget["z"] / 1e3, f"`{name}`, {gas.upper()}"
        seen = (budget["mr"] > (0.75 if name == "odin-co" else 0.8)) & (altitude_km > 10)
        ours = f"{span(altitude_km[seen])} km ({budget['p'][seen][0]:.0f} to {budget['p'][seen][-1]:.2g} Pa)"
        ranges.append(
            [
                label,
                ours,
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
    header = ["Instrument", "Range", "Published", "Degrees of freedom", "Published", "Resolution", "Published"]
    publish("validation.md", "ranges", markdown(header, ranges))
    header = ["Instrument", "Levels", "Noise", "Parameters", "Total", "With smoothing", "Largest source", "Published"]
    publish("validation.md", "errors", markdown(header, errors))
    publish("validation.md", "linearity", markdown(["Source", "Peak (ppmv)", "Linear term minus rerun"], linearity))


if __name__ == "__main__":
    main()
