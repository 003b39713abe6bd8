"""The sky's grids in frequency and along the path, as a setup and its entries need them."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from instruments.elements.setup import PlacedEntry, Setup
from instruments.files.curves import read_frequencies_hz
from instruments.forward.model import ForwardModel
from instruments.planning.shortfalls import grid_error_k
from instruments.planning.spectrometer import SkyWindows
from rtcore import Absorber, Sky, plan_sky
from rtcore.arrays import DOUBLE, same_structure
from rtcore.errors import InputError, InputWarning
from rtcore.planning.plan import SkyPlan, is_quick_to_plan
from rtcore.planning.smooth import merge_windows
from rtcore.planning.survey import with_surveys
from rtcore.planning.tabulating import with_table
from rtcore.support.cache import code_digest, digest, load_or_build

SAME_FREQUENCY_SHARE = 3e-7  # a line may move by so much on its grid: a third of a Doppler width
_TYPICAL_CHANGE_VMR = 1e-7
_TOLERANCES_ALLOWED = 2  # the grid that it is compared with has an error too


def survey_own_absorbers(setup: Setup, sky: Sky, windows: SkyWindows, entries: Sequence[PlacedEntry]) -> Sky:
    """The sky with a survey of each of the user's absorbers, over all that the entries can do to it."""
    if not sky.absorber.own:
        return sky
    ranges: dict[str, dict[str, tuple[float, float]]] = {}
    for placed in entries:
        with placed.name_in_errors():
            found = placed.entry.coefficient_range(sky.absorber, held=placed.role == "fixed")
        if found:
            of_model = ranges.setdefault(found.model, {})
            low, high = of_model.get(found.coefficient, (np.inf, -np.inf))
            of_model[found.coefficient] = min(low, found.low), max(high, found.high)
    arguments = sky.absorber, sky.air, merge_windows(windows.ranges_hz), setup.tolerance_k, ranges
    surveys = load_or_build("survey", arguments, lambda: with_surveys(*arguments).surveys, "Scanning your absorbers")
    return dataclasses.replace(sky, absorber=dataclasses.replace(sky.absorber, surveys=surveys))


def sky_plan(
    *,
    setup: Setup,
    sky: Sky,
    windows: SkyWindows,
    entries: Sequence[PlacedEntry],
    width_hz: float,
    spread_hz: float,
    field_change: float,
) -> SkyPlan:
    """Plan the sky's grids, and warn if the user's own are too coarse. `width_hz` is that of the narrowest channel."""
    grids, air = setup.grids, sky.air
    given_hz = read_frequencies_hz(grids.frequency_file)[0] if grids.frequency_file else grids.frequency_hz
    with_lines = {*sky.absorber.species, *(gas for own in sky.absorber.own for gas in own.profiles)}
    gases = [gas for placed in entries if (gas := placed.entry.varied_gas()) and gas in with_lines]
    options: dict[str, Any] = {
        "variations": {gas: np.maximum(air.vmr[gas], _TYPICAL_CHANGE_VMR) for gas in gases},
        "window_gain": windows.gain,
        "spread_hz": spread_hz,
        "frequency_hz": None if given_hz is None else np.array(given_hz),
        "linear": grids.interpolation == "linear",
        "path_step_m": grids.path_step_m,
        "field_change": field_change,
    }
    key = [sky, windows.ranges_hz, setup.tolerance_k, options, code_digest("instruments")]
    build = functools.partial(plan_sky, sky, windows.ranges_hz, setup.tolerance_k, **options)
    plan = load_or_build("sky", key, build, "Planning the frequencies and the path")
    if given := grids.given("frequency_hz", "frequency_file", "path_step_m"):

        def error_k() -> float:
            if not is_quick_to_plan(sky, windows.ranges_hz, setup.tolerance_k):
                raise InputError("there are too many lines. Compare with a finer grid of your own.")
            converged = plan_sky(sky, windows.ranges_hz, setup.tolerance_k, window_gain=windows.gain)
            return grid_error_k(sky, plan, converged, windows, width_hz)

        known_error_k = functools.partial(
            load_or_build, "grid-error", [key, width_hz], error_k, "Checking the given grids"
        )
        _warn_of_given_grids(given, setup.tolerance_k, known_error_k)
    return plan


def with_line_table(
    model: ForwardModel, setup: Setup, sky: Sky, left_out: Bool[np.ndarray, " line"] | bool
) -> ForwardModel:
    """The model with a table for the other lines that no element changes. The air of `sky` must have no wind."""
    absorber = dataclasses.replace(model.absorber, precision=DOUBLE, surveys=sky.absorber.surveys)
    if setup.grids.line_by_line or not absorber.species:
        return model
    is_varied = np.zeros(len(absorber.lines["species"]), bool) | left_out
    for element in (*model.fixed, *model.uncertain, *model.retrieved):
        is_varied |= element.changed_lines()
    arguments = model.plan, dataclasses.replace(sky, absorber=absorber), is_varied, setup.tolerance_k
    plan = load_or_build("table", arguments, lambda: with_table(*arguments), "Tabulating the lines")
    return dataclasses.replace(model, plan=plan)


def _warn_of_given_grids(keys: list[str], tolerance_k: float, error_k: Callable[[], float]) -> None:
    named = " and ".join(f"grids.{key}" for key in keys)
    try:
        if (found_k := error_k()) <= _TOLERANCES_ALLOWED * tolerance_k:
            return
        message = f"the grid of {named} is too coarse: the spectrum is up to {found_k:.2g} K wrong. Refine it, or"
        message += " remove the key to have a grid planned."
    except InputError as error:
        message = f"the error of {named} is unknown, as no finer grid could be planned: {error}"
    warnings.warn(message, InputWarning, stacklevel=2)


def grids_serve(planned_for: Absorber, wanted: Absorber) -> bool:
    """Whether grids for one absorber suit another.

    Both must have the same lines, with values that agree within 25 %. The coefficients of a user's absorber must be
    equal, since any of them may be the place of a line.
    """
    if not same_structure(planned_for, wanted):
        return False
    if any(digest(planned_for.models[own.name]) != digest(wanted.models[own.name]) for own in wanted.own):
        return False
    for old, new in zip(jax.tree.leaves(planned_for), jax.tree.leaves(wanted)):
        if old.shape != new.shape or not np.allclose(old, new, rtol=0.25, atol=0, equal_nan=True):
            return False
    if (
        planned_for.splitting
        and wanted.splitting
        and not np.array_equal(planned_for.splitting.core.shift_hz_t, wanted.splitting.core.shift_hz_t)
    ):
        return False
    return not wanted.species or np.allclose(
        planned_for.lines["frequency_hz"], wanted.lines["frequency_hz"], rtol=SAME_FREQUENCY_SHARE
    )
