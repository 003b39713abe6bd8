"""HITRAN's 160-character records, and HAPI's tables of them."""

import json
import math
import re
from pathlib import Path
from typing import NamedTuple

from rtcore.catalogues.broadening import shape_columns
from rtcore.catalogues.hapi_extras import broadening_of, is_of_shape
from rtcore.catalogues.records import Record, numbered_lines, parse_records, require_partition_sum
from rtcore.catalogues.request import NoData, Remarks, Request
from rtcore.constants import ATMOSPHERE_PA, HZ_PER_WAVENUMBER, KELVIN_PER_HZ, REFERENCE_TEMPERATURE_K
from rtcore.errors import InputError
from rtcore.lines.isotopologues import molecule_numbers
from rtcore.lines.line_list import LineList
from rtcore.text.decode import read_text

RECORD = re.compile(r"^[ \d]\d[\dAB](?=[ \d]*\.\d)[ \d.]{12} ?\d\.\d{2,4}([EeDd][-+]|-\d{3})", re.MULTILINE)
_WITHOUT_E = re.compile(r"(?<=\d)(?=-\d{3})")  # Fortran makes room for an exponent of three digits: 2.700-164
_FIELDS = {
    "molec_id": (0, 2),
    "local_iso_id": (2, 3),
    "nu": (3, 15),
    "sw": (15, 25),
    "gamma_air": (35, 40),
    "gamma_self": (40, 45),
    "elower": (45, 55),
    "n_air": (55, 59),
    "delta_air": (59, 67),
}
_HZ_PA = HZ_PER_WAVENUMBER / ATMOSPHERE_PA


class _Layout(NamedTuple):
    fields: dict[str, tuple[int, int]]  # the columns of fixed width
    extras: tuple[str, ...] = ()  # the columns that follow them, with a separator
    separator: str = ","

    def cells(self, line: str) -> dict[str, str]:
        fixed = {name: line[start:stop] for name, (start, stop) in self.fields.items()}
        if not self.extras:
            return fixed
        words = line[max((stop for _, stop in self.fields.values()), default=0) :].split(self.separator)
        words = words[1:] if self.fields else words
        if len(words) != len(self.extras):
            raise ValueError(f"it has {len(words)} values for the {len(self.extras)} extra columns of its header")
        return dict(zip(self.extras, map(str.strip, words))) | fixed


def read_hitran(path: Path, text: str, request: Request, remarks: Remarks) -> LineList:
    header = path.with_suffix(".header")
    layout = _hapi_layout(header) if path.suffix.lower() == ".data" and header.is_file() else _Layout(_FIELDS)
    names = {number: name for name, number in molecule_numbers().items()}
    length = max((layout.fields[name][1] for name in _FIELDS if name in layout.fields), default=0)
    of_shape = [name for name in (*layout.fields, *layout.extras) if is_of_shape(name)]
    has_more = not set(of_shape) <= set(_FIELDS)

    def frequency_of(line: str) -> float:
        return float(layout.cells(line)["nu"]) * HZ_PER_WAVENUMBER

    def parse(line: str) -> Record | None:
        cell = layout.cells(line)
        molecule = int(cell["molec_id"])
        name = names.get(molecule, "")
        if not request.wants(name):
            return None
        if not name:
            raise NoData(f"HITRAN's molecule {molecule} is not known to HAPI. Remove its lines.")
        if len(line) < length:
            raise ValueError(f"it has {len(line)} characters, and needs {length}")
        code = cell["local_iso_id"]
        number = int(code) if len(code) > 1 else int(code, 36) + (code in "AB") or 10
        require_partition_sum(name, number, request)
        record = {
            "species": name,
            "isotopologue": number,
            "frequency_hz": float(cell["nu"]) * HZ_PER_WAVENUMBER,
            "intensity_m2hz": float(_WITHOUT_E.sub("E", cell["sw"].upper().replace("D", "E")))
            * HZ_PER_WAVENUMBER
            * 1e-4,
            "lower_energy_k": float(cell["elower"]) * HZ_PER_WAVENUMBER * KELVIN_PER_HZ,
            "air_width_hz_pa": float(cell["gamma_air"]) * _HZ_PA,
            "self_width_hz_pa": float(cell["gamma_self"]) * _HZ_PA,
            "temperature_exponent": float(cell["n_air"]),
            "air_shift_hz_pa": float(cell["delta_air"]) * _HZ_PA,
        }
        if not has_more:
            return record
        stated = {key: float(cell[key]) for key in of_shape if cell[key].strip() not in ("", "#")}
        broadening = broadening_of({key: value for key, value in stated.items() if not math.isnan(value)}, remarks)
        return record | shape_columns(name, broadening, REFERENCE_TEMPERATURE_K, request, remarks)

    return parse_records(
        numbered_lines(text), parse=parse, frequency_of=frequency_of, kind="HITRAN", request=request, remarks=remarks
    )


def _hapi_layout(header: Path) -> _Layout:
    text = read_text(header)
    try:
        described, fields, start = json.loads(text), {}, 0
        for name in described["order"]:
            width = int(re.findall(r"\d+", described["format"][name])[0])
            fields[name.lower()] = (start, start + width)
            start += width
        extras = tuple(name.lower() for name in described.get("extra", ()))
        if lacking := [name for name in _FIELDS if name not in (*fields, *extras)]:
            raise KeyError(lacking[0])
        return _Layout(fields, extras, described.get("extra_separator") or ",")
    except (ValueError, KeyError, IndexError, TypeError, AttributeError) as error:
        raise InputError(
            f"{header} does not describe a HAPI table with the columns {', '.join(_FIELDS)} ({error!r}). "
            "Fetch the table again with its default parameters."
        ) from None
