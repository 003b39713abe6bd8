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
    ("mopi5-u5303", "o3"): ("20 to 70 km", "–", "–", "–"),
    ("mopi5-ac240", "o3"): ("20 to 70 km", "–", "–", "–"),
    ("mopi5-usrp", "o3"): ("30 to 80 km", "–", "–", "–"),
    ("onsala-ssb", "co"): ("55 to 85 km", "2.2", "–", "systematic, up to 15 %"),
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


def span(values, form=".0f"):
    return f"{np.nanmin(values):{form}} to {np.nanmax(values):{form}}"


def main():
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
    publish("instruments.md", "ranges", markdown(header, ranges))
    header = ["Instrument", "Levels", "Noise", "Parameters", "Total", "With smoothing", "Largest source", "Published"]
    publish("instruments.md", "errors", markdown(header, errors))
    publish("instruments.md", "linearity", markdown(["Source", "Peak (ppmv)", "Linear term minus rerun"], linearity))


if __name__ == "__main__":
    main()
