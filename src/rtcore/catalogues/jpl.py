"""JPL and CDMS catalogues. They hold intensities of pure isotopologues at 300 K, and no widths."""

import functools
import math
import re

from rtcore.catalogues.records import Record, intensity_at_296_m2hz, numbered_lines, parse_records
from rtcore.catalogues.request import NoData, Remarks, Request
from rtcore.constants import HZ_PER_WAVENUMBER, KELVIN_PER_HZ
from rtcore.errors import InputError
from rtcore.lines.isotopologues import isotopologue, molecule_numbers, quiet_hapi
from rtcore.lines.line_list import LineList

RECORD = re.compile(r"^(?=[ \d]{3,8}\.\d{4})[ \d.]{13}[ \d.-]{8}[ \d-]{3}\.\d{4}[ \d]{2}", re.MULTILINE)
_TITLE = re.compile(r"\s*\d{4,6}\s+\S*[A-Za-z].*")  # JPL's web form writes one above each species

# Species tag → HITRAN molecule and isotopologue. JPL's tags are in its catdir.cat; CDMS's have a 5 in the hundreds.
TAGS = {
    18003: ("H2O", 1), 18005: ("H2O", 1), 20003: ("H2O", 2), 19003: ("H2O", 3), 19002: ("H2O", 4),
    **dict.fromkeys(range(48004, 48009), ("O3", 1)),
    50004: ("O3", 2), 50006: ("O3", 2), 50003: ("O3", 3), 50005: ("O3", 3), 49002: ("O3", 4), 49001: ("O3", 5),
    44004: ("N2O", 1), 44009: ("N2O", 1), 44012: ("N2O", 1), 45007: ("N2O", 2), 45008: ("N2O", 3), 46007: ("N2O", 4),
    28001: ("CO", 1), 29001: ("CO", 2), 30001: ("CO", 3), 29006: ("CO", 4),
    28503: ("CO", 1), 29501: ("CO", 2), 30502: ("CO", 3), 29503: ("CO", 4),
    32001: ("O2", 1), 34001: ("O2", 2), 30008: ("NO", 1), 64002: ("SO2", 1), 46006: ("NO2", 1), 63001: ("HNO3", 1),
    17001: ("OH", 1), 36001: ("HCl", 1), 38001: ("HCl", 2), 51002: ("ClO", 1), 53002: ("ClO", 2),
    60001: ("OCS", 1), 60503: ("OCS", 1), 34004: ("H2O2", 1), 33001: ("HO2", 1), 52006: ("HOCl", 1),
    27001: ("HCN", 1), 27501: ("HCN", 1), 28002: ("HCN", 2), 28501: ("HCN", 2), 28003: ("HCN", 3), 28506: ("HCN", 3),
    21001: ("H2O", 5), 20001: ("H2O", 7), 31502: ("CO", 5), 30503: ("CO", 6), 32002: ("O2", 1), 33002: ("O2", 3),
    31009: ("NO", 2), 64502: ("SO2", 1), 66002: ("SO2", 2), 66501: ("SO2", 2), 65001: ("SO2", 3), 65501: ("SO2", 3),
    66004: ("SO2", 4), 66502: ("SO2", 4), **dict.fromkeys(range(63002, 63007), ("HNO3", 1)), 64007: ("HNO3", 2),
    19001: ("OH", 2), 18001: ("OH", 3), 37001: ("HCl", 3), 39004: ("HCl", 4), 51003: ("ClO", 1), 53006: ("ClO", 2),
    62001: ("OCS", 2), 62505: ("OCS", 2), 61001: ("OCS", 3), 61502: ("OCS", 3), 61503: ("OCS", 4), 62002: ("OCS", 5),
    62506: ("OCS", 5), 54005: ("HOCl", 2), 17002: ("NH3", 1), 18002: ("NH3", 2), 20002: ("HF", 1), 21002: ("HF", 2),
    30004: ("H2CO", 1), 31002: ("H2CO", 2), 32004: ("H2CO", 3), 50007: ("CH3Cl", 1), 52009: ("CH3Cl", 2),
    34002: ("H2S", 1), 34003: ("PH3", 1), 66001: ("COF2", 1), 96001: ("HOBr", 1), 98002: ("HOBr", 2),
    41001: ("CH3CN", 1), 46005: ("HCOOH", 1),
}  # fmt: skip

