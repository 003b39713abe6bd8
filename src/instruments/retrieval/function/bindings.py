"""Where the number of each key lies among a retrieval's inputs, and which values it may take."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from instruments.elements.installed import InstalledEntry
from instruments.elements.parameter import ParameterEntry
from instruments.planning.planned import PlannedModel
from instruments.retrieval.function.inputs import Inputs
from instruments.retrieval.function.keys import Key
from instruments.retrieval.function.trees import Path, value_at
from instruments.setups.absorption import LineChange
from instruments.setups.schema import ROLES
from instruments.setups.sensor import MAX_WINDOW_TRANSMITTANCE
from rtcore.absorption.coefficients import coefficients_of
from rtcore.catalogues.editing import match_lines
from rtcore.errors import InputError, choose
from rtcore.lines.line_list import QUANTUM_COLUMNS
from rtcore.models import LIQUID_WATER, MODELS

ANY, FROM_ZERO, SHARE, ANGLE = (-np.inf, np.inf), (0.0, np.inf), (0.0, 1.0), (0.0, 180.0)
HELD = (
    "it sets a shape, a grid or a choice, and those are held. Make a Retrieval for each of its values, as `experiment` "
    "does."
)
# The keys that `inputs.py` and `spectra.py` read from the setup, with their limits. A band has the same as the first.
_READ_FROM_THE_SETUP = {
    "observer.altitude_m": ANY,
    "observer.zenith_angle_deg": ANGLE,
    "observer.zenith_correction_deg": ANY,
    "observer.tangent_altitude_m": ANY,
    "observer.azimuth_deg": ANY,
    "zenith_angle_deg": ANGLE,
    "sensor.reference_zenith_angle_deg": ANGLE,
    "sensor.antenna.fwhm_deg": FROM_ZERO,
    "sensor.polarisation_angle_deg": ANY,
    "noise.sigma_k": FROM_ZERO,
    "noise.scale": FROM_ZERO,
    "noise.system_temperature_k": FROM_ZERO,
    "noise.receiver_temperature_k": FROM_ZERO,
    "noise.integration_time_s": FROM_ZERO,
    "noise.radiometer_factor": FROM_ZERO,
    "solver.loss_sigmas": FROM_ZERO,
    "solver.loss_dof": FROM_ZERO,
}
_IN_THE_RECEIVER: dict[str, tuple[Path, tuple[float, float]]] = {
    "sensor.window.transmittance": (("window_transmittance",), (0.0, MAX_WINDOW_TRANSMITTANCE)),
    "sensor.window.temperature_k": (("window_k",), FROM_ZERO),
    "sensor.loads.hot_k": (("loads_k", 0), FROM_ZERO),
    "sensor.loads.cold_k": (("loads_k", 1), FROM_ZERO),
    "sensor.mixer.lo_hz": (("mixer", "lo_hz"), FROM_ZERO),
    "sensor.mixer.image_gain": (("mixer", "image_gain"), SHARE),
    "sensor.mixer.martin_puplett_m": (("mixer", "martin_puplett_m"), FROM_ZERO),
    "sensor.reference_absorber.transmittance": (("reference_transmittance",), SHARE),
    "sensor.reference_absorber.temperature_k": (("reference_k",), FROM_ZERO),
}
_ELSEWHERE: dict[str, tuple[Path, tuple[float, float]]] = {
    "atmosphere.background_k": (("model", "observer", "background_k"), FROM_ZERO),
    "atmosphere.magnetic_field_t": (("observation", "magnetic_field_t"), ANY),
    "surface.emissivity": (("model", "observer", "surface_emissivity"), SHARE),
    "surface.temperature_k": (("model", "observer", "surface_temperature_k"), FROM_ZERO),
    "surface.altitude_m": (("model", "observer", "surface_altitude_m"), ANY),
}
_INSTEAD = {
    "sensor.frequency_correction_hz": 'the value of a [[fixed]] "frequency-shift"',
    "sensor.channels": 'the value of a [[fixed]] "frequency-shift" or "frequency-stretch"',
    "sensor.channel_response": 'the value of a [[fixed]] "channel-width"',
    "sensor.keep_hz": "noise.scale, with a value for each channel",
    "noise.simulated_k": "noise.scale",
    "atmosphere.liquid_water_kg_m3": f"atmosphere.apriori.{LIQUID_WATER}",
}


class Binding(NamedTuple):
    paths: tuple[Path, ...]  # among the `Inputs`. The value goes to each.
    start: np.ndarray  # in our unit
    limits: tuple[float, float] = FROM_ZERO


def bind(key: Key, inputs: Inputs, planned: PlannedModel) -> Binding:
    path = key.path
    if path[0] in ROLES:
        return _of_entry(path, inputs)
    if path[:2] == ("absorption", "line"):
        return _of_line(path, inputs, planned)
    if path[:2] == ("absorption", "coefficients"):
        return _of_coefficient(*path[2:], inputs=inputs)
    if path[:2] == ("atmosphere", "apriori"):
        name = choose(path[2], inputs.setup.absorption.absorbers, "absorbing gas")
        return _at(("air", name) if name == LIQUID_WATER else ("air", "vmr", name), inputs, FROM_ZERO)
    band, in_band = (path[1] + 1, path[2:]) if path[0] == "band" else (0, path)
    name = ".".join(map(str, in_band))
    if name in _READ_FROM_THE_SETUP:
        _check_use(name, path, inputs)
        in_setup = (*path, 0) if name == "noise.sigma_k" else path
        return _at(("setup", *in_setup), inputs, _READ_FROM_THE_SETUP[name])
    if name in _IN_THE_RECEIVER:
        in_receiver, limits = _IN_THE_RECEIVER[name]
        _numbers(value_at(inputs.setup, path))
        return _at(("model", "bands", band, "receiver", *in_receiver), inputs, limits)
    if name in _ELSEWHERE:
        _numbers(value_at(inputs.setup, path))
        return _at(_ELSEWHERE[name][0], inputs, _ELSEWHERE[name][1])
    instead = next((f" Or vary {words}." for start, words in _INSTEAD.items() if name.startswith(start)), "")
    raise InputError(HELD + instead)


def _at(path: Path, inputs: Inputs, limits: tuple[float, float]) -> Binding:
    return Binding((path,), _numbers(value_at(inputs, path)), limits)


def _numbers(value: Any) -> np.ndarray:
    if value is None:
        raise InputError("it has no value here, or no effect. Give it a value with the changes, or vary another key.")
    numbers = np.asarray(value)
    if numbers.dtype.kind != "f":
        raise InputError(f'it is "{value}". Give it a number with the changes.' if isinstance(value, str) else HELD)
    return numbers


def _check_use(name: str, path: Path, inputs: Inputs) -> None:
    table = value_at(inputs.setup, path[:-1])
    if name == "noise.sigma_k" and isinstance(table.sigma_k, str):
        raise InputError("the noise is found or computed, and has no number of its own. Vary noise.scale.")
    if name.startswith("noise.") and path[-1] not in ("sigma_k", "scale") and table.sigma_k != "radiometer":
        raise InputError('it has no effect unless noise.sigma_k is "radiometer". Set that, or vary noise.scale.')
    if name == "sensor.antenna.fwhm_deg" and table.given("smear_deg", "smear_m"):
        raise InputError(f"with a smear, {HELD}")
    has_igrf = inputs.setup.absorption.zeeman and inputs.setup.atmosphere.magnetic_field_t == "igrf"
    if name.endswith(("zenith_angle_deg", "azimuth_deg", "altitude_m", "correction_deg")) and has_igrf:
        raise InputError("the IGRF field is held along the rays. Give atmosphere.magnetic_field_t as three numbers.")


def _of_entry(path: Path, inputs: Inputs) -> Binding:
    entry, name = value_at(inputs.setup, path[:2]), path[-1]
    if path[2:] == ("value",) and isinstance(entry, ParameterEntry):
        limits = (entry.smallest_factor, np.inf) if entry.is_factor else ANY
        return Binding((("setup", *path),), np.array(entry.apriori_value), limits)
    if name == "time_correlation_s":
        raise InputError("it links spectra, and the function retrieves one. Use `Evidence` for a record.")
    if len(path) == 2:
        raise InputError("it names a whole entry. Add the key of one of its numbers, such as .sigma or .value.")
    is_signed = isinstance(entry, InstalledEntry) or name == "matrix"
    return _at(("setup", *path), inputs, ANY if is_signed else SHARE if name == "shrinkage" else FROM_ZERO)


def _of_coefficient(model: str, coefficient: str, *, inputs: Inputs) -> Binding:
    absorber = inputs.model.absorber
    every = coefficients_of(absorber)
    model = choose(model, every, "model in absorption.models:")
    fixed = {"frequency_ghz", "replaced"} if model in MODELS else set()
    coefficient = choose(coefficient, sorted(every[model].keys() - fixed), f"coefficient of {model}")
    place = ("models", model) if model in absorber.models else ("shape", "coefficients")
    return _at(("model", "absorber", *place, coefficient), inputs, ANY)


def lines_of(change: LineChange, planned: PlannedModel) -> Bool[np.ndarray, " line"]:
    near_hz = change.frequency_hz or change.near_hz
    return match_lines(planned.spectroscopy.lines, change.species, near_hz, change.isotopologue)


def _of_line(path: Path, inputs: Inputs, planned: PlannedModel) -> Binding:
    """One number for lines that have the same value, and else one for each."""
    if len(path) < 4 or path[3] in ("species", "near_hz", "isotopologue", *QUANTUM_COLUMNS):
        raise InputError(HELD)
    place, column = path[2:]
    changes, lines = inputs.setup.absorption.line, inputs.model.absorber.lines

    def lines_with(name: str) -> Bool[np.ndarray, " line"]:
        """Those lines of the entry whose value no later entry replaces."""
        later = [lines_of(change, planned) for change in changes[place + 1 :] if change.given(name)]
        return lines_of(changes[place], planned) & ~np.any(later, axis=0)

    chosen = lines_with(column)
    if not chosen.any():
        raise InputError("a later entry replaces that value. Vary that entry.")
    if "speed" in column and not np.all(lines.get("is_speed_dependent", np.zeros_like(chosen))[chosen]):
        raise InputError("the line has no speed dependence. Give it an air_speed_width_hz_pa with the changes.")
    values = np.asarray(lines[column])[chosen]
    if not np.isfinite(values).all():
        raise InputError("it follows another exponent. Give it a value of its own with the changes.")
    paths = [("model", "absorber", "lines", column, np.flatnonzero(chosen))]
    is_one_number = bool(np.all(values == values[0]))
    if column == "temperature_exponent" and changes[place].self_temperature_exponent is None:
        follows = (
            chosen & lines_with("self_temperature_exponent") & (lines["self_temperature_exponent"] == lines[column])
        )
        if is_one_number or np.array_equal(follows, chosen):  # as with `--set`, an equal self exponent stays equal
            paths.append(("model", "absorber", "lines", "self_temperature_exponent", np.flatnonzero(follows)))
    is_signed = any(word in column for word in ("shift", "exponent", "mixing"))
    return Binding(tuple(paths), values[0] if is_one_number else values, ANY if is_signed else FROM_ZERO)
