"""The trials of a model: each is one number that might be wrong, with the entry that would retrieve it."""

import dataclasses
import functools
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, cast

import numpy as np
from jaxtyping import Float

from instruments.elements.baseline import PolynomialBaseline
from instruments.elements.entry import Entry
from instruments.elements.kinds import entry_of
from instruments.elements.parameter import Parameter, ParameterEntry
from instruments.elements.receiver import ChannelWidth
from instruments.elements.spectroscopy import CoefficientEntry, LineAirWidth, LineIntensity
from instruments.forward.bands import BandModel
from instruments.planning.planned import PlannedModel
from instruments.planning.spectrometer import width_slope
from instruments.sensor.responses import channel_response
from instruments.setups.schema import MAIN
from rtcore import Atmosphere, LineList, select_lines
from rtcore.absorption.coefficients import coefficients_of
from rtcore.arrays import Array
from rtcore.errors import InputError, collect_input_warnings
from rtcore.models import MODELS

# By kind: the fault in plain words, and its usual size. These sizes are assumed. They decide between faults that fit
# equally well, and a fault may be many times larger.
_OF_THE_SENSOR = {
    "leakage": ("leakage in the spectrometer", 0.05),
    "gain-slope": ("a slope of the gain", 0.03),
    "non-linearity": ("a non-linear spectrometer", 0.5),
    "calibration-scale": ("a wrong scale of the calibration", 0.03),
    "hot-load": ("a wrong temperature of the hot load", 1.0),
    "cold-load": ("a wrong temperature of the cold load", 2.0),
    "window-transmittance": ("a wrong transmittance of the window", 0.02),
    "spill-over": ("spill-over of the beam", 0.01),
    "reference-transmittance": ("a wrong transmittance in the reference beam", 0.02),
    "sideband-gain": ("a wrong share of the image sideband", 0.03),
    "sideband-path": ("a wrong path in the sideband filter", 1e-4),
    "polarisation-angle": ("a wrong polarisation angle", 10.0),
}
_OF_THE_SKY = {
    "temperature-offset": ("a wrong temperature of the air", 5.0),
    "continuum": ("a wrong humidity", 0.3),
    "magnetic-field-strength": ("a wrong strength of the magnetic field", 0.02),
    "magnetic-field-inclination": ("a wrong inclination of the magnetic field", 2.0),
    "magnetic-field-declination": ("a wrong declination of the magnetic field", 2.0),
}
_OF_EACH_LINE = {
    "line-intensity": ("a wrong intensity", 0.05),
    "line-air-width": ("a wrong width", 0.05),
    "line-air-shift": ("a wrong pressure shift", 200.0),
    "line-centre": ("a wrong centre", 50e3),
}
_OF_EACH_GAS = {
    "line-intensity": ("a wrong intensity", 0.05),
    "line-air-width": ("a wrong width", 0.05),
    "line-temperature-exponent": ("a wrong temperature exponent", 0.1),
    "line-self-width": ("a wrong self width", 0.1),
    "line-mixing": ("a wrong mixing", 1e-6),
    "line-speed-width": ("a wrong speed dependence", 0.2),
    "line-speed-shift": ("a wrong speed dependence of the shift", 100.0),
}
_POINTING_DEG, _LIMB_POINTING_DEG = 1.0, 0.02
_SHIFT_HZ, _SHIFT_CHANNELS = 100e3, 0.3
_WIDTH_SHARE, _MODEL_SHARE, _GAS_SHARE, _BASELINE_K = 0.2, 0.1, 0.3, 0.3
_LEAST_CHANNELS = 8
_MOST_LINES, _STRONG_TOLERANCES = 8, 10.0
_CURE_SIGMAS = 3.0  # times the error of the size


