"""The kinds that change what absorbs: a parameter of lines, or a coefficient of a complete model."""

import dataclasses
from typing import ClassVar

from jaxtyping import Bool, Float

from instruments.elements.entry import BuildContext, LineChoice, Margins
from instruments.elements.parameter import Effect, ParameterEntry, ShiftEntry
from instruments.forward.scene import Scene, with_sky
from instruments.setups.base import Numbers, Positive, Species
from rtcore.arrays import Array, namespace, record, static
from rtcore.catalogues.editing import match_lines
from rtcore.errors import InputError, choose
from rtcore.lines.cross_sections import Columns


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


class ModelCoefficient(ParameterEntry):
    """A factor on a coefficient of a complete model; by default, on the whole model."""

    model: str
    coefficient: str | None = None

    is_factor = True

    @property
    def detail(self) -> str:
        return self.model

    def effect(self, context: BuildContext) -> Effect:
        models = context.absorber.models
        model = choose(self.model, models, "model in absorption.models:")
        coefficient = choose(
            self.coefficient or "scale", sorted(set(models[model]) - {"replaced"}), f"coefficient of {model}"
        )
        if coefficient == "frequency_ghz":
            raise InputError("the centres of a model's lines cannot be scaled. Choose another coefficient.")
        return ScaleCoefficient(model, coefficient)


@record
class ScaleCoefficient:
    model: str = static()
    coefficient: str = static()

    def apply(self, value: Float[Array, ""], scene: Scene) -> Scene:
        models = dict(scene.sky.absorber.models)
        models[self.model] = models[self.model] | {self.coefficient: value * models[self.model][self.coefficient]}
        return with_sky(scene, absorber=dataclasses.replace(scene.sky.absorber, models=models))
