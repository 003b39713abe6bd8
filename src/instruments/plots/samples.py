"""The exact posterior of a profile, beside its Gaussian approximation."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from instruments.analysis.kernels import choose_profile
from instruments.analysis.units import shown_unit
from instruments.plots.style import BLUE, GREEN, GREY, RED, formula, new_figure, shown_levels, when


def samples_figure(data: Any, gas: str | None, index: int) -> Figure:
    one = data.isel(time=0)
    name = choose_profile(one, gas)
    seen = one.isel({f"{name}_p": shown_levels(one, name)})
    unit, altitude_km = shown_unit(seen, name), seen[f"{name}_z"].values / 1e3
    drawn, linear = (unit.per_ours * seen[f"{name}_{key}"].values for key in ("quantiles", "linear_quantiles"))
    figure = new_figure(data, 10, 4.8, ", ".join(filter(None, [f"posterior of {formula(name)}", when(one)])))
    if data.attrs["sampler"] != "converged.":
        figure.suptitle(f"{figure.get_suptitle()}\nTHE CHAINS HAVE NOT CONVERGED", color=RED)
    profile, in_sigmas, effective = figure.subplots(1, 3, sharey=True, width_ratios=[1.3, 1.2, 0.8])

    # Against the linear quantiles, so that a logarithm's skew does not pass for a fault.
    in_linear_sigmas = np.array([_in_sigmas(*at_level) for at_level in zip(drawn.T, linear.T)]).T
    for axes, rows in ((profile, drawn), (in_sigmas, in_linear_sigmas)):
        axes.fill_betweenx(altitude_km, rows[0], rows[4], color=BLUE, alpha=0.13, linewidth=0, label="Draws, 95 %")
        axes.fill_betweenx(altitude_km, rows[1], rows[3], color=BLUE, alpha=0.35, linewidth=0, label="Draws, 68 %")
        axes.plot(rows[2], altitude_km, color=BLUE, label="Median")
    profile.plot(linear[2], altitude_km, color=RED, label="Retrieved")
    profile.plot(linear[[1, 3]].T, altitude_km, "--", color=RED, linewidth=0.9)[0].set_label("Linear error")
    profile.plot(unit.per_ours * seen[f"{name}_xa"].values, altitude_km, ":", color=GREY, label="A priori")
    profile.set(title="Quantiles", xlabel=unit.label, ylabel="Altitude (km)", ylim=altitude_km[[0, -1]])
    profile.legend()
    for sigmas in range(-2, 3):
        in_sigmas.axvline(sigmas, color=RED, linestyle="--" if sigmas else "-", linewidth=0.9)
    in_sigmas.set(title="If the error bars are true, the edges meet", xlabel="From the retrieved value (linear sigmas)")

    effective.plot(seen[f"{name}_ess_bulk"].values, altitude_km, color=GREEN, label="Median")
    effective.plot(seen[f"{name}_ess_tail"].values, altitude_km, "--", color=GREY, label="Tails")
    effective.set(title=f"R-hat up to {float(seen[f'{name}_r_hat'].max()):.3f}", xlabel="Effective draws", xlim=0)
    effective.legend()
    return figure


def _in_sigmas(values: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """Convert values to sigmas, by interpolating between the quantiles at −2 to 2 sigmas, or extrapolating."""
    below = np.clip(np.searchsorted(linear, values) - 1, 0, len(linear) - 2)
    return below - 2 + (values - linear[below]) / (linear[below + 1] - linear[below])
