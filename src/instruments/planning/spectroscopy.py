"""The lines and models of a setup: read from its files or selected from the built-in catalogue, then changed."""

import dataclasses
import functools
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from instruments.elements.entry import LineChoice
from instruments.elements.isotopologues import split_isotopologues
from instruments.elements.setup import Setup
from instruments.planning.spectrometer import SkyWindows
from instruments.setups.absorption import Absorption, LineChange
from instruments.setups.load import BUILT_IN_LINES
from instruments.setups.merge import normalise
from rtcore import Absorber, Atmosphere, LineList, LineShape, Observer, built_in_lines, select_lines
from rtcore.absorption.overlaps import drop_replaced_lines, join_catalogues
from rtcore.absorption.shared_lines import held_by_models, models_with_lines
from rtcore.catalogues import read_requested_lines
from rtcore.catalogues.arts_names import read_isotopologues
from rtcore.catalogues.editing import match_lines, with_values, with_widths
from rtcore.catalogues.line_csv import BUILT_IN
from rtcore.catalogues.request import FAR_HZ, Request
from rtcore.errors import InputError, InputWarning
from rtcore.lines.cross_sections import OWN
from rtcore.lines.line_list import NO_LINES, without_quantum_numbers
from rtcore.models import MODELS, model_coefficients
from rtcore.models.terms import Coefficients
from rtcore.planning.smooth import is_near, merge_windows
from rtcore.support.built_in_data import data_path
from rtcore.support.cache import code_digest, digest, installed_version, load_or_build_with_warnings
from rtcore.support.own_function import OwnFunction
from rtcore.text.arts_xml import binary_path
from rtcore.text.decode import MAX_TEXT_BYTES, read_bytes, require_file

# For judging whether a line matters, before it has been given its own. Wide, since that overstates its wing.
_STAND_IN_WIDTHS = {
    "air_width_hz_pa": 4e4,
    "self_width_hz_pa": 4e4,
    "temperature_exponent": 0.75,
    "self_temperature_exponent": 0.75,
}
_SCALED_BY = {
    "shift_exponent": ("air_shift_hz_pa", "air_speed_shift_hz_pa"),
    "speed_exponent": ("air_speed_width_hz_pa", "self_speed_width_hz_pa"),
    "mixing_exponent": ("air_mixing_per_pa",),
}
_BESIDE_LINES = {"H2O": "its continuum", "O2": "its line mixing and continuum"}
_LOCAL_HZ = 20e9  # further away, a line that a complete model lacks is part of its continuum
_OXYGEN_BAND_HZ = (47e9, 73e9)  # a model's mixing there is fitted to natural air, with its rare isotopologues


class Spectroscopy(NamedTuple):
    lines: LineList
    absorber: Absorber


def setup_spectroscopy(setup: Setup, air: Atmosphere, observer: Observer, windows: SkyWindows) -> Spectroscopy:
    """The lines of the setup's files, and those of the built-in catalogue that matter in the windows."""
    table = setup.absorption.without_own_physics()
    files = [*(table.lines or []), table.widths, table.isotopologues]
    paths = [_data_file(path) for path in files if path and path != BUILT_IN_LINES]
    paths += [str(binary_path(path)) for path in paths if binary_path(path).is_file()]
    paths += map(str, sorted(data_path(BUILT_IN).parent.glob("*.csv*")))
    named = [line for placed in setup.placed_entries() if (line := placed.entry.named_line())]
    key = [
        table.model_dump_json(),
        code_digest("instruments"),
        installed_version("hitran-api"),
        [digest(read_bytes(require_file(path, MAX_TEXT_BYTES))) for path in paths],
        (air, observer, windows, named) if table.select or _uses_built_in(table) else (_band_hz(windows), named),
    ]
    build = functools.partial(_build, table=table, air=air, observer=observer, windows=windows, named=named)
    lines, absorber = load_or_build_with_warnings("lines", key, build, "Choosing the lines")
    isotopologues = [own for placed in setup.placed_entries() if (own := placed.entry.own_isotopologue())]
    absorber = split_isotopologues(absorber, lines, isotopologues)
    return Spectroscopy(lines, _with_own_physics(absorber, setup.absorption))


