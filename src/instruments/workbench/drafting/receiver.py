"""Drafting the channels and the noise from one spectrum."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq

from instruments.sensor import robust

_MOST_RUNS = 20
_EVEN_SHARE = 0.01  # of a step
_FAR_CHANNELS = 8
_LEAST_CORRELATED_SAMPLES = 200
_LENGTHS = (0.75, 4.0)  # in channels. Under the first, neighbours are correlated by less than 0.17.


def channel_tables(frequency_hz: Float[np.ndarray, " channel"]) -> list[dict[str, Any]]:
    """Describe the channels as a few evenly spaced runs.

    If that needs too many runs, they are listed instead, each as wide as the step to its nearer neighbour.
    """
    runs: list[dict[str, Any]] = []
    start = 0
    while start < len(frequency_hz) - 1 and len(runs) <= _MOST_RUNS:
        steps_hz = np.diff(frequency_hz[start:])
        usual_hz = np.median(steps_hz[:3])
        count = 1 + int(np.argmax(np.r_[abs(steps_hz - usual_hz) > _EVEN_SHARE * usual_hz, True]))
        if count == 1:
            break
        spacing_hz = (frequency_hz[start + count - 1] - frequency_hz[start]) / (count - 1)
        runs.append(
            {
                "first_hz": round(float(frequency_hz[start]), 2),
                "spacing_hz": round(float(spacing_hz), 6),
                "count": count,
            }
        )
        start += count
    if start == len(frequency_hz):
        return runs
    steps_hz = np.diff(frequency_hz)
    width_hz = np.minimum(np.r_[steps_hz[0], steps_hz], np.r_[steps_hz, steps_hz[-1]])
    return [{"frequency_hz": frequency_hz.round(2).tolist(), "width_hz": width_hz.round(2).tolist()}]


def estimate_noise(y_k: Float[np.ndarray, " channel"]) -> tuple[float, float | None]:
    """Estimate the noise's sigma, and the length in channels of its Gaussian correlation if it has one.

    The correlation shows because correlated noise varies less between neighbours than over longer steps.
    """

    def bend_k(lag: int) -> float:
        bends_k = y_k[lag:-lag] - (y_k[: -2 * lag] + y_k[2 * lag :]) / 2
        return robust.spread(bends_k[np.isfinite(bends_k)]) / np.sqrt(1.5)

    def share(length: float, lag: int) -> float:
        return float(np.sqrt(1 - 4 / 3 * np.exp(-((lag / length) ** 2)) + np.exp(-((2 * lag / length) ** 2)) / 3))

    near_k = bend_k(1)
    if np.isfinite(y_k).sum() < _LEAST_CORRELATED_SAMPLES or not near_k > 0:
        return near_k, None
    far_k = bend_k(_FAR_CHANNELS // 2)
    levels_off = bend_k(_FAR_CHANNELS) < 1.25 * far_k  # the bends of a spectrum's own shape go on growing

    def misfit(length: float) -> float:
        return share(length, 1) / share(length, _FAR_CHANNELS // 2) - near_k / far_k

    if not (levels_off and misfit(_LENGTHS[0]) > 0 > misfit(_LENGTHS[1])):
        return near_k, None
    length = float(brentq(misfit, *_LENGTHS))
    return near_k / share(length, 1), length
