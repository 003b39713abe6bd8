"""Absorption coefficients of lines and complete models together."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from rtcore.arrays import Array, namespace, record, static
from rtcore.atmosphere import Atmosphere
from rtcore.constants import BOLTZMANN_J_K, LIGHT_M_S
from rtcore.errors import InputError, choose
from rtcore.isotopologues import IsotopologueTable, isotopologue
from rtcore.line_absorption import Columns, LineShape, cross_sections_m2
from rtcore.lines import LineList
from rtcore.models import LIQUID_WATER, MODELS, model_coefficients


@record
class Absorber:
    """All that absorbs, as arrays that can be differentiated. Build it with `Absorber.of`."""

    lines: Columns  # the columns of a LineList, with `species` as an index, plus `mass_amu` and `partition`
    models: dict[str, dict[str, Array]]
    shape: LineShape
    species: tuple[str, ...] = static()

    @classmethod
    def of(
        cls,
        lines: LineList | None = None,
        models: Sequence[str] | Mapping[str, Mapping[str, float]] = (),
        shape: LineShape | None = None,
        isotopologues: IsotopologueTable | None = None,
    ) -> "Absorber":
        """`models` lists names, or maps each name to the coefficients that differ from its defaults."""
        shape = shape or LineShape()
        for given, choices in [(shape.profile, "voigt lorentz doppler"), (shape.prefactor, "vvw vvh none")]:
            if given not in choices.split():
                raise InputError(f"unknown line shape setting '{given}'. Choose from: {choices}.")
        changes = models if isinstance(models, Mapping) else {name: {} for name in models}
        named = {choose(name, MODELS, "absorption model"): values for name, values in changes.items()}
        coefficients = {name: model_coefficients(name, values) for name, values in named.items()}
        if lines is None or not len(lines):
            return cls({}, coefficients, shape, ())
        lines.require_widths()
        species, index = np.unique(lines.species, return_inverse=True)
        codes, kind = np.unique(np.stack([index, lines.isotopologue]), axis=1, return_inverse=True)
        kinds = [isotopologue(str(species[gas]), int(number), isotopologues) for gas, number in codes.T]
        columns = lines.columns() | {
            "species": index,
            "mass_amu": np.array([entry.mass_amu for entry in kinds])[kind.ravel()],
            "partition": np.array([entry.partition for entry in kinds])[kind.ravel()],
        }
        return cls(columns, coefficients, shape, tuple(map(str, species)))

    def require_profiles(self, air: Atmosphere) -> None:
        for name in (*self.species, *(MODELS[model].absorber for model in self.models)):
            if (air.liquid_water_kg_m3 if name == LIQUID_WATER else air.vmr.get(name)) is None:
                raise InputError(f"{name} absorbs, but the atmosphere has no profile of it. Add a column '{name}'.")


@record
class SpectralGrid:
    """Frequencies, and a few coarse ones from which whatever is smooth across them is interpolated."""

    frequency_hz: Array
    coarse_hz: Array
    coarse_to_fine: Array  # [coarse, frequency]
    near_lines: Array
    lorentz_lines: Array  # near, but their Doppler broadening does not show
    far_lines: Array
    near_models: tuple[str, ...] = static()


def absorption_per_m(
    absorber: Absorber,
    air: Atmosphere,
    frequency_hz: "Array | SpectralGrid",
    broadening_vmr: Mapping[str, Array] | None = None,
) -> Array:
    """The absorption coefficient as [point, frequency]. Each point depends on the air at that point alone.

    `broadening_vmr` replaces mixing ratios in self-broadening only, which makes absorption linear in those gases.
    """
    absorber.require_profiles(air)
    xp = namespace(absorber, air, frequency_hz)
    self_vmr = [{**air.vmr, **(broadening_vmr or {})}[name] for name in absorber.species]

    def part(at_hz: Array, chosen: Array, models: Sequence[str], shape: LineShape, wings_only: bool = False) -> Array:
        total = xp.zeros((air.pressure_pa.shape[0], at_hz.shape[0]))
        felt_hz = at_hz[None, :] if air.wind_m_s is None else at_hz * (1 + air.wind_m_s[:, None] / LIGHT_M_S)
        if absorber.species:
            lines = {name: xp.asarray(values)[chosen] for name, values in absorber.lines.items()}
            sections = cross_sections_m2(
                lines=lines,
                shape=shape,
                air=air,
                self_vmr=xp.stack(self_vmr),
                frequency_hz=felt_hz,
                wings_only=wings_only,
            )
            density_per_m3 = air.pressure_pa / (BOLTZMANN_J_K * air.temperature_k)
            for index, name in enumerate(absorber.species):
                total = total + (density_per_m3 * air.vmr[name])[:, None] * sections[index]
        for name in models:
            coefficients = absorber.models[name]
            total = total + coefficients["scale"] * MODELS[name].absorption_per_m(coefficients, air, felt_hz.T).T
        return total

    if not isinstance(frequency_hz, SpectralGrid):
        return part(
            xp.atleast_1d(xp.asarray(frequency_hz, float)), slice(None), sorted(absorber.models), absorber.shape
        )
    grid, shape = frequency_hz, absorber.shape
    smooth = part(grid.coarse_hz, grid.far_lines, sorted(set(absorber.models) - set(grid.near_models)), shape, True)
    total = part(grid.frequency_hz, grid.near_lines, grid.near_models, shape) + smooth @ grid.coarse_to_fine
    if len(grid.lorentz_lines):
        total = total + part(grid.frequency_hz, grid.lorentz_lines, (), dataclasses.replace(shape, profile="lorentz"))
    return total
