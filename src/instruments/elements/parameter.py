"""Single numbers of the model: each is an offset from the setup's value, or a factor on it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from instruments.elements.context import Context, bands_of, positive_sigmas
from instruments.elements.profile import with_temperature
from instruments.forward.scene import Element, Scene
from instruments.sensor.receiver import Receiver
from instruments.setups.entries import Entry
from rtcore.arrays import Array, record, static
from rtcore.catalogues.editing import match_lines
from rtcore.errors import InputError, choose

REACH_SIGMAS = 6  # grids serve shifts up to this many sigmas
_MAX_LOG_WIDTH = 0.7


@record
class Parameter(Element):
    value: Array
    sigma: Array
    bounds: Array  # the range that the planned grids serve
    mask: Array  # of the lines or beams that it applies to; else None
    kind: str = static()
    targets: tuple[str, ...] = static()  # bands, or a model and its coefficient
    each_view: bool = static()
    hydrostatic: bool = static()

    def unit_name(self) -> str:
        return RULES[self.kind].unit

    def view_count(self) -> int | None:
        return len(self.value) if self.each_view else None

    def apriori(self, scene: Scene) -> Array:
        return self.value

    def covariance(self, scene: Scene) -> Array:
        return jnp.diag(self.sigma**2)

    def in_range(self, x: Array) -> Array:
        return ~((x < self.bounds[0]) | (x > self.bounds[1])).any()

    def apply(self, x: Array, scene: Scene) -> Scene:
        return RULES[self.kind].change(self, x if self.each_view else x[0], scene)


Change = Callable[[Parameter, Array, Scene], Scene]


class Rule(NamedTuple):
    unit: str  # "1" marks a factor, whose neutral value is 1
    change: Change

    @property
    def neutral(self) -> float:
        return float(self.unit == "1")


def _in_sky(scene: Scene, part: str, **values: Any) -> Scene:
    changed = dataclasses.replace(getattr(scene.sky, part), **values)
    return dataclasses.replace(scene, sky=dataclasses.replace(scene.sky, **{part: changed}))


def _continuum(_: Parameter, factor: Array, scene: Scene) -> Scene:
    return scene.with_air(scene.sky.air.with_vmr(H2O=factor * scene.sky.air.vmr["H2O"]))


def _temperature(own: Parameter, offset_k: Array, scene: Scene) -> Scene:
    warmer_k = scene.sky.air.temperature_k + offset_k
    return (
        scene.with_air(with_temperature(scene, warmer_k))
        if own.hydrostatic
        else _in_sky(scene, "air", temperature_k=warmer_k)
    )


def _pointing(own: Parameter, offset_deg: Array, scene: Scene) -> Scene:
    return _in_sky(scene, "observer", zenith_deg=scene.sky.observer.zenith_deg + own.mask * offset_deg)


def _lines(*columns: str) -> Change:
    def change(own: Parameter, x: Array, scene: Scene) -> Scene:
        lines = dict(scene.sky.absorber.lines)
        for name in columns:
            lines[name] = jnp.where(
                own.mask, lines[name] + x if name == "frequency_hz" else lines[name] * x, lines[name]
            )
        return _in_sky(scene, "absorber", lines=lines)

    return change


def _coefficient(own: Parameter, factor: Array, scene: Scene) -> Scene:
    (model, name), models = own.targets, scene.sky.absorber.models
    return _in_sky(scene, "absorber", models={**models, model: {**models[model], name: factor * models[model][name]}})


def _receiver(change: Callable[[Receiver, Array], dict[str, Array]]) -> Change:
    return lambda own, x, scene: scene.with_receivers(own.targets, lambda old: old.changed(**change(old, x)))


def _mixer(key: str) -> Change:
    def moved(receiver: Any, x: Array) -> dict[str, Array]:
        return {"mixer": dataclasses.replace(receiver.mixer, **{key: getattr(receiver.mixer, key) + x})}

    return _receiver(moved)


RULES = {
    "continuum": Rule("1", _continuum),
    "temperature-offset": Rule("K", _temperature),
    "pointing": Rule("degree", _pointing),
    "frequency-shift": Rule("Hz", _receiver(lambda r, x: {"shift_hz": r.shift_hz + x})),
    "line-centre": Rule("Hz", _lines("frequency_hz")),
    "line-intensity": Rule("1", _lines("intensity_m2hz")),
    "line-air-width": Rule("1", _lines("air_width_hz_pa")),
    "line-self-width": Rule("1", _lines("self_width_hz_pa")),
    "line-temperature-exponent": Rule("1", _lines("temperature_exponent", "self_temperature_exponent")),
    "model-coefficient": Rule("1", _coefficient),
    "sideband-gain": Rule("", _mixer("image_gain")),
    "sideband-path": Rule("m", _mixer("martin_puplett_m")),
    "channel-width": Rule("1", _receiver(lambda r, x: {"width_factor": r.width_factor * x})),
    "calibration-scale": Rule("1", _receiver(lambda r, x: {"calibration_scale": r.calibration_scale * x})),
    "hot-load": Rule("K", _receiver(lambda r, x: {"load_errors_k": r.load_errors_k + x * np.array([1, 0])})),
    "cold-load": Rule("K", _receiver(lambda r, x: {"load_errors_k": r.load_errors_k + x * np.array([0, 1])})),
    "window-transmittance": Rule("1", _receiver(lambda r, x: {"window_transmittance": r.window_transmittance * x})),
}


def value_of(entry: Entry) -> float:
    return RULES[entry.kind].neutral if entry.value is None else entry.value


def bounds_of(entry: Entry) -> tuple[float, float]:
    """The range that grids must serve, for a parameter that moves features across them."""
    value = value_of(entry)
    reach = REACH_SIGMAS * positive_sigmas(entry).max()
    if entry.kind == "channel-width":
        return value * np.exp(-min(reach, _MAX_LOG_WIDTH)), value * np.exp(min(reach, _MAX_LOG_WIDTH))
    return (value - reach, value + reach) if entry.kind in ("frequency-shift", "line-centre") else (-np.inf, np.inf)


def build_parameter(entry: Entry, name: str, context: Context) -> Parameter:
    targets, mask = bands_of(entry), None
    sensors = [band.sensor for band in context.setup.bands if band.name in targets and band.sensor]
    if entry.kind.startswith("line-"):
        mask = match_lines(context.lines, str(entry.species), entry.near_hz, entry.isotopologue)
    elif entry.kind == "pointing":
        mask = np.any([context.beams[band] for band in targets], axis=0)
    elif entry.kind == "model-coefficient":
        model = choose(str(entry.model), context.absorber.models, "model in absorption.models:")
        targets = model, choose(entry.coefficient or "scale", context.absorber.models[model], f"coefficient of {model}")
        if targets[1] == "frequency_ghz":
            raise InputError("the centres of a model's lines cannot be scaled. Choose another coefficient.")
    elif entry.kind.startswith("sideband") and not all(
        sensor.mixer and (sensor.mixer.martin_puplett_m or entry.kind == "sideband-gain") for sensor in sensors
    ):
        raise InputError("it needs sensor.mixer (a path difference, one with martin_puplett_m). Add it.")
    count = context.views[targets[0]] if entry.per_view else 1
    return Parameter(
        name=name,
        value=np.full(count, value_of(entry)),
        sigma=np.repeat(positive_sigmas(entry, 1), count),
        bounds=np.array(bounds_of(entry)),
        mask=mask,
        kind=entry.kind,
        targets=targets,
        each_view=bool(entry.per_view),
        hydrostatic=bool(entry.hydrostatic),
    )
