"""Examining spectra for faults: every trial is weighed in each spectrum, and the evidence is added up."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.elements.profile import profiles_among
from instruments.execution.batches import Batching, one_blas_thread
from instruments.files.datasets.joining import join_along_time
from instruments.files.datasets.product import Product, variable
from instruments.pipeline.pipeline import Atmospheres, Pipeline, require_attempt
from instruments.planning.planned import PlannedModel
from instruments.retrieval.checks.refitting import retrieve_and_check
from instruments.retrieval.diagnosis.bins import Leftover
from instruments.retrieval.diagnosis.evidence import Evidence, Explanation, examine, weigh_together
from instruments.retrieval.diagnosis.patterns import TrialSet, missing_gas_trials, own_trials
from instruments.retrieval.diagnosis.trials import Trial
from instruments.retrieval.estimation import troposphere
from instruments.retrieval.estimation.diagnostics import retrieve_without_fits
from instruments.retrieval.estimation.problem import Solution
from instruments.retrieval.inputs.preparation import Prepared
from instruments.retrieval.level2.variables import level2_of, process_by_group
from instruments.sensor.ripple import Ripple
from oem.quadratic import Quadratic
from rtcore.arrays import Array, add_up
from rtcore.errors import InputError
from rtcore.sky.brightness import first_beam_sky

EXAMINED, LOG_OPACITY_RATIO, LOG_OPACITY_EFFECT = "examined", "log_opacity_ratio", "log_opacity_effect"
_OPACITY_STEP = 0.01  # of a trial's usual size


class Examination(NamedTuple):
    """The evidence of all spectra. Sizes are in units of each trial's usual size."""

    trials: list[Trial]
    chi2: list[Quadratic]  # of the trials, for each explanation of the ripple
    plain_information: Float[np.ndarray, " trial"]
    # Level 2, with `<prefix>_effect` [time, trial, level], and the variables whose names are given above.
    level2: Product
    leftovers: dict[str, Leftover]  # the mean of the largest group of like spectra
    noise_variance: float  # the median factor on the stated noise's variance
    waves_hz: list[float]  # of the ripple in one spectrum
    lacking_ripples: list[Ripple]  # that were tried, and that the setup does not retrieve
    notes: list[str]


@dataclasses.dataclass
class _Sums:
    """The evidence of the spectra that share a model."""

    trial_sets: list[TrialSet]
    total: Evidence | None = None
    views: int = 0

    @property
    def trials(self) -> list[Trial]:
        return [trial for one in self.trial_sets for trial in one.trials]

    def add(self, evidence: Evidence, views: int) -> None:
        self.views, before = self.views + views, self.total
        self.total = evidence
        if before:
            self.total = evidence._replace(
                chi2=[old + new for old, new in zip(before.chi2, evidence.chi2)],
                imitations=before.imitations + evidence.imitations,
                spectra=before.spectra + 1,
                plain_information=before.plain_information + evidence.plain_information,
                waves_hz=before.waves_hz or evidence.waves_hz,
                leftovers={band: one.averaged_with(evidence.leftovers[band]) for band, one in before.leftovers.items()},
            )


@dataclasses.dataclass
class _Examiner:
    progress: Callable[[int], None]
    places: dict[str, int] = dataclasses.field(default_factory=dict)  # of each trial, by its label
    sums: dict[tuple[PlannedModel, int], _Sums] = dataclasses.field(default_factory=dict)
    noise_variances: list[float] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self._trial_sets = functools.cache(self._plan_trials)

    def _plan_trials(self, planned: PlannedModel) -> list[TrialSet]:
        try:
            missing = missing_gas_trials(planned)
        except InputError as error:
            missing = None
            self.notes.append(f"The gases that the setup lacks could not be tried: {error}")
        return [own_trials(planned), *([missing] if missing else [])]

    def places_of(self, trials: list[Trial]) -> np.ndarray:
        return np.array([self.places.setdefault(trial.label, len(self.places)) for trial in trials], int)

    def examine_group(self, group: list[Prepared]) -> Product:
        checked = retrieve_and_check(retrieve_without_fits, group, Batching())
        planned, views = group[0].planned, group[0].geometry.view_count
        sums = self.sums.setdefault((planned, views), _Sums(self._trial_sets(planned)))
        places, rows = self.places_of(sums.trials), []
        for row, member in enumerate(checked.group):
            is_usable = not member.rejection and np.isfinite(checked.results["cost"][row])
            with one_blas_thread():
                found = examine(checked.with_ripples_held(row), sums.trial_sets) if is_usable else None
            variables = {EXAMINED: variable("time", [int(found is not None)], None, "whether it was examined")}
            if found:
                solution, evidence = found
                sums.add(evidence, views)
                self.noise_variances.append(evidence.noise_variance)
                effects = np.zeros((len(solution.x), len(self.places)))
                effects[:, places] = evidence.effects
                variables |= _effect_variables(solution, effects)
            rows.append(Product(variables, {}))
            self.progress(len(self.noise_variances))
        level2 = level2_of(checked, spectra=False)
        return Product(level2.variables | join_along_time(rows).variables, level2.attrs)


