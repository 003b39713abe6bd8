"""The kinds that change what absorbs: a parameter of lines, or a coefficient of a model or a line shape."""

import dataclasses
from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Float

from instruments.elements.entry import BuildContext, CoefficientRange, LineChoice, Margins
from instruments.elements.parameter import Effect, ParameterEntry, ShiftEntry
from instruments.forward.scene import Scene, with_sky
from instruments.setups.base import Numbers, Positive, Species
from rtcore.absorption.coefficients import Absorber, coefficients_of, with_coefficients
from rtcore.arrays import Array, namespace, record, static
from rtcore.catalogues.editing import match_lines
from rtcore.errors import InputError, choose
from rtcore.lines.cross_sections import Columns
from rtcore.models import MODELS


class LineEntry(ParameterEntry):
    """A parameter of a gas's line near a frequency, or of all its lines."""

    species: Species
    near_hz: Positive | None = None
    isotopologue: int | None = None

    columns: ClassVar[tuple[str, ...]]  # of the line list

    @property
    def detail(self) -> str:
        return self.species

    def named_line(self) -> LineChoice | None:
        return LineChoice(self.species, self.near_hz, self.isotopologue) if self.near_hz else None

    def chosen_lines(self, context: BuildContext) -> Bool[Array, " line"]:
        return match_lines(context.lines, self.species, self.near_hz, self.isotopologue)

    def effect(self, context: BuildContext) -> Effect:
        return ChangeLines(self.chosen_lines(context), self.columns, self.is_factor)


@record
class ChangeLines:
    changed_lines: Bool[Array, " line"]
    columns: tuple[str, ...] = static()
    is_factor: bool = static()
    further_columns: Columns = dataclasses.field(default_factory=dict)  # which an absorber lacks if no line uses them

    def apply(self, value: Float[Array, ""], scene: Scene) -> Scene:
        lines = self.further_columns | scene.sky.absorber.lines
        for column in self.columns:
            changed = lines[column] * value if self.is_factor else lines[column] + value
            lines[column] = namespace(self, changed).where(self.changed_lines, changed, lines[column])
        return with_sky(scene, absorber=dataclasses.replace(scene.sky.absorber, lines=lines))


class LineCentre(LineEntry, ShiftEntry):
    """An offset of a line's frequency."""

    columns = ("frequency_hz",)

    def margins(self, held: bool) -> Margins:
        return Margins(line_shift_hz=self.largest_shift_hz(held))


class LineIntensity(LineEntry):
    """A factor on a line's intensity."""

    is_factor = True
    columns = ("intensity_m2hz",)


class LineAirWidth(LineEntry):
    """A factor on a line's width in air."""

    is_factor = True
    columns = ("air_width_hz_pa",)


class LineAirShift(LineEntry):
    """An offset of a line's pressure shift. It moves the line by a small part of its width, so it needs no margin."""

    sigma_hz_pa: Numbers | None = None

    units = "Hz Pa-1"
    columns = ("air_shift_hz_pa",)


class LineSelfWidth(LineEntry):
    """A factor on a line's width in its own gas."""

    is_factor = True
    columns = ("self_width_hz_pa",)


class LineTemperatureExponent(LineEntry):
    """A factor on the temperature exponents of both of a line's widths."""

    is_factor = True
    columns = ("temperature_exponent", "self_temperature_exponent")


class SpeedEntry(LineEntry):
    """A kind that changes a line's speed dependence. The line must already have one."""

    def chosen_lines(self, context: BuildContext) -> Bool[Array, " line"]:
        chosen = super().chosen_lines(context) & context.absorber.lines.get("is_speed_dependent", False)
        if not chosen.any():
            raise InputError(
                "the line has no speed dependence to vary. Give it an air_speed_width_hz_pa in [[absorption.line]]."
            )
        return chosen


class LineSpeedWidth(SpeedEntry):
    """A factor on the speed dependence of both of a line's widths."""

    is_factor = True
    columns = ("air_speed_width_hz_pa", "self_speed_width_hz_pa")