@dataclasses.dataclass(frozen=True, eq=False)
class Trial:
    """One possible fault. Its size is the departure of its entry's value from that of no change."""

    label: str  # it begins with the kind of its entry
    words: str
    usual_size: float
    unit: str
    entry: Entry  # that has its effect
    element: Parameter | None = None
    # Without an element: the change of its band's channels for a size of 1, from the spectrum at the band's nodes.
    of_spectrum: Callable[[Float[Array, "view node"]], Float[Array, "#view channel"]] | None = None
    least_size: float = -np.inf  # that is possible
    # If the cure is not to retrieve `entry`: the whole cure, as the lines of a setup.
    fixed_cure: str = ""

    def describe_size(self, size: float) -> str:
        amount, unit = size, self.unit
        if unit == "1":
            amount, unit = 100 * amount, "%"
        elif unit == "Hz":
            amount, unit = amount / 1e6, "MHz"
        rounded = float(f"{amount:.2g}")
        return f"{rounded:+g} {unit}"

    def cure(self, size: float, error: float) -> str:
        """The lines that a setup needs to retrieve the fault."""
        if self.fixed_cure:
            return self.fixed_cure
        entry = cast(ParameterEntry, self.entry)
        keys = {key: value for key, value in entry.model_dump(exclude_none=True).items() if "sigma" not in key}
        sigma = max(abs(size) / 2, _CURE_SIGMAS * error)
        change = float(f"{size:.3g}")
        return retrieving(keys | {"value": round(entry.is_factor + change, 12), "sigma": float(f"{sigma:.1g}")})


def retrieving(keys: Mapping[str, Any]) -> str:
    """The line of a setup that adds a retrieved entry with these keys."""
    pairs = ", ".join(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items())
    return f"retrieve = [{{ {pairs} }}]"


def band_words(band: str) -> str:
    return "" if band == MAIN else f" in the band {band}"


def spectral_bands(planned: PlannedModel) -> list[BandModel]:
    """The bands that have enough channels for a fault to show in."""
    channels = planned.context.channels
    return [band for band in planned.model.bands if len(channels[band.name].frequency_hz) >= _LEAST_CHANNELS]


def trials_of(planned: PlannedModel) -> list[Trial]:
    """Every fault that the model can show without new grids, and that its setup does not retrieve."""
    lines = strong_lines(planned)
    offers = [
        *_of_the_sensor(planned),
        *_channel_widths(planned),
        *_of_the_sky(planned),
        *_of_absorbers(planned, lines),
        *_of_uncertainties(planned, strong_gases=lines.species.tolist()),
    ]
    trials: dict[Any, Trial] = {}
    for trial in filter(None, offers):
        trials.setdefault((_identity(trial.entry), trial.fixed_cure), trial)
    retrieved = {_identity(entry) for entry in planned.setup.retrieve}
    return [trial for trial in trials.values() if _identity(trial.entry) not in retrieved] + list(_next_orders(planned))


def _identity(entry: Entry) -> tuple[Any, ...]:
    """What two entries share if they change the same number."""
    line = entry.named_line()
    coefficient = (entry.coefficient or "scale") if isinstance(entry, CoefficientEntry) else None
    return type(entry), entry.band_names, entry.detail, line and round((line.near_hz or 0) / 1e6), coefficient


def parameter_trial(planned: PlannedModel, keys: Mapping[str, Any], words: str, usual_size: float) -> Trial | None:
    """The trial of the entry with these keys. It is None if that entry does not suit the setup."""
    entry = cast(ParameterEntry, entry_of({**keys, "sigma": usual_size}))

    def build() -> Parameter:
        entry.check("retrieve", planned.setup)
        return entry.build("trial", dataclasses.replace(planned.context, retrieved_ranges=[]))

    try:
        element, _ = collect_input_warnings(build)
    except InputError:
        return None
    line = entry.named_line()
    details = [entry.detail, f"{line.near_hz / 1e9:.4f} GHz" if line and line.near_hz else ""]
    details += [entry.coefficient or ""] if isinstance(entry, CoefficientEntry) else []
    label, least_size = " ".join(filter(None, [entry.kind, *details])), -1.0 if entry.is_factor else -np.inf
    return Trial(label, words, usual_size, entry.units, entry, element, least_size=least_size)


def _in_band(kind: str, band: str) -> dict[str, Any]:
    return {"kind": kind} | ({} if band == MAIN else {"bands": [band], "name": f"{band} {kind}"})


def _of_the_sensor(planned: PlannedModel) -> Iterator[Trial | None]:
    for band in spectral_bands(planned):
        channels = planned.context.channels[band.name]
        shift_hz = max(_SHIFT_HZ, _SHIFT_CHANNELS * float(np.median(channels.unbinned.width_hz)))
        usual = _OF_THE_SENSOR | {
            "frequency-shift": ("a frequency offset", shift_hz),
            "frequency-stretch": ("a wrong spacing of the channels", shift_hz / channels.half_span_hz),
            "pointing": ("a pointing error", _LIMB_POINTING_DEG if planned.setup.limb else _POINTING_DEG),
        }
        for kind, (words, size) in usual.items():
            yield parameter_trial(planned, _in_band(kind, band.name), words + band_words(band.name), size)