def _with_own_physics(absorber: Absorber, table: Absorption) -> Absorber:
    def coefficients_of(own: OwnFunction) -> Coefficients:
        changes = dict(table.coefficients.get(own.name, {}))
        for name in own.defaults:  # a setup has converted a key such as centre_ghz
            ((key, factor),) = normalise({name: 1.0}).items()
            if key in changes:
                changes[name] = changes.pop(key) / factor
        return own.coefficients(changes)

    absorbers, shape = table.own_physics
    if shape:
        of_lines = dataclasses.replace(absorber.shape, profile=OWN, own=shape, coefficients=coefficients_of(shape))
        absorber = dataclasses.replace(absorber, shape=of_lines)
    models = absorber.models | {own.name: coefficients_of(own) for own in absorbers}
    return dataclasses.replace(absorber, models=models, own=absorbers)


def _uses_built_in(table: Absorption) -> bool:
    return not table.lines or BUILT_IN_LINES in table.lines


def _band_hz(windows: SkyWindows) -> tuple[float, float]:
    return float(windows.ranges_hz.min()), float(windows.ranges_hz.max())


def _data_file(path: str) -> str:
    return path.removesuffix(".header") + ".data" if path.endswith(".header") else path


def _build(
    *, table: Absorption, air: Atmosphere, observer: Observer, windows: SkyWindows, named: list[LineChoice]
) -> Spectroscopy:
    shape = LineShape(profile=table.shape, prefactor=table.prefactor, mirror=table.mirror, cutoff_hz=table.cutoff_hz)
    overrides = read_isotopologues(table.isotopologues) if table.isotopologues else None
    lines, own_count = _all_lines(table, Request(table.species, overrides, _band_hz(windows), shape))
    changed = [
        LineChoice(change.species, change.near_hz or change.frequency_hz, change.isotopologue) for change in table.line
    ]
    models = {name: table.coefficients.get(name, {}) for name in table.models}
    is_left = _left_to_models(lines, own_count, models=models, windows=windows, named=[*changed, *named])
    may_go = bool(table.select) | (np.arange(len(lines)) >= own_count)
    lines, may_go = lines[~is_left], may_go[~is_left]
    if may_go.any():
        keep, effect_k = np.ones(len(lines), bool), np.full(len(lines), np.inf)
        keep[may_go], effect_k[may_go] = select_lines(
            lines=_with_stand_ins(lines[may_go]),
            air=air,
            observer=observer,
            windows_hz=windows.ranges_hz,
            tolerance_k=table.selection_tolerance_k,
            shape=shape,
            window_gain=windows.gain,
        )
        # Lines that the setup names are kept however weak. Changing one then leaves the selection as it was.
        for choice in (choice for choice in (*changed, *named) if choice.near_hz):
            keep |= match_lines(lines, *choice)
        kept = np.flatnonzero(keep)
        lines = lines[kept[np.argsort(-effect_k[kept], kind="stable")]]
    masks = [match_lines(lines, *choice) for choice in changed]
    for change, mask in zip(table.line, masks):
        values = change.model_dump(exclude_none=True, exclude={"species", "near_hz", "isotopologue"})
        lines = with_values(lines, mask, values)
    for place, (change, mask) in enumerate(zip(table.line, masks)):
        _warn_of_idle_exponents(change, lines[mask], f"absorption.line.{place}")
    lines = _drop_far_unknowns(lines, windows)
    lines = lines if table.zeeman else without_quantum_numbers(lines)
    return Spectroscopy(lines, Absorber.of(lines, models, shape, overrides, zeeman=bool(table.zeeman)))


def _warn_of_idle_exponents(change: LineChange, lines: LineList, path: str) -> None:
    for exponent in change.given(*_SCALED_BY):
        if not any(lines.column(name).any() for name in _SCALED_BY[exponent]):
            message = f"{path}.{exponent} has no effect on a line without {_SCALED_BY[exponent][0]}. Give that too."
            warnings.warn(message, InputWarning, stacklevel=2)


def _with_stand_ins(lines: LineList) -> LineList:
    """Fill in missing widths and energies for the selection.

    A line that lacks them is an error only if it is selected.
    """
    has_width = lines.air_width_hz_pa > 0
    widths = {
        name: np.where(has_width & np.isfinite(getattr(lines, name)), getattr(lines, name), value)
        for name, value in _STAND_IN_WIDTHS.items()
    }
    return dataclasses.replace(lines, lower_energy_k=np.maximum(lines.lower_energy_k, 0), **widths)


