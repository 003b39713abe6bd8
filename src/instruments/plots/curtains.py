"""Values by level as colours, against time or another coordinate."""

from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from instruments.files.conventions.soundings import means_of_runs
from instruments.plots.panels import Drawing, Limits

_GAP_STEPS = 3
_MOST_COLUMNS = 3000  # twice the pixels across
_DAY = np.timedelta64(24, "h")  # in hours, since half of one "D" rounds to nothing
_FENCE_QUARTILE_RANGES = 3.0  # Tukey's limit for values that are far out
_LEAST_FOR_FENCES = 8
_TIMES_THE_USUAL_LEVEL = 2.0


def draw_curtain(
    axes: Axes,
    drawing: Drawing,
    across: np.ndarray,
    values: Float[np.ndarray, "across shown"],
    label: str,
    *,
    step: Any = None,
    centre: float | None = None,
    limits: Limits | None = None,
    cmap: str = "viridis",
) -> None:
    """A gap in the data stays blank. With a `centre`, the colours diverge from it."""
    if len(across) > _MOST_COLUMNS:
        across, values, step = _in_bins(across, values)
    steps = np.diff(across)
    usual = np.median(steps) if steps.size else _DAY if across.dtype.kind == "M" else 1.0
    usual = step or usual
    gap = (1.5 if step else _GAP_STEPS) * usual
    reach = np.where(steps > gap, usual / 2, steps / 2) if steps.size else np.array([], type(usual))
    edges = np.column_stack([across - np.r_[usual / 2, reach], across + np.r_[reach, usual / 2]]).ravel()
    cells = np.full((len(edges) - 1, values.shape[1]), np.nan)
    cells[::2] = values
    low, high = drawing.colour_limits or limits or colour_limits(values, centre)
    cmap = cmap if centre is None else "RdBu_r"
    mesh = axes.pcolormesh(edges, drawing.height_edges, cells.T, rasterized=True, cmap=cmap, vmin=low, vmax=high)
    beyond = ("neither", "min", "max", "both")[bool(np.any(values < low)) + 2 * bool(np.any(values > high))]
    axes.figure.colorbar(mesh, ax=axes, label=label, pad=0.01, extend=beyond)
    filled = np.flatnonzero(np.isfinite(values).any(axis=0))
    drawing.set_vertical(axes, drawing.height_edges[[filled[0], filled[-1] + 1]] if filled.size else None)
    axes.grid(False)


def colour_limits(values: Float[np.ndarray, "across level"], centre: float | None) -> Limits:
    """The range of the values, without those that lie far out at their own level.

    About a centre, whole levels may exceed it too: a ratio is wild where the profile nears zero.
    """
    ends = []
    for level in values.T:
        known = level[np.isfinite(level)]
        if len(known) >= _LEAST_FOR_FENCES:
            lower, upper = np.percentile(known, [25, 75])
            reach = _FENCE_QUARTILE_RANGES * (upper - lower) * (1.0 if centre is None else 0.5)
            known = known[(known >= lower - reach) & (known <= upper + reach)]
        ends += [(known.min(), known.max())] if known.size else []
    if not ends:
        return 0.0, 1.0
    if centre is None:
        return float(np.min(ends)), float(np.max(ends))
    reaches = abs(np.array(ends) - centre).max(axis=1)
    reach = float(min(reaches.max(), _TIMES_THE_USUAL_LEVEL * np.median(reaches)) or reaches.max() or 1.0)
    return centre - reach, centre + reach


def _in_bins(across: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
    """Average the values in bins. Give the middles of the filled bins, their means, and the width of a bin."""
    width = (across[-1] - across[0]) / (_MOST_COLUMNS // 2)
    if not width:
        return across[:1], np.nanmean(values, axis=0, keepdims=True), None
    numbers, starts = np.unique((across - across[0]) // width, return_index=True)
    return across[0] + width * numbers + width / 2, means_of_runs(values, starts), width
