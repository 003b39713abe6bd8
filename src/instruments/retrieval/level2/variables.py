"""Results as labelled variables, with the names of GROMORA's level 2. Each element labels its own results."""

import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import cast

import numpy as np
from jaxtyping import Bool, Float, Int

from instruments.elements.profile import gas_profiles
from instruments.elements.setup import Setup
from instruments.files.conventions.names import degrees_apart
from instruments.files.datasets.joining import VIEWS_INSIDE, join_along_time
from instruments.files.datasets.product import Product, Variable, variable
from instruments.files.profiles.level2 import oem_diagnostics, temperature_name
from instruments.forward.element import Element, Label
from instruments.retrieval.checks.refitting import CheckedGroup, Judgement
from instruments.retrieval.estimation.diagnostics import LOST, profiles_with_temperature, variable_name
from instruments.retrieval.inputs.joint import part_as_fitted
from instruments.retrieval.inputs.preparation import Prepared, Unusable
from instruments.retrieval.level2.circumstances import circumstances
from instruments.retrieval.level2.joint import instrument_outcomes, owner_of, with_own_views, with_prefix
from instruments.retrieval.level2.sky import is_opaque, sky_variables
from instruments.retrieval.ripple.outputs import covariance_in, ripple_variables
from instruments.sensor.robust import subsample
from instruments.setups.schema import MAIN
from instruments.setups.sensor import Band
from instruments.status import DOUBT_NAMES, STATUS_NAMES, Doubt, Outcome, explanation
from oem import Status
from rtcore.arrays import Array

Arrays = Mapping[str, np.ndarray]  # each with one row for each measurement
# What to compute for measurements that share a compiled program. It gives one row for each.
GroupWork = Callable[[list[Prepared]], Product]
_OF_THE_WHOLE = {
    "cost": "cost at the solution for each good channel; near 1 for a fit within the noise",
    "dof": "degrees of freedom for signal of the whole state",
    "information_bits": "Shannon information content in bits",
}
_ONE_DIRECTION_DEG = 1.0
_LOW_WEIGHT = 0.5
FITS = {"yf": "fit, with its baseline", "y_baseline": "fitted baseline, with any ripple", "y_ripple": "fitted ripple"}


def level2_of(checked: CheckedGroup, spectra: bool) -> Product:
    """Level 2 of measurements that share a planned model and a number of views."""
    group, judgements = checked.group, checked.judgements
    planned = group[0].planned
    setup = planned.setup
    results = blank_rejected_rows(checked.results, group)
    outcome = _outcome(group, checked.statuses(), results, judgements, setup.solver.method)
    if group[0].parts:
        variables, is_hidden = _of_all_instruments(group, results, spectra)
    else:
        variables, is_hidden = _of_one_instrument(group, results, spectra)
    was_fitted = np.array([not member.rejection for member in group])
    outcome["quality"].values[was_fitted & is_hidden] |= int(Doubt.OPAQUE_SKY)
    variables = (
        circumstances([next(iter(member.by_main_band.values())) for member in group], setup) | outcome | variables
    )
    return Product(variables | _of_the_state(group[0], results), {"line_checksum": planned.line_checksum})


def _of_all_instruments(
    group: Sequence[Prepared], results: Arrays, spectra: bool
) -> tuple[dict[str, Variable], Bool[np.ndarray, " time"]]:
    """What `_of_one_instrument` gives for each instrument of a joint retrieval, with its prefix."""
    variables, is_hidden = instrument_outcomes(group, results), np.zeros(len(group), bool)
    for name in group[0].parts:
        parts = [part_as_fitted(member, name) for member in group]
        own_results = {
            key.removeprefix(f"{name}_"): values for key, values in results.items() if key.startswith(f"{name}_")
        }
        own, is_own_hidden = _of_one_instrument(parts, own_results, spectra)
        variables |= with_prefix(circumstances(parts, parts[0].planned.setup) | own, name)
        is_hidden |= is_own_hidden
    return variables, is_hidden


