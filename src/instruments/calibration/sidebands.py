"""Sideband gains from a tone swept through both sidebands (Forkman et al. 2016)."""

from typing import TYPE_CHECKING, Any

import numpy as np

from rtcore.errors import InputError

if TYPE_CHECKING:
    import xarray


def sideband_gains(tone_hz: Any, output_power: Any, input_power: Any, lo_hz: float) -> "xarray.DataArray":
    """Each sideband's share against the signed `offset_hz` from the oscillator, as `sensor.mixer` takes it.

    A gain is the output over the input, scaled so that a pair adds up to 1.

    Args:
        tone_hz: [tone] the sky frequencies of a tone that was swept through both sidebands.
        output_power: [tone] linear, not in dB.
        input_power: [tone] or one number, likewise.
        lo_hz: the oscillator's frequency.
    """
    import xarray

    offset_hz = np.asarray(tone_hz, float) - lo_hz
    output_power, input_power = np.broadcast_arrays(np.asarray(output_power, float), np.asarray(input_power, float))
    if not (np.all(output_power >= 0) and np.all(input_power > 0)):
        raise InputError("a power is negative or missing. Give powers on a linear scale, not in dB.")
    order = np.argsort(offset_hz)
    offset_hz = offset_hz[order]
    gain = (output_power / input_power)[order]
    sides = [abs(offset_hz[side]) for side in (offset_hz < 0, offset_hz > 0)]
    low_hz = max(side.min(initial=np.inf) for side in sides)
    high_hz = min(side.max(initial=0) for side in sides)
    shared_hz = np.unique(abs(offset_hz[(abs(offset_hz) >= low_hz - 1) & (abs(offset_hz) <= high_hz + 1)]).round())
    if not shared_hz.size:
        raise InputError("the tone must cover the same intermediate frequencies in both sidebands. Check lo_hz.")
    both_hz = np.r_[-shared_hz[::-1], shared_hz]
    gains = np.interp(both_hz, offset_hz, gain)
    return xarray.DataArray(gains / (gains + gains[::-1]), {"offset_hz": both_hz}, name="gain")
