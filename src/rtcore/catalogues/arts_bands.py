"""The `AbsorptionLines` of ARTS 2.4 and 2.6, as text or binary: bands of lines that share their settings."""

import math
import struct
from collections.abc import Iterator, Mapping
from typing import NamedTuple
from xml.etree.ElementTree import Element

from rtcore.catalogues.arts_broadening import ArtsLine, j_among, quantum_number, record_of
from rtcore.catalogues.broadening import AIR, LAWS, MIXING, PARAMETERS, Broadening, Law
from rtcore.catalogues.records import Record, parse_records
from rtcore.catalogues.request import Remarks, Request
from rtcore.errors import InputError
from rtcore.lines.cross_sections import LineShape
from rtcore.lines.line_list import LineList
from rtcore.text.arts_xml import binary_part

_NEWEST_VERSION = 2
_FIRST_NUMBERS = 8  # frequency, intensity, energy, two weights, Einstein's A, and two Zeeman factors
_FIRST = struct.Struct(f"<{_FIRST_NUMBERS}d")
_LAW = struct.Struct("<i4d")
_PREFACTORS = {"None": "none", "VVH": "vvh", "VVW": "vvw"}
_PROFILES = {"DP": "doppler", "LP": "lorentz"}  # the others have a Voigt profile at heart


class _Band(NamedTuple):
    name: str  # such as O3-666
    line_count: int
    reference_k: float
    broadeners: list[str]
    laws: dict[str, list[str]]  # for each parameter that it has, the law of each broadener
    quanta: list[str]  # the names of those that each line has
    version: int
    settings: dict[str, str]

    @property
    def line_bytes(self) -> int:
        """The size of one line in a binary file. Up to version 1, each quantum number is a fraction of two integers."""
        quantum_bytes = 4 if self.version == _NEWEST_VERSION else 8
        return _FIRST.size + len(self.broadeners) * len(PARAMETERS) * _LAW.size + 2 * len(self.quanta) * quantum_bytes


_Stored = tuple[_Band, list[str] | bytes]  # a line's words or bytes


def read_arts_bands(root: Element, request: Request, remarks: Remarks) -> LineList:
    elements = list(root.iter("AbsorptionLines"))
    bands = [_band(element, remarks.source) for element in elements]
    for band in bands:
        if request.wants(band.name.partition("-")[0]):
            note_settings(band.settings, band.name, band.line_count, request, remarks)
    if root.get("format") == "binary":
        stored = _in_binary(bands, request, remarks.source)
    else:
        stored = _in_text(bands, elements, request, remarks.source)

    def parse(entry: _Stored) -> Record | None:
        band, content = entry
        first, broadening = _from_bytes(band, content) if isinstance(content, bytes) else _from_words(band, content)
        frequency_hz, pure_m2hz, energy_j = first[:3]
        if frequency_hz < 0 and band.settings.get("mirroringtype") == "Manual":
            return None  # a mirror line, which the shape adds
        line = ArtsLine(
            name=band.name,
            frequency_hz=frequency_hz,
            pure_m2hz=pure_m2hz,
            intensity_k=band.reference_k,
            energy_j=energy_j,
            broadening=broadening,
            broadening_k=band.reference_k,
            lande_factors=tuple(first[-2:]),
            j=_j(band, content),
        )
        return record_of(line, request, remarks)

    def frequency_of(entry: _Stored) -> float:
        content = entry[1]
        return _FIRST.unpack_from(content)[0] if isinstance(content, bytes) else float(content[0])

    return parse_records(
        stored, parse=parse, frequency_of=frequency_of, kind="AbsorptionLines", request=request, remarks=remarks
    )


def _band(element: Element, source: str) -> _Band:
    settings = element.attrib
    try:
        version = int(settings.get("version", 0))
        laws: dict[str, list[str]] = {}
        for word in settings["temperaturemodes"].split():
            if word in PARAMETERS:
                laws[word] = []
            else:
                laws[list(laws)[-1]].append("#" if word == "None" else word)
        band = _Band(
            name=(settings.get("id") or settings["species"]).split()[0],
            line_count=int(settings["nlines"]),
            reference_k=float(settings["T0"]),
            broadeners=[AIR if name == "Bath" else name for name in settings["broadeningspecies"].split()],
            laws=laws,
            quanta=settings["localquanta"].split(),
            version=version,
            settings=settings,
        )
    except (KeyError, ValueError, IndexError) as error:
        raise InputError(f"{source}: an AbsorptionLines tag is malformed ({error!r}). Save it again.") from None
    if version > _NEWEST_VERSION:
        raise InputError(f"{source} holds AbsorptionLines of version {version}. Save it with ARTS 2.4 or 2.6.")
    if band.line_count < 0 or any(len(names) != len(band.broadeners) for names in laws.values()):
        raise InputError(f"{source}: the attributes of a band of {band.name} contradict each other. Save it again.")
    return band