def _channel_widths(planned: PlannedModel) -> Iterator[Trial | None]:
    sensors = {table.name: table.sensor for table in planned.setup.bands if table.sensor}
    for band in spectral_bands(planned):
        channels, words = planned.context.channels[band.name], "a wrong width of the channel response"
        trial = parameter_trial(
            planned, _in_band("channel-width", band.name), words + band_words(band.name), _WIDTH_SHARE
        )
        response = channel_response(sensors[band.name].channel_response, channels.unbinned.width_hz)
        of_spectrum = functools.partial(_times, width_slope(band.spectrometer, channels, response))
        yield trial and dataclasses.replace(trial, element=None, of_spectrum=of_spectrum)


def _times(matrix: Any, spectrum_k: Float[Array, "view node"]) -> Float[Array, "view channel"]:
    return (matrix @ spectrum_k.T).T


def _whatever_the_spectrum(column: Float[Array, " channel"], _: Float[Array, "view node"]) -> Float[Array, "1 channel"]:
    return column[None]


def _of_the_sky(planned: PlannedModel) -> Iterator[Trial | None]:
    has_humidity = any(one.gas == "H2O" for one in planned.context.retrieved_ranges)
    for kind, (words, size) in _OF_THE_SKY.items():
        if not (has_humidity and kind == "continuum"):
            yield parameter_trial(planned, {"kind": kind}, words, size)
    for model, coefficients in coefficients_of(planned.context.absorber).items():
        for name in ["scale"] if model in MODELS else coefficients:
            keys = {"kind": "model-coefficient", "model": model, "coefficient": name, "name": f"{model} {name}"}
            yield parameter_trial(planned, keys, f"a wrong {name} of {model}", _MODEL_SHARE)


def _of_absorbers(planned: PlannedModel, lines: LineList) -> Iterator[Trial | None]:
    """The trials of each strong line, and of each gas that has one."""
    retrieved = {one.gas for one in planned.context.retrieved_ranges}
    for gas in dict.fromkeys(lines.species.tolist()):
        centres_hz = list(dict.fromkeys(lines.frequency_hz[lines.species == gas].tolist()))
        for centre_hz in centres_hz:
            for kind, (words, size) in _OF_EACH_LINE.items():
                keys = {
                    "kind": kind,
                    "species": gas,
                    "near_hz": centre_hz,
                    "name": f"{gas} {centre_hz / 1e6:.0f} {kind}",
                }
                yield parameter_trial(planned, keys, f"{words} of the line of {gas} at {centre_hz / 1e9:.4f} GHz", size)
        for kind, (words, size) in _OF_EACH_GAS.items():
            is_repeated = len(centres_hz) == 1 and kind in _OF_EACH_LINE
            if not is_repeated and (gas == "H2O" or kind != "line-self-width"):  # a trace gas does not broaden itself
                yield parameter_trial(planned, {"kind": kind, "species": gas}, f"{words} of the lines of {gas}", size)
        if gas not in (*retrieved, "O2"):
            yield gas_trial(planned, gas, _GAS_SHARE)


def gas_trial(planned: PlannedModel, gas: str, usual_share: float, first_lines: str = "") -> Trial | None:
    """The trial of a factor on a gas. If the setup lacks the gas, `first_lines` are those that add it."""
    words = f"{gas}, which the setup lacks," if first_lines else f"a wrong amount of {gas}"
    trial = parameter_trial(planned, {"kind": "line-intensity", "species": gas}, words, usual_share)
    profile = f'kind = "gas", species = "{gas}", unit = "relative", sigma = 1.0'
    cure = f'{first_lines}retrieve = [{{ {profile}, correlation = {{ shape = "exponential", length_decades = 1.0 }} }}]'
    label = f"gas {gas}{' (missing)' * bool(first_lines)}"
    return trial and dataclasses.replace(trial, label=label, least_size=0.0 if first_lines else -1.0, fixed_cure=cure)


