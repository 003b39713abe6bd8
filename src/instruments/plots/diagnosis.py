"""The figure of a diagnosis: the residual beside the patterns of its causes, their evidence, and their effects."""

import itertools
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from instruments.analysis.fault_effects import profiles_in, shown_effects
from instruments.plots.panels import draw_upright_line
from instruments.plots.style import CYCLE, GREY, formula, new_figure
from rtcore.errors import choose

_POINTS, _TICKS, _BARS, _HIDDEN_CURVES = 120, 9, 10, 5
_RIVALS = 2  # of the first group, whose patterns are drawn too


class _Curve(NamedTuple):
    row: int  # among the causes
    style: dict[str, Any]


def diagnosis_figure(data: Any, gas: str | None, _index: int) -> Figure:
    count = int(data.attrs["spectra_examined"])
    figure = new_figure(data, 11, 7.5, f"diagnosis of {count} {'spectrum' if count == 1 else 'spectra'}")
    upper, lower = np.ravel(cast(Any, figure.subfigures(2)))
    evidence, effects = lower.subplots(1, 2)
    curves = _curves(data)
    _draw_residual(upper.subplots(), data, curves)
    _draw_evidence(evidence, data)
    _draw_effects(effects, data, curves, gas and choose(gas, profiles_in(data), "profile"))
    return figure


def _places_in_groups(groups: Int[np.ndarray, " cause"]) -> Int[np.ndarray, " cause"]:
    """For each cause, how many of its group come before it."""
    return np.array([np.sum(groups[:row] == group) for row, group in enumerate(groups)], int)


def _curves(data: Any) -> list[_Curve]:
    """The first cause of each group, and the nearest rivals of the very first. A ripple has no pattern."""
    groups, curves = data.cause_group.values, []
    places = _places_in_groups(groups)
    for row in np.flatnonzero(np.isfinite(data.cause_size.values)).tolist():
        if places[row] <= (_RIVALS if groups[row] == 0 else 0):
            style = {"color": CYCLE[groups[row] % len(CYCLE)], "linestyle": ("-", "--", ":")[places[row]]}
            curves.append(_Curve(row, style | {"label": str(data.cause.values[row])}))
    return curves


def _draw_residual(axes: Axes, data: Any, curves: list[_Curve]) -> None:
    """Draw the band and the view in which the first pattern, or else the residual, is strongest."""

    def strength(prefix: str) -> Float[np.ndarray, " view"]:
        shown_k = data[f"{prefix}cause_pattern"][curves[0].row] if curves else data[f"{prefix}residual"]
        return np.nansum((shown_k.values / data[f"{prefix}residual_noise"].values) ** 2, axis=1)

    prefixes = [str(key).removesuffix("residual_noise") for key in data if str(key).endswith("residual_noise")]
    prefix = max(prefixes, key=lambda prefix: strength(prefix).max())
    view, frequency_hz = int(strength(prefix).argmax()), data[f"{prefix}bin"].values
    weights = np.nan_to_num(data[f"{prefix}residual_noise"].values[view] ** -2.0)
    starts = np.unique(np.linspace(0, len(weights), _POINTS, endpoint=False).astype(int))
    totals = np.add.reduceat(weights, starts)
    totals[totals == 0] = np.nan

    def averaged(values_k: Any) -> Float[np.ndarray, " point"]:
        return np.add.reduceat(np.where(weights > 0, values_k.values[view], 0.0) * weights, starts) / totals

    places = (starts + np.r_[starts[1:], len(weights)] - 1) / 2
    axes.fill_between(places, -(totals**-0.5), totals**-0.5, color="0.88", linewidth=0, label="Noise, one sigma")
    axes.plot(places, averaged(data[f"{prefix}residual"]), ".-", color=GREY, linewidth=0.6, label="Residual")
    for row, style in curves:
        axes.plot(places, averaged(data[f"{prefix}cause_pattern"][row]), **style)
    ticks = np.unique(np.linspace(0, len(weights) - 1, _TICKS).round().astype(int))
    axes.set_xticks(ticks, [f"{hz / 1e9:.4f}" for hz in frequency_hz[ticks]])
    where = f", band {prefix[:-1]}" * bool(prefix) + f", view {view}" * (len(strength(prefix)) > 1)
    axes.set(
        title=f"What the state and the ripple leave{where}",
        xlabel="Frequency (GHz); the axis is stretched near lines",
        ylabel="Brightness (K)",
    )
    axes.margins(x=0, y=0.2)
    axes.legend(ncols=4, loc="upper left")


def _draw_evidence(axes: Axes, data: Any) -> None:
    if data.sizes["cause"]:
        groups = data.cause_group.values
        rows = np.sort(np.argsort(_places_in_groups(groups), kind="stable")[:_BARS])
        labels, sigmas = data.cause.values[rows], data.cause_sigmas.values[rows]
        colours, title = [CYCLE[group % len(CYCLE)] for group in groups[rows]], "Causes; each colour is one group"
    else:
        rows = np.argsort(-data.trial_sigmas.values, kind="stable")[:_BARS]
        labels, sigmas = data.trial.values[rows], data.trial_sigmas.values[rows]
        colours, title = [GREY], "No cause is found; the nearest trials"
    axes.barh(np.arange(len(rows)), sigmas, color=colours, height=0.6)
    axes.set_yticks(np.arange(len(rows)), labels)
    axes.axvline(data.attrs["least_sigmas"], color="k", linestyle=":", linewidth=1)
    axes.set(title=title, xlabel="Evidence (sigmas)", ylim=(max(len(rows), _BARS / 2) - 0.5, -0.5))


def _draw_effects(axes: Axes, data: Any, curves: list[_Curve], name: str | None) -> None:
    effects = shown_effects(data, "cause_effect" if curves else "trial_effect", name)
    if effects is None:
        axes.set_axis_off()
        return
    title = "error from each cause"
    if not curves:
        sizes = abs(effects.values).max(axis=1) * data.trial_is_hidden.values
        rows = [row for row in np.argsort(-sizes)[:_HIDDEN_CURVES].tolist() if sizes[row] > 0]
        styles = zip(rows, itertools.cycle(CYCLE))
        curves = [_Curve(row, {"color": colour, "label": str(data.trial.values[row])}) for row, colour in styles]
        title = "hidden faults, at their usual size"
    for row, style in curves:
        axes.plot(effects.values[row], effects.altitude_m / 1e3, **style)
    draw_upright_line(axes)
    axes.set(title=f"{formula(effects.name)}: {title}", xlabel=f"Error ({effects.symbol})", ylabel="Altitude (km)")
    if curves:
        axes.legend()