# Tags whose intensities are divided by a partition sum without the vibrational states: its log10 at 300 K, from
# catdir.cat and CDMS's partfunc.cat, and the spin weight that HAPI's has beyond it. Those of the rest equal HAPI's.
_ROTATIONAL_SUMS = {
    50004: (3.8582, 1), 50006: (3.8582, 1), 50003: (3.5472, 1), 50005: (3.5472, 1), 49002: (4.6243, 1),
    49001: (4.3181, 1), 45007: (2.6974, 6), 45008: (2.7123, 6), 46007: (2.7224, 9), 64002: (3.7722, 1),
    46006: (4.1306, 1), 60001: (3.0121, 1), 60503: (3.0123, 1), 34004: (3.9906, 1), 52006: (3.9788, 2),
    27001: (2.6277, 2), 28002: (2.6389, 4), 28003: (2.1634, 4), 20001: (3.0190, 1), 64502: (3.8067, 1),
    66002: (3.7797, 1), 66501: (3.7797, 1), 65001: (4.3781, 1), 65501: (4.3781, 1), 66004: (4.1040, 1),
    66502: (4.1041, 1), 64007: (4.4465, 4), 62001: (3.0228, 1), 62505: (3.0230, 1), 61001: (3.0135, 2),
    61502: (3.0137, 2), 61503: (3.6198, 1), 62002: (3.0398, 1), 62506: (3.0400, 1), 54005: (3.9864, 2),
    18002: (2.7603, 2), 30004: (3.4598, 1), 31002: (3.4707, 2), 32004: (3.4796, 1), 50007: (4.4501, 2),
    52009: (4.4571, 2), 34003: (2.9052, 4), 66001: (4.7883, 1), 96001: (4.1320, 2), 98002: (4.1339, 2),
    41001: (4.1668, 6), 46005: (3.9486, 4),
}  # fmt: skip
_N2O_TAG, _N2O_SPIN_WEIGHT = 44004, 9
_N2O_DIPOLE_DEBYE = 0.1608
_N2O_ROTATIONAL_SUM = 497.96  # kT / hB + 1/3, for B = 12561.6 MHz
_INTENSITY_FACTOR = 4.16231e-17  # 8π³ / 3hc, in m² Hz for each MHz and square debye
_CATALOGUE_K = 300.0
_MOST_DIPOLE_DEBYE = 10.0


def read_jpl(text: str, request: Request, remarks: Remarks) -> LineList:
    in_wavenumbers = _tags_in_wavenumbers(text, request, remarks.source)

    def frequency_of(line: str) -> float:
        return float(line[:13]) * (HZ_PER_WAVENUMBER if abs(int(line[44:51])) in in_wavenumbers else 1e6)

    def parse(line: str) -> Record | None:
        if _TITLE.fullmatch(line):
            return None
        if len(line) < 51:
            raise ValueError(f"it has {len(line)} characters, and needs 51")
        tag = abs(int(line[44:51]))
        if tag not in TAGS and request.species is not None:
            remarks.note_unused(f"the unknown species tag {tag}")
            return None
        if tag not in TAGS:
            raise NoData(
                f"species tag {tag} matches no isotopologue with a partition sum here. "
                "Remove its lines, or convert them to the line CSV."
            )
        name, number = TAGS[tag]
        if not request.wants(name):
            return None
        frequency_hz = frequency_of(line)
        energy_k = float(line[31:41]) * HZ_PER_WAVENUMBER * KELVIN_PER_HZ
        pure_m2hz = 10 ** float(line[21:29]) * 1e-12  # from nm² MHz
        if tag in _ROTATIONAL_SUMS:
            log_sum, spin_weight = _ROTATIONAL_SUMS[tag]
            pure_m2hz *= spin_weight * 10**log_sum / _whole_sum(name, number)
        elif tag == _N2O_TAG and _has_rotational_sum(pure_m2hz, frequency_hz, energy_k, upper_weight=int(line[41:44])):
            pure_m2hz *= _N2O_SPIN_WEIGHT * _N2O_ROTATIONAL_SUM / _whole_sum(name, number)
        kind = isotopologue(name, number, request.isotopologues)
        return {
            "species": name,
            "isotopologue": number,
            "frequency_hz": frequency_hz,
            "intensity_m2hz": intensity_at_296_m2hz(
                pure_m2hz=pure_m2hz, kelvin=_CATALOGUE_K, frequency_hz=frequency_hz, lower_energy_k=energy_k, kind=kind
            ),
            "lower_energy_k": energy_k,
        }

    return parse_records(
        numbered_lines(text), parse=parse, frequency_of=frequency_of, kind="JPL/CDMS", request=request, remarks=remarks
    )


