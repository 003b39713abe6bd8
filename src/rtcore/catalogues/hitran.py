"""HITRAN's 160-character records, and HAPI's tables of them."""

import json
import re
from pathlib import Path

from rtcore.catalogues.records import Record, numbered_lines, parse_records, require_partition_sum
from rtcore.catalogues.request import NoData, Remarks, Request
from rtcore.constants import ATMOSPHERE_PA, HZ_PER_WAVENUMBER, KELVIN_PER_HZ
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


def read_hitran(path: Path, text: str, request: Request, remarks: Remarks) -> LineList:
    header = path.with_suffix(".header")
    fields = _hapi_fields(header) if path.suffix.lower() == ".data" and header.is_file() else _FIELDS
    names = {number: name for name, number in molecule_numbers().items()}
    length = max(stop for _, stop in fields.values())

    def frequency_of(line: str) -> float:
        return float(line[slice(*fields["nu"])]) * HZ_PER_WAVENUMBER

    def parse(line: str) -> Record | None:
        cell = {name: line[start:stop] for name, (start, stop) in fields.items()}
        molecule = int(cell["molec_id"])
        name = names.get(molecule, "")
        if not request.wants(name):
            return None
        if not name:
            raise NoData(f"HITRAN's molecule {molecule} is not known to HAPI. Remove its lines.")
        if len(line) < length:
            raise ValueError(f"it has {len(line)} characters, and needs {length}")
        number = int(cell["local_iso_id"], 36) + (cell["local_iso_id"] in "AB") or 10
        require_partition_sum(name, number, request)
        return {
            "species": name,
            "isotopologue": number,
            "frequency_hz": frequency_of(line),
            "intensity_m2hz": float(_WITHOUT_E.sub("E", cell["sw"].upper().replace("D", "E")))
            * HZ_PER_WAVENUMBER
            * 1e-4,
            "lower_energy_k": float(cell["elower"]) * HZ_PER_WAVENUMBER * KELVIN_PER_HZ,
            "air_width_hz_pa": float(cell["gamma_air"]) * _HZ_PA,
            "self_width_hz_pa": float(cell["gamma_self"]) * _HZ_PA,
            "temperature_exponent": float(cell["n_air"]),
            "air_shift_hz_pa": float(cell["delta_air"]) * _HZ_PA,
        }

    return parse_records(
        numbered_lines(text), parse=parse, frequency_of=frequency_of, kind="HITRAN", request=request, remarks=remarks
    )


def _hapi_fields(header: Path) -> dict[str, tuple[int, int]]:
    text = read_text(header)
    try:
        layout, fields, start = json.loads(text), {}, 0
        for name in layout["order"]:
            width = int(re.findall(r"\d+", layout["format"][name])[0])
            fields[name.lower()] = (start, start + width)
            start += width
        return {name: fields[name] for name in _FIELDS}
    except (ValueError, KeyError, IndexError, TypeError, AttributeError) as error:
        raise InputError(
            f"{header} does not describe a HAPI table with fixed columns {', '.join(_FIELDS)} ({error!r}). "
            "Fetch the table again with its default parameters."
        ) from None
