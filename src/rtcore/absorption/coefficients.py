"""Absorption coefficients of lines and complete models together: the step from the air to what a ray meets."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from rtcore.absorption.overlaps import notes_on_double_counting
from rtcore.absorption.shared_lines import without_lines
from rtcore.arrays import DOUBLE, Array, Scalar, in_precision, namespace, record, static, trace_once
from rtcore.atmosphere import Atmosphere
from rtcore.constants import BOLTZMANN_J_K, LIGHT_M_S
from rtcore.errors import InputError, InputWarning, choose
from rtcore.lines.cross_sections import SPEED_DEPENDENT, Columns, LineShape, cross_sections_m2
from rtcore.lines.isotopologues import IsotopologueTable, isotopologue
from rtcore.lines.line_list import NO_LINES, OPTIONAL_COLUMNS, SHAPE_COLUMNS, LineList
from rtcore.lines.table import LineTable
from rtcore.models import LIQUID_WATER, MODELS, model_coefficients
from rtcore.models.own import OwnAbsorber
from rtcore.models.terms import Coefficients
from rtcore.support.display import describe
from rtcore.zeeman.components import SplitGrid, Splitting, splitting_of

_WORTH_COMPILING = 5e7  # values of a profile, which take NumPy some two seconds
MOST_MIXING_PER_PA = 1e-4  # ten times that of any oxygen line


@record
class Survey:
    """What a scan has found of a user's absorber in some windows of frequency. `planning/survey.py` makes it."""

    centre_hz: Float[Array, " core"]  # of its narrow features
    width_hz: Float[Array, " core"]
    coarse_count: int  # of the Chebyshev nodes that hold it in each window; 0 if it needs every frequency
    trials: tuple[Coefficients, ...]  # other coefficients that the grids must serve too, with the strongest first
    served: dict[str, Float[Array, " 2"]]  # the range that these cover, for each coefficient that has a limit


@record
class Absorber:
    """All that absorbs, as arrays that can be differentiated. Build it with `Absorber.of`.

    Attributes:
        lines: the columns [line] of a `LineList`, with `species` as an index, plus `mass_amu` and `partition`.
        models: the coefficients of each complete model.
        shape: the shape of all lines.
        species: the gases that `lines["species"]` counts.
        splitting: the components of the lines that a magnetic field splits; None without the Zeeman effect.
        precision: "mixed" has JAX compute line shapes, and the transfer through this absorber, in float32.
        own: the absorbers of your own that a `Retrieval` has. Their coefficients are among the `models`.
        surveys: what the planning has found of each of those.
    """

    lines: Columns
    models: dict[str, Coefficients]
    shape: LineShape
    species: tuple[str, ...] = static()
    splitting: Splitting | None = None
    precision: str = static(default=DOUBLE)
    own: tuple[OwnAbsorber, ...] = static(default=())
    surveys: dict[str, Survey] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        frequency_hz = self.lines.get("frequency_hz")
        return describe(
            self, species=self.species, frequency_hz=frequency_hz, models=list(self.models), shape=self.shape
        )

    @classmethod
    def of(
        cls,
        lines: LineList | None = None,
        models: Sequence[str] | Mapping[str, Mapping[str, float]] = (),
        shape: LineShape | None = None,
        isotopologues: IsotopologueTable | None = None,
        *,
        zeeman: bool = False,
    ) -> "Absorber":
        """Look up the lines' masses and partition sums, and the models' coefficients.

        Args:
            lines: the lines to compute one by one. Each needs its widths. A model leaves out its own copy of each.
            models: names of complete models, or a mapping from each name to the coefficients that differ from its
                defaults.
            shape: by default, Voigt with the Van Vleck-Weisskopf prefactor and mirror line.
            isotopologues: abundances and partition sums that replace HAPI's, by species and number.
            zeeman: split the lines that have quantum numbers. The sky then needs a magnetic field, and azimuths.
        """
        shape = shape or LineShape()
        for given, choices in [(shape.profile, "voigt lorentz doppler"), (shape.prefactor, "vvw vvh none")]:
            if given not in choices.split():
                raise InputError(f"unknown line shape setting '{given}'. Choose from: {choices}.")
        changes = models if isinstance(models, Mapping) else {name: {} for name in models}
        named = {choose(name, MODELS, "absorption model"): values for name, values in changes.items()}
        coefficients = {name: model_coefficients(name, values) for name, values in named.items()}
        for message in notes_on_double_counting(coefficients):
            warnings.warn(message, InputWarning, stacklevel=2)
        if zeeman and shape.profile != "voigt":
            raise InputError(f'the Zeeman effect needs the shape "voigt", not "{shape.profile}". Change one of them.')
        splitting = splitting_of(lines or NO_LINES) if zeeman else None
        if lines is None or not len(lines):
            return cls({}, coefficients, shape, ())
        coefficients = without_lines(coefficients, lines)
        if (is_unknown := lines.lower_energy_k < 0).any():
            raise InputError(
                f"{lines.describe(int(is_unknown.argmax()))} has a negative lower energy, which marks it as unknown. "
                "Give it one in [[absorption.line]], or remove it."
            )
        lines.require_widths()
        species, index = np.unique(lines.species, return_inverse=True)
        _, firsts, kind = np.unique(index + len(species) * lines.isotopologue, return_index=True, return_inverse=True)
        kinds = [isotopologue(str(lines.species[k]), int(lines.isotopologue[k]), isotopologues) for k in firsts]
        columns: Columns = {
            **{name: values for name, values in lines.columns().items() if name not in OPTIONAL_COLUMNS},
            **_shape_columns(lines, shape),
            "species": index,
            "mass_amu": np.array([entry.mass_amu for entry in kinds])[kind],
            "partition": np.array([entry.partition for entry in kinds])[kind],
        }
        return cls(columns, coefficients, shape, tuple(map(str, species)), splitting)

    def require_profiles(self, air: Atmosphere) -> None:
        """Raise an `InputError` if something absorbs that the atmosphere lacks.

        Args:
            air: the atmosphere to check.
        """
        for name in (*self.species, *profiles_of_models(self)):
            if (air.liquid_water_kg_m3 if name == LIQUID_WATER else air.vmr.get(name)) is None:
                raise InputError(f"{name} absorbs, but the atmosphere has no profile of it. Add a column '{name}'.")


