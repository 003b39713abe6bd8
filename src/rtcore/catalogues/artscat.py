"""ARTSCAT-3, -4 and -5: a record for each line, inside ARTS's XML or bare, as Qpack keeps them."""

import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from rtcore.catalogues.arts_broadening import ArtsLine, j_among, record_of
from rtcore.catalogues.broadening import AIR, MIXING, SECOND_ORDER_MIXING, SELF, WIDTH, Broadening, Law, width_and_shift
from rtcore.catalogues.records import Record, parse_records
from rtcore.catalogues.request import Remarks, Request
from rtcore.errors import InputError
from rtcore.lines.line_list import LineList

RECORD = re.compile(r"^[ \t]*@\s*\w+\+?-\w+\s+\d", re.MULTILINE)
_VERSION = re.compile(r"^[\s#%]*(ARTSCAT-\d+)", re.MULTILINE | re.IGNORECASE)
_SECTIONS = ("PB", "LF", "LM", "QN", "ZM", "LSM")  # of ARTSCAT-5
_OF_PROFILES = {"DP": "", "LP": "G0 D0", "VP": "G0 D0", "SDVP": "G0 D0 G2 D2", "HTP": "G0 D0 G2 D2 FVC ETA"}
_OF_MIXING = {"#": "", "LM1": "Y", "LM2": "Y G DV", "INT": "", "ConstG": "G"}
_COEFFICIENT_COUNTS = {"#": 0, "T0": 1, "T1": 2, "T2": 3, "T3": 2, "T4": 3, "T5": 2, "DPL": 4, "LM_AER": 12}


def read_artscat(holder: Element, first_line: int, request: Request, remarks: Remarks) -> LineList:
    """Read the lines of an `ArrayOfLineRecord`, which begins on the file's `first_line`."""
    records = list(_records(holder.text or "", first_line))
    lines = _read(records, holder.get("version", ""), request, remarks)
    if holder.get("nelem", "").strip() != str(len(records)):
        raise InputError(
            f"{remarks.source} announces {holder.get('nelem')} lines and holds {len(records)}. Correct nelem."
        )
    return lines


def read_bare_artscat(text: str, start: int, request: Request, remarks: Remarks) -> LineList:
    """Read records without XML, from `start` on. If the file states no version, version 3 is tried."""
    version = _VERSION.search(text, 0, start)
    records = list(_records(text[start:], text.count("\n", 0, start) + 1))
    return _read(records, version[1].upper() if version else "ARTSCAT-3", request, remarks)


def _records(body: str, first_line: int) -> Iterator[tuple[str, list[str]]]:
    """Give the place and the words of each record. A record begins with @, and may run over several lines."""
    place = ""
    words: list[str] = []
    for number, line in enumerate(body.split("\n"), first_line):
        line = line.strip()
        if not line or line.startswith(("#", "%")):
            continue
        if line.startswith("@") or not place:
            yield from [(place, words)] if place else []
            place, words = f"line {number}", []
        words += line.removeprefix("@").split()
    yield from [(place, words)] if place else []


def _read(records: list[tuple[str, list[str]]], version: str, request: Request, remarks: Remarks) -> LineList:
    readers = {"ARTSCAT-3": _version_3, "ARTSCAT-4": _version_4, "ARTSCAT-5": _version_5}
    if version not in readers:
        raise InputError(f"{remarks.source} is '{version[:20]}', which is not read. Convert it to ARTSCAT-3, -4 or -5.")

    def parse(words: list[str]) -> Record | None:
        name, *cells = words
        gas, dash, _ = name.partition("-")
        if not dash:
            raise ValueError("it does not begin with @ and an isotopologue")
        return record_of(readers[version](name, cells, remarks), request, remarks) if request.wants(gas) else None

    return parse_records(
        records, parse=parse, frequency_of=lambda words: float(words[1]), kind=version, request=request, remarks=remarks
    )


def _numbers(cells: list[str], count: int) -> list[float]:
    if len(cells) < count:
        raise ValueError(f"it has {len(cells)} numbers where it needs {count}")
    return [float(cell) for cell in cells[:count]]


def _version_3(name: str, cells: list[str], _: Remarks) -> ArtsLine:
    frequency_hz, shift_hz_pa, pure_m2hz, kelvin, energy_j, *widths, width_k = _numbers(cells, 10)
    air_hz_pa, self_hz_pa, air_exponent, self_exponent = widths
    return ArtsLine(
        name=name,
        frequency_hz=frequency_hz,
        pure_m2hz=pure_m2hz,
        intensity_k=kelvin,
        energy_j=energy_j,
        broadening=_self_and_air([self_hz_pa, self_exponent, air_hz_pa, air_exponent, shift_hz_pa]),
        broadening_k=width_k,
    )


def _version_4(name: str, cells: list[str], _: Remarks) -> ArtsLine:
    return _line(name, cells, _planetary(cells[7:]))