def _of_one_instrument(
    group: Sequence[Prepared], results: Arrays, spectra: bool
) -> tuple[dict[str, Variable], Bool[np.ndarray, " time"]]:
    """The variables of the views, the spectra and the sky; and whether that sky hides the line."""
    planned = group[0].planned
    setup = planned.setup
    variables = _views(group, setup)
    noise_factors = {}
    for ripple in planned.model.ripples:
        variables |= ripple_variables(ripple, results)
        noise_factors[ripple.band] = covariance_in(results, ripple).noise_factor
    for band in setup.bands:
        variables |= _noise_levels(group, band.name, noise_factors.get(band.name, 1.0))
        if band.sensor:
            counts = np.array([np.count_nonzero(prepared.outliers(band.name)) for prepared in group], "i4")
            variables[variable_name(band.name, "outlier_count")] = variable("time", counts, "1", "channels found bad")
        if setup.solver.robust_loss:
            counts = np.array([np.count_nonzero(_weights(member, band.name) < _LOW_WEIGHT) for member in group], "i4")
            meaning = "channels to which the loss gives less than half their weight"
            variables[variable_name(band.name, "downweighted_count")] = variable("time", counts, "1", meaning)
        if spectra:
            variables |= _spectra(group, band, results)
    variables |= sky_variables(group, results, variables["median_noise"].values)
    return variables | _calibration_flags(group), is_opaque(group, variables)


def _of_the_state(member: Prepared, results: Arrays) -> dict[str, Variable]:
    planned = member.planned
    variables: dict[str, Variable] = {}
    for element in planned.model.retrieved:
        variables |= element_variables(element, results, member)
    for gas in gas_profiles(planned.model.retrieved):
        name = f"{gas.name}_line_frequency"
        variables[name] = variable(
            "time", results[name], "Hz", f"{gas.name}: the middle of its strongest line in the band"
        )
    for profile in profiles_with_temperature(planned.model.retrieved):
        name = temperature_name(profile.name)
        variables[name] = variable(
            f"time {profile.output_axis()}", results[name], "K", "temperature in the fitted model"
        )
    return variables


def process_by_group(chunk: Sequence[Prepared | Unusable], work: GroupWork, setup: Setup) -> Product:
    """Do `work` on each group of measurements that share a program.

    The result has a row for each, in the input's order.
    """
    rows_of: dict[Hashable, list[int]] = {}
    for row, member in enumerate(chunk):
        rows_of.setdefault(member.group_key if isinstance(member, Prepared) else None, []).append(row)
    parts = []
    for key, rows in rows_of.items():
        group = [chunk[row] for row in rows]
        parts.append(_without_results(group, setup) if key is None else work(cast(list[Prepared], group)))
    return join_in_order(parts, [row for rows in rows_of.values() for row in rows])


def join_in_order(parts: Sequence[Product], rows: list[int]) -> Product:
    """Join the parts, and put their rows into the places that `rows` gives."""
    whole = join_along_time(parts)
    return whole if rows == sorted(rows) else whole.rows(np.argsort(rows))


def _without_results(group: Sequence[Prepared | Unusable], setup: Setup) -> Product:
    """Level 2 of measurements that were all rejected."""
    status = np.zeros(len(group), "i4")
    blanks = {"iterations": np.zeros(len(group))} | {
        name: np.full(len(group), np.nan) for name in (*_OF_THE_WHOLE, "misfit")
    }
    return Product(
        circumstances(group, setup)
        | _outcome(group, status, blanks, [Judgement("", Doubt(0))] * len(group), setup.solver.method)
        | _calibration_flags(group),
        {},
    )


def blank_rejected_rows(results: Arrays, group: Sequence[Prepared]) -> Arrays:
    """A measurement that was rejected late has run with its group. Its results become NaN, or 0 in whole numbers."""
    is_rejected = np.array([prepared.rejection is not None for prepared in group])

    def blank(values: np.ndarray) -> np.ndarray:
        along_time = is_rejected.reshape(-1, *[1] * (values.ndim - 1))
        return np.where(along_time, np.nan if values.dtype.kind == "f" else 0, values)

    return {name: blank(values) for name, values in results.items()} if is_rejected.any() else results