def own_absorbers(absorber: Absorber) -> dict[str, OwnAbsorber]:
    """The user's functions among the absorber's models, by their names."""
    return {own.name: own for own in absorber.own if own.name in absorber.models}


def profiles_of_models(absorber: Absorber) -> list[str]:
    """The gases, and any liquid water, that the absorber's models need."""
    own = own_absorbers(absorber)
    return [gas for name in absorber.models for gas in (own[name].profiles if name in own else [MODELS[name].absorber])]


def coefficients_of(absorber: Absorber) -> dict[str, Coefficients]:
    """The coefficients of each model, and of a user's line shape, by the name of either."""
    shape = absorber.shape
    return absorber.models | ({shape.own.name: shape.coefficients} if shape.own else {})


def with_coefficients(absorber: Absorber, name: str, changes: Coefficients) -> Absorber:
    """The absorber with some of the coefficients of one model or line shape replaced."""
    changed = coefficients_of(absorber)[name] | changes
    if name in absorber.models:
        return dataclasses.replace(absorber, models=absorber.models | {name: changed})
    return dataclasses.replace(absorber, shape=dataclasses.replace(absorber.shape, coefficients=changed))


def _shape_columns(lines: LineList, shape: LineShape) -> Columns:
    """The columns for line mixing and speed dependence, if any line uses them. Otherwise they would only cost time."""
    columns = {name: lines.column(name) for name in SHAPE_COLUMNS}
    in_air, in_self = columns["air_speed_width_hz_pa"], columns["self_speed_width_hz_pa"]
    of_shift, mixing = columns["air_speed_shift_hz_pa"], columns["air_mixing_per_pa"]
    is_speed_dependent = (in_air != 0) | (in_self != 0) | (of_shift != 0)
    fits_air_width = (in_air >= 0) & (1.5 * in_air <= lines.air_width_hz_pa)
    fits_self_width = (in_self >= 0) & (1.5 * in_self <= lines.self_width_hz_pa)
    is_sound_without = {
        "a speed dependence, which needs the shape voigt": ~is_speed_dependent | (shape.profile == "voigt"),
        "a speed dependence outside 0 to 2/3 of its width": fits_air_width & fits_self_width,
        "a speed dependence of its shift larger than its width": abs(of_shift) <= lines.air_width_hz_pa,
        f"a mixing coefficient beyond {MOST_MIXING_PER_PA:g} per Pa": abs(mixing) <= MOST_MIXING_PER_PA,
    }
    for problem, is_sound in is_sound_without.items():
        if not is_sound.all():
            raise InputError(f"{lines.describe(int(is_sound.argmin()))} has {problem}. Check the value and its unit.")
    used: Columns = {}
    if is_speed_dependent.any():
        used["is_speed_dependent"] = is_speed_dependent
        used |= {name: values for name, values in columns.items() if "speed" in name}
    if mixing.any():
        used |= {name: values for name, values in columns.items() if "mixing" in name}
    return used


