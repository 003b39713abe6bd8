"""The family of single numbers: each is an offset from the setup's value, or a factor on it.

A kind of this family gives its unit and its `Effect`. The prior and the outputs are the same for all.
"""

import abc
from typing import ClassVar, Protocol, cast

import numpy as np
from jaxtyping import Bool, Float

from instruments.elements.entry import REACH_SIGMAS, BuildContext, Entry
from instruments.forward.element import Element, ElementCovariance, ElementState
from instruments.forward.scene import Scene
from instruments.setups.base import Number, Numbers
from instruments.setups.schema import BaseSetup
from oem.roots import safe_sqrt
from rtcore.arrays import Array, namespace, record, static
from rtcore.errors import InputError


class Effect(Protocol):
    """How a parameter changes the scene. It is a `record`, and holds whatever the change applies to.

    An effect that changes lines has their mask in `changed_lines`.
    """

    def apply(self, value: Float[Array, "*view"], scene: Scene) -> Scene: ...


@record
class Parameter(Element):
    value: Float[Array, " size"]
    sigma: Float[Array, " size"]
    bounds: Float[Array, " 2"]  # the range that the planned grids serve
    effect: Effect
    unit_label: str = static()
    each_view: bool = static()

    def unit_name(self) -> str:
        return self.unit_label

    def view_count(self) -> int | None:
        return len(self.value) if self.each_view else None

    def apriori(self, scene: Scene) -> ElementState:
        return self.value

    def covariance(self, scene: Scene) -> ElementCovariance:
        return namespace(self.sigma).diag(self.sigma**2)

    def square_root(self, covariance: ElementCovariance) -> ElementCovariance:
        return safe_sqrt(covariance)  # which is diagonal

    def in_range(self, x: ElementState) -> Bool[Array, ""]:
        return ~namespace(x).any((x < self.bounds[0]) | (x > self.bounds[1]))

    def apply(self, x: ElementState, scene: Scene) -> Scene:
        return self.effect.apply(x if self.each_view else x[0], scene)

    def changed_lines(self) -> Bool[Array, " line"] | bool:
        return getattr(self.effect, "changed_lines", False)

    def fittable_factors(self) -> tuple[str, ...]:
        return ("sigma",)


class ParameterEntry(Entry):
    sigma: Numbers | None = None
    value: Number | None = None

    acts_last = True
    units: ClassVar[str] = "1"
    is_factor: ClassVar[bool] = False
    smallest_factor: ClassVar[float] = 0.0

    @abc.abstractmethod
    def effect(self, context: BuildContext) -> Effect: ...

    @property
    def apriori_value(self) -> float:
        return float(self.is_factor) if self.value is None else self.value

    @property
    def acts_when_fixed(self) -> bool:
        return self.value is not None

    @property
    def reach(self) -> float:
        """How far the retrieved value may plausibly be from its a priori."""
        return REACH_SIGMAS * float(self.positive_sigmas().max())

    def bounds(self) -> tuple[float, float]:
        """The range that the grids must serve. Only a parameter that moves features across them has one."""
        return -np.inf, np.inf

    def served_range(self, context: BuildContext) -> tuple[float, float]:
        """The range that the grids do serve."""
        return self.bounds()

    def extremes(self, held: bool) -> tuple[float, float]:
        """The smallest and the largest value that `margins` must allow for."""
        return (self.apriori_value, self.apriori_value) if held else self.bounds()

    def view_count(self, context: BuildContext) -> int | None:
        """The number of views, if each has its own value."""
        return None

    def check(self, role: str, setup: BaseSetup) -> None:
        super().check(role, setup)
        self.positive_sigmas(1)
        if self.is_factor and self.apriori_value < self.smallest_factor:
            raise InputError("its value is a factor, and is too small. 1 means no change.")

    def build(self, name: str, context: BuildContext) -> Parameter:
        return self._parameter(name, np.array(self.served_range(context)), context)

    def rebuild(self, element: Element, context: BuildContext) -> Parameter:
        return self._parameter(element.name, cast(Parameter, element).bounds, context)

    def _parameter(self, name: str, bounds: Float[Array, " 2"], context: BuildContext) -> Parameter:
        views = self.view_count(context)
        return Parameter(
            name=name,
            value=namespace(self.apriori_value).full(views or 1, self.apriori_value, float),
            sigma=self.positive_sigmas(1).repeat(views or 1),
            bounds=bounds,
            effect=self.effect(context),
            unit_label=self.units,
            each_view=views is not None,
        )


class ShiftEntry(ParameterEntry):
    """An offset in frequency, which the grids must leave room for."""

    sigma_hz: Numbers | None = None

    units = "Hz"
    usual_sigma = 10e3

    def bounds(self) -> tuple[float, float]:
        return self.apriori_value - self.reach, self.apriori_value + self.reach

    def largest_shift_hz(self, held: bool) -> float:
        return max(map(abs, self.extremes(held)))
