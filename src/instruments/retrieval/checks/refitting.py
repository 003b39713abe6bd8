"""Fitting a group of measurements until their bad channels and any weights are found, and judging each fit."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from instruments.execution.batches import Batching, run_for_each
from instruments.execution.programs import Function
from instruments.forward.model import Observation
from instruments.retrieval.checks.outliers import find_outliers
from instruments.retrieval.checks.tested_cause import describe_tested_cause
from instruments.retrieval.checks.verdict import judge_view
from instruments.retrieval.checks.view import FittedView
from instruments.retrieval.checks.weighting import fitted_spectra, has_settled, with_weights_of
from instruments.retrieval.estimation.diagnostics import EXPLAINED, KNOTS, LINE, variable_name
from instruments.retrieval.inputs.preparation import Masks, Prepared
from instruments.retrieval.inputs.wind import wind_is_opposed
from instruments.retrieval.ripple.outputs import covariance_in
from instruments.sensor.noise import channel_correlations
from instruments.sensor.ripple import RippleCovariance
from instruments.setups.schema import MAIN
from instruments.status import Doubt, Outcome
from oem import Status

_MAX_FITS = 4
_RIPPLE_SEARCHES = 2  # with the weights of a loss
_MANY_FOUND, _MANY_MISSING = 0.05, 0.25  # as shares of the channels that the setup wants


class Judgement(NamedTuple):
    fault: str  # empty if the model explains the spectrum
    doubts: Doubt
    is_guess: bool = False  # as in a `Verdict`


class CheckedGroup(NamedTuple):
    group: list[Prepared]  # each without the channels that were found bad
    results: dict[str, np.ndarray]
    judgements: list[Judgement]

    def statuses(self) -> Int[np.ndarray, " time"]:
        """The status of each measurement. It is the solver's, unless the fit is poor."""
        status = np.array(self.results["status"], "i4")
        is_poor = np.array([bool(judgement.fault) for judgement in self.judgements])
        status[is_poor & ((status == 0) | (status == Outcome.OUTSIDE_PLANNED_RANGE))] = Outcome.POOR_FIT
        if max_cost := self.group[0].planned.setup.solver.max_cost:
            status[(status == 0) & (self.results["cost"] > max_cost)] = Outcome.POOR_FIT
        return status

    def with_ripples_held(self, row: int) -> Prepared:
        """One of the measurements, with its ripple held as it was found."""
        return with_found_ripples(self.group[row], self.results, row)


def with_found_ripples(member: Prepared, results: Mapping[str, np.ndarray], row: int) -> Prepared:
    ripples = {
        ripple.band: RippleCovariance(*(np.asarray(rows[row]) for rows in covariance_in(results, ripple)))
        for ripple in member.planned.model.ripples
    }
    return dataclasses.replace(member, observation=dataclasses.replace(member.observation, ripples=ripples or None))


def retrieve_and_check(
    function: Function, group: Sequence[Prepared], batching: Batching, *, names_causes: bool = False
) -> CheckedGroup:
    """Retrieve a group with `function`, and check each fit.

    A spectrum is fitted again only if new bad channels show, or for a robust loss. With `names_causes`, the cause of
    each poor fit is tested for, which takes much longer than the fit.
    """
    planned = group[0].planned
    members = list(group)
    results = run_for_each(function, planned.model, [member.observation for member in members], batching)

    def fit_again(observations: Mapping[int, Observation]) -> None:
        for name, values in run_for_each(function, planned.model, list(observations.values()), batching).items():
            results[name] = np.require(results[name], requirements="W")
            results[name][list(observations)] = values

    judgements = {}
    pending = list(range(len(members)))
    for fit_count in range(1, _MAX_FITS + 1):
        again = []
        for row in pending:
            views = dict(_fitted_views(members[row], results, row))
            masks = _search_bad_channels(members[row], views, fit_count) if fit_count < _MAX_FITS else None
            if masks is not None:
                members[row] = members[row].without_channels(masks)
                again.append(row)
            elif not planned.setup.solver.robust_loss:
                judgements[row] = _judge(members[row], views, Doubt(int(results["doubts"][row])))
        if not (pending := again):
            break
        fit_again({row: members[row].observation for row in pending})
    if planned.setup.solver.robust_loss:
        _reweight(members, results, fit_again)
        for row, member in enumerate(members):
            judgements[row] = _judge(
                member, dict(_fitted_views(member, results, row)), Doubt(int(results["doubts"][row]))
            )
    for row in [row for row, judgement in judgements.items() if judgement.is_guess and names_causes]:
        if cause := describe_tested_cause(with_found_ripples(members[row], results, row)):
            judgements[row] = judgements[row]._replace(fault=cause)
    return CheckedGroup(members, results, [judgements[row] for row in range(len(members))])