def _effect_variables(solution: Solution, effects: Float[np.ndarray, "state trial"]) -> dict[str, Any]:
    problem, variables = solution.problem, {}
    for profile in profiles_among(problem.model.retrieved):
        single = profile.single()
        by_trial = (problem.reporting_matrix(profile, solution.x) @ effects[problem.span_of(profile)]).T
        dims = f"time trial {single.output_axis()}"
        variables[f"{single.name}_effect"] = variable(dims, by_trial[None], single.unit_name(), "effect of each trial")

    def log_opacity(x: Array) -> float:
        sky = first_beam_sky(problem.scene_at(x).sky)
        opacity = troposphere.opacity(sky, problem.observation.zenith_deg, problem.model.bands[0].spectrometer)
        return float(np.log(opacity)) if opacity > 0 else np.nan

    if troposphere.has_troposphere(problem.scene.sky):
        fitted = log_opacity(solution.x)
        if ratio := fitted - log_opacity(problem.prior.apriori):  # else the setup holds its troposphere fixed
            slopes = [(log_opacity(solution.x + _OPACITY_STEP * one) - fitted) / _OPACITY_STEP for one in effects.T]
            variables[LOG_OPACITY_RATIO] = variable("time", [ratio], "1", "the fitted opacity over the a priori one")
            variables[LOG_OPACITY_EFFECT] = variable("time trial", [slopes], "1", "effect of each trial")
    return variables


def examine_spectra(
    pipeline: Pipeline, level1: Any, atmospheres: Atmospheres, progress: Callable[[int], None]
) -> Examination:
    """Retrieve and examine each spectrum by itself, even if the setup links them."""
    pipeline.require_one_instrument()
    examiner = _Examiner(progress)
    chunks = pipeline.prepare(level1, atmospheres=atmospheres)
    parts = [process_by_group(chunk, examiner.examine_group, pipeline.setup) for chunk in chunks]
    level2 = require_attempt(pipeline.stamp(join_along_time(parts), "level2", "Profiles"))
    count = len(examiner.places)
    if not count and examiner.sums:
        raise InputError("nothing can be tried with so few channels. Give a spectrum of eight or more.")
    groups = [(sums, sums.total) for sums in examiner.sums.values() if sums.total]
    if not groups:
        raise InputError(f"no spectrum gave a fit that can be examined. The first: {level2['reason'][0]}")
    by_group, plain_information = [], np.zeros(count)
    for sums, total in groups:
        places = examiner.places_of(sums.trials)
        with one_blas_thread():
            by_group.append([chi2.among(places, count) for chi2 in weigh_together(total, sums.views)])
        plain_information[places] += total.plain_information
    largest, its_total = max(groups, key=lambda group: group[1].spectra)
    by_label = {trial.label: trial for sums in examiner.sums.values() for trial in sums.trials}
    return Examination(
        trials=[by_label[label] for label in examiner.places],
        chi2=[add_up(group[explanation] for group in by_group) for explanation in Explanation],
        plain_information=plain_information,
        level2=level2,
        leftovers={
            band: one.among(examiner.places_of(largest.trials), count) for band, one in its_total.leftovers.items()
        },
        noise_variance=float(np.median(examiner.noise_variances)),
        waves_hz=its_total.waves_hz,
        lacking_ripples=its_total.layout.lacking_ripples,
        notes=list(dict.fromkeys(examiner.notes)),
    )
