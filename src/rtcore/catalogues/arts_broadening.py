"""Converting a line as ARTS describes it, with any broadening gases and laws of temperature, to our columns."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from rtcore.catalogues.arts_names import hitran_identity
from rtcore.catalogues.records import Record, intensity_at_296_m2hz, require_partition_sum
from rtcore.catalogues.request import Remarks, Request
from rtcore.constants import BOLTZMANN_J_K, REFERENCE_TEMPERATURE_K

SELF, AIR = "SELF", "AIR"
WIDTH, SHIFT = "G0", "D0"
LINE_MIXING = "line mixing"
_OTHER_PARAMETERS = {
    "G2": "speed dependence",
    "D2": "speed dependence",
    "FVC": "Dicke narrowing",
    "ETA": "Dicke narrowing",
    "Y": LINE_MIXING,
    "G": LINE_MIXING,
    "DV": LINE_MIXING,
}
PARAMETERS = (WIDTH, SHIFT, *_OTHER_PARAMETERS)  # in the order of ARTS's files
LAWS = ("#", "T0", "T1", "T2", "T3", "T4", "T5", "LM_AER", "DPL", "POLY")  # by their numbers in a binary file
_AIR_SHARES = {"N2": 0.79, "O2": 0.21}
_SELF_BROADENED = ("H2O", "O2", "N2")  # in air, no other gas meets itself
_STRATOSPHERE_K = 230.0  # with 296 K, where a power law is made to meet another law
_LEAST_ZEEMAN_FACTOR = 0.01  # ARTS also lists those of closed shells, which split nothing


class Law(NamedTuple):
    """How a parameter follows temperature: one of `LAWS`, with up to four coefficients."""

    name: str
    x0: float = 0.0
    x1: float = 0.0
    x2: float = 0.0
    x3: float = 0.0

    @property
    def is_zero(self) -> bool:
        is_factor = self.name in ("T0", "T1", "T2", "T5")
        return self.name == "#" or not (self.x0 if is_factor else any(self[1:]))


Broadening = Mapping[str, Mapping[str, Law]]  # by the broadening gas, and then by the parameter


class ArtsLine(NamedTuple):
    name: str  # such as O3-666
    frequency_hz: float
    pure_m2hz: float  # the intensity without the abundance
    intensity_k: float  # the temperature at which that holds
    energy_j: float
    broadening: Broadening
    broadening_k: float  # the reference temperature of its laws


class _PowerLaw(NamedTuple):
    at_296: float
    exponent: float


def width_and_shift(width_hz_pa: float, exponent: float, shift_hz_pa: float) -> dict[str, Law]:
    """The laws of width and shift in the older catalogues. The shift's exponent follows from that of the width."""
    return {WIDTH: Law("T1", width_hz_pa, exponent), SHIFT: Law("T5", shift_hz_pa, exponent)}


def note_zeeman_factors(factors: list[float], remarks: Remarks) -> None:
    if any(abs(factor) > _LEAST_ZEEMAN_FACTOR for factor in factors):
        remarks.note_unused("Zeeman splitting")


def record_of(line: ArtsLine, request: Request, remarks: Remarks) -> Record:
    gas, number = hitran_identity(line.name)
    energy_k = line.energy_j / BOLTZMANN_J_K
    intensity_m2hz = intensity_at_296_m2hz(
        pure_m2hz=line.pure_m2hz,
        kelvin=line.intensity_k,
        frequency_hz=line.frequency_hz,
        lower_energy_k=energy_k,
        kind=require_partition_sum(gas, number, request),
    )
    return {
        "species": gas,
        "isotopologue": number,
        "frequency_hz": line.frequency_hz,
        "intensity_m2hz": intensity_m2hz,
        "lower_energy_k": energy_k,
        **_widths(gas, line, remarks),
    }


def _widths(gas: str, line: ArtsLine, remarks: Remarks) -> Record:
    """The widths and the shift in our columns. The result is empty if no gas of the air broadens the line."""
    broadening = line.broadening
    if not line.broadening_k > 0:
        raise ValueError("its reference temperature must be positive")
    # Our air is all but the gas itself.
    shares = {name: share for name, share in _AIR_SHARES.items() if name in broadening and name != gas}
    shares = {AIR: 1.0} if AIR in broadening else shares
    if not shares:
        return {}
    own = broadening.get(gas) or broadening.get(SELF)
    used = [*(broadening[name] for name in shares), own or {}]
    unused = {
        _OTHER_PARAMETERS[key] for laws in used for key in laws.keys() & _OTHER_PARAMETERS if not laws[key].is_zero
    }

    def power_law(laws: Mapping[str, Law], parameter: str) -> _PowerLaw:
        law = laws.get(parameter, Law("#"))
        if law.name not in ("T0", "T1", "T5") and not law.is_zero:
            unused.add(
                f"the law of temperature {law.name}, for which stands a power law that meets it at 230 and 296 K"
            )
        return _as_power_law(law, line.broadening_k)

    def of_air(parameter: str) -> _PowerLaw:
        parts = [
            (share / sum(shares.values()), power_law(broadening[name], parameter)) for name, share in shares.items()
        ]
        return _PowerLaw(
            at_296=sum(share * law.at_296 for share, law in parts),
            exponent=sum(share * law.exponent for share, law in parts),
        )

    width, shift = of_air(WIDTH), of_air(SHIFT)
    self_width = power_law(own, WIDTH) if own else width
    if gas in _SELF_BROADENED and own and not math.isclose(power_law(own, SHIFT).at_296, shift.at_296):
        unused.add("the gas's own pressure shift")
    if gas != "H2O" and "H2O" in broadening and power_law(broadening["H2O"], WIDTH).at_296 not in (0, width.at_296):
        unused.add("broadening by water vapour")
    for what in sorted(unused):
        remarks.note_unused(what)
    return {
        "air_width_hz_pa": width.at_296,
        "temperature_exponent": width.exponent,
        "self_width_hz_pa": self_width.at_296,
        "self_temperature_exponent": self_width.exponent,
        "air_shift_hz_pa": shift.at_296,
        "shift_exponent": shift.exponent,
    }


def _as_power_law(law: Law, reference_k: float) -> _PowerLaw:
    exponents = {"#": 0.0, "T0": 0.0, "T1": law.x1, "T5": 0.25 + 1.5 * law.x1}
    if law.name in exponents:
        stated = 0.0 if law.is_zero else law.x0
        return _PowerLaw(stated * (reference_k / REFERENCE_TEMPERATURE_K) ** exponents[law.name], exponents[law.name])
    warm, cold = (_value(law, kelvin, reference_k) for kelvin in (REFERENCE_TEMPERATURE_K, _STRATOSPHERE_K))
    if warm * cold <= 0:  # a shift that changes its sign
        return _PowerLaw(cold, 0.0)
    return _PowerLaw(warm, math.log(cold / warm) / math.log(REFERENCE_TEMPERATURE_K / _STRATOSPHERE_K))


def _value(law: Law, kelvin: float, reference_k: float) -> float:
    name, x0, x1, x2, x3 = law
    ratio = reference_k / kelvin
    match name:
        case "T2":
            return x0 * ratio**x1 * (1 - x2 * math.log(ratio))
        case "T3":
            return x0 + x1 * (kelvin - reference_k)
        case "T4":
            return (x0 + x1 * (ratio - 1)) * ratio**x2
        case "DPL":
            return x0 * ratio**x1 + x2 * ratio**x3
        case "POLY":
            return x0 + x1 * kelvin + x2 * kelvin**2 + x3 * kelvin**3
    raise ValueError(f"{name} is no law of a width or a shift")