def _version_5(name: str, cells: list[str], remarks: Remarks) -> ArtsLine:
    starts = [place for place, cell in enumerate(cells) if cell in _SECTIONS]
    sections = {cells[start]: cells[start + 1 : stop] for start, stop in zip(starts, [*starts[1:], None])}
    if "LSM" in sections:
        remarks.note_unused("its own cut-off, mirror line or normalization")
    if "LF" in sections:
        broadening = _line_function(sections["LF"])
    else:
        broadening = _pressure_broadening(name, *sections.get("PB", ["NA"]))
    if mixing := _mixing(_numbers(cells, 4)[2], remarks, *sections.get("LM", ["NA"])):
        broadening = {gas: {**laws, MIXING: mixing} for gas, laws in broadening.items()}
    quanta = sections.get("QN", [])
    lower = quanta.index("LO") if "LO" in quanta else len(quanta)
    line = _line(name, cells, broadening)._replace(j=(*j_among(quanta[:lower], 1), *j_among(quanta[lower:], 1)))
    return line._replace(lande_factors=tuple(_numbers(sections["ZM"], 2))) if "ZM" in sections else line


def _mixing(reference_k: float, remarks: Remarks, kind: str, *words: str) -> Law | None:
    """The first-order part of the section LM, as a law about the line's own reference temperature."""
    cells = list(words)
    if kind in ("L2", "LL"):
        remarks.note_unused(SECOND_ORDER_MIXING)
    match kind:
        case "L1":
            own_k, per_pa, exponent = _numbers(cells, 3)
            return Law("T1", per_pa * (own_k / reference_k) ** exponent, exponent)
        case "L2":
            per_pa, slope_per_pa, *_, own_k, exponent = _numbers(cells, 8)
            ratio = own_k / reference_k
            at_reference = (per_pa + slope_per_pa * (ratio - 1)) * ratio**exponent
            return Law("T4", at_reference, slope_per_pa * ratio ** (exponent + 1), exponent)
        case "LL":
            return Law("LM_AER", *_numbers(cells, 8)[4:])
    if kind != "NA":
        remarks.note_unused(f"line mixing of the kind {kind[:10]}")
    return None


def _line(name: str, cells: list[str], broadening: Broadening) -> ArtsLine:
    frequency_hz, pure_m2hz, kelvin, energy_j = _numbers(cells, 4)
    return ArtsLine(
        name=name,
        frequency_hz=frequency_hz,
        pure_m2hz=pure_m2hz,
        intensity_k=kelvin,
        energy_j=energy_j,
        broadening=broadening,
        broadening_k=kelvin,
    )


def _pressure_broadening(name: str, kind: str, *words: str) -> Broadening:
    cells = list(words)
    match kind:
        case "NA":
            return {}
        case "N2":
            return _self_and_air(_numbers(cells, 5))
        case "WA":
            values = _numbers(cells, 9)
            gases = (SELF, AIR) if name.startswith("H2O-") else (SELF, AIR, "H2O")
            return {gas: width_and_shift(*values[3 * k : 3 * k + 3]) for k, gas in enumerate(gases)}
        case "AP":
            return _planetary(cells)
    raise ValueError(f"its broadening, PB {kind}, is none of N2, WA and AP")


def _self_and_air(values: list[float]) -> Broadening:
    self_hz_pa, self_exponent, air_hz_pa, air_exponent, shift_hz_pa = values
    air = width_and_shift(air_hz_pa, air_exponent, shift_hz_pa)
    return {AIR: air, SELF: air | {WIDTH: Law("T1", self_hz_pa, self_exponent)}}


def _planetary(cells: list[str]) -> Broadening:
    """Read seven widths, their exponents, and six shifts.

    The widths are those by the gas itself, N2, O2, H2O, CO2, H2 and He. The last six of these gases have a shift.
    """
    values = _numbers(cells, 16) + [float(cell) for cell in cells[16:17]]
    widths, exponents, shifts = values[:7], values[7:14], [0.0, *values[14:], 0.0]
    return {gas: width_and_shift(*laws) for gas, *laws in zip((SELF, "N2", "O2", "H2O"), widths, exponents, shifts)}


def _line_function(cells: list[str]) -> Broadening:
    """Read the profile, the kind of mixing, the number of broadening gases, and then the laws of each gas."""
    profile, mixing, count, *rest = cells
    parameters = f"{_OF_PROFILES[profile]} {_OF_MIXING[mixing]}".split()
    broadening: dict[str, dict[str, Law]] = {}
    for _ in range(int(count)):
        laws = broadening[rest.pop(0)] = {}
        for parameter in parameters:
            law = rest.pop(0)
            coefficients = [float(rest.pop(0)) for _ in range(_COEFFICIENT_COUNTS[law])]
            laws[parameter] = Law(law, *(coefficients[4:8] if law == "LM_AER" else coefficients))
    return broadening