_LINE_GROUPS = ("near_lines", "lorentz_lines", "far_lines", "speed_lines")


@record
class SpectralGrid:
    """The frequencies of a model, with a few coarse ones. Smooth absorption is interpolated from the coarse ones."""

    frequency_hz: Float[Array, " frequency"]
    coarse_hz: Float[Array, " coarse"]
    coarse_to_fine: Float[Array, "coarse frequency"]
    near_lines: Int[Array, " near"]
    lorentz_lines: Int[Array, " lorentz"]  # near, but their Doppler broadening does not show
    far_lines: Int[Array, " far"]
    speed_lines: Int[Array, " speed"]  # near or far, since their speed dependence reaches as far as their width
    near_models: tuple[str, ...] = static()
    has_many_lines: bool = static(default=False)  # so many that NumPy's planning is worth a compiled loop
    split: SplitGrid | None = None  # if it was planned for the Zeeman effect
    table: LineTable | None = None  # of the lines that are in none of the groups
    summed_gases: tuple[str, ...] | None = static(default=None)  # if given, the groups hold lines of no other gas

    @property
    def sums_lines(self) -> bool:
        """Whether any line is outside the table."""
        return any(len(getattr(self, name)) for name in _LINE_GROUPS)

    def with_lines(self, is_kept: Bool[np.ndarray, " line"]) -> "SpectralGrid":
        groups = {name: getattr(self, name) for name in _LINE_GROUPS}
        return dataclasses.replace(self, **{name: lines[is_kept[lines]] for name, lines in groups.items()})

    def at(self, chosen: slice) -> "SpectralGrid":
        """Select some of the frequencies. The grid must have neither a splitting nor a table."""
        assert self.split is None and self.table is None
        return dataclasses.replace(
            self, frequency_hz=self.frequency_hz[chosen], coarse_to_fine=self.coarse_to_fine[:, chosen]
        )


Frequencies: TypeAlias = Real[Array, " frequency"] | Scalar | Sequence[float] | SpectralGrid


def frequencies_of(frequency_hz: Frequencies) -> Float[Array, " frequency"]:
    if isinstance(frequency_hz, SpectralGrid):
        return frequency_hz.frequency_hz
    xp = namespace(frequency_hz)
    return xp.atleast_1d(xp.asarray(frequency_hz, float))


def frequencies_in_air_hz(
    air: Atmosphere, frequency_hz: Float[Array, " frequency"]
) -> Float[Array, "#point frequency"]:
    """The frequencies in the frame of the moving air, which has a Doppler shift."""
    return frequency_hz[None, :] if air.wind_m_s is None else frequency_hz * (1 + air.wind_m_s[:, None] / LIGHT_M_S)


def self_broadening_vmr(
    absorber: Absorber, air: Atmosphere, broadening_vmr: Mapping[str, Float[Array, " point"]]
) -> list[Float[Array, " point"]]:
    """For each of the absorber's gases, the amount that broadens its own lines."""
    return [{**air.vmr, **broadening_vmr}[name] for name in absorber.species]


def _is_large(absorber: Absorber, air: Atmosphere, frequency_hz: Frequencies) -> bool:
    if isinstance(frequency_hz, SpectralGrid):
        return frequency_hz.has_many_lines
    line_count = len(absorber.lines.get("species", ()))
    return line_count * len(air.pressure_pa) * len(frequencies_of(frequency_hz)) > _WORTH_COMPILING


