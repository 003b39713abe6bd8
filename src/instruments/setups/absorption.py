"""The tables that say what absorbs: the gases, their lines and the complete models."""

from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, PrivateAttr, ValidationInfo, model_validator

from instruments.setups import own_physics
from instruments.setups.base import Number, Paths, Positive, Species, Table, listed, lowered
from instruments.setups.own_physics import BUILT_IN_SHAPES, OwnPhysics
from rtcore.errors import choose
from rtcore.lines.line_list import QUANTUM_COLUMNS
from rtcore.models import MODELS


def _given_physics(info: ValidationInfo) -> OwnPhysics:
    return info.context if isinstance(info.context, OwnPhysics) else OwnPhysics()


def _known_model(name: str, info: ValidationInfo, groups: Sequence[str] = (own_physics.ABSORBERS,)) -> str:
    known = [*MODELS, *(own.name for own in _given_physics(info).functions)]
    if name.strip().lower() not in map(str.lower, known):  # the search for entry points takes time
        known += [name for group in groups for name in own_physics.installed(group)]
    return choose(name, known, "absorption model")


def _has_coefficients(name: str, info: ValidationInfo) -> str:
    return _known_model(name, info, (own_physics.ABSORBERS, own_physics.LINE_SHAPES))


def _known_shape(name: str) -> str:
    is_ours = name.strip().lower() in BUILT_IN_SHAPES
    offered = () if is_ours else own_physics.installed(own_physics.LINE_SHAPES)
    return choose(name, [*BUILT_IN_SHAPES, *offered], "line shape")


ModelName = Annotated[str, AfterValidator(_known_model)]


class LineChange(Table):
    """New values for the line of a gas near a frequency, or for all its lines."""

    species: Species
    near_hz: Positive | None = None
    isotopologue: int | None = None
    frequency_hz: Positive | None = None
    intensity_m2hz: Annotated[Number, Field(ge=0, lt=1e-6)] | None = None
    lower_energy_k: Annotated[Number, Field(ge=0)] | None = None
    air_width_hz_pa: Annotated[Number, Field(ge=100, le=1e6)] | None = None
    self_width_hz_pa: Annotated[Number, Field(ge=0)] | None = None
    temperature_exponent: Number | None = None
    self_temperature_exponent: Number | None = None
    air_shift_hz_pa: Number | None = None
    shift_exponent: Number | None = None
    air_speed_width_hz_pa: Annotated[Number, Field(ge=0)] | None = None
    self_speed_width_hz_pa: Annotated[Number, Field(ge=0)] | None = None
    air_speed_shift_hz_pa: Number | None = None
    speed_exponent: Number | None = None
    air_mixing_per_pa: Number | None = None
    mixing_exponent: Number | None = None
    j_upper: Number | None = None
    j_lower: Number | None = None
    g_upper: Number | None = None
    g_lower: Number | None = None

    @model_validator(mode="after")
    def _one_line(self) -> "LineChange":
        if self.given("intensity_m2hz", "lower_energy_k", *QUANTUM_COLUMNS) and not self.given(
            "near_hz", "frequency_hz"
        ):
            raise ValueError("say which line to change with near_hz.")
        return self


class Absorption(Table):
    """The lines and the complete models."""

    species: Annotated[list[Species], listed] = Field(default_factory=list)
    lines: Paths | None = None
    widths: str | None = None
    isotopologues: str | None = None
    line: Annotated[list[LineChange], listed] = Field(default_factory=list)
    select: bool | None = None
    selection_tolerance_k: Positive = 0.02
    models: Annotated[list[ModelName], listed] = Field(default_factory=list)
    coefficients: dict[Annotated[str, AfterValidator(_has_coefficients)], dict[str, Number]] = Field(
        default_factory=dict
    )
    shape: Annotated[str, AfterValidator(_known_shape)] = "voigt"
    prefactor: Annotated[Literal["vvw", "vvh", "none"], lowered] = "vvw"
    mirror: bool = True
    cutoff_hz: Positive | None = None
    zeeman: bool | None = None

    _given: OwnPhysics = PrivateAttr(OwnPhysics())
    _own: OwnPhysics = PrivateAttr(OwnPhysics())

    @model_validator(mode="after")
    def _find_own_physics(self, info: ValidationInfo) -> "Absorption":
        given = self._given = _given_physics(info)
        of_packages = [name for name in self.models if name not in {*MODELS, *(own.name for own in given.absorbers)}]
        if given.shape and self.shape != "voigt":
            raise ValueError(f'its shape is "{self.shape}", but {given.shape} is given too. Keep one.')
        shape = given.shape if self.shape in BUILT_IN_SHAPES else own_physics.installed_shape(self.shape)
        if shape and (self.zeeman or not self.species):
            lacking = "does not work with the Zeeman effect" if self.zeeman else "needs gases in absorption.species"
            raise ValueError(f"{shape} {lacking}. Remove it, or change that key.")
        self._own = OwnPhysics(
            (*given.absorbers, *map(own_physics.installed_absorber, dict.fromkeys(of_packages))), shape
        )
        self._own.check_names()
        return self

    @model_validator(mode="after")
    def _consistent(self) -> "Absorption":
        for name in set(self.coefficients) - {*self.models, *(own.name for own in self._own.functions)}:
            raise ValueError(f"coefficients are given for {name}, which is not in models. Add it there.")
        for names in (self.species, self.models):
            if len(set(names)) < len(names):
                raise ValueError(f"{', '.join(names)} holds a name twice. List each once.")
        return self

    @property
    def absorbers(self) -> list[str]:
        """The profiles that absorb. These are gases, and liquid water if a model uses it."""
        of_models = [MODELS[name].absorber for name in self.models if name in MODELS]
        of_own = [profile for own in self._own.absorbers for profile in own.profiles]
        return list(dict.fromkeys([*self.species, *of_models, *of_own]))

    @property
    def given_physics(self) -> OwnPhysics:
        """The functions that were given in Python. Every setup that is made from this one keeps them."""
        return self._given

    @property
    def own_physics(self) -> OwnPhysics:
        """Those, and the functions of the installed packages that it names."""
        return self._own

    def without_own_physics(self) -> "Absorption":
        return self.model_copy(
            update={
                "models": [name for name in self.models if name in MODELS],
                "coefficients": {name: values for name, values in self.coefficients.items() if name in MODELS},
                "shape": self.shape if self.shape in BUILT_IN_SHAPES else "voigt",
            }
        )
