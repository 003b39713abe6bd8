"""Converting a line's shape, with any broadening gases and laws of temperature, to our columns."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rtcore.catalogues.records import Record
from rtcore.catalogues.request import Remarks, Request
from rtcore.constants import REFERENCE_TEMPERATURE_K

SELF, AIR = "SELF", "AIR"
WIDTH, SHIFT, SPEED_WIDTH, SPEED_SHIFT, MIXING = "G0", "D0", "G2", "D2", "Y"
SECOND_ORDER_MIXING = "line mixing of second order"
_NOT_SUPPORTED = {
    "FVC": "Dicke narrowing",
    "ETA": "Dicke narrowing",
    "G": SECOND_ORDER_MIXING,
    "DV": SECOND_ORDER_MIXING,
}
PARAMETERS = (WIDTH, SHIFT, SPEED_WIDTH, SPEED_SHIFT, "FVC", "ETA", MIXING, "G", "DV")  # in the order of ARTS's files
LAWS = ("#", "T0", "T1", "T2", "T3", "T4", "T5", "LM_AER", "DPL", "POLY")  # by their numbers in a binary file
_AIR_SHARES = {"N2": 0.79, "O2": 0.21}
_SELF_BROADENED = ("H2O", "O2", "N2")  # in air, no other gas meets itself
_STRATOSPHERE_K = 230.0  # with 296 K, where a power law is made to meet another law
_AER_K = (200.0, 250.0, 296.0, 340.0)  # the temperatures of the law LM_AER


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


class _PowerLaw(NamedTuple):
    at_296: float
    exponent: float


def width_and_shift(width_hz_pa: float, exponent: float, shift_hz_pa: float) -> dict[str, Law]:
    """The laws of width and shift in the older catalogues. The shift's exponent follows from that of the width."""
    return {WIDTH: Law("T1", width_hz_pa, exponent), SHIFT: Law("T5", shift_hz_pa, exponent)}


class _Converter:
    """It gives the parameters of one line as power laws, and keeps what is lost by that."""

    def __init__(self, gas: str, broadening: Broadening, reference_k: float) -> None:
        self._broadening, self._reference_k = broadening, reference_k
        # Our air is all but the gas itself.
        shares = {name: share for name, share in _AIR_SHARES.items() if name in broadening and name != gas}
        self.air_shares = {AIR: 1.0} if AIR in broadening else shares
        self.own_name = next((name for name in (gas, SELF) if broadening.get(name)), None)
        self.unused = {
            _NOT_SUPPORTED[parameter]
            for name in (*self.air_shares, self.own_name)
            for parameter, law in broadening.get(name or "", {}).items()
            if parameter in _NOT_SUPPORTED and not law.is_zero
        }

    def by(self, broadener: str, parameter: str) -> _PowerLaw:
        law = self._broadening[broadener].get(parameter, Law("#"))
        if law.name not in ("T0", "T1", "T5") and not law.is_zero:
            what = "the linear law of temperature T3" if law.name == "T3" else f"the law of temperature {law.name}"
            self.unused.add(f"{what}, for which stands a power law that meets it at 230 and 296 K")
        return _as_power_law(law, self._reference_k)

    def by_air(self, parameter: str) -> _PowerLaw:
        total = sum(self.air_shares.values())
        parts = [(share / total, self.by(name, parameter)) for name, share in self.air_shares.items()]
        return _PowerLaw(
            at_296=sum(share * law.at_296 for share, law in parts),
            exponent=sum(share * law.exponent for share, law in parts),
        )

    def by_itself(self, parameter: str) -> _PowerLaw:
        return self.by(self.own_name, parameter) if self.own_name else self.by_air(parameter)


