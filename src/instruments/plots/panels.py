"""What a panel is given to draw, with the user's choices for it."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from instruments.analysis.averaging import mean_by_level
from instruments.analysis.layers import LAYER, describe_layer
from instruments.analysis.units import ShownUnit, shown_unit
from instruments.plots.style import BLUE, shown_levels
from rtcore.errors import InputError

Limits = tuple[float, float]
_TIMES_THE_USUAL_LEVEL = 4.0


@dataclasses.dataclass(frozen=True)
class Look:
    unit: str | None = None
    per_cent: bool | None = None
    vertical: str = "km"
    vertical_limits: Limits | None = None
    time_limits: tuple[np.datetime64, np.datetime64] | None = None
    limits: Mapping[str, Limits] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Drawing:
    """One profile of one result. It has a `label` only if it shares its panels with others."""

    data: Any
    name: str
    look: Look
    colour: str = BLUE
    label: str | None = None
    colour_limits: Limits | None = None
    where: Bool[np.ndarray, " level"] | bool = True  # the levels that have anything to draw

    @functools.cached_property
    def unit(self) -> ShownUnit:
        return shown_unit(self.data, self.name, self.look.unit)

    @functools.cached_property
    def _all_altitudes_km(self) -> Float[np.ndarray, " level"]:
        return mean_by_level(np.atleast_2d(self.data[f"{self.name}_z"].values)) / 1e3

    @functools.cached_property
    def shown(self) -> Bool[np.ndarray, " level"]:
        """The levels to draw. With limits, these are all inside them and one beyond each."""
        if self.look.vertical_limits:
            low, high = sorted(self.look.vertical_limits)
            heights = self.pressure_pa(all_levels=True) / 100 if self.is_in_hpa else self._all_altitudes_km
            is_inside = (heights >= low) & (heights <= high)
            if not is_inside.any():
                raise InputError(f"no level lies from {low:g} to {high:g} {self.look.vertical}. Widen the limits.")
            shown = is_inside | np.r_[is_inside[1:], False] | np.r_[False, is_inside[:-1]]
        else:
            shown = shown_levels(self.data, self.name)
        return shown & self.where & np.isfinite(self._all_altitudes_km)

    @property
    def is_in_hpa(self) -> bool:
        return self.look.vertical == "hPa"

    @property
    def altitude_km(self) -> Float[np.ndarray, " shown"]:
        return self._all_altitudes_km[self.shown]

    def pressure_pa(self, *, all_levels: bool = False) -> Float[np.ndarray, " shown"]:
        return self.data[f"{self.name}_p"].values[... if all_levels else self.shown]

    @property
    def heights(self) -> Float[np.ndarray, " shown"]:
        return self.pressure_pa() / 100 if self.is_in_hpa else self.altitude_km

    @property
    def height_edges(self) -> Float[np.ndarray, " edge"]:
        heights = self.heights
        middles = np.sqrt(heights[1:] * heights[:-1]) if self.is_in_hpa else (heights[1:] + heights[:-1]) / 2
        return np.r_[heights[0], middles, heights[-1]]

    def has(self, suffix: str) -> bool:
        return f"{self.name}_{suffix}" in self.data.variables

    def own(self, suffix: str) -> Float[np.ndarray, "*shape shown"]:
        return self.at_levels(f"{self.name}_{suffix}")

    def at_levels(self, key: str) -> Real[np.ndarray, "*shape shown"]:
        return self.data[key].values[..., self.shown]

    def scale_of_change(self, mean: Any, *, usually_per_cent: bool = True) -> tuple[Any, str]:
        """The factor and the symbol for a difference or an error: in per cent of `mean`, or in the profile's unit."""
        if self.look.per_cent and self.unit.quantity == "Wind":
            raise InputError("a wind passes through zero, so it has no per cent. Leave that option out.")
        by_default = usually_per_cent and self.unit.is_read_in_per_cent
        if not (by_default if self.look.per_cent is None else self.look.per_cent):
            return self.unit.per_ours, self.unit.symbol
        with np.errstate(divide="ignore", invalid="ignore"):
            return 100 / np.abs(mean), "%"

    def style(self, label: str | None, colour: str = BLUE) -> dict[str, Any]:
        """A curve's label and colour. Among several results, the colour tells the result."""
        if self.label is None:
            return {"label": label, "color": colour}
        return {
            "label": ": ".join(filter(None, (self.label, label))),
            "color": self.colour,
        }

    def set_vertical(self, axes: Axes, ends: Any = None) -> None:
        """Label the vertical axis, and widen it to these ends, or else to all shown levels."""
        ends = self.look.vertical_limits or (self.heights[[0, -1]] if ends is None else ends)
        if not axes.get_autoscaley_on() and not self.look.vertical_limits and self.label is not None:
            ends = [*ends, *axes.get_ylim()]
        if self.is_in_hpa:
            axes.set_yscale("log")
            axes.yaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
        axes.set_ylabel("Pressure (hPa)" if self.is_in_hpa else "Altitude (km)")
        if min(ends) < max(ends):
            axes.set_ylim(*sorted([min(ends), max(ends)], reverse=self.is_in_hpa))


class Panel(NamedTuple):
    """A profile stands upright. A curtain has colours for its values, and a line has them on its vertical axis."""

    shape: Literal["profile", "curtain", "line"]
    draw: Callable[[Axes, Drawing], float | None]  # which may give the largest value that its axis should show
    is_default: bool = True
    size: float = 1.0  # beside others of its shape


def layer_panels(data: Any, draw: Callable[[Axes, Drawing, int], None]) -> dict[str, Panel]:
    """One panel for each layer, since their values differ in size."""

    def of_layer(layer: int, axes: Axes, drawing: Drawing) -> None:
        draw(axes, drawing, layer)
        bottom_pa, top_pa = (float(drawing.data[f"{LAYER}_{end}"][layer]) for end in ("bottom", "top"))
        axes.set_title(describe_layer(bottom_pa, top_pa, per_pa=0.01, symbol="hPa"))

    count = data.sizes.get(LAYER, 0)
    return {
        f"{LAYER}{layer + 1}": Panel("line", functools.partial(of_layer, layer), size=1.5) for layer in range(count)
    }


def draw_band(axes: Axes, drawing: Drawing, middle: Any, half_width: Any, alpha: float, label: str | None) -> None:
    """Shade around a profile. Among several results, a band has no entry in the legend."""
    style: Any = {"color": drawing.colour, "alpha": alpha, "linewidth": 0, "label": None if drawing.label else label}
    axes.fill_betweenx(drawing.heights, middle - half_width, middle + half_width, **style)


def draw_upright_line(axes: Axes, at: float = 0.0) -> None:
    axes.axvline(at, color="k", linewidth=0.6)


def usual_reach(extents: Float[np.ndarray, "*shape"], symbol: str) -> float | None:
    """How far an axis in per cent should reach. A level where the profile nears zero would otherwise take all of it."""
    known = abs(extents[np.isfinite(extents)])
    return _TIMES_THE_USUAL_LEVEL * float(np.median(known)) if symbol == "%" and known.size else None
