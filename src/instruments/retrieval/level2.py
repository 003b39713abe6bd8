"""Results as labelled variables, named as in GROMORA's level 2."""

from collections.abc import Mapping, Sequence

import numpy as np

from instruments.elements.profile import Profile
from instruments.files.joining import VIEWS_INSIDE, joined
from instruments.files.product import Product, Variable, time_variable, variable
from instruments.forward.scene import Element
from instruments.planning.builder import Engine
from instruments.retrieval.estimate import variable_name
from instruments.retrieval.prepare import Prepared
from instruments.retrieval.screening import stated
from instruments.setups.schema import MAIN, Setup
from instruments.status import EXPLANATIONS, STATUS_NAMES, Outcome

Arrays = Mapping[str, np.ndarray]
_OWN_UNIT = "own"
_OF_ELEMENTS = {
    "x": (_OWN_UNIT, "retrieved value"),
    "xa": (_OWN_UNIT, "a priori value"),
    "eo": (_OWN_UNIT, "noise error, one sigma"),
    "es": (_OWN_UNIT, "smoothing error over the whole state, one sigma"),
    "ei": (_OWN_UNIT, "error from noise and the other state elements, without its own smoothing, one sigma"),
    "mr": ("1", "measurement response"),
    "z": ("m", "altitude"),
    "fwhm": ("m", "full width of the averaging kernel at half maximum"),
    "offset": ("m", "altitude of the averaging kernel's peak above its level"),
}
_OF_THE_WHOLE = {
    "cost": "cost at the solution for each good channel; near 1 for a fit within the noise",
    "dof": "degrees of freedom for signal of the whole state",
    "information_bits": "Shannon information content in bits",
}


def level2_of(group: Sequence[Prepared], setup: Setup, results: Arrays | None, spectra: bool) -> Product:
    """For measurements that share an engine and a number of views. Without `results`, all were rejected."""
    engine: Engine | None = group[0].engine if results else None
    rejected = np.array([own.rejection is not None for own in group])
    results = {name: _blanked(values, rejected) for name, values in (results or {}).items()}
    status = np.array(results.get("status", np.zeros(len(group))), "i4")
    if setup.solver.max_cost and results:
        status[(status == 0) & (results["cost"] > setup.solver.max_cost)] = Outcome.POOR_FIT
    status[rejected] = [own.rejection.status for own in group if own.rejection]
    reasons = [str(own.rejection or EXPLANATIONS[code]) for own, code in zip(group, status.tolist())]
    flags = {"flag_values": np.array(list(STATUS_NAMES), "i4"), "flag_meanings": " ".join(STATUS_NAMES.values())}
    variables = _circumstances(group, setup) | {
        "status": variable("time", status, None, "how the retrieval ended", **flags),
        "reason": variable("time", reasons, None, "why the status is not 0"),
        "iterations": variable("time", np.array(results.get("iterations", 0 * status), "i4"), "1", "steps tried"),
    }
    for name, meaning in _OF_THE_WHOLE.items():
        variables[name] = variable("time", results.get(name, np.full(len(group), np.nan)), "1", meaning)
    product = Product(variables, {})
    if engine:
        variables |= _views(group, setup) | _spectra(group, engine, results, spectra)
        for element in engine.model.retrieved:
            variables |= _element(element, results, engine.view_count, _view_count(group[0]))
        product.attrs["line_checksum"] = engine.line_checksum
    if any(own.measurement.flags for own in group):
        product.variables |= joined([_calibration_flags(own) for own in group]).variables
    return product


def _blanked(values: np.ndarray, rejected: np.ndarray) -> np.ndarray:
    if not rejected.any():
        return values
    return np.where(rejected.reshape(-1, *[1] * (values.ndim - 1)), np.nan if values.dtype.kind == "f" else 0, values)


def _view_count(own: Prepared) -> int:
    return len(own.geometry.rows) if own.geometry else 0


def _circumstances(group: Sequence[Prepared], setup: Setup) -> dict[str, Variable]:
    times, latitude_deg, longitude_deg = zip(*(own.place for own in group))
    altitude_m = [stated(own.measurement.altitude_m, setup.observer.altitude_m) for own in group]
    azimuth_deg = [stated(own.measurement.azimuth_deg, setup.observer.azimuth_deg) for own in group]
    return ({} if np.isnat(np.array(times)).all() else {"time": time_variable(times)}) | {
        "lat": variable("time", latitude_deg, "degrees_north", "latitude", standard_name="latitude"),
        "lon": variable("time", longitude_deg, "degrees_east", "longitude", standard_name="longitude"),
        "alt": variable("time", altitude_m, "m", "altitude of the sensor"),
        "obs_aa": variable("time", azimuth_deg, "degree", "azimuth of the view"),
        "level1_source": variable("time", [own.measurement.source for own in group], None, "level-1 file"),
        "atmosphere": variable("time", [own.atmosphere for own in group], None, "origin of the a priori atmosphere"),
    }


