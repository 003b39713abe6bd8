"""Records on simulated spectra: a month of CO with a sudden descent, and campaigns for a line's width.

python benchmarks/records.py [--write]
"""

import sys
from unittest import mock

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from instruments import Retrieval
from instruments.analysis.ranges import describe_range, mostly_in_range
from instruments.plots.style import BLUE, GREY, RED, STYLE
from instruments.records.search import Searcher
from instruments.status import Doubt
from tables import DOCS, markdown, publish

START, HOUR = np.datetime64("2017-01-01T00:30", "ms"), np.timedelta64(1, "h")
HOURS, DESCENT_HOUR, DESCENT_M, RECOVERY_H = 720, 360, 5e3, 120
WINDOW_H = 72
AROUND = range(DESCENT_HOUR - WINDOW_H, DESCENT_HOUR + WINDOW_H)
CO_SIGMA, CO_TIME_H = 0.3, 48
CAMPAIGN_HOURS, CAMPAIGNS, TRUE_WIDTH = 120, 10, 1.05


def departures(retrieval, gas, count, time_h, seed):
    """[time, level] from the setup's prior, in the state's unit."""
    stages = retrieval.stages(retrieval.simulate(time=START, noise_seed=0))
    root = np.linalg.cholesky(stages.prior_covariance[stages.slices[gas], stages.slices[gas]])
    white = np.random.default_rng(seed).standard_normal((count, len(root)))
    kept = np.exp(-1 / time_h) if time_h else 0.0
    for hour in range(1, count):
        white[hour] = kept * white[hour - 1] + np.sqrt(1 - kept**2) * white[hour]
    return white @ root.T


def simulated(retrieval, gas, changed, hours, seed=0):
    """Hourly spectra, and their true profiles. `changed` gives the profile for an hour and its a priori air."""
    spectra, truth = [], []
    for hour in hours:
        air = retrieval.atmosphere(START + hour * HOUR)
        truth.append(changed(hour, air))
        spectra.append(
            retrieval.simulate(air.with_vmr(**{gas: truth[-1]}), time=START + hour * HOUR, noise_seed=[seed, hour])
        )
    return spectra, np.array(truth)


def month():
    separate = Retrieval("coram", {"retrieve.co.unit": "log", "retrieve.co.sigma": CO_SIGMA})
    linked = Retrieval(separate.setup, {"retrieve.co.time_correlation_h": CO_TIME_H})
    varying = np.exp(departures(separate, "co", HOURS, CO_TIME_H, seed=0))

    def with_descent(hour, air, descent_m=DESCENT_M):
        sunk_m = descent_m * np.exp((DESCENT_HOUR - hour) / RECOVERY_H) if hour >= DESCENT_HOUR else 0.0
        sunk_m = sunk_m * np.interp(air.altitude_m, [30e3, 45e3], [0, 1])
        return varying[hour] * np.exp(np.interp(air.altitude_m + sunk_m, air.altitude_m, np.log(air.vmr["CO"])))

    spectra, truth = simulated(separate, "CO", with_descent, range(HOURS))
    retrievals = {"Separately": separate, "As a record": linked}
    results = {name: retrieval.retrieve(spectra, spectra=False) for name, retrieval in retrievals.items()}
    # With the same noise and variability but no descent, the difference is the response to the step alone.
    calm_spectra, calm_truth = simulated(separate, "CO", lambda hour, air: with_descent(hour, air, 0.0), AROUND)
    true_step, steps = np.log(truth[AROUND] / calm_truth), {}
    for name, retrieval in retrievals.items():
        calm = retrieval.retrieve(calm_spectra, spectra=False)
        steps[name] = np.log(results[name].co_x.values[AROUND] / calm.co_x.values)
    columns = [month_figures(results[name], truth, steps[name], true_step) for name in results]
    rows = [[label, *(column[label] for column in columns)] for label in columns[0]]
    publish("validation.md", "month", markdown(["", *results], rows))
    with matplotlib.rc_context(STYLE):
        path = DOCS / "figures" / "descent.png" if "--write" in sys.argv else "descent.png"
        month_figure(results, truth, steps, true_step).savefig(path, dpi=110)


def level_at(level2, altitude_km):
    return int(abs(level2.co_z.mean("time").values / 1e3 - altitude_km).argmin())


