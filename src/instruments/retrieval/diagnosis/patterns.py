"""The pattern of each trial: how it changes the spectrum at a solution.

The patterns are differences of the model in NumPy. So the many trials need no compilation, and their number is free.
"""

import dataclasses
import weakref
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from instruments.atmospheres.climatology import climatology
from instruments.atmospheres.source import AtmosphereSource
from instruments.elements.setup import Setup
from instruments.forward.element import apply_at_apriori, apply_elements
from instruments.forward.model import Observation, Signals
from instruments.planning.planned import PlannedModel
from instruments.retrieval.diagnosis.trials import Trial, gas_trial, line_effects_k, trials_of
from instruments.setups.load import BUILT_IN_LINES
from instruments.setups.schema import Grids
from rtcore import Atmosphere, Sky, built_in_lines
from rtcore.arrays import DOUBLE, Array
from rtcore.atmosphere import interpolate_in_log_pressure
from rtcore.errors import InputError, collect_input_warnings
from rtcore.sky.brightness import brightness_of_optics_k, fields_of, optics_of, split_per_m, unsplit_optics
from rtcore.support.processors import map_on_cores

_STEP = 0.02  # of a trial's usual size
_CLIMATOLOGY = "afgl-us-standard"  # it has the most gases
_MISSING_SIZE = 1.0  # times its a priori
_FEW_LINES_SHARE = 0.5  # fewer are quicker to sum twice than all are once


class TrialSet(NamedTuple):
    """Trials with the model that can show them."""

    planned: PlannedModel
    trials: list[Trial]


_OF_THE_MODEL: "weakref.WeakKeyDictionary[PlannedModel, list[Trial]]" = weakref.WeakKeyDictionary()


def own_trials(planned: PlannedModel) -> TrialSet:
    """The trials that need no other model."""
    if planned not in _OF_THE_MODEL:
        _OF_THE_MODEL[planned] = trials_of(planned)
    return TrialSet(planned, _OF_THE_MODEL[planned])


def _with_gases(air: Atmosphere, gases: Sequence[str], donor: Atmosphere) -> Atmosphere:
    """The air with the donor's profile of each of these gases that it lacks."""
    lacking = [gas for gas in gases if gas not in air.vmr]
    return air.with_vmr(
        **{gas: interpolate_in_log_pressure(air.pressure_pa, donor.pressure_pa, donor.vmr[gas]) for gas in lacking}
    )


def _air_with(setup: Setup, gas: str) -> Atmosphere:
    """The air that a setup would have with a further gas; or the climatology, if it has no profile of that."""
    absorption = setup.absorption.model_copy(update={"species": [*setup.absorption.species, gas]})
    try:
        return collect_input_warnings(
            lambda: AtmosphereSource(setup.model_copy(update={"absorption": absorption})).reference
        )[0]
    except InputError:
        return climatology(_CLIMATOLOGY)


def missing_gas_trials(planned: PlannedModel) -> TrialSet | None:
    """The trials of the gases that have lines in the bands, and that the setup lacks. They need grids of their own."""
    table = planned.setup.absorption
    known = [*table.species, *({"H2O"} & set(table.absorbers))]  # a model of water vapour has its lines
    lines, usual, air = built_in_lines(), climatology(_CLIMATOLOGY), planned.context.air
    lines = lines[np.isin(lines.species, list(usual.vmr)) & ~np.isin(lines.species, known)]
    lines, effect_k = line_effects_k(planned, lines, _with_gases(air, list(usual.vmr), usual))
    gases = np.unique(lines.species[effect_k > planned.setup.tolerance_k]).tolist()
    if not gases:
        return None
    sources = table.lines and list(dict.fromkeys([*table.lines, BUILT_IN_LINES]))
    absorption = table.model_copy(update={"species": [*table.species, *gases], "lines": sources})
    for gas in gases:
        air = _with_gases(air, [gas], _air_with(planned.setup, gas))
    grids = Grids(tolerance_k=planned.setup.grids.tolerance_k, line_by_line=True)
    setup = planned.setup.model_copy(update={"grids": grids, "absorption": absorption})
    fuller, _ = collect_input_warnings(lambda: planned.plan_again(setup=setup, air=air, like=None))

    def adding(gas: str) -> str:
        species = ", ".join(f'"{name}"' for name in (*table.species, gas))
        further_source = f'# Add "{BUILT_IN_LINES}" to absorption.lines.\n' if sources != table.lines else ""
        return f"{further_source}absorption.species = [{species}]\n"

    return TrialSet(fuller, [trial for gas in gases if (trial := gas_trial(fuller, gas, _MISSING_SIZE, adding(gas)))])


def patterns_k(
    trial_set: TrialSet, observation: Observation, states: Sequence[Array]
) -> dict[str, Float[np.ndarray, "_view _channel trial"]]:
    """By band: the change of each channel for each trial at its usual size. `states` are the retrieved elements'."""
    planned = trial_set.planned
    model = planned.line_by_line.model
    model = dataclasses.replace(model, absorber=dataclasses.replace(model.absorber, precision=DOUBLE))
    levels = _with_gases(observation.levels, model.absorber.species, planned.context.air)
    before = apply_at_apriori(model.scene(dataclasses.replace(observation, levels=levels)), model.uncertain)
    scene = apply_elements(before, model.retrieved, states)
    grid, fields = model.plan.grid, fields_of(scene.sky)
    optics = optics_of(scene.sky, fields, grid)
    sky_k = brightness_of_optics_k(scene.sky, grid, optics)
    usual = model.signals(scene, sky_k)
    is_split = np.isfinite(planned.spectroscopy.lines.column("j_upper"))

    def with_other_lines_k(sky: Sky, is_changed: Bool[np.ndarray, " line"]) -> Array:
        """The brightness if only some lines have changed. The absorption of the others is not summed again."""
        new, old = (unsplit_optics(one, fields, grid.with_lines(is_changed)) for one in (sky, scene.sky))
        changed = optics._replace(
            absorption_per_m=optics.absorption_per_m + new.absorption_per_m - old.absorption_per_m
        )
        if is_split[is_changed].any():
            changed = changed._replace(split_per_m=split_per_m(sky, fields, grid))
        return brightness_of_optics_k(sky, grid, changed)

    def signals_with(trial: Trial) -> Signals:
        if trial.element is None:
            return usual
        changed = trial.element.apply(trial.element.value + _STEP * trial.usual_size, scene)
        lines = np.asarray(trial.element.changed_lines())
        if lines.ndim and lines.mean() < _FEW_LINES_SHARE:
            return model.signals(changed, with_other_lines_k(changed.sky, lines))
        return model.signals(changed, sky_k if changed.sky is scene.sky else None)

    changed = jax.device_get(map_on_cores(signals_with, trial_set.trials))
    patterns = {}
    for band in model.bands:
        slopes = np.array([signals[band.name] - usual[band.name] for signals in changed]) / _STEP
        patterns[band.name] = np.array(band.spectrometer.jacobian_k(slopes))
    spectrometers = {band.name: band.spectrometer for band in model.bands}
    for column, trial in enumerate(trial_set.trials):
        if trial.of_spectrum:
            (name,) = trial.entry.band_names
            patterns[name][..., column] = trial.usual_size * trial.of_spectrum(
                spectrometers[name].at_nodes_k(usual[name])
            )
    return patterns