def _calibration_flags(own: Prepared) -> Product:
    flags = own.measurement.flags
    values = variable("time flags", [list(flags.values())], "1", "level-1 flags; 1 is good")
    return Product(
        {"calibration_flags": values, "flag_name": variable("flags", np.array(list(flags), str), None, "flag")}, {}
    )


def _is_scan(own: Prepared, setup: Setup) -> bool:
    return setup.limb or _view_count(own) > 1 or len(setup.observer.zenith_angle_deg or ()) > 1


def _views(group: Sequence[Prepared], setup: Setup) -> dict[str, Variable]:
    geometries = [own.geometry for own in group if own.geometry]
    zenith_deg = np.array([own.zenith_deg for own in geometries])
    scan = _is_scan(group[0], setup)
    variables = {
        "obs_za": variable(
            "time view" if scan else "time", zenith_deg if scan else zenith_deg[:, 0], "degree", "zenith angle"
        )
    }
    if setup.limb:
        tangent_m = [own.tangent_m for own in geometries]
        variables["tangent_altitude_m"] = variable("time view", tangent_m, "m", "geometric tangent altitude")
    if setup.recovery:
        meaning = "true minus stated frequency, found before the retrieval; y is moved by its whole channels"
        variables["recovered_shift"] = variable("time view", [own.recovered_shift_hz for own in group], "Hz", meaning)
    return variables


def frequency_variable(band: str, frequency_hz: np.ndarray) -> dict[str, Variable]:
    name = variable_name(band, "f")
    return {name: variable(name, frequency_hz, "Hz", "sky frequency of the channel")}


def _spectra(group: Sequence[Prepared], engine: Engine, results: Arrays, whole: bool) -> dict[str, Variable]:
    variables = {}
    for band in engine.setup.bands:
        spectra = [own.spectra[band.name] for own in group]
        noise_k = [np.nanmean(own.sigma_k) if np.isfinite(own.sigma_k).any() else np.nan for own in spectra]
        variables[variable_name(band.name, "noise_level")] = variable("time", noise_k, "K", "mean noise of a channel")
        if not whole:
            continue
        dims, index = "time", (slice(None), 0, 0)
        if band.sensor:
            scan = band.zenith_angle_deg is None and _is_scan(group[0], engine.setup)
            dims = f"time {'view' * scan} {variable_name(band.name, 'f')}"
            index = slice(None), slice(_view_count(group[0])) if scan else 0  # type: ignore[assignment]
            variables |= frequency_variable(band.name, spectra[0].channels.frequency_hz)
        y_k = np.array([own.y_k for own in spectra])[index]
        unit = {"brightness_unit": engine.setup.sensor.unit}
        variables[variable_name(band.name, "y")] = variable(dims, y_k, "K", "measurement", **unit)
        for name, meaning in [("yf", "fit, with its baseline"), ("y_baseline", "fitted baseline")]:
            if (key := variable_name(band.name, name)) in results:
                variables[key] = variable(dims, results[key][index], "K", meaning)
        if band.name == MAIN:
            flags = {"flag_values": np.array([0, 1], "i1"), "flag_meanings": "good bad"}
            variables["bad_channels"] = variable(dims, np.isnan(y_k).astype("i1"), None, "channels left out", **flags)
    return variables


def pressure_variable(dim: str, profile: Profile) -> dict[str, Variable]:
    return {dim: variable(dim, profile.pressure_pa, "Pa", "pressure", standard_name="air_pressure", positive="down")}


def _element(element: Element, results: Arrays, model_views: int, views: int) -> dict[str, Variable]:
    name, variables, attrs = element.name, {}, {}
    dim = f"{name}_p" if isinstance(element, Profile) else f"{name}_grid"
    used = slice(None)
    if element.view_count() == model_views:
        used, attrs = np.arange(results[f"{name}_x"].shape[1]) % model_views < views, {"layout": VIEWS_INSIDE}  # type: ignore[assignment]
    for key, (unit, meaning) in _OF_ELEMENTS.items():
        if f"{name}_{key}" in results:
            unit = element.unit_name() or "1" if unit == _OWN_UNIT else unit
            values = results[f"{name}_{key}"][:, used]
            variables[f"{name}_{key}"] = variable(f"time {dim}", values, unit, f"{name}: {meaning}", **attrs)
    if isinstance(element, Profile):
        meaning = f"{name}: averaging kernels, one in each row"
        kernels = variable(f"time {dim} {dim}_avk", results[f"{name}_avkm"], "1", meaning, state_unit=element.unit)
        dof = variable("time", results[f"{name}_dof"], "1", f"{name}: degrees of freedom for signal")
        key = f"{name}_noise_covariance"
        unit = element.unit_name()
        unit = unit if unit == "1" else f"({unit})^2"
        variables[key] = variable(f"time {dim} {dim}_avk", results[key], unit, f"{name}: covariance of the noise error")
        variables |= pressure_variable(dim, element) | {f"{name}_avkm": kernels, f"{name}_dof": dof}
    return variables
