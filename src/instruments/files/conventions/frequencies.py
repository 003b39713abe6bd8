"""Restoring frequencies that were stored in single precision, which rounds them to about 16 kHz at 142 GHz."""

import warnings

import numpy as np
from jaxtyping import Float

from rtcore.errors import InputWarning

_LEAST_CHANNELS = 16
_HARMLESS_WIDTHS = 1e-3
_MOST_STEPS = 1.2  # the rounding moves a value by half a step, and its shortest decimal form by another half
_SAMPLE = 32


def was_single_precision(stated: np.ndarray) -> bool:
    """Whether values that are stored in double precision were widened from single."""
    sample = stated.ravel()[:_SAMPLE]
    with np.errstate(over="ignore"):
        return sample.size >= _LEAST_CHANNELS and np.array_equal(sample.astype("f4"), sample)


def undo_rounding(
    frequency_hz: Float[np.ndarray, " channel"], source: str, *, is_single: bool
) -> Float[np.ndarray, " channel"]:
    """Restore an evenly spaced axis, if the frequencies differ from one only by rounding. The axis may have gaps.

    Text does not state its precision. So unless `is_single` is set, the size of the rounding must show it.
    """
    known = np.isfinite(frequency_hz)
    stated_hz = frequency_hz[known]
    if not stated_hz.size or not 1e8 < abs(stated_hz).max() < 1e14:
        return frequency_hz
    step_hz = float(np.spacing(np.float32(abs(stated_hz).max())))
    even_hz = _even_axis_hz(stated_hz, _MOST_STEPS * step_hz) if stated_hz.size >= _LEAST_CHANNELS else None
    moved_hz = 0.0 if even_hz is None else abs(even_hz - stated_hz).max()
    is_restored = moved_hz > step_hz / 5
    spacing_hz = np.ptp(stated_hz) / stated_hz.size
    if (is_restored or is_single) and step_hz > _HARMLESS_WIDTHS * spacing_hz > 0:
        outcome = "An even axis was fitted to them" if is_restored else "They are used as they are"
        warnings.warn(
            f"{source}: the frequencies have single precision, so they are rounded to about {step_hz / 1e3:.0f} kHz. "
            f"{outcome}. Store them in double precision.",
            InputWarning,
            stacklevel=2,
        )
    if not is_restored:
        return frequency_hz
    restored_hz = frequency_hz.copy()
    restored_hz[known] = even_hz
    return restored_hz


def _even_axis_hz(stated_hz: Float[np.ndarray, " channel"], within_hz: float) -> Float[np.ndarray, " channel"] | None:
    steps_hz = np.diff(stated_hz)
    usual_hz = steps_hz[abs(steps_hz) <= 1.5 * np.median(abs(steps_hz)) + within_hz].mean()
    if not usual_hz:
        return None
    for steps in (np.ones(len(steps_hz)), np.round(steps_hz / usual_hz)):
        index = np.r_[0, np.cumsum(steps)]
        index -= index.mean()
        if not index.any():
            continue
        even_hz = stated_hz.mean() + index * (index @ (stated_hz - stated_hz.mean())) / (index @ index)
        rest_hz = stated_hz - even_hz
        # Rounding is a sawtooth, which has jumps. An axis that is truly bent has none.
        if abs(rest_hz).max() <= within_hz and abs(np.diff(rest_hz)).max() >= abs(rest_hz).max() / 2:
            return even_hz
    return None