def _left_to_models(
    lines: LineList,
    own_count: int,
    *,
    models: dict[str, dict[str, float]],
    windows: SkyWindows,
    named: list[LineChoice],
) -> Bool[np.ndarray, " line"]:
    """A mask of the lines that a complete model computes instead.

    Lines in the band, and named lines, are not among them.
    """
    coefficients = {name: model_coefficients(name, changes) for name, changes in models.items()}
    windows_hz = merge_windows(windows.ranges_hz)
    is_own = np.arange(len(lines)) < own_count
    may_be_left = ~is_near(lines.frequency_hz, 0.0, windows_hz)
    modelled_gases = [MODELS[name].absorber for name in models_with_lines(coefficients)]
    for choice in (choice for choice in named if choice.near_hz and choice.species in modelled_gases):
        may_be_left &= ~match_lines(lines, *choice)
    in_oxygen_band = (lines.species == "O2") & (np.searchsorted(_OXYGEN_BAND_HZ, lines.frequency_hz) == 1)
    is_in_continuum = in_oxygen_band | ~is_near(lines.frequency_hz, _LOCAL_HZ, windows_hz)
    is_left = np.isin(lines.species, modelled_gases) & ~is_own & is_in_continuum
    for model, is_held in held_by_models(lines, coefficients).items():
        is_left |= is_held
        if (unused := is_held & is_own & may_be_left).any():
            warnings.warn(
                f"{model} holds {unused.sum()} lines of absorption.lines too that lie far from the band, such as "
                f"{lines.describe(int(unused.argmax()))}. Only the model's versions of them are used. "
                "To use your own, name "
                f"each in an [[absorption.line]], or put continua in the place of {model}.",
                InputWarning,
                stacklevel=2,
            )
    return is_left & may_be_left


def _drop_far_unknowns(lines: LineList, windows: SkyWindows) -> LineList:
    """Drop far lines whose lower energy is unknown, which HITRAN marks as −1. They cannot be computed."""
    is_far = lines.frequency_hz > FAR_HZ + windows.ranges_hz.max()
    is_dropped = is_far & (lines.lower_energy_k < 0)
    if is_dropped.any():
        message = f"{is_dropped.sum()} lines far above the band have no lower energy, and are left out"
        warnings.warn(f"{message}, such as {lines.describe(int(is_dropped.argmax()))}.", InputWarning, stacklevel=2)
    return lines[~is_dropped]


def _all_lines(table: Absorption, request: Request) -> tuple[LineList, int]:
    """All lines, and the number of those from the user's files. These come first, and replace their built-in copies."""
    files = [path for path in table.lines or [] if path != BUILT_IN_LINES]
    own = NO_LINES
    notes: list[str] = []
    if files:
        own, notes = join_catalogues([(path, read_requested_lines(path, request)) for path in files])
    built_in = built_in_lines(table.species) if _uses_built_in(table) else NO_LINES
    if len(own) and len(built_in):
        built_in, doubts = drop_replaced_lines(built_in, own, ", ".join(files))
        notes += doubts
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=2)
    lines = LineList.concatenate([own, built_in])
    _check_gases(table, lines)
    if table.widths:
        is_built_in = table.widths == BUILT_IN_LINES
        donor = built_in_lines(table.species) if is_built_in else read_requested_lines(table.widths, request)
        lines = with_widths(lines, donor)
    return lines, len(own)


def _check_gases(table: Absorption, lines: LineList) -> None:
    for name in table.species:
        if name not in lines.species:
            raise InputError(
                f"{', '.join(table.lines or ['the built-in catalogue'])} has no lines of {name}. Name a file with "
                "such lines in absorption.lines, or remove the gas from absorption.species."
            )
    modelled = {MODELS[name].absorber for name in table.models}
    for gas in sorted(_BESIDE_LINES.keys() & set(table.species) - modelled) if _uses_built_in(table) else ():
        warnings.warn(
            f"the built-in lines of {gas} lack {_BESIDE_LINES[gas]}, which matters in the troposphere and lower "
            f"stratosphere. Add {gas}-PWR2022 to absorption.models; nothing is then counted twice.",
            InputWarning,
            stacklevel=2,
        )
