"""JPL and CDMS catalogues. They hold intensities of pure isotopologues at 300 K, and no widths."""

import re
from collections.abc import Collection

from rtcore.catalogues.records import Record, intensity_at_296_m2hz, parse_records
from rtcore.constants import HZ_PER_WAVENUMBER, KELVIN_PER_HZ
from rtcore.errors import InputError
from rtcore.isotopologues import IsotopologueTable, isotopologue
from rtcore.lines import LineList

RECORD = re.compile(r"^[ \d]{8}\.\d{4}[ \d.]{8}[ \d-]{3}\.\d{4}[ \d]{2}", re.MULTILINE)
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
}  # fmt: skip


def read_jpl(source: str, text: str, species: Collection[str] | None, overrides: IsotopologueTable | None) -> LineList:
    def parse(line: str) -> Record | None:
        if _TITLE.fullmatch(line):
            return None
        if len(line) < 51:
            raise ValueError(f"it has {len(line)} characters, and needs 51")
        tag = abs(int(line[44:51]))
        if tag not in TAGS:
            raise InputError(
                f"species tag {tag} matches no isotopologue with a partition sum here. "
                "Remove its lines, or convert them to the line CSV."
            )
        name, number = TAGS[tag]
        if species is not None and name not in species:
            return None
        frequency_hz = float(line[:13]) * 1e6
        energy_k = float(line[31:41]) * HZ_PER_WAVENUMBER * KELVIN_PER_HZ
        pure_m2hz = 10 ** float(line[21:29]) * 1e-12  # from nm² MHz
        kind = isotopologue(name, number, overrides)
        return {
            "species": name,
            "isotopologue": number,
            "frequency_hz": frequency_hz,
            "intensity_m2hz": intensity_at_296_m2hz(
                pure_m2hz=pure_m2hz, kelvin=300.0, frequency_hz=frequency_hz, lower_energy_k=energy_k, kind=kind
            ),
            "lower_energy_k": energy_k,
        }

    return parse_records(enumerate(text.split("\n"), 1), parse, source, "JPL/CDMS")
