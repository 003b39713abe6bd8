"""The lines and models of a setup."""

from typing import Any, NamedTuple

import numpy as np

from instruments.setups.load import BUILT_IN_WIDTHS
from instruments.setups.schema import Setup
from rtcore import Absorber, Atmosphere, LineList, LineShape, Observer, built_in_lines, read_lines, select_lines
from rtcore.cache import cached, code_digest, digest, installed_version
from rtcore.catalogues.artscat import read_isotopologues
from rtcore.catalogues.editing import match_lines, with_values, with_widths
from rtcore.catalogues.line_csv import BUILT_IN
from rtcore.data import data_path
from rtcore.errors import InputError
from rtcore.text.decode import MAX_TEXT_BYTES, read_bytes, require_file


class Spectroscopy(NamedTuple):
    lines: LineList
    absorber: Absorber


def setup_spectroscopy(
    setup: Setup, air: Atmosphere, observer: Observer, windows_hz: np.ndarray, gains: np.ndarray
) -> Spectroscopy:
    """Every line of the setup's files, or else the built-in lines that matter in the windows."""
    table = setup.absorption
    files = [*(table.lines or []), *(p for p in (table.widths, table.isotopologues) if p and p != BUILT_IN_WIDTHS)]
    data = [str(data_path(name)) for name in (BUILT_IN, "pwr98_h2o.csv", "pwr_o2.csv")]
    named = [
        (entry.species, entry.near_hz, entry.isotopologue)
        for entry in (*setup.retrieve, *setup.uncertainty, *setup.fixed)
        if entry.kind.startswith("line-") and entry.near_hz
    ]
    key = [
        table.model_dump_json(),
        code_digest("instruments"),
        installed_version("hitran-api"),
        [digest(read_bytes(require_file(path, MAX_TEXT_BYTES))) for path in (*map(_data_file, files), *data)],
        None if table.lines else (air, observer, windows_hz, gains, named),
    ]
    return Spectroscopy(
        *cached(
            "lines",
            key,
            lambda: _build(setup=setup, air=air, observer=observer, windows_hz=windows_hz, gains=gains, named=named),
        )
    )


def _data_file(path: str) -> str:
    return path.removesuffix(".header") + ".data" if path.endswith(".header") else path


def _build(
    setup: Setup, air: Atmosphere, observer: Observer, windows_hz: np.ndarray, gains: np.ndarray, named: list[Any]
) -> Spectroscopy:
    table = setup.absorption
    shape = LineShape(profile=table.shape, prefactor=table.prefactor, mirror=table.mirror, cutoff_hz=table.cutoff_hz)
    overrides = read_isotopologues(table.isotopologues) if table.isotopologues else None
    if table.lines:
        lines = LineList.concatenate([read_lines(path, table.species, overrides) for path in table.lines])
    else:
        lines = built_in_lines(table.species)
    for name in table.species:
        if name not in lines.species:
            raise InputError(
                f"{', '.join(table.lines or ['the built-in catalogue'])} has no lines of {name}. Name a file that has "
                "in absorption.lines, or remove the gas from absorption.species."
            )
    if table.widths:
        built_in = table.widths == BUILT_IN_WIDTHS
        lines = with_widths(
            lines, built_in_lines(table.species) if built_in else read_lines(table.widths, table.species)
        )
    selectors = [(change.species, change.near_hz or change.frequency_hz, change.isotopologue) for change in table.line]
    if not table.lines and len(lines):
        # Lines that the setup names are kept however weak. Changing one then leaves the selection as it was.
        wanted = np.zeros(len(lines), bool)
        for selector in (selector for selector in (*selectors, *named) if selector[1]):
            wanted |= match_lines(lines, *selector)
        keep, effect_k = select_lines(
            lines=lines,
            air=air,
            observer=observer,
            windows_hz=windows_hz,
            tolerance_k=table.selection_tolerance_k,
            shape=shape,
            window_gain=gains,
        )
        kept = np.flatnonzero(keep | wanted)
        lines = lines[kept[np.argsort(-effect_k[kept], kind="stable")]]
    masks = [match_lines(lines, *selector) for selector in selectors]
    for change, mask in zip(table.line, masks):
        values = change.model_dump(exclude_none=True, exclude={"species", "near_hz", "isotopologue"})
        lines = with_values(lines, mask, values)
    models = {name: table.coefficients.get(name, {}) for name in table.models}
    return Spectroscopy(lines, Absorber.of(lines, models, shape, overrides))
