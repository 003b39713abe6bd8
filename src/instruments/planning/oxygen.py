"""Finding oxygen's lines among the channels, and warning of a missing Zeeman effect or a doubtful polarisation."""

import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from instruments.planning.bands import BandDraft
from instruments.sensor.selection import excluded_mask
from instruments.setups.schema import MAIN
from rtcore import Absorber
from rtcore.absorption.shared_lines import models_with_lines
from rtcore.errors import InputWarning
from rtcore.models import MODELS

_SPLIT_HZ = 2e6  # about the most that the Earth's field moves a component of an oxygen line
_LEAST_GAIN = 0.1
_LEAST_SHARE = 0.01  # of the intensity of the strongest oxygen line that is resolved
_ROUNDING = 1.01  # of weights that are written with a few digits


def warn_of_unsplit_lines(absorber: Absorber, drafts: Sequence[BandDraft]) -> None:
    """Warn of an oxygen line without the Zeeman effect, if channels narrower than its splitting see its centre."""
    cure = "Set absorption.zeeman = true, or leave the centre out with sensor.exclude_hz."
    if absorber.splitting:
        cure = "Give it quantum numbers, or leave the centre out with sensor.exclude_hz."
    centres_hz = _unsplit_centres_hz(absorber, drafts)
    if len(centres_hz):
        warnings.warn(
            f"the channels resolve the centre of the O2 line at {centres_hz[0] / 1e9:.4f} GHz, which the Earth's field "
            f"splits, but it is computed without the Zeeman effect. {cure}",
            InputWarning,
            stacklevel=2,
        )


def _unsplit_centres_hz(absorber: Absorber, drafts: Sequence[BandDraft]) -> Float[np.ndarray, " centre"]:
    centres_hz = [np.zeros(0)]
    if "O2" in absorber.species:
        lines = absorber.lines
        oxygen = np.flatnonzero(lines["species"] == absorber.species.index("O2"))
        shown = oxygen[_is_resolved(np.asarray(lines["frequency_hz"][oxygen]), drafts)]
        strong = shown[lines["intensity_m2hz"][shown] > _LEAST_SHARE * lines["intensity_m2hz"][shown].max(initial=0.0)]
        unsplit = np.setdiff1d(strong, absorber.splitting.lines) if absorber.splitting else strong
        centres_hz.append(np.asarray(lines["frequency_hz"][unsplit]))
    for name, coefficients in models_with_lines(absorber.models).items():
        if MODELS[name].absorber == "O2":
            own_hz = 1e9 * np.asarray(coefficients["frequency_ghz"][coefficients["replaced"] == 0])
            centres_hz.append(own_hz[_is_resolved(own_hz, drafts)])
    return np.concatenate(centres_hz)


def _is_resolved(centre_hz: Float[np.ndarray, " line"], drafts: Sequence[BandDraft]) -> np.ndarray:
    is_resolved = np.zeros(len(centre_hz), bool)
    for draft in drafts:
        channels = draft.channels.unbinned
        # The numbers of excluded channels count in the file, of which only a part may be left here.
        sensor = draft.sensor.model_copy(update={"exclude_channels": None}) if draft.sensor.keep_hz else draft.sensor
        is_fine = draft.sensor.bin * channels.width_hz < _SPLIT_HZ
        order = slice(None) if channels.order is None else channels.order
        fine_hz = channels.frequency_hz[is_fine & ~excluded_mask(sensor, channels.frequency_hz, order)]
        seen_hz = _seen_at_hz(centre_hz, draft)
        below, above = (np.searchsorted(fine_hz, seen_hz + side * _SPLIT_HZ) for side in (-1, 1))
        is_resolved |= np.any(above > below, axis=0)
    return is_resolved


def _seen_at_hz(centre_hz: Float[np.ndarray, " line"], draft: BandDraft) -> Float[np.ndarray, "path line"]:
    """The channel frequencies at which these lines appear, in each sideband and each phase of frequency switching."""
    return np.array(
        [path.sign * (centre_hz - path.offset_hz) for path in draft.demand.paths if path.gain > _LEAST_GAIN]
    )


def split_cores(absorber: Absorber, draft: BandDraft) -> Bool[np.ndarray, " channel"]:
    """The channels of a band that lie on a split line's components."""
    is_core = np.zeros(len(draft.channels.frequency_hz), bool)
    centres_hz = absorber.lines["frequency_hz"][absorber.splitting.lines] if absorber.splitting else np.zeros(0)
    for seen_hz in _seen_at_hz(np.asarray(centres_hz), draft).ravel():
        is_core[slice(*np.searchsorted(draft.channels.frequency_hz, [seen_hz - _SPLIT_HZ, seen_hz + _SPLIT_HZ]))] = True
    return is_core


def warn_of_polarisation(absorber: Absorber, draft: BandDraft) -> None:
    key = "sensor.polarisation" if draft.table.name == MAIN else f"band.{draft.table.name}.sensor.polarisation"
    intensity, *polarised = draft.sensor.stokes_weights
    if draft.sensor.polarisation is None and split_cores(absorber, draft).any():
        message = (
            'is not given, so the band sees I alone. Few receivers do that, so state the polarisation; "total" means I.'
        )
    elif intensity not in (0, 1):
        message = f"gives I the weight {intensity:g}, which scales the whole spectrum. Calibrated spectra have 1."
    elif intensity and np.linalg.norm(polarised) > _ROUNDING:
        message = "is more than fully polarised, which is impossible. The squares of Q, U and V add up to 1 at most."
    else:
        return
    warnings.warn(f"{key} {message}", InputWarning, stacklevel=2)