class LineSpeedShift(SpeedEntry):
    """An offset of the speed dependence of a line's pressure shift."""

    sigma_hz_pa: Numbers | None = None

    units = "Hz Pa-1"
    columns = ("air_speed_shift_hz_pa",)


class LineMixing(LineEntry):
    """An offset of a line's first-order mixing coefficient."""

    sigma_per_pa: Numbers | None = None

    units = "Pa-1"
    columns = ("air_mixing_per_pa",)

    def effect(self, context: BuildContext) -> Effect:
        unused: Columns = {name: context.lines.column(name) for name in ("air_mixing_per_pa", "mixing_exponent")}
        return ChangeLines(self.chosen_lines(context), self.columns, self.is_factor, further_columns=unused)


class CoefficientEntry(ParameterEntry):
    """A change of one coefficient of a complete model, or of a user's absorber or line shape."""

    model: str
    coefficient: str | None = None

    @property
    def detail(self) -> str:
        return self.model

    def _find(self, absorber: Absorber) -> tuple[str, str]:
        """The names of the model and of the coefficient, as the absorber spells them."""
        every = coefficients_of(absorber)
        model = choose(self.model, every, "model in absorption.models:")
        choices = sorted(set(every[model]) - ({"replaced"} if model in MODELS else set()))
        if not choices:
            raise InputError(f"{model} has no coefficients. Give it arguments whose defaults are floats, such as 1.0.")
        coefficient = choose(self.coefficient or "scale", choices, f"coefficient of {model}")
        if model in MODELS and coefficient == "frequency_ghz":
            raise InputError("the centres of a model's lines cannot be changed. Choose another coefficient.")
        if model not in MODELS and self.is_factor and not every[model][coefficient]:
            raise InputError(f'{coefficient} is 0, so no factor can change it. Use the kind "coefficient-offset".')
        return model, coefficient

    def coefficient_range(self, absorber: Absorber, held: bool) -> CoefficientRange | None:
        if self.model.lower() not in (own.name.lower() for own in absorber.own):
            return None
        model, coefficient = self._find(absorber)
        usual, reach = float(absorber.models[model][coefficient]), 0.0 if held else self.reach
        changes = self.apriori_value + reach * np.array([-1, 1])
        ends = [usual, *(usual * changes if self.is_factor else usual + changes)]
        return CoefficientRange(model, coefficient, min(ends), max(ends))

    def served_range(self, context: BuildContext) -> tuple[float, float]:
        model, coefficient = self._find(context.absorber)
        survey = context.absorber.surveys.get(model)
        if survey is None or coefficient not in survey.served:
            return -np.inf, np.inf
        usual, ends = context.absorber.models[model][coefficient], survey.served[coefficient]
        low, high = sorted(ends / usual if self.is_factor else ends - usual)
        return low, high

    def effect(self, context: BuildContext) -> Effect:
        model, coefficient = self._find(context.absorber)
        return ChangeCoefficient(model, coefficient, self.is_factor, changed_lines=model not in context.absorber.models)


class ModelCoefficient(CoefficientEntry):
    """A factor on a coefficient of a complete model, or of your own absorber or line shape; by default, its scale."""

    is_factor = True


class CoefficientOffset(CoefficientEntry):
    """An offset of a coefficient of a complete model, or of your own absorber or line shape."""


@record
class ChangeCoefficient:
    model: str = static()
    coefficient: str = static()
    is_factor: bool = static()
    changed_lines: bool = static()  # all of them, if the model is their shape

    def apply(self, value: Float[Array, ""], scene: Scene) -> Scene:
        usual = coefficients_of(scene.sky.absorber)[self.model][self.coefficient]
        changed = {self.coefficient: value * usual if self.is_factor else value + usual}
        return with_sky(scene, absorber=with_coefficients(scene.sky.absorber, self.model, changed))
