"""Telling a draft's reader which lines a spectrum shows, and what else stands out of it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.workbench.drafting.lines import (
    Contrasts,
    SeenLine,
    candidates,
    seen_lines,
    switched_lines,
    unexplained_peak,
)
from instruments.workbench.drafting.sheet import Sheet
from rtcore.errors import InputError

LEAST_CHANNELS = 16
_SWITCHED_LEVEL_K = 5.0  # a switched spectrum lies about zero, and no sky does
_TO_IDENTIFY_IMAGE = "--set sensor.mixer.lo_hz=... and its image_gain identify the lines of that sideband"


class Identified(NamedTuple):
    lines: list[SeenLine]
    throw_hz: float  # 0 unless the spectrum is frequency switched
    has_image: bool  # whether a line of the image sideband shows, which was not identified


def identify_lines(
    path: str,
    frequency_hz: Float[np.ndarray, " channel"],
    y_k: Float[np.ndarray, "view channel"],
    *,
    noise_k: float,
    is_limb: bool,
    lo_hz: float | None,
    sheet: Sheet,
) -> Identified:
    """Find the lines, and add a note on each to the draft. With `lo_hz`, the image sideband is searched too."""
    y_k = y_k[np.isfinite(y_k).sum(axis=1) >= np.isfinite(y_k).sum(axis=1).max() / 2]
    mean_k = y_k.mean(axis=0)
    is_good = np.isfinite(mean_k)
    if is_good.sum() < LEAST_CHANNELS:
        raise InputError(f"{path}: its views share too few good channels. Choose one with --set level1.views=0.")
    contrasts = Contrasts(frequency_hz[is_good], mean_k[is_good], noise_k / np.sqrt(len(y_k)))
    sidebands = [candidates(frequency_hz[0], frequency_hz[-1], is_limb, one) for one in dict.fromkeys([None, lo_hz])]
    may_be_switched = not is_limb and abs(np.median(mean_k[is_good])) < _SWITCHED_LEVEL_K
    seen, throw_hz, pair = switched_lines(contrasts, sidebands) if may_be_switched else ([], 0.0, None)
    if not throw_hz:
        seen = seen_lines(contrasts, sidebands)
    peak = None if throw_hz else unexplained_peak(contrasts, seen)
    if not any(line.species != "O2" for line in seen):
        band = f"{frequency_hz[0] / 1e9:.3f} to {frequency_hz[-1] / 1e9:.3f} GHz"
        lines = sidebands[0].lines
        expected = f" The strongest there would be {lines.describe(0)}." if len(lines) else ""
        stands_out = f" The spectrum peaks at {peak.frequency_hz / 1e9:.4f} GHz." if peak else ""
        if pair:
            stands_out = (
                f" It is frequency switched, with a throw of {abs(throw_hz) / 1e6:.3g} MHz. {_unknown_pair(pair)}"
            )
        raise InputError(
            f"{path} shows no trace gas's line of the built-in catalogue from {band}.{expected}{stands_out} Check that "
            "these are sky frequencies (--set sensor.frequency_correction_hz=... moves them), or give a "
            "longer integration."
        )
    sheet.notes += map(_found, seen)
    if pair:
        sheet.notes.append(_unknown_pair(pair))
    if peak:
        sheet.notes.append(
            f"A peak at {peak.frequency_hz / 1e9:.4f} GHz matches no line of the catalogue. "
            f"It may come from interference, or from the image sideband: {_TO_IDENTIFY_IMAGE}."
        )
    return Identified(seen, throw_hz, has_image=pair is not None and lo_hz is None)


def _found(line: SeenLine) -> str:
    where = f"{(line.image_hz or line.frequency_hz) / 1e9:.6f} GHz{' in the image sideband' if line.image_hz else ''}"
    verdict = "suspected" if line.is_faint else "found"
    return f"Line {verdict}: {line.species} at {where}, {line.sigmas:.0f} sigmas above the rest of the band."


def _unknown_pair(pair: SeenLine) -> str:
    return (
        f"The peak and the dip around {pair.frequency_hz / 1e9:.4f} GHz match no line of the catalogue. "
        f"They probably come from the image sideband: {_TO_IDENTIFY_IMAGE}."
    )