def shape_columns(gas: str, broadening: Broadening, reference_k: float, request: Request, remarks: Remarks) -> Record:
    """The widths, shift, speed dependence and mixing. The result is empty if no gas of the air broadens the line."""
    if not reference_k > 0:
        raise ValueError("its reference temperature must be positive")
    laws = _Converter(gas, broadening, reference_k)
    if not laws.air_shares:
        return {}
    width, self_width, shift = laws.by_air(WIDTH), laws.by_itself(WIDTH), laws.by_air(SHIFT)
    columns = {
        "air_width_hz_pa": width.at_296,
        "temperature_exponent": width.exponent,
        "self_width_hz_pa": self_width.at_296,
        "self_temperature_exponent": self_width.exponent,
        "air_shift_hz_pa": shift.at_296,
        "shift_exponent": shift.exponent,
    }
    columns |= _speed_columns(laws, columns, request)
    if (mixing := laws.by_air(MIXING)).at_296:
        columns |= {"air_mixing_per_pa": mixing.at_296, "mixing_exponent": mixing.exponent}
    for parameter, meaning in [(SHIFT, "pressure shift"), (SPEED_SHIFT, "speed shift"), (MIXING, "line mixing")]:
        if gas in _SELF_BROADENED and not math.isclose(laws.by_itself(parameter).at_296, laws.by_air(parameter).at_296):
            laws.unused.add(f"the gas's own {meaning}")
    if gas != "H2O" and "H2O" in broadening and laws.by("H2O", WIDTH).at_296 not in (0, width.at_296):
        laws.unused.add("broadening by water vapour")
    for what in sorted(laws.unused):
        remarks.note_unused(what)
    return columns


def _speed_columns(laws: _Converter, voigt: Record, request: Request) -> Record:
    in_air, in_self, of_shift = laws.by_air(SPEED_WIDTH), laws.by_itself(SPEED_WIDTH), laws.by_air(SPEED_SHIFT)
    if not (in_air.at_296 or in_self.at_296 or of_shift.at_296):
        return {}
    if request.shape and request.shape.profile != "voigt":
        laws.unused.add('speed dependence, which needs shape = "voigt"')
        return {}
    columns = {
        "air_speed_width_hz_pa": in_air.at_296,
        "self_speed_width_hz_pa": in_self.at_296,
        "air_speed_shift_hz_pa": of_shift.at_296,
    }
    stated = [(in_air, voigt["temperature_exponent"]), (in_self, voigt["self_temperature_exponent"])]
    if not all(math.isclose(law.exponent, of_width) for law, of_width in stated if law.at_296):
        columns["speed_exponent"] = (in_air if in_air.at_296 else in_self).exponent
        if in_self.at_296 and not math.isclose(in_self.exponent, columns["speed_exponent"]):
            laws.unused.add("the temperature exponent of the gas's own speed dependence")
    if of_shift.at_296 and not voigt["air_shift_hz_pa"]:
        columns["shift_exponent"] = of_shift.exponent
    elif of_shift.at_296 and not math.isclose(of_shift.exponent, voigt["shift_exponent"]):
        laws.unused.add("the temperature exponent of the speed shift")
    return columns


def _as_power_law(law: Law, reference_k: float) -> _PowerLaw:
    exponents = {"#": 0.0, "T0": 0.0, "T1": law.x1, "T5": 0.25 + 1.5 * law.x1}
    if law.name in exponents:
        stated = 0.0 if law.is_zero else law.x0
        return _PowerLaw(stated * (reference_k / REFERENCE_TEMPERATURE_K) ** exponents[law.name], exponents[law.name])
    warm, cold = (_value(law, kelvin, reference_k) for kelvin in (REFERENCE_TEMPERATURE_K, _STRATOSPHERE_K))
    if warm * cold <= 0:  # a shift or a mixing that changes its sign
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
        case "LM_AER":
            return float(np.interp(kelvin, _AER_K, law[1:]))
        case "DPL":
            return x0 * ratio**x1 + x2 * ratio**x3
        case "POLY":
            return x0 + x1 * kelvin + x2 * kelvin**2 + x3 * kelvin**3
    raise ValueError(f"{name} is no law of temperature")
