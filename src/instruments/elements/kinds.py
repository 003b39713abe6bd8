"""The table of kinds: from the `kind` that a setup names to the class that knows all about it."""

from collections.abc import Mapping
from typing import Any

from instruments.elements import air, baseline, faults, pointing, receiver, ripple, spectroscopy, wind, zeeman
from instruments.elements.entry import Entry
from instruments.elements.installed import entry_class_of, installed_kinds
from instruments.setups.base import canonical
from rtcore.errors import suggest

KINDS: dict[str, type[Entry]] = {
    "gas": air.Gas,
    "temperature": air.Temperature,
    "liquid-water": air.LiquidWater,
    "wind": wind.Wind,
    "polynomial-baseline": baseline.PolynomialBaseline,
    "sine-baseline": baseline.SineBaseline,
    "ripple": ripple.RippleEntry,
    "continuum": air.Continuum,
    "temperature-offset": air.TemperatureOffset,
    "pointing": pointing.PointingOffset,
    "frequency-shift": receiver.FrequencyShift,
    "frequency-stretch": receiver.FrequencyStretch,
    "line-centre": spectroscopy.LineCentre,
    "line-intensity": spectroscopy.LineIntensity,
    "line-air-width": spectroscopy.LineAirWidth,
    "line-air-shift": spectroscopy.LineAirShift,
    "line-self-width": spectroscopy.LineSelfWidth,
    "line-temperature-exponent": spectroscopy.LineTemperatureExponent,
    "line-speed-width": spectroscopy.LineSpeedWidth,
    "line-speed-shift": spectroscopy.LineSpeedShift,
    "line-mixing": spectroscopy.LineMixing,
    "model-coefficient": spectroscopy.ModelCoefficient,
    "coefficient-offset": spectroscopy.CoefficientOffset,
    "sideband-gain": receiver.SidebandGain,
    "sideband-path": receiver.SidebandPath,
    "channel-width": receiver.ChannelWidth,
    "calibration-scale": receiver.CalibrationScale,
    "hot-load": receiver.HotLoad,
    "cold-load": receiver.ColdLoad,
    "window-transmittance": receiver.WindowTransmittance,
    "reference-transmittance": receiver.ReferenceTransmittance,
    "leakage": faults.Leakage,
    "non-linearity": faults.NonLinearity,
    "gain-slope": faults.GainSlope,
    "spill-over": faults.BeamSpillOver,
    "magnetic-field-strength": zeeman.FieldStrength,
    "magnetic-field-inclination": zeeman.FieldInclination,
    "magnetic-field-declination": zeeman.FieldDeclination,
    "polarisation-angle": zeeman.PolarisationAngle,
}


def entry_of(table: Any) -> Any:
    """Make the entry that a table describes. Any other value is passed on, and validation accepts or refuses it."""
    if not isinstance(table, Mapping):
        return table
    keys = {key: value for key, value in table.items() if value is not None}
    if "kind" not in keys:
        raise ValueError("the key 'kind' is missing. Add it.")
    kind = canonical(str(keys["kind"]))
    if kind in KINDS:
        return KINDS[kind].model_validate(keys)
    offered = installed_kinds()
    if kind not in offered:
        raise ValueError(f"unknown kind '{kind}'. {suggest(kind, [*KINDS, *offered])}")
    return entry_class_of(offered[kind]).model_validate(keys)
