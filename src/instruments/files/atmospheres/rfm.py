"""The `.atm` files of the Reference Forward Model: a count of levels, and then one profile after another."""

import re
from collections.abc import Collection

import numpy as np

from rtcore.atmosphere import MAX_LEVELS
from rtcore.errors import InputError
from rtcore.text.numbers import parse_columns
from rtcore.text.units import convert

_LABEL = re.compile(r"^[ \t]*\*[ \t]*([^\s(\[]+)[^\[\n]*(?:\[([^\]\n]*)\])?.*$", re.MULTILINE)
# Our name, the quantity, and the unit that the format prescribes.
_FIELDS = {
    "hgt": ("altitude_m", "length", "km"),
    "pre": ("pressure_pa", "pressure", "mb"),
    "tem": ("temperature_k", "temperature", "K"),
}


def is_rfm(text: str) -> bool:
    return any(label[1].lower() in _FIELDS for label in _LABEL.finditer(text, 0, 200_000))


def read_rfm(text: str, source: str, gases: Collection[str]) -> dict[str, np.ndarray]:
    """Read the fields of an `Atmosphere`, and those of the wanted gases that the file has."""
    text = re.sub(r"!.*", "", text)
    labels = list(_LABEL.finditer(text))
    stated = text[: labels[0].start()].split()
    if not (stated and stated[0].isascii() and stated[0].isdigit() and 2 <= int(stated[0][:9]) <= MAX_LEVELS):
        raise InputError(f"{source} does not begin with its number of levels, from 2 to {MAX_LEVELS}. Add that line.")
    wanted = _FIELDS | {gas.lower(): (gas, "mixing ratio", "ppmv") for gas in gases}
    columns: dict[str, np.ndarray] = {}
    for label, stop in zip(labels, [*(following.start() for following in labels[1:]), None]):
        name = label[1].lower()
        if name == "end":
            break
        if name not in wanted:
            continue
        key, quantity, unit = wanted[name]
        what = f"{source}: *{label[1]}"
        cells = text[label.end() : stop].replace(",", " ").split()
        if len(cells) != int(stated[0]) or key in columns:
            problem = "is there twice" if key in columns else f"has {len(cells)} values for {stated[0]} levels"
            raise InputError(f"{what} {problem}. Correct it; numbers need decimal points.")
        values = parse_columns({what: cells}, " ", lambda place, row: f"{place}, value {row + 1}")[what]
        columns[key] = convert(values, label[2] or unit, quantity, what)
    for name in ("pre", "tem"):
        if _FIELDS[name][0] not in columns:
            raise InputError(f"{source} has no profile *{name.upper()}. Add it.")
    return columns