def _outcome(
    group: Sequence[Prepared | Unusable],
    solver_status: Int[np.ndarray, " time"],
    results: Arrays,
    judgements: Sequence[Judgement],
    method: str,
) -> dict[str, Variable]:
    """The variables that tell how each retrieval ended. The status of a rejection replaces that of the solver."""
    status = [
        member.rejection.status if member.rejection else code for member, code in zip(group, solver_status.tolist())
    ]
    reasons = [
        str(member.rejection or _reason(code, judgement.fault, method))
        for member, code, judgement in zip(group, status, judgements)
    ]
    for row in (row for row, code in enumerate(status) if code == Status.SINGULAR):
        elements = cast(Prepared, group[row]).planned.model.retrieved
        if names := [element.name for element in itertools.compress(elements, results[LOST][row])]:
            reasons[row] = f"{', '.join(names)}: {reasons[row]}"
    for row in (row for row, code in enumerate(status) if code == Status.NOT_FINITE and not group[row].rejection):
        reasons[row] += cast(Prepared, group[row]).planned.setup.absorption.own_physics.advice
    doubts = [0 if member.rejection else int(judgement.doubts) for member, judgement in zip(group, judgements)]
    bits = {"flag_masks": np.array(list(DOUBT_NAMES), "i4"), "flag_meanings": " ".join(DOUBT_NAMES.values())}
    flags = {"flag_values": np.array(list(STATUS_NAMES), "i4"), "flag_meanings": " ".join(STATUS_NAMES.values())}
    return {
        "status": variable("time", np.array(status, "i4"), None, "how the retrieval ended", **flags),
        "reason": variable("time", reasons, None, "why the status is not 0"),
        "quality": variable("time", np.array(doubts, "i4"), None, "doubts about the result; 0 is none", **bits),
        "iterations": variable("time", np.array(results["iterations"], "i4"), "1", "steps tried"),
        **{name: variable("time", results[name], "1", meaning) for name, meaning in _OF_THE_WHOLE.items()},
        "oem_diagnostics": oem_diagnostics(
            status=np.array(status), cost=results["cost"], misfit=results["misfit"], iterations=results["iterations"]
        ),
    }


def _reason(status: int, fault: str, method: str) -> str:
    """The reason for a status. If the solver failed and the residual is wrong too, both are named."""
    words = explanation(status, method)
    if status == Outcome.POOR_FIT:
        return fault or words
    return f"{words} The fit is also poor: {fault}" if fault else words


def _calibration_flags(group: Sequence[Prepared | Unusable]) -> dict[str, Variable]:
    def one_row(flags: dict[str, float]) -> Product:
        values = variable("time flags", [list(flags.values())], "1", "level-1 flags; 1 is good")
        names = variable("flags", np.array(list(flags), str), None, "flag")
        return Product({"calibration_flags": values, "flag_name": names}, {})

    every = [member.measurement.flags for member in group]
    return join_along_time([one_row(flags) for flags in every]).variables if any(every) else {}


def _is_scan(prepared: Prepared) -> bool:
    """Whether its results get a `view` dimension."""
    setup = prepared.planned.setup
    return setup.limb or prepared.geometry.view_count > 1 or setup.observer.view_count > 1


def _views(group: Sequence[Prepared], setup: Setup) -> dict[str, Variable]:
    zenith_deg = np.array([prepared.geometry.zenith_deg for prepared in group])
    if _is_scan(group[0]):
        variables = {"obs_za": variable("time view", zenith_deg, "degree", "zenith angle")}
    else:
        variables = {"obs_za": variable("time", zenith_deg[:, 0], "degree", "zenith angle")}
    azimuth_deg = np.array([prepared.geometry.azimuth_deg for prepared in group])
    if azimuth_deg.shape[1] > 1 and np.any(degrees_apart(azimuth_deg, azimuth_deg[:, :1]) > _ONE_DIRECTION_DEG):
        variables["obs_aa"] = variable("time view", azimuth_deg, "degree", "azimuth of the view")
    if setup.limb:
        tangent_m = [prepared.geometry.tangent_m for prepared in group]
        variables["tangent_altitude_m"] = variable("time view", tangent_m, "m", "geometric tangent altitude")
    if setup.recovery:
        shift_hz = [prepared.recovered_shift_hz for prepared in group]
        meaning = "true minus stated frequency, found before the retrieval; y is moved by its whole channels"
        variables["recovered_shift"] = variable("time view", shift_hz, "Hz", meaning)
    return variables


def frequency_variable(band: str, frequency_hz: Float[np.ndarray, " channel"]) -> dict[str, Variable]:
    name = variable_name(band, "f")
    return {name: variable(name, frequency_hz, "Hz", "sky frequency of the channel")}


def _frequencies(group: Sequence[Prepared], band: str) -> dict[str, Variable]:
    channels = group[0].spectra[band].channels
    drifts = [prepared.spectra[band].drift for prepared in group]
    ((name, first),) = frequency_variable(band, drifts[0].apply_to(channels)).items()
    if len(set(drifts)) == 1:
        return {name: first}
    each_hz = np.array([drift.apply_to(channels) for drift in drifts])
    return {f"{name}_by_time": first._replace(dims=("time", name), values=each_hz)}