def month_figures(level2, truth, step, true_step):
    misses = np.log(level2.co_x / truth).values
    is_covered = abs(misses) < (np.hypot(level2.co_eo, level2.co_es) / level2.co_x).values
    middle = slice(level_at(level2, 40), level_at(level2, 90) + 1)
    near = slice(DESCENT_HOUR - 6, DESCENT_HOUR + 6)
    figures = {
        "In range": describe_range(mostly_in_range(level2, "co"), level2.co_z.mean("time").values),
        "Degrees of freedom": f"{level2.co_dof.median():.1f}",
        "From the truth, rms from 40 to 90 km": f"{np.sqrt(np.mean(misses[:, middle] ** 2)):.1%}",
        "Errors cover the truth, at all levels": f"{is_covered.mean():.1%}",
        "The same, from 40 to 90 km": f"{is_covered[:, middle].mean():.1%}",
        "The same, within 6 h of the descent": f"{is_covered[near, middle].mean():.0%}",
    }
    for km in (40, 55, 70, 85):
        level = level_at(level2, km)
        shares = ", ".join(
            f"{round(100 * step[WINDOW_H + hours, level] / true_step[WINDOW_H, level])}" for hours in (-6, -1, 0, 6)
        )
        resolution_h = level2.co_time_resolution[:, level].median() / 3600 if "co_time_resolution" in level2 else 1.0
        figures[f"{km} km: % of the step at −6, −1, 0, 6 h; resolution"] = f"{shares}; {resolution_h:.1f} h"
    is_unlike = (level2.quality.values & Doubt.UNLIKE_NEIGHBOURS) > 0
    figures["Failed; unlike their neighbours"] = f"{np.count_nonzero(level2.status)}; {is_unlike.sum()}"
    return figures


def month_figure(results, truth, steps, true_step):
    figure = Figure((10, 7.5), layout="constrained")
    figure.suptitle("CORAM, a simulated month of CO that sinks by 5 km on day 15")
    panels = figure.subplot_mosaic("TR;SR;LH;AB", width_ratios=[2.2, 1], height_ratios=[1, 1, 1, 1.2])
    record = results["As a record"]
    altitude_km, days = record.co_z.mean("time").values / 1e3, np.arange(HOURS) / 24
    profiles = {"Truth": truth, **{name: level2.co_x.values for name, level2 in results.items()}}
    for key, (name, values) in zip("TSL", profiles.items()):
        mesh = panels[key].pcolormesh(
            days, altitude_km, np.log(values / record.co_xa.values).T, cmap="RdBu_r", vmin=-1.5, vmax=1.5
        )
        panels[key].set(title=name, ylabel="Altitude (km)", ylim=(25, 100))
    panels["L"].set_xlabel("Day")
    figure.colorbar(mesh, ax=[panels[key] for key in "TSL"], label="ln (CO / a priori)", pad=0.01)
    for (name, level2), colour in zip(results.items(), (RED, BLUE)):
        panels["R"].plot(level2.co_mr.median("time"), altitude_km, color=colour, label=name)
    panels["R"].axvline(0.8, color=GREY, linestyle=":")
    panels["R"].set(xlabel="Response", ylim=(25, 100))
    panels["R"].legend()
    panels["H"].plot(record.co_time_resolution.median("time") / 3600, altitude_km, color=BLUE)
    panels["H"].set(xlabel="Resolution in time (h)", ylim=(25, 100), xlim=(0, 20))
    hours = np.arange(-18, 19)
    for key, km in (("A", 85), ("B", 55)):
        at = WINDOW_H + hours, level_at(record, km)
        panels[key].plot(hours, true_step[at], "k", label="Truth")
        for (name, step), colour in zip(steps.items(), (RED, BLUE)):
            panels[key].plot(hours, step[at], ".-", color=colour, label=name)
        panels[key].set(title=f"The step alone, at {km} km", xlabel="Hours after the descent", ylabel="Change of ln CO")
    panels["A"].legend()
    return figure


def campaigns():
    width = {"kind": "line-air-width", "species": "O3"}
    base = Retrieval("gromos", {"retrieve.o3.unit": "relative", "retrieve.o3.sigma": 0.15}).setup
    wide = Retrieval(base, {"fixed": [width | {"value": TRUE_WIDTH}]})
    rows = []
    for words, time_h in (("New in each hour", None), ("Correlated over a day", 24)):
        changes = {
            "retrieve": [width | {"sigma": 0.1, "shared": True}],
            "retrieve.o3.time_correlation_s": time_h and 3600 * time_h,
        }
        retrieval, found = Retrieval(base, changes), []
        for seed in range(CAMPAIGNS):
            factors = 1 + departures(wide, "o3", CAMPAIGN_HOURS, time_h, seed)
            spectra, _ = simulated(
                wide, "O3", lambda hour, air, f=factors: f[hour] * air.vmr["O3"], range(CAMPAIGN_HOURS), seed
            )
            found.append(retrieval.retrieve(spectra, spectra=False))
        with mock.patch.object(Searcher, "_is_biased", return_value=False):
            least_cost = retrieval.retrieve(spectra, spectra=False).shared_x.item()
        x, error = (np.array([level2[key].item() for level2 in found]) for key in ("shared_x", "shared_error"))
        within = f"{np.sum(abs(x - TRUE_WIDTH) < error)} and {np.sum(abs(x - TRUE_WIDTH) < 2 * error)}"
        rows.append(
            [words, f"{x.mean():.3f}", f"{x.std(ddof=1):.3f}", f"{error.mean():.3f}", within, f"{least_cost:.3f}"]
        )
    header = [
        "Ozone",
        "Mean width",
        "Its scatter",
        "Stated error",
        "Within 1 and 2 errors",
        "At the least cost, in one",
    ]
    publish("validation.md", "campaigns", markdown(header, rows))


if __name__ == "__main__":
    month()
    campaigns()