def _of_uncertainties(planned: PlannedModel, strong_gases: Sequence[str]) -> Iterator[Trial | None]:
    """The setup's uncertain numbers, if they are of a kind or of a line that is not tried anyway."""
    for entry in planned.setup.uncertainty:
        is_tried = isinstance(entry, ChannelWidth) or (
            isinstance(entry, LineIntensity | LineAirWidth) and entry.species in strong_gases and not entry.near_hz
        )
        if isinstance(entry, ParameterEntry) and not is_tried:
            keys = entry.model_dump(exclude_none=True, exclude={"value", "per_view", "name", *entry.sigma_keys})
            words = f"a wrong {entry.name or entry.kind}"
            yield parameter_trial(planned, keys, words, float(entry.positive_sigmas(1)[0]))


def _next_orders(planned: PlannedModel) -> Iterator[Trial]:
    """For each band, the first power that its polynomial baseline lacks."""
    for band in spectral_bands(planned):
        baselines = [one for one in planned.setup.retrieve if isinstance(one, PolynomialBaseline)]
        known = next((one for one in baselines if one.band_names == (band.name,)), None)
        sigmas_k = [*(known.coefficient_sigmas_k().tolist() if known else ()), 1.0]
        keys = known.model_dump(include={"kind", "name", "bands"}, exclude_none=True) if known else None
        keys = keys or _in_band("polynomial-baseline", band.name)
        entry, order = entry_of(keys | {"sigma_k": sigmas_k}), len(sigmas_k) - 1
        powers = cast(np.ndarray, entry.baseline_columns(planned.context.channels[band.name].frequency_hz))
        yield Trial(
            label=" ".join(filter(None, [entry.kind, entry.detail, f"order {order}"])),
            words=f"a baseline of order {order}{band_words(band.name)}",
            usual_size=_BASELINE_K,
            unit="K",
            entry=entry,
            of_spectrum=functools.partial(_whatever_the_spectrum, powers[:, -1]),
            fixed_cure=retrieving(keys | {"sigma_k": sigmas_k}),
        )


def strong_lines(planned: PlannedModel) -> LineList:
    """The strongest lines whose centres the bands see, from the strongest down."""
    lines = planned.spectroscopy.lines
    lines, effect_k = line_effects_k(planned, lines, planned.context.air)
    strongest = np.argsort(-effect_k, kind="stable")[:_MOST_LINES]
    return lines[strongest[effect_k[strongest] > _STRONG_TOLERANCES * planned.setup.tolerance_k]]


def line_effects_k(
    planned: PlannedModel, lines: LineList, air: Atmosphere
) -> tuple[LineList, Float[np.ndarray, " line"]]:
    """The lines whose centres the bands see, and an upper limit on the brightness of each."""
    gain = _gain_at(spectral_bands(planned), lines.frequency_hz)
    lines, gain = lines[gain > 0], gain[gain > 0]
    if not len(lines):
        return lines, gain
    observer = dataclasses.replace(planned.model.observer, zenith_deg=np.array(planned.views.zenith_deg))
    windows_hz, tolerance_k = planned.plain_plan.spline.runs_hz(), planned.setup.tolerance_k
    return lines, gain * select_lines(lines, air, observer, windows_hz, tolerance_k)[1]


def _gain_at(bands: Sequence[BandModel], sky_hz: Float[np.ndarray, " line"]) -> Float[np.ndarray, " line"]:
    """About the largest gain with which any band sees each frequency."""
    gain = np.zeros(len(sky_hz))
    _, least_image_share = _OF_THE_SENSOR["sideband-gain"]  # a line in the image shows if that share is wrong
    for band, receiver in ((band, band.receiver) for band in bands if band.receiver):
        low_hz, high_hz = band.spectrometer.nodes_hz[[0, -1]] + np.array([-0.5, 0.5]) * abs(receiver.throw_hz)
        gain = np.maximum(gain, (sky_hz > low_hz) & (sky_hz < high_hz))
        if mixer := receiver.mixer:
            primary_hz = 2 * mixer.lo_hz - sky_hz
            share = np.maximum(mixer.image_share(primary_hz, mixer.lo_hz), least_image_share)
            gain = np.maximum(gain, share * ((primary_hz > low_hz) & (primary_hz < high_hz)))
    return gain