def _reweight(
    members: list[Prepared], results: dict[str, np.ndarray], fit_again: Callable[[Mapping[int, Observation]], None]
) -> None:
    """Give each member the weights of its loss, and put the fits with them into the results."""
    pending = [row for row, member in enumerate(members) if not member.rejection and np.isfinite(results["cost"][row])]
    steps = np.array(results["iterations"])
    for fit_count in range(members[0].planned.setup.solver.max_iterations):
        if not pending:
            break
        before_k = {row: fitted_spectra(members[row], results, row) for row in pending}
        observations = {}
        for row in pending:
            member = members[row] = with_weights_of(members[row], results, row)
            # The search for ripple has jumps, so that the fits might never settle if it went on.
            is_held = fit_count >= _RIPPLE_SEARCHES
            observations[row] = (with_found_ripples(member, results, row) if is_held else member).observation
        fit_again(observations)
        steps[pending] += results["iterations"][pending]
        pending = [row for row in pending if not has_settled(members[row], before_k[row], results, row)]
    is_unsettled = np.isin(np.arange(len(members)), pending) & (results["status"] == 0)
    results |= {"iterations": steps, "status": np.where(is_unsettled, Status.MAX_ITERATIONS, results["status"])}


def _fitted_views(
    member: Prepared, results: dict[str, np.ndarray], row: int
) -> Iterator[tuple[tuple[str, int], FittedView]]:
    """Yield each view of a fit, with its band and its number. A fit that is not finite has no views."""
    if member.rejection or not np.isfinite(results["cost"][row]):
        return
    for band, (table, _) in member.planned.band_tables.items():
        spectrum = member.spectra[band]
        correlations = channel_correlations(table.noise.correlation, spectrum.channels)
        explained_k, line_k = (results[variable_name(band, name)][row] for name in (EXPLAINED, LINE))
        knots_k = results.get(variable_name(band, KNOTS))
        for view in range(len(spectrum.y_k)):
            fitted = FittedView(
                frequency_hz=spectrum.channels.frequency_hz,
                y_k=spectrum.y_k[view],
                sigma_k=spectrum.sigma_k[view],
                explained_k=explained_k[view],
                line_k=line_k[view],
                ripple_k=None if knots_k is None else knots_k[row, view],
                lag_correlations=correlations,
                split_cores=member.planned.split_cores.get(band),
            )
            yield (band, view), fitted


def _search_bad_channels(member: Prepared, views: dict[tuple[str, int], FittedView], fit_count: int) -> Masks | None:
    """Search for bad channels. Give their masks, or None if the fit has already left out the same ones."""
    tables = member.planned.band_tables
    masks = {band: mask.copy() for band, mask in member.left_out.items()}
    for (band, view), fitted in views.items():
        if (checks := tables[band][1].checks).bad_channels:
            masks[band][view] = find_outliers(
                fitted, member.suspects[band][view], limit_sigmas=checks.bad_channel_sigmas, is_first_fit=fit_count == 1
            )
    return None if all(np.array_equal(masks[band], mask) for band, mask in member.left_out.items()) else masks


def _judge(member: Prepared, views: dict[tuple[str, int], FittedView], doubts: Doubt) -> Judgement:
    tables, fault, is_guess = member.planned.band_tables, "", False
    discounted = dict.fromkeys(tables, 0)
    for (band, view), fitted in views.items():
        left_out, setup = member.left_out[band][view], tables[band][1]
        checks = setup.checks
        if setup.solver.robust_loss:  # a far channel has lost most of its weight, so it is judged like a bad one
            is_far = (abs(fitted.residual) > checks.bad_channel_sigmas) & ~left_out
            far_count = int(is_far.sum())
            discounted[band] += far_count
            if far_count <= _MANY_MISSING * len(is_far):  # more would hide a wrong model
                left_out = left_out | is_far
        if left_out.any() and (left_out & fitted.summit).any():
            doubts |= Doubt.LINE_CENTRE_LEFT_OUT
        if checks.verdict and not fault:
            verdict = judge_view(fitted, left_out, checks, is_far=Doubt.FAR_FROM_PRIOR in doubts)
            doubts |= Doubt.NOISE_UNDERSTATED if verdict.noise_is_understated else 0
            places = [f"band {band}: "] * (band != MAIN) + [f"view {view}: "] * (len(member.left_out[band]) > 1)
            fault, is_guess = verdict.fault and "".join([*places, verdict.fault]), verdict.is_guess

    for band, part in member.by_main_band.items():
        main = member.spectra[band]
        wanted = main.y_k.size * (1 - main.excluded_share)
        found = np.count_nonzero(member.outliers(band)) + discounted[band]
        used = np.count_nonzero(np.isfinite(member.observation.sigma_k[band]))
        if found > _MANY_FOUND * wanted or used < (1 - _MANY_MISSING) * wanted:
            doubts |= Doubt.MANY_CHANNELS_LEFT_OUT
        if not wind_is_opposed(part.planned.setup, part.geometry, is_good=np.isfinite(main.y_k).any(axis=1)):
            doubts |= Doubt.WIND_NOT_OPPOSED
    if any(flag == 0 for flag in member.measurement.flags.values()):
        doubts |= Doubt.CALIBRATION_FLAG
    return Judgement(fault, doubts, is_guess and not member.parts)