def note_settings(settings: Mapping[str, str], name: str, line_count: int, request: Request, remarks: Remarks) -> None:
    """Note the settings that ARTS stores with a band of lines. Here the setup decides them, for all lines."""
    shape = request.shape or LineShape()
    normalization = settings.get("normalizationtype", "None")
    mirror = settings.get("mirroringtype", "None") != "None"
    profile = _PROFILES.get(settings.get("lineshapetype", ""), "voigt")
    try:
        cutoff_hz = None if settings.get("cutofftype", "None") == "None" else float(settings["cutofffreq"])
    except (KeyError, ValueError):
        raise InputError(f"{remarks.source}: a band of {name} has no valid cutofffreq. Save it again.") from None
    stated = [
        (profile != shape.profile, f'shape = "{profile}"'),
        (_PREFACTORS.get(normalization, shape.prefactor) != shape.prefactor, f'prefactor = "{normalization.lower()}"'),
        (mirror != shape.mirror, f"mirror = {str(mirror).lower()}"),
        (cutoff_hz != shape.cutoff_hz, f"cutoff_hz = {cutoff_hz:g}" if cutoff_hz else "no cutoff_hz"),
    ]
    if keys := ", ".join(key for differs, key in stated if differs):
        remarks.note_unused(f"its own line shape, for which [absorption] would need {keys}", line_count)
    if normalization not in (*_PREFACTORS, "any"):
        remarks.note_unused(f"the normalization {normalization}", line_count)
    if (population := settings.get("populationtype", "LTE")) != "LTE":
        remarks.note_unused(f"the population type {population}, which means non-LTE or line mixing", line_count)
    if MIXING in settings.get("temperaturemodes", "").split() and settings.get("linemixinglimit", "-")[:1] != "-":
        remarks.note_unused("its limit of pressure for line mixing", line_count)


def _in_text(
    bands: list[_Band], elements: list[Element], request: Request, source: str
) -> Iterator[tuple[str, _Stored]]:
    for number, (band, element) in enumerate(zip(bands, elements), 1):
        if not request.wants(band.name.partition("-")[0]):
            continue
        words = (element.text or "").split()
        law_count = sum(name != "#" for names in band.laws.values() for name in names)
        each = _FIRST_NUMBERS + 4 * law_count + 2 * len(band.quanta)
        if len(words) != each * band.line_count:
            raise InputError(
                f"{source}: band {number} ({band.name}) announces {band.line_count} lines of {each} values, and holds "
                f"{len(words)} values. Correct nlines, or save it again."
            )
        for line in range(band.line_count):
            yield f"band {number}, line {line + 1}", (band, words[line * each : (line + 1) * each])


def _in_binary(bands: list[_Band], request: Request, source: str) -> Iterator[tuple[str, _Stored]]:
    content = binary_part(source, sum(band.line_count * band.line_bytes for band in bands))
    start = 0
    for number, band in enumerate(bands, 1):
        size = band.line_bytes
        for line in range(band.line_count if request.wants(band.name.partition("-")[0]) else 0):
            yield f"band {number}, line {line + 1}", (band, content[start + line * size : start + (line + 1) * size])
        start += band.line_count * size


def _from_words(band: _Band, words: list[str]) -> tuple[list[float], Broadening]:
    """Read a line from text. It lists the laws of one broadening gas after another."""
    numbers = (float(word) for word in words)
    first = [next(numbers) for _ in range(_FIRST_NUMBERS)]
    broadening = {
        broadener: {
            parameter: Law(band.laws[parameter][place], *(next(numbers) for _ in range(4)))
            for parameter in PARAMETERS
            if parameter in band.laws and band.laws[parameter][place] != "#"
        }
        for place, broadener in enumerate(band.broadeners)
    }
    return first, broadening


def _from_bytes(band: _Band, content: bytes) -> tuple[list[float], Broadening]:
    """Read a line from a binary file. There, every broadening gas has every parameter, each with its law's number."""
    laws_end = _FIRST.size + len(band.broadeners) * len(PARAMETERS) * _LAW.size
    laws = (Law(LAWS[number], *x) for number, *x in _LAW.iter_unpack(content[_FIRST.size : laws_end]))
    broadening = {broadener: {parameter: next(laws) for parameter in PARAMETERS} for broadener in band.broadeners}
    return list(_FIRST.unpack_from(content)), broadening


def _j(band: _Band, content: list[str] | bytes) -> tuple[float, ...]:
    """J of the upper and the lower state: the line's own, or else the band's."""
    if "J" not in band.quanta:
        upper, lower = (
            j_among(band.settings.get(f"{state}globalquanta", "").split(), 1) for state in ("upper", "lower")
        )
        return j_among(band.settings["id"].split()) if "id" in band.settings else (*upper, *lower)
    count, place = len(band.quanta), band.quanta.index("J")
    if isinstance(content, list):  # all numbers of the lower state, and then those of the upper
        return quantum_number(content[place - count]), quantum_number(content[place - 2 * count])
    if band.version == _NEWEST_VERSION:  # both states of one number after another, with J doubled
        return tuple(doubled / 2 for doubled in struct.unpack_from("<2i", content, 8 * (place - count)))
    fractions = (struct.unpack_from("<2i", content, 8 * (place - back * count)) for back in (1, 2))
    return tuple(above / below if below else math.nan for above, below in fractions)
