"""The kinds of entry that [[retrieve]], [[uncertainty]] and [[fixed]] take."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from instruments.elements.baseline import build_baseline
from instruments.elements.context import Context, bands_of, positive_sigmas, sigma_of
from instruments.elements.parameter import RULES, build_parameter
from instruments.elements.profile import build_profile
from instruments.forward.scene import Element
from instruments.setups.entries import Entry
from instruments.setups.schema import MAIN, Setup
from rtcore.errors import InputError, suggest
from rtcore.models import LIQUID_WATER, MODELS

ROLES = ("retrieve", "uncertainty", "fixed")


class Kind(NamedTuple):
    build: Callable[[Entry, str, Context], Element]
    keys: str  # besides kind, name and sigma; "!" marks one that is required
    prefix: str = ""  # by default the kind itself


_PROFILE = "sigma_relative sigma_absolute correlation covariance pressure_pa altitude_m bottom_pa top_pa"
_LINE = "value species! near_hz isotopologue"
KINDS = {
    "gas": Kind(build_profile, f"{_PROFILE} species! unit"),
    "temperature": Kind(build_profile, f"{_PROFILE} sigma_k hydrostatic"),
    "liquid-water": Kind(build_profile, f"{_PROFILE} unit"),
    "wind": Kind(build_profile, f"{_PROFILE} sigma_m_s"),
    "polynomial-baseline": Kind(build_baseline, "sigma_k bands", "poly_fit"),
    "sine-baseline": Kind(build_baseline, "sigma_k periods_hz! bands", "sine_fit"),
    "continuum": Kind(build_parameter, "value", "h2o_continuum"),
    "temperature-offset": Kind(build_parameter, "value sigma_k hydrostatic"),
    "pointing": Kind(build_parameter, "value sigma_deg bands"),
    "frequency-shift": Kind(build_parameter, "value sigma_hz per_view bands", "freq_shift"),
    "line-centre": Kind(build_parameter, f"{_LINE} sigma_hz"),
    "line-intensity": Kind(build_parameter, _LINE),
    "line-air-width": Kind(build_parameter, _LINE),
    "line-self-width": Kind(build_parameter, _LINE),
    "line-temperature-exponent": Kind(build_parameter, _LINE),
    "model-coefficient": Kind(build_parameter, "value model! coefficient"),
    "sideband-gain": Kind(build_parameter, "value bands"),
    "sideband-path": Kind(build_parameter, "value sigma_m bands"),
    "channel-width": Kind(build_parameter, "value bands"),
    "calibration-scale": Kind(build_parameter, "value bands"),
    "hot-load": Kind(build_parameter, "value sigma_k bands"),
    "cold-load": Kind(build_parameter, "value sigma_k bands"),
    "window-transmittance": Kind(build_parameter, "value bands"),
}


class Named(NamedTuple):
    role: str
    entry: Entry
    label: str  # for people, and the `source` of an error budget
    prefix: str  # of variables
    place: str  # in the setup


def named_entries(setup: Setup) -> Iterator[Named]:
    for role in ROLES:
        entries: list[Entry] = getattr(setup, role)
        for index, entry in enumerate(entries):
            detail = entry.species or entry.model or next((band for band in bands_of(entry) if band != MAIN), "")
            shared = sum(other.kind == entry.kind and not other.name for other in entries) > 1
            label = entry.name or f"{entry.kind} {detail if shared else ''}".strip()
            kind = KINDS[entry.kind].prefix if entry.kind in KINDS else ""
            prefix = entry.name or (detail if entry.kind == "gas" else f"{detail} {kind or entry.kind}")
            yield Named(
                role=role,
                entry=entry,
                label=label,
                prefix=re.sub(r"[^a-z0-9]+", "_", prefix.lower()).strip("_"),
                place=f"{role}.{index}",
            )


def build_element(named: Named, context: Context) -> Element:
    name = named.prefix if named.role == "retrieve" else named.place
    try:
        return KINDS[named.entry.kind].build(named.entry, name, context)
    except InputError as error:
        raise InputError(f"{named.place} ({named.label}): {error}") from None


def check_entries(setup: Setup) -> None:
    seen = set()
    for named in named_entries(setup):
        try:
            _check_keys(named.entry, named.role)
            _check_targets(named.entry, setup)
            key = named.role, named.prefix if named.role == "retrieve" else named.label
            if key in seen and named.role != "fixed":
                raise InputError(f"another entry is also called '{key[1]}'. Remove one, or give each a name.")
            if named.role == "retrieve" and not named.prefix[:1].isalpha():
                raise InputError("its name must begin with a letter, as it names variables.")
            seen.add(key)
        except InputError as error:
            raise InputError(f"{named.place} ({named.entry.kind}): {error}") from None


def _check_keys(entry: Entry, role: str) -> None:
    if entry.kind not in KINDS:
        raise InputError(f"unknown kind '{entry.kind}'. {suggest(entry.kind, KINDS)}")
    keys = KINDS[entry.kind].keys.split()
    allowed = ["kind", "name", "sigma", *(key.rstrip("!") for key in keys)]
    for key in entry.given(*Entry.model_fields):
        if key not in allowed:
            raise InputError(f"this kind has no key '{key}'. {suggest(key, allowed)}")
    for key in keys:
        if key.endswith("!") and not entry.given(key[:-1]):
            raise InputError(f"the key '{key[:-1]}' is missing. Add it.")
    if len(entry.given("sigma", "sigma_hz", "sigma_deg", "sigma_m", "sigma_k", "sigma_m_s")) > 1:
        raise InputError("its sigma is given twice. Keep one.")
    if entry.pressure_pa and entry.altitude_m:
        raise InputError("give pressure_pa or altitude_m, not both.")
    own_sigma = sigma_of(entry) or entry.given("sigma_relative", "sigma_absolute")
    if role != "fixed" and not own_sigma and (entry.correlation or not entry.covariance):
        raise InputError("it needs a sigma. Add one.")
    if entry.kind in RULES:
        positive_sigmas(entry, 1)
        if RULES[entry.kind].neutral and entry.value is not None and entry.value < (entry.kind == "channel-width") / 10:
            raise InputError("its value is a factor, and is too small. 1 means no change.")
    if entry.kind == "gas" and role == "retrieve" and entry.unit is None:
        raise InputError('the key \'unit\' is missing. Add "vmr", "relative" or "log"; sigma is in that unit.')


def _check_targets(entry: Entry, setup: Setup) -> None:
    absorbers = [*setup.absorption.species, *(MODELS[name].absorber for name in setup.absorption.models)]
    needed = {"gas": entry.species, "continuum": "H2O", "liquid-water": LIQUID_WATER}.get(entry.kind)
    if needed and needed not in absorbers:
        raise InputError(f"{needed} does not absorb in this setup. Add it to absorption.species, or add its model.")
    spectra = [band.name for band in setup.bands if band.sensor]
    for band in bands_of(entry):
        if band not in spectra:
            raise InputError(f"there is no band '{band}'. {suggest(band, spectra)}")
    if len(bands_of(entry)) > 1 and (entry.kind.endswith("baseline") or entry.per_view):
        raise InputError("it belongs to one band. Write an entry for each.")
