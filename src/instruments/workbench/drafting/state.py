"""Drafting a reasonable atmosphere, absorption and state for the lines that a spectrum shows."""

from instruments.workbench.drafting.lines import SeenLine
from instruments.workbench.drafting.sheet import Sheet

_TROPOSPHERE = ["H2O-PWR98", "O2-PWR98", "N2-SelfContStandardType"]
_OZONE_SIGMA = {  # that of GROMOS, but small at both ends, where a relative kernel's sum would feign a response
    "pressure_pa": [1e5, 3e4, 1e4, 3e3, 500.0, 10.0, 1.0, 0.1, 0.005],
    "value": [1e-9, 5e-9, 0.2e-6, 0.7e-6, 1e-6, 1e-6, 0.8e-6, 0.5e-6, 2e-9],
}
_LEAST_SHIFT_HZ = 200e3


def add_air_and_state(sheet: Sheet, seen: list[SeenLine], *, is_limb: bool, is_switched: bool, step_hz: float) -> None:
    gases = list(dict.fromkeys(line.species for line in seen))
    retrieved = [gas for gas in gases if gas != "O2"]
    sheet.put("atmosphere.climatology", "afgl-blended" if retrieved == ["O3"] else "mipas-blended")
    sheet.put("atmosphere.temperature", "nrlmsis", "weather data is better: name it in file")
    sheet.put("absorption.species", list(dict.fromkeys([*gases, "O3"])), "" if "O3" in gases else "ozone for its wings")
    if is_limb:
        sheet.put("absorption.models", _TROPOSPHERE)
    else:
        comment = (
            "the spectra are not corrected for the troposphere. If they are, remove these and the continuum, "
            "and put the observer at 12 km"
        )
        sheet.assume("absorption.models", _TROPOSPHERE, comment)
    sheet.put("solver.method", "levenberg-marquardt")
    for gas in retrieved:
        sigma = {"sigma_absolute": _OZONE_SIGMA} if gas == "O3" else {"sigma": 1.0}
        correlation = {"shape": "exponential", "length_decades": 1.0 if gas == "O3" else 0.5}
        sheet.entry(
            "`mesoline fit` finds a prior that suits your site",
            kind="gas",
            species=gas,
            unit="relative",
            **sigma,
            correlation=correlation,
        )
    if is_limb:
        sheet.entry("", kind="pointing", sigma_deg=0.01)
    elif not is_switched and "H2O" not in retrieved:  # switching takes away the level that would tell it
        sheet.entry("a factor on the water vapour", kind="continuum", sigma=1.0)
    sheet.entry("", kind="frequency-shift", sigma_hz=max(_LEAST_SHIFT_HZ, float(f"{step_hz / 2:.1g}")))
    sheet.entry("", kind="polynomial-baseline", sigma_k=[2.0] if is_limb else [1.0, 1.0, 1.0, 1.0])
    sheet.entry("its size and shape come from each spectrum", kind="ripple")
