"""Line catalogues. A file's format is recognised from its contents."""

import re
from collections.abc import Collection
from pathlib import Path

from rtcore.catalogues import arts3, arts_bands, artscat, hitran, jpl, line_csv
from rtcore.catalogues.editing import with_quantum_numbers
from rtcore.catalogues.request import Remarks, Request
from rtcore.errors import InputError
from rtcore.lines.isotopologues import IsotopologueTable, species_name
from rtcore.lines.line_list import LineList
from rtcore.text import arts_xml
from rtcore.text.decode import PathLike, read_text
from rtcore.text.header import has_header

_HEAD_CHARACTERS = 20_000


def read_lines(
    path: PathLike, species: Collection[str] | None = None, isotopologues: IsotopologueTable | None = None
) -> LineList:
    """Read lines from our CSV, HITRAN .par, a HAPI table, JPL or CDMS .cat, or any catalogue of ARTS.

    Args:
        path: the file. Its format is recognised from its contents.
        species: the gases to keep; by default, all.
        isotopologues: abundances and partition sums that replace HAPI's when intensities are converted.
    """
    wanted = None if species is None else [species_name(name) for name in species]
    return read_requested_lines(path, Request(wanted, isotopologues))


def read_requested_lines(path: PathLike, request: Request) -> LineList:
    """Do what `read_lines` does, for a caller that also knows the band and the line shape."""
    file = Path(path).with_suffix(".data") if Path(path).suffix == ".header" else Path(path)
    remarks = Remarks(str(file))
    lines = _read_any_format(file, read_text(file), request, remarks)
    remarks.warn()
    return lines


def _read_any_format(file: Path, text: str, request: Request, remarks: Remarks) -> LineList:
    is_hapi_table = file.suffix == ".data" and file.with_suffix(".header").is_file()
    if arts_xml.is_xml(text):
        return _with_oxygen_s_factors(_read_arts_xml(text, request, remarks))
    if first := artscat.RECORD.search(text, 0, _HEAD_CHARACTERS):
        return _with_oxygen_s_factors(artscat.read_bare_artscat(text, first.start(), request, remarks))
    if is_hapi_table or hitran.RECORD.search(text, 0, _HEAD_CHARACTERS):
        return _with_oxygen_s_factors(hitran.read_hitran(file, text, request, remarks))
    if jpl.RECORD.search(text, 0, _HEAD_CHARACTERS):
        return _with_oxygen_s_factors(jpl.read_jpl(text, request, remarks))
    if has_header(text, line_csv.COLUMNS):
        return line_csv.read_line_csv(text, request, remarks)
    raise InputError(
        f"{file} is in no known line format. Give our CSV, HITRAN .par, a HAPI table, JPL or CDMS .cat, "
        "ARTSCAT-3, -4 or -5, or ARTS's AbsorptionLines or AbsorptionBands."
    )


def _with_oxygen_s_factors(lines: LineList) -> LineList:
    """Most catalogues identify the states of O2, but state no Landé factors. The built-in lines have them."""
    return with_quantum_numbers(lines, line_csv.built_in_lines(["O2"])) if "O2" in lines.species else lines


def _read_arts_xml(text: str, request: Request, remarks: Remarks) -> LineList:
    root = arts_xml.parse(text, remarks.source)
    if holders := list(root.iter("ArrayOfLineRecord")):  # one for each gas, if ARTS has sorted them
        starts = (text.count("\n", 0, found.start()) + 1 for found in re.finditer("<ArrayOfLineRecord", text))
        parts = [artscat.read_artscat(holder, start, request, remarks) for holder, start in zip(holders, starts)]
        return LineList.concatenate(parts)
    if "AbsorptionBand" in text:
        return arts3.read_arts3(root, request, remarks)
    if "AbsorptionLines" not in text:
        raise InputError(
            f"{remarks.source} holds no lines. Give ARTSCAT-3, -4 or -5, AbsorptionLines or AbsorptionBands."
        )
    return arts_bands.read_arts_bands(root, request, remarks)