def _noise_levels(group: Sequence[Prepared], band: str, factor: Float[Array, " time"] | float) -> dict[str, Variable]:
    """The mean noise of each spectrum. The main band also gets the median."""
    levels_k = np.full((2, len(group)), np.nan)
    for row, sigma_k in enumerate(member.spectra[band].sigma_k.ravel() for member in group):
        if (least_k := np.fmin.reduce(sigma_k)) == np.fmax.reduce(sigma_k):
            levels_k[:, row] = least_k
        elif (known_k := sigma_k[np.isfinite(sigma_k)]).size:
            levels_k[:, row] = known_k.mean(), np.median(subsample(known_k))
    means_k, medians_k = np.asarray(factor) * levels_k
    variables = {variable_name(band, "noise_level"): variable("time", means_k, "K", "mean noise of a channel")}
    if band == MAIN:
        variables["median_noise"] = variable("time", medians_k, "K", "median noise of a channel")
    return variables


def _weights(member: Prepared, band: str) -> Float[np.ndarray, "view channel"]:
    y_k, _, weights = member.observation.measured(band)
    return np.where(np.isnan(y_k), np.nan, 1.0 if weights is None else weights)


def kept_views(band: Band, member: Prepared) -> tuple[slice | int, ...]:
    """The index of what level 2 keeps of a band's array [view, channel]."""
    if band.sensor is None:
        return 0, 0
    return (slice(member.geometry.view_count),) if band.follows_views and _is_scan(member) else (0,)


def _spectra(group: Sequence[Prepared], band: Band, results: Arrays) -> dict[str, Variable]:
    first = group[0]
    channel_axis = variable_name(band.name, "f")
    views = kept_views(band, first)
    kept = slice(None), *views
    dims = "time" if band.sensor is None else f"time {'view ' * isinstance(views[0], slice)}{channel_axis}"
    variables = _frequencies(group, band.name) if band.sensor else {}
    y_k = np.array([prepared.observation.y_k[band.name] for prepared in group])[kept]
    unit = first.planned.setup.sensor.unit
    variables[variable_name(band.name, "y")] = variable(dims, y_k, "K", "measurement", brightness_unit=unit)
    for name, meaning in FITS.items():
        if (key := variable_name(band.name, name)) in results:
            variables[key] = variable(dims, results[key][kept], "K", meaning)
    if first.planned.setup.solver.robust_loss:
        weights = np.array([_weights(member, band.name) for member in group], "f4")[kept]
        variables[variable_name(band.name, "y_weight")] = variable(dims, weights, "1", "weight that the loss gives")
    if band.sensor:
        outliers = np.array([prepared.outliers(band.name) for prepared in group])[kept]
        for name, mask, meaning, words in [
            ("bad_channels", np.isnan(y_k), "channels left out", "good bad"),
            ("outlier_channels", outliers, "channels left out because they were found bad", "other outlier"),
        ]:
            flags = {"flag_values": np.array([0, 1], "i1"), "flag_meanings": words}
            variables[variable_name(band.name, name)] = variable(dims, mask.view("i1"), None, meaning, **flags)
    return variables


def element_variables(element: Element, results: Arrays, member: Prepared) -> dict[str, Variable]:
    """The variables of one element. `member` is any measurement of the group."""
    variables, owner = {}, owner_of(element, member)
    member = member.parts.get(owner, member)
    for suffix, label in element.output_labels().items():
        name, attrs = f"{element.name}_{suffix}", dict(label.attrs)
        if _has_views_inside(element, label, member):
            attrs["layout"] = VIEWS_INSIDE
        values = without_filled_views(results[name], element, label, member)
        dims = " ".join(("time", *label.axes))
        variables[name] = variable(dims, values, label.units, f"{element.name}: {label.meaning}", **attrs)
    variables |= element.output_coordinates()
    return {name: with_own_views(one, owner) for name, one in variables.items()} if owner else variables


def _has_views_inside(element: Element, label: Label, member: Prepared) -> bool:
    return element.view_count() == member.planned.view_count and label.axes == (element.output_axis(),)


def without_filled_views(values: Array, element: Element, label: Label, member: Prepared) -> Array:
    """One output of an element, [time, ...], without the views that only filled the scan up."""
    views = member.geometry.view_count
    if _has_views_inside(element, label, member):
        return values[:, np.arange(values.shape[1]) % member.planned.view_count < views]
    return values[:, :views] if label.axes[:1] == ("view",) else values