def absorption_per_m(
    absorber: Absorber,
    air: Atmosphere,
    frequency_hz: Frequencies,
    broadening_vmr: Mapping[str, Float[Array, " point"]] | None = None,
) -> Float[Array, "point frequency"]:
    """The absorption coefficient [point, frequency], in 1/m, without any magnetic field.

    The value at each point depends only on the air at that point.

    Args:
        absorber: the lines and models.
        air: the air at each point.
        frequency_hz: [frequency] frequencies, or a plan's `grid`, which is faster.
        broadening_vmr: [point] mixing ratios that replace the air's in self-broadening only. That makes absorption
            linear in those gases.
    """
    absorber.require_profiles(air)
    xp = namespace(absorber, air, frequency_hz)
    self_vmr = self_broadening_vmr(absorber, air, broadening_vmr or {})
    is_large = xp is np and _is_large(absorber, air, frequency_hz)

    gases = getattr(frequency_hz, "summed_gases", None) or absorber.species
    place_of_gas = np.array([gases.index(name) if name in gases else -1 for name in absorber.species])

    def part(
        at_hz: Array, *, chosen: Array | slice, models: Sequence[str], shape: LineShape, wings_only: bool = False
    ) -> Array:
        """Of the chosen lines and these models."""
        total = xp.zeros((air.pressure_pa.shape[0], at_hz.shape[0]))
        felt_hz = frequencies_in_air_hz(air, at_hz)
        if absorber.species and (isinstance(chosen, slice) or len(chosen)):
            lines = {name: xp.asarray(values)[chosen] for name, values in absorber.lines.items()}
            sections_m2 = cross_sections_m2(
                lines=lines | {"species": xp.asarray(place_of_gas)[lines["species"]]},
                shape=shape,
                air=air,
                self_vmr=xp.stack([self_vmr[absorber.species.index(name)] for name in gases]),
                frequency_hz=felt_hz,
                wings_only=wings_only,
                is_large=is_large,
                precision=absorber.precision,
            )
            density_per_m3 = air.pressure_pa / (BOLTZMANN_J_K * air.temperature_k)
            for index, name in enumerate(gases):
                total = total + (density_per_m3 * air.vmr[name])[:, None] * sections_m2[index]
        for name in models:
            coefficients = absorber.models[name]
            if own := own_absorbers(absorber).get(name):
                total = total + own.absorption_per_m(coefficients, air, felt_hz)
                continue
            model_air = air
            if wings_only and "frequency_ghz" in coefficients:  # near its lines, a replaced shape must cancel exactly
                rounded, model_air = in_precision((coefficients, air), absorber.precision)
                coefficients = rounded | {"frequency_ghz": coefficients["frequency_ghz"]}
            of_model = trace_once(MODELS[name].absorption_per_m)
            total = total + coefficients["scale"] * of_model(coefficients, model_air, felt_hz.T).T
        return total

    shape = absorber.shape
    by_speed = shape if shape.own else dataclasses.replace(shape, profile=SPEED_DEPENDENT)
    if not isinstance(frequency_hz, SpectralGrid):
        at_hz = xp.atleast_1d(xp.asarray(frequency_hz, float))
        of_all = by_speed if "is_speed_dependent" in absorber.lines else shape
        return part(at_hz, chosen=slice(None), models=sorted(absorber.models), shape=of_all)
    grid = frequency_hz
    far_models = sorted(set(absorber.models) - set(grid.near_models))
    smooth = part(grid.coarse_hz, chosen=grid.far_lines, models=far_models, shape=shape, wings_only=True)
    near = part(grid.frequency_hz, chosen=grid.near_lines, models=grid.near_models, shape=shape)
    total = near + smooth @ grid.coarse_to_fine
    if grid.table:
        total = total + grid.table.absorption_per_m(air, absorber.precision)
    if len(grid.lorentz_lines):
        lorentzian = dataclasses.replace(shape, profile="lorentz")
        total = total + part(grid.frequency_hz, chosen=grid.lorentz_lines, models=(), shape=lorentzian)
    if len(grid.speed_lines):
        total = total + part(grid.frequency_hz, chosen=grid.speed_lines, models=(), shape=by_speed)
    return total
