"""The methods of calibration, each of which turns one cycle's counts into a spectrum."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from instruments.calibration import loads
from instruments.calibration.outliers import find_outlier_spectra, find_spurious_channels
from instruments.files.level0 import Target

METHODS = {
    "hot-cold": (Target.HOT, Target.COLD, Target.SKY),
    "one-load": (Target.HOT, Target.SKY_LO_LOW, Target.SKY_LO_HIGH),
    "chopper-wheel": (Target.HOT, Target.SKY_LO_LOW, Target.SKY_LO_HIGH),
    "balanced": (Target.HOT, Target.SKY, Target.REFERENCE),
}
COLD_REFERENCES = (Target.COLD, Target.TIPPING)  # "balanced" needs one of them too
_MAX_COLD_SCATTER_K = 2.0


class Counts(NamedTuple):
    """The raw spectra of one cycle, after screening and averaging."""

    targets: np.ndarray  # of each spectrum
    used: dict[Target, Bool[np.ndarray, " spectrum"]]  # without the outliers
    level: Float[np.ndarray, " spectrum"]  # the mean over good channels, without the drift of the gain
    mean: dict[Target, Float[np.ndarray, " channel"]]
    spurious: Bool[np.ndarray, " channel"]
    outlier_count: int

    @property
    def on_sky(self) -> Bool[np.ndarray, " spectrum"]:
        return self.used[Target.SKY] | self.used[Target.SKY_LO_LOW] | self.used[Target.SKY_LO_HIGH]


class Calibrated(NamedTuple):
    """The spectrum of one cycle, with the fields and flags that its method gives."""

    tb_k: Float[np.ndarray, " channel"]
    bad: Bool[np.ndarray, " channel"]
    fields: dict[str, Any]
    cold_load_known: bool = True
    cold_load_steady: bool = True
    flags: Mapping[str, bool] = {}  # of this method alone


def screen_counts(
    counts: Float[np.ndarray, "spectrum channel"],
    targets: np.ndarray,
    seconds: Float[np.ndarray, " spectrum"],
) -> Counts:
    kept = np.ones(len(counts), bool)
    spurious = np.zeros(counts.shape[1], bool)
    for target in set(Target) & set(targets) - {Target.TIPPING}:  # whose spectra are meant to differ
        outliers, spiking = find_outlier_spectra(counts[targets == target])
        kept[targets == target] = ~outliers
        spurious |= spiking
    used = {target: kept & (targets == target) for target in Target}
    level = counts[:, ~spurious].mean(axis=1)
    drift = _gain_drift(seconds, level, used[Target.HOT])
    return Counts(
        targets=targets,
        used=used,
        level=level / drift,
        mean={target: (counts[chosen] / drift[chosen, None]).mean(axis=0) for target, chosen in used.items()},
        spurious=spurious,
        outlier_count=int(np.sum(~kept)),
    )


def cold_load_k(housekeeping: Mapping[str, float]) -> float:
    if "TCold" in housekeeping:
        return housekeeping["TCold"]
    low_pa, high_pa = loads.AIR_PRESSURE_RANGE_PA
    pressure_pa = housekeeping["air_pressure"]
    return loads.nitrogen_temperature_k(pressure_pa if low_pa <= pressure_pa <= high_pa else np.nan)


def calibrate_total_power(
    counts: Counts, housekeeping: Mapping[str, float], frequency_hz: Float[np.ndarray, " channel"], unit: str
) -> Calibrated:
    hot_k, cold_k = housekeeping["THot"], cold_load_k(housekeeping)
    hot, cold = counts.mean[Target.HOT], counts.mean[Target.COLD]
    tb_k = loads.hot_cold_k(
        sky=counts.mean[Target.SKY],
        hot=hot,
        cold=cold,
        hot_k=hot_k,
        cold_k=cold_k,
        frequency_hz=frequency_hz,
        unit=unit,
    )
    noise_k = loads.receiver_temperature_k(hot=hot, cold=cold, hot_k=hot_k, cold_k=cold_k, frequency_hz=frequency_hz)
    bad = counts.spurious | find_spurious_channels(noise_k)
    on_cold = counts.used[Target.COLD]
    scatter_k = np.std(counts.level[on_cold]) * (hot_k - cold_k) / np.mean((hot - cold)[~bad])
    few_outliers = on_cold.sum() >= 0.7 * np.sum(counts.targets == Target.COLD)
    return Calibrated(
        tb_k=tb_k,
        bad=bad,
        fields={"TCold": cold_k, "noise_temperature": np.median(noise_k[~bad])},
        cold_load_known=bool(0 < cold_k < hot_k),
        cold_load_steady=bool(scatter_k < _MAX_COLD_SCATTER_K and few_outliers),
    )


def calibrate_switched(
    counts: Counts, hot_k: float, receiver_k: float | None, frequency_hz: Float[np.ndarray, " channel"]
) -> Calibrated:
    """Calibrate a switched spectrum.

    It uses one load if the receiver's temperature is known, and else the chopper wheel.
    """
    low, high = counts.mean[Target.SKY_LO_LOW], counts.mean[Target.SKY_LO_HIGH]
    hot = counts.mean[Target.HOT]
    sky = (low + high) / 2
    bad = counts.spurious | find_spurious_channels(hot)
    if receiver_k is None:
        return Calibrated(loads.chopper_wheel_k(difference=low - high, sky=sky, hot=hot, ambient_k=hot_k), bad, {})
    one_load = {"sky": sky, "hot": hot, "hot_k": hot_k, "receiver_k": receiver_k, "frequency_hz": frequency_hz}
    sky_k = loads.sky_from_one_load_k(**one_load)
    return Calibrated(loads.switched_k(low - high, **one_load), bad, {"sky_temperature": np.mean(sky_k[~bad])})


def _gain_drift(
    seconds: Float[np.ndarray, " spectrum"],
    level: Float[np.ndarray, " spectrum"],
    on_hot: Bool[np.ndarray, " spectrum"],
) -> Float[np.ndarray, " spectrum"]:
    """The gain at the time of each spectrum, from a straight line through the hot load's counts."""
    if len(np.unique(seconds[on_hot])) < 3 or not np.isfinite(level[on_hot]).all():
        return np.ones(len(seconds))
    return np.polyval(np.polyfit(seconds[on_hot], level[on_hot] / level[on_hot].mean(), 1), seconds)
