"""The diagnosis of one spectrum or a campaign: its causes, what no residual shows, and the checks of that."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.analysis.averaging import mean_by_level
from instruments.analysis.kernels import choose_gas, gases_of, profiles_of
from instruments.analysis.ranges import mostly_in_range
from instruments.files.datasets.product import Product, Variable, variable
from instruments.pipeline import (
    EXAMINED,
    LEAST_SIGMAS,
    Atmospheres,
    Examination,
    Ranking,
    Retrieval,
    Trial,
    examine_spectra,
    rank_trials,
    retrieving,
    variable_name,
)
from instruments.sensor.ripple import KNOTS_PER_PERIOD
from instruments.setups.schema import MAIN, BaseSetup
from instruments.workbench.diagnosis import cross_checks
from instruments.workbench.diagnosis.cross_checks import CrossCheck, NotPossible
from rtcore.arrays import add_up
from rtcore.errors import InputError

if TYPE_CHECKING:
    import xarray

REFERENCE_SIGMA = 0.05  # assumed
_SHOWN_SIGMAS = 2.0  # a fault of the usual size that shows by less is hidden
_NOTED_NOISE_RATIO = 1.2
_LEAST_RIPPLE_SIGMAS = 5.0  # its size and shape are searched for, so it needs more than a trial
_OXYGEN_LINE = "line-intensity O2 "


class _Cause(NamedTuple):
    label: str
    words: str
    sigmas: float
    size: float = np.nan
    error: float = np.nan
    unit: str = ""
    cure: str = ""
    seen_in: str = "residual"
    trial: int = 0
    usual_sizes: float = np.nan  # its size, in units of the trial's usual one


def diagnose(
    retrieval: Retrieval,
    level1: Any,
    atmospheres: Atmospheres = None,
    *,
    reference: Any = None,
    reference_sigma: float = REFERENCE_SIGMA,
    gas: str | None = None,
    max_time_s: float | None = None,
    max_distance_m: float | None = None,
    progress: Callable[[int], None] = lambda done: None,
) -> "xarray.Dataset":
    """Find what is wrong with an instrument, from one spectrum or from many that have the same fault.

    The result has `cause` and `cause_sigmas`, the likeliest first. They are empty if nothing is found.

    Args:
        retrieval: the setup.
        level1: as for `Retrieval.retrieve`.
        atmospheres: one for all spectra, or one for each, in place of the setup's.
        reference: profiles that `compare` takes; or one that holds at all times, as an `Atmosphere` or its file.
        reference_sigma: the possible bias of the reference, as a share.
        gas: the prefix of the gas to compare with the reference and between elevations. By default, the first.
        max_time_s: the longest time between a spectrum and its reference, as for `compare`.
        max_distance_m: the longest distance.
        progress: is called with the number of spectra that are done.
    """
    criteria = {"max_time_s": max_time_s, "max_distance_m": max_distance_m}
    criteria = {key: value for key, value in criteria.items() if value is not None}
    if not 0 <= reference_sigma < 1:
        raise InputError(f"the reference's sigma is {reference_sigma:g}, but it is a share. Write 5 % as 0.05.")
    if reference is None and (criteria or reference_sigma != REFERENCE_SIGMA):
        raise InputError("a sigma, a time or a distance is given for the reference, but no reference. Add one.")
    examination = examine_spectra(retrieval.pipeline, level1, atmospheres, progress)
    every = examination.level2.to_xarray()
    level2 = every.isel(time=every[EXAMINED].values == 1)
    name = choose_gas(level2, gas) if gas or reference is not None or gases_of(level2) else None
    checks, notes = _cross_checks(level2, retrieval.setup, name)
    if reference is None or name is None:
        notes.append("No reference profile is given. Add --reference.")
    else:  # a poor fit is what a diagnosis is for, so it is compared too
        as_sound = level2.assign(status=0 * level2.status).drop_vars("oem_diagnostics")
        checks.append(cross_checks.against_reference(as_sound, name, reference, reference_sigma, **criteria))

    rank = functools.partial(rank_trials, trials=examination.trials, lacks_ripple=bool(examination.lacking_ripples))
    of_residual = rank(examination.chi2)
    with_checks = [add_up([chi2, *(check.chi2() for check in checks)]) for chi2 in examination.chi2]
    ranking = rank(with_checks)
    groups = _groups_of_causes(examination, ranking, checks)
    causes = list(itertools.chain(*groups))
    variables = _cause_variables(groups) | _trial_variables(examination, ranking, of_residual)
    variables |= _check_variables([*checks, *_oxygen_checks(examination.trials, of_residual)], examination.trials)
    variables |= _profile_variables(level2, causes) | _residual_variables(examination, causes)
    noise_ratio = examination.noise_variance**0.5
    variables["noise_ratio"] = variable("", noise_ratio, "1", "the noise of bins over the stated one, if it is larger")
    if noise_ratio > _NOTED_NOISE_RATIO:
        notes.insert(
            0,
            f"The residual is {noise_ratio:.2g} times the stated noise, even with every trial fitted, and the evidence "
            "is scaled to that. Check noise.sigma_k and noise.correlation.",
        )
    attrs: dict[str, Any] = {
        "notes": "\n".join([*examination.notes, *notes]),
        "least_sigmas": LEAST_SIGMAS,
        "spectra": np.int32(every.sizes["time"]),
        "spectra_examined": np.int32(level2.sizes["time"]),
        "atmosphere": str(level2.atmosphere.values[0]),
    }
    attrs |= {"gas": name} if name else {}
    return retrieval.pipeline.stamp(Product(variables, attrs), "diagnosis", "A diagnosis of an instrument").to_xarray()


def _cross_checks(level2: "xarray.Dataset", setup: BaseSetup, gas: str | None) -> tuple[list[CrossCheck], list[str]]:
    """The checks that need no reference, and a note on each that is not possible."""
    checks, notes = [], []
    for make in (
        lambda: [cross_checks.against_weather(level2, setup)],
        lambda: cross_checks.between_elevations(level2, gas),
    ):
        try:
            checks += make()
        except NotPossible as reason:
            notes.append(str(reason))
    return checks, notes


def _oxygen_checks(trials: Sequence[Trial], of_residual: Ranking) -> list[CrossCheck]:
    """The strength of each oxygen line, whose gas is known. This is a part of the residual, so it counts only there."""
    checks = []
    for place, trial in enumerate(trials):
        if trial.label.startswith(_OXYGEN_LINE):
            size, error, by_trial = of_residual.as_seen_by(place)
            meaning = "the strength of the line over that in the model"
            name = f"oxygen line at {trial.label.removeprefix(_OXYGEN_LINE)}"
            usual = trial.usual_size
            checks.append(CrossCheck(name, meaning, usual * size, usual * error, usual * by_trial))
    return checks


def _groups_of_causes(examination: Examination, ranking: Ranking, checks: Sequence[CrossCheck]) -> list[list[_Cause]]:
    def cause_of(place: int, usual_sizes: float, usual_error: float, sigmas: float) -> _Cause:
        trial = examination.trials[place]
        gains = {check.name: check.gain(place, usual_sizes) for check in checks}
        gains["residual"] = sigmas**2 - sum(gains.values())
        seen_in = [name for name in sorted(gains, key=lambda name: -gains[name]) if gains[name] > _SHOWN_SIGMAS**2]
        size, error = trial.usual_size * usual_sizes, trial.usual_size * usual_error
        return _Cause(
            label=trial.label,
            words=trial.words,
            sigmas=sigmas,
            size=size,
            error=error,
            unit=trial.unit,
            cure=trial.cure(size, error),
            seen_in=", ".join(seen_in),
            trial=place,
            usual_sizes=usual_sizes,
        )

    groups = [
        [
            cause_of(place, group.estimates.size[place], group.estimates.error[place], sigmas)
            for place, sigmas in zip(group.trials, group.sigmas)
        ]
        for group in ranking.groups
    ]
    if ranking.ripple_sigmas > _LEAST_RIPPLE_SIGMAS:
        periods = ", ".join(f"{period_hz / 1e6:.3g}" for period_hz in examination.waves_hz[:3])
        words = f"ripple, with periods of {periods} MHz" if periods else "ripple"
        bands = [ripple.band for ripple in examination.lacking_ripples]
        shortest_hz = max(KNOTS_PER_PERIOD * float(ripple.step_hz) for ripple in examination.lacking_ripples)
        keys = {"kind": "ripple"} | ({} if bands == [MAIN] else {"name": "further ripple", "bands": bands})
        cure = retrieving(keys | {"shortest_period_hz": float(f"{1.05 * shortest_hz:.2g}")})  # rounded up
        groups.append([_Cause("ripple", words, ranking.ripple_sigmas, cure=cure)])
    return sorted(groups, key=lambda group: -group[0].sigmas)


def _columns(
    dim: str, rows: Sequence[Any], fields: dict[str, tuple[str, type, str | None, str]]
) -> dict[str, Variable]:
    """One variable for each field of the rows. `fields` has its attribute, type, unit and meaning, by its name."""
    return {
        name: variable(dim, np.array([getattr(row, attribute) for row in rows], kind), unit, meaning)
        for name, (attribute, kind, unit, meaning) in fields.items()
    }


def _cause_variables(groups: list[list[_Cause]]) -> dict[str, Variable]:
    fields: dict[str, tuple[str, type, str | None, str]] = {
        "cause": ("label", str, None, "the kind of entry, and what it applies to; the likeliest first"),
        "cause_meaning": ("words", str, None, "the cause in plain words"),
        "cause_sigmas": ("sigmas", float, "1", "evidence, once the other groups are fitted"),
        "cause_size": ("size", float, None, "true minus assumed value, in cause_unit, to first order"),
        "cause_error": ("error", float, None, "its error, one sigma"),
        "cause_unit": ("unit", str, None, "unit of the size"),
        "cause_cure": ("cure", str, None, "lines for a setup that extends this one"),
        "cause_seen_in": ("seen_in", str, None, "where the evidence comes from"),
    }
    numbers = np.repeat(np.arange(len(groups), dtype="i4"), list(map(len, groups)))
    meaning = "causes that the data cannot tell apart have the same number; the first group is 0"
    return _columns("cause", list(itertools.chain(*groups)), fields) | {
        "cause_group": variable("cause", numbers, None, meaning)
    }


def _trial_variables(examination: Examination, ranking: Ranking, of_residual: Ranking) -> dict[str, Variable]:
    fields: dict[str, tuple[str, type, str | None, str]] = {
        "trial": ("label", str, None, "all that was tried"),
        "trial_unit": ("unit", str, None, "unit of its sizes"),
        "trial_usual_size": ("usual_size", float, None, "the size that is assumed to be usual for such a fault"),
    }
    usual = np.array([trial.usual_size for trial in examination.trials])
    shown, with_checks = of_residual.information.diagonal(), ranking.information.diagonal()
    with np.errstate(divide="ignore", invalid="ignore"):
        taken_up = 1 - np.maximum(shown, 0.0) / examination.plain_information
        limit = LEAST_SIGMAS * usual / np.sqrt(np.maximum(with_checks, 0.0))
    return _columns("trial", examination.trials, fields) | {
        "trial_sigmas": variable("trial", ranking.alone.sigmas, "1", "evidence, if it is the only fault"),
        "trial_taken_up": variable("trial", taken_up, "1", "share of its χ² that the state and the ripple take up"),
        "trial_is_hidden": variable(
            "trial", (shown < _SHOWN_SIGMAS**2).astype("i1"), None, "1 if the residual does not show its usual size"
        ),
        "trial_limit": variable("trial", limit, None, "about the least size that would be found, with all checks"),
    }


def _check_variables(checks: Sequence[CrossCheck], trials: Sequence[Trial]) -> dict[str, Variable]:
    fields: dict[str, tuple[str, type, str | None, str]] = {
        "check": ("name", str, None, "a test against something that is known"),
        "check_meaning": ("meaning", str, None, "what it compares"),
        "check_departure": ("departure", float, "1", "the share by which that is off"),
        "check_error": ("error", float, "1", "its error, one sigma"),
    }
    by_trial = np.reshape([check.by_trial for check in checks], (len(checks), len(trials)))
    meaning = "the departure that each trial causes at its usual size"
    return _columns("check", checks, fields) | {"check_response": variable("check trial", by_trial, "1", meaning)}


def _by_cause(by_trial: Float[np.ndarray, "trial ..."], causes: Sequence[_Cause]) -> Float[np.ndarray, "cause ..."]:
    """What each cause does at its size. It is NaN for a ripple."""
    rows = [cause.usual_sizes * by_trial[cause.trial] for cause in causes]
    return np.reshape(rows, (len(causes), *by_trial.shape[1:]))


def _profile_variables(level2: "xarray.Dataset", causes: Sequence[_Cause]) -> dict[str, Variable]:
    variables: dict[str, Variable] = {}
    for name in profiles_of(level2):
        effects = level2[f"{name}_effect"]
        axis, unit, by_trial = str(effects.dims[-1]), effects.attrs["units"], mean_by_level(effects.values)
        pressure = level2[axis] if axis in level2.variables else level2[f"{axis}_by_time"]
        variables |= {
            axis: variable(axis, mean_by_level(np.atleast_2d(pressure.values)), "Pa", "pressure"),
            f"{name}_x": variable(axis, mean_by_level(level2[f"{name}_x"].values), unit, "mean retrieved profile"),
            f"{name}_z": variable(axis, mean_by_level(level2[f"{name}_z"].values), "m", "mean altitude"),
            f"{name}_in_range": variable(axis, mostly_in_range(level2, name).astype("i1"), "1", "mostly in range"),
            f"{name}_cause_effect": variable(f"cause {axis}", _by_cause(by_trial, causes), unit, "the error it causes"),
            f"{name}_trial_effect": variable(f"trial {axis}", by_trial, unit, "the error at its usual size"),
        }
    return variables


def _residual_variables(examination: Examination, causes: Sequence[_Cause]) -> dict[str, Variable]:
    variables: dict[str, Variable] = {}
    for band, (frequency_hz, sigma_k, columns_k) in examination.leftovers.items():
        axis = variable_name(band, "bin")
        dims = f"{variable_name(band, 'view')} {axis}"
        residual_k, *by_trial_k = np.where(np.isfinite(sigma_k), np.moveaxis(columns_k, -1, 0), np.nan)
        of_band = {
            "bin": variable(axis, frequency_hz, "Hz", "mean frequency of a bin of channels"),
            "residual": variable(dims, residual_k, "K", "mean residual, without what the state and ripple take up"),
            "residual_noise": variable(dims, np.where(np.isfinite(sigma_k), sigma_k, np.nan), "K", "its noise"),
            "cause_pattern": variable(f"cause {dims}", _by_cause(np.array(by_trial_k), causes), "K", "its share"),
        }
        variables |= {variable_name(band, name): values for name, values in of_band.items()}
    return variables
