"""The lines and models of a setup: read from its files or selected from the built-in catalogue, then changed."""

import functools
import warnings
from typing import NamedTuple

import numpy as np

from instruments.elements.entry import LineChoice
from instruments.elements.setup import Setup
from instruments.planning.spectrometer import SkyWindows
from instruments.setups import schema
from instruments.setups.load import BUILT_IN_WIDTHS
from rtcore import Absorber, Atmosphere, LineList, LineShape, Observer, built_in_lines, select_lines
from rtcore.cache import cached_with_warnings, code_digest, digest, installed_version
from rtcore.catalogues import requested_lines
from rtcore.catalogues.arts_names import read_isotopologues
from rtcore.catalogues.editing import match_lines, with_values, with_widths
from rtcore.catalogues.line_csv import BUILT_IN
from rtcore.catalogues.request import FAR_HZ, Request
from rtcore.data import data_path
from rtcore.errors import InputError, InputWarning
from rtcore.models import MODELS, model_coefficients
from rtcore.overlaps import held_by_models, joined_once
from rtcore.text.arts_xml import binary_path
from rtcore.text.decode import MAX_TEXT_BYTES, read_bytes, require_file


class Spectroscopy(NamedTuple):
    lines: LineList
    absorber: Absorber


def setup_spectroscopy(setup: Setup, air: Atmosphere, observer: Observer, windows: SkyWindows) -> Spectroscopy:
    """Every line of the setup's files, or else the built-in lines that matter in the windows."""
    table = setup.absorption
    files = [*(table.lines or []), table.widths, table.isotopologues]
    paths = [_data_file(path) for path in files if path and path != BUILT_IN_WIDTHS]
    paths += [str(binary_path(path)) for path in paths if binary_path(path).is_file()]
    paths += [str(data_path(name)) for name in (BUILT_IN, "pwr98_h2o.csv", "pwr_o2.csv")]
    named = [line for placed in setup.placed_entries() if (line := placed.entry.named_line())]
    key = [
        table.model_dump_json(),
        code_digest("instruments"),
        installed_version("hitran-api"),
        [digest(read_bytes(require_file(path, MAX_TEXT_BYTES))) for path in paths],
        (_band_hz(windows), named) if table.lines else (air, observer, windows, named),
    ]
    build = functools.partial(_build, table=table, air=air, observer=observer, windows=windows, named=named)
    return Spectroscopy(*cached_with_warnings("lines", key, build))


def _band_hz(windows: SkyWindows) -> tuple[float, float]:
    return float(windows.ranges_hz.min()), float(windows.ranges_hz.max())


def _data_file(path: str) -> str:
    return path.removesuffix(".header") + ".data" if path.endswith(".header") else path


def _build(
    *, table: schema.Absorption, air: Atmosphere, observer: Observer, windows: SkyWindows, named: list[LineChoice]
) -> Spectroscopy:
    shape = LineShape(profile=table.shape, prefactor=table.prefactor, mirror=table.mirror, cutoff_hz=table.cutoff_hz)
    overrides = read_isotopologues(table.isotopologues) if table.isotopologues else None
    lines = _all_lines(table, Request(table.species, overrides, _band_hz(windows), shape))
    changed = [
        LineChoice(change.species, change.near_hz or change.frequency_hz, change.isotopologue) for change in table.line
    ]
    models = {name: table.coefficients.get(name, {}) for name in table.models}
    lines = _without_those_of_models(lines, models, [*changed, *named])
    if not table.lines and len(lines):
        # Lines that the setup names are kept however weak. Changing one then leaves the selection as it was.
        wanted = np.zeros(len(lines), bool)
        for choice in (choice for choice in (*changed, *named) if choice.near_hz):
            wanted |= match_lines(lines, *choice)
        keep, effect_k = select_lines(
            lines=lines,
            air=air,
            observer=observer,
            windows_hz=windows.ranges_hz,
            tolerance_k=table.selection_tolerance_k,
            shape=shape,
            window_gain=windows.gain,
        )
        kept = np.flatnonzero(keep | wanted)
        lines = lines[kept[np.argsort(-effect_k[kept], kind="stable")]]
    masks = [match_lines(lines, *choice) for choice in changed]
    for change, mask in zip(table.line, masks):
        values = change.model_dump(exclude_none=True, exclude={"species", "near_hz", "isotopologue"})
        lines = with_values(lines, mask, values)
    lines = _without_far_unknowns(lines, windows)
    return Spectroscopy(lines, Absorber.of(lines, models, shape, overrides))


def _without_those_of_models(lines: LineList, models: dict[str, dict[str, float]], named: list[LineChoice]) -> LineList:
    """A model cannot leave a line out, so the file's gives way. One that the setup changes or varies cannot."""
    coefficients = {name: model_coefficients(name, changes) for name, changes in models.items()}
    is_kept = np.ones(len(lines), bool)
    for model, is_held in held_by_models(lines, coefficients).items():
        example = lines.describe(int(is_held.argmax()))
        doubled = f"{model} holds {is_held.sum()} lines of absorption.lines too, such as {example}"
        cure = f"To use your own, take {model} out of absorption.models, and name continua in its place."
        if any((match_lines(lines, *choice) & is_held).any() for choice in named if choice.species in lines.species):
            raise InputError(f"{doubled}, which the setup changes or varies. {cure}")
        warnings.warn(f"{doubled}. Only the model's count. {cure}", InputWarning, stacklevel=2)
        is_kept &= ~is_held
    return lines[is_kept]


def _without_far_unknowns(lines: LineList, windows: SkyWindows) -> LineList:
    """HITRAN marks an unknown lower energy as −1. Such a line cannot be computed, and far away need not be."""
    is_far = lines.frequency_hz > FAR_HZ + windows.ranges_hz.max()
    is_dropped = is_far & (lines.lower_energy_k < 0)
    if is_dropped.any():
        message = f"{is_dropped.sum()} lines far above the band have no lower energy, and are left out"
        warnings.warn(f"{message}, such as {lines.describe(int(is_dropped.argmax()))}.", InputWarning, stacklevel=2)
    return lines[~is_dropped]


def _all_lines(table: schema.Absorption, request: Request) -> LineList:
    if table.lines:
        lines, notes = joined_once([(path, requested_lines(path, request)) for path in table.lines])
        for note in notes:
            warnings.warn(note, InputWarning, stacklevel=2)
    else:
        lines = built_in_lines(table.species)
    for name in table.species:
        if name not in lines.species:
            raise InputError(
                f"{', '.join(table.lines or ['the built-in catalogue'])} has no lines of {name}. Name a file that has "
                "in absorption.lines, or remove the gas from absorption.species."
            )
    if not table.lines and "O2" in table.species and not any(MODELS[name].absorber == "O2" for name in table.models):
        raise InputError(
            "the built-in catalogue has no lines of O2 but those of 16O18O. Add a model of O2 for the rest, such as "
            "O2-PWR98, or name a file in absorption.lines."
        )
    if not table.widths:
        return lines
    built_in = table.widths == BUILT_IN_WIDTHS
    return with_widths(lines, built_in_lines(table.species) if built_in else requested_lines(table.widths, request))
