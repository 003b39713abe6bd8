"""The `AbsorptionBand`s of ARTS 3. They state Einstein's A in place of an intensity, and are always text."""

import math
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from rtcore.catalogues.arts_bands import note_settings
from rtcore.catalogues.arts_broadening import ArtsLine, j_among, record_of
from rtcore.catalogues.arts_names import hitran_identity
from rtcore.catalogues.broadening import AIR, SELF, Broadening, Law
from rtcore.catalogues.records import Record, parse_records, require_partition_sum
from rtcore.catalogues.request import Remarks, Request
from rtcore.constants import BOLTZMANN_J_K, KELVIN_PER_HZ, LIGHT_M_S, REFERENCE_TEMPERATURE_K
from rtcore.errors import InputError
from rtcore.lines.isotopologues import partition_sum
from rtcore.lines.line_list import LineList

_COEFFICIENT_COUNTS = {"T0": 1, "T1": 2, "T2": 3, "T3": 2, "T4": 3, "T5": 2, "AER": 4, "DPL": 4}
# The gases of the planets' air, by both their names. Any other broadener can only be the gas itself.
_FOREIGN = {"Bath": AIR, "Nitrogen": "N2", "Oxygen": "O2", "Water": "H2O"}
_FOREIGN |= {"CarbonDioxide": "CO2", "Hydrogen": "H2", "Helium": "He"}
_FOREIGN |= {short: short for short in _FOREIGN.values()}


def read_arts3(root: Element, request: Request, remarks: Remarks) -> LineList:
    def parse(stored: tuple[ArtsLine, float]) -> Record:
        line, upper_rate_hz = stored
        kind = require_partition_sum(*hitran_identity(line.name), request)
        photon_k = KELVIN_PER_HZ * line.frequency_hz
        lower_share = math.exp(-line.energy_j / BOLTZMANN_J_K / line.intensity_k) / partition_sum(
            kind, line.intensity_k
        )
        absorbed_share = -math.expm1(-photon_k / line.intensity_k)
        wavelength_m = LIGHT_M_S / line.frequency_hz
        pure_m2hz = upper_rate_hz * wavelength_m**2 / (8 * math.pi) * lower_share * absorbed_share
        return record_of(line._replace(pure_m2hz=pure_m2hz), request, remarks)

    return parse_records(
        _stored_lines(root, request, remarks),
        parse=parse,
        frequency_of=lambda stored: stored[0].frequency_hz,
        kind="AbsorptionBand",
        request=request,
        remarks=remarks,
    )


def _stored_lines(root: Element, request: Request, remarks: Remarks) -> Iterator[tuple[str, tuple[ArtsLine, float]]]:
    identifiers, bands = (list(root.iter(tag)) for tag in ("QuantumIdentifier", "AbsorptionBand"))
    if len(identifiers) != len(bands) or not all((identifier.text or "").strip() for identifier in identifiers):
        raise InputError(f"{remarks.source}: a band does not say which gas it is of. Save the whole of abs_bands.")
    for number, (identifier, band) in enumerate(zip(identifiers, bands), 1):
        name, *of_band = str(identifier.text).split()
        if not request.wants(name.partition("-")[0]):
            continue
        words = iter((band.text or "").split())
        try:
            lines = [_next_line(words, name, of_band) for _ in range(int(band.attrib["nelem"]))]
            if next(words, None) is not None:
                raise ValueError("it has more values than its nelem lines need")
        except (StopIteration, ValueError, KeyError, ZeroDivisionError) as error:
            raise InputError(
                f"{remarks.source}: band {number} ({name[:40]}) is cut short or malformed ({error!r}). "
                "Save it again with a current ARTS 3."
            ) from None
        note_settings(_as_settings_of_arts_2(band), name, len(lines), request, remarks)
        yield from ((f"band {number}, line {place}", line) for place, line in enumerate(lines, 1))


def _as_settings_of_arts_2(band: Element) -> dict[str, str]:
    kind = band.get("lineshape", "VP_LTE")
    return {
        "mirroringtype": "Same" if kind.endswith("MIRROR") else "None",
        "populationtype": "LTE" if kind.startswith("VP_LTE") else kind,
        "normalizationtype": "any",
        "cutofftype": band.get("cutoff_type", "None"),
        "cutofffreq": band.get("cutoff_value", ""),
    }


def _next_line(words: Iterator[str], name: str, of_band: list[str]) -> tuple[ArtsLine, float]:
    """Read one line, which has no intensity yet. Also give Einstein's A times the upper state's weight."""
    frequency_hz, einstein_a_hz, energy_j, upper_weight, _, _, g_upper, g_lower, reference_k = _numbers(words, 9)
    broadening = _next_broadening(words)
    of_line = [next(words) for _ in range(3 * int(next(words)))]
    line = ArtsLine(
        name=name,
        frequency_hz=frequency_hz,
        pure_m2hz=math.nan,
        intensity_k=REFERENCE_TEMPERATURE_K,
        energy_j=energy_j,
        broadening=broadening,
        broadening_k=reference_k,
        lande_factors=(g_upper, g_lower),
        j=j_among([*of_line, *of_band]),
    )
    return line, einstein_a_hz * upper_weight


def _numbers(words: Iterator[str], count: int) -> list[float]:
    return [float(next(words)) for _ in range(count)]


def _next_broadening(words: Iterator[str]) -> Broadening:
    broadening: dict[str, dict[str, Law]] = {}
    for _ in range(int(next(words))):
        laws = broadening[_FOREIGN.get(next(words), SELF)] = {}
        for _ in range(int(next(words))):
            parameter, law = next(words), next(words)
            coefficients = _numbers(words, int(next(words)) if law == "POLY" else _COEFFICIENT_COUNTS[law])
            if any(coefficients[4:]):
                raise ValueError("a polynomial has more than four terms")
            laws[parameter] = Law("LM_AER" if law == "AER" else law, *coefficients[:4])
    return broadening