def _tags_in_wavenumbers(text: str, request: Request, source: str) -> set[int]:
    """Find the tags whose lines are given in wavenumbers, not in MHz.

    A negative uncertainty is assumed to mark them. So does an intensity that no line in MHz could have.
    """
    marked, with_more_decimals = set(), set()
    for _, line in numbered_lines(text):
        try:
            tag, position, log_intensity = abs(int(line[44:51])), float(line[:13]), float(line[21:29])
            most_m2hz = _most_intensity_m2hz(position, upper_weight=int(line[41:44], 36 if line[41].isalpha() else 10))
        except ValueError:  # `parse` reports it, if it is needed
            continue
        if "-" in line[13:21] or log_intensity - 12 > math.log10(max(most_m2hz, 1e-300)):
            marked.add(tag)
        elif line[8] != "." and line[:13].partition(".")[2][4:].strip("0 "):
            with_more_decimals.add(tag)
    for tag in sorted((with_more_decimals - marked) & TAGS.keys()):
        if request.wants(TAGS[tag][0]):
            raise InputError(
                f"{source}: the lines of tag {tag} have more decimals than MHz have, but no negative uncertainty to "
                "mark them as wavenumbers. Add that sign, or fetch them in MHz."
            )
    return marked


def _most_intensity_m2hz(frequency_mhz: float, upper_weight: int) -> float:
    """An upper limit: the intensity if every molecule were in the lower state and had a very large dipole moment."""
    absorbed_share = -math.expm1(-KELVIN_PER_HZ * 1e6 * abs(frequency_mhz) / _CATALOGUE_K)
    return _INTENSITY_FACTOR * frequency_mhz * max(upper_weight, 1) * _MOST_DIPOLE_DEBYE**2 * absorbed_share


@functools.cache
def _whole_sum(species: str, number: int) -> float:
    """HAPI's partition sum at the catalogue's temperature."""
    return float(quiet_hapi().partitionSum(molecule_numbers()[species], number, _CATALOGUE_K))


def _has_rotational_sum(pure_m2hz: float, frequency_hz: float, energy_k: float, upper_weight: int) -> bool:
    """Whether an N2O line was computed with the rotational partition sum.

    catdir.cat states the whole sum, but some files use the rotational one. The known dipole moment tells them apart.
    """
    upper_j = (upper_weight - 1) / 2
    population = math.exp(-energy_k / _CATALOGUE_K) * -math.expm1(-KELVIN_PER_HZ * frequency_hz / _CATALOGUE_K)
    implied_sum = _INTENSITY_FACTOR * frequency_hz / 1e6 * upper_j * _N2O_DIPOLE_DEBYE**2 * population / pure_m2hz
    return abs(implied_sum / _N2O_ROTATIONAL_SUM - 1) < 0.05
