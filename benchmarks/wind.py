"""WIRA-C's measured wind beside its owner's, and the errors of simulated winds, with and without relinearising.

python benchmarks/wind.py [--write]
"""

import dataclasses

import numpy as np
import xarray as xr

from instruments import Retrieval, smooth
from instruments.status import STATUS_NAMES
from reference import reference_data
from tables import markdown, publish

NIGHT = "2017-06-26T20:00"
SIMULATED = 300
LEAST_COST = {f"retrieve.{component}-wind.relinearise": True for component in ("eastward", "northward")}
PRESSURE_SHIFT = {"retrieve": [{"kind": "line-air-shift", "species": "O3", "sigma_hz_pa": 500.0}]}


def folder():
    return reference_data() / "measured" / "wira-c"


def owners_wind_m_s(pressure_pa):
    owner = xr.load_dataset(folder() / "owner.nc")
    return np.interp(-np.log(pressure_pa), -np.log(owner.wind_p), owner.eastward_wind_x)


def measured_row(label, changes):
    one = Retrieval("wira-c", changes).retrieve(folder() / "wira-c_2017-06-26_14.nc").isel(time=0)
    wind_m_s = one.eastward_wind_x.sel(eastward_wind_p=slice(700, 1.5))
    apart_m_s = np.sqrt(np.mean((wind_m_s.values - owners_wind_m_s(wind_m_s.eastward_wind_p.values)) ** 2))
    shift = (
        f"{one.o3_line_air_shift_x.item():.0f} ± {one.o3_line_air_shift_eo.item():.0f}"
        if "o3_line_air_shift_x" in one
        else "–"
    )
    return [
        label,
        f"`{STATUS_NAMES[int(one.status)]}`",
        int(one.iterations),
        f"{one.cost:.4f}",
        shift,
        f"{apart_m_s:.1f}",
    ]


def simulated_row(label, changes):
    retrieval = Retrieval("wira-c", changes)
    air = retrieval.atmosphere(NIGHT)
    clean = retrieval.simulate(dataclasses.replace(air, eastward_wind_m_s=owners_wind_m_s(air.pressure_pa)), time=NIGHT)
    noises_k = retrieval.setup.noise.simulated_k * np.random.default_rng(0).standard_normal((SIMULATED, *clean.y.shape))
    level2 = retrieval.retrieve([clean.assign(y=clean.y + noise_k) for noise_k in noises_k], spectra=False)
    smoothed = smooth(level2, owners_wind_m_s(level2.eastward_wind_p.values), "eastward_wind")
    misses = ((level2.eastward_wind_x - smoothed) / level2.eastward_wind_eo).sel(eastward_wind_p=slice(700, 1.5))
    return [
        label,
        f"{np.mean(level2.status.values == 0):.0%}",
        f"{np.median(level2.iterations):.0f}",
        f"{np.mean(abs(misses.values) < 1):.0%}",
        f"{misses.std('time').max():.2f}",
        f"{abs(misses.mean('time')).max():.2f}",
    ]


def main():
    trials = {
        "As built in": {},
        "With the owner's atmosphere": {"atmosphere.file": str(folder() / "atmosphere.csv")},
        "With a pressure shift retrieved": PRESSURE_SHIFT,
        "`relinearise`": LEAST_COST,
        "`relinearise`, damped, with a pressure shift": LEAST_COST
        | PRESSURE_SHIFT
        | {"solver.method": "levenberg-marquardt"},
    }
    header = ["Retrieval", "Status", "Steps", "Cost", "Pressure shift (Hz/Pa)", "From Bern's, rms (m/s)"]
    publish("validation.md", "wind-measured", markdown(header, [measured_row(*trial) for trial in trials.items()]))
    header = [
        "Retrieval",
        "Converged",
        "Median steps",
        "Within one sigma",
        "Largest scatter (sigmas)",
        "Largest bias (sigmas)",
    ]
    rows = [simulated_row("As built in", {}), simulated_row("`relinearise`", LEAST_COST)]
    publish("validation.md", "wind-simulated", markdown(header, rows))


if __name__ == "__main__":
    main()
