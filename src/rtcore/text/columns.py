"""Finding the wanted column that a name stands for, and its unit. Readers of tables and of netCDF files share this."""

import functools
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from rtcore.errors import InputWarning
from rtcore.text.units import UNITS, normal_unit

# What may follow the name of a time without brackets, as in time_cet.
ZONE_NAMES = (
    r"local|lt|lst|[cew]es?t|mes?z|[abij]st|kst|msk|[cemp][sd]t|hst|ak[sd]t|nz[sd]t|a[cew][sd]t|(utc|gmt) ?[+-]\d[\d:]*"
)
_UNIVERSAL = r"|utc?|gmt|z|iso ?(8601)?"
_WORD = re.compile(r"[^\W_]+|[%°]")
_MAX_STEM_WORDS = 5
_NINES = re.compile(r"9{2,}(\.9+)?|9\.9{2,}")
_HUGE_FILL = 1e15  # netCDF's own is 1e37, and MERRA's 1e15


class Column(NamedTuple):
    key: str  # the name in the result, and the one that errors recommend
    stems: str  # the names it may have before the unit, separated by spaces
    quantity: str  # a key of UNITS
    required: bool = False
    gaps: bool = False  # whether a value may be missing
    spare_stems: str = ""  # further names, which give way to any of `stems`
    resembles: str = ""  # a pattern of the names that might mean it too. They are not read, and are warned of.
    plausible: tuple[float, float] | None = None  # in our unit. Beyond it, a number such as -999 means "missing".
    is_further: Callable[[str], bool] | None = None  # whether a header names one more of its kind


class Match(NamedTuple):
    column: Column
    unit: str
    is_spare: bool
    rank: int  # the lower, the better its name


@functools.lru_cache(4096)
def match(header: str, columns: tuple[Column, ...], stated_unit: str = "") -> Match | None:
    """The column that a header names. Where a name has two meanings, its unit or the `stated_unit` decides."""
    header = unicodedata.normalize("NFKC", header).strip("'").lower()
    bracketed = re.fullmatch(r"(.*?)\s*[(\[](.*)[)\]]", header)
    name, in_brackets = bracketed.groups() if bracketed else (header, "")
    words = list(_WORD.finditer(name))
    for length in range(min(len(words), _MAX_STEM_WORDS), 0, -1):
        stem = "".join(word[0] for word in words[:length])
        found = []
        for column in columns:
            stems = f"{column.stems} {column.spare_stems}".replace("_", "").split()
            unit = _unit(name[words[length - 1].end() :], in_brackets, column) if stem in stems else None
            if unit is not None:
                is_zoned = column.quantity == "time" and bool(re.fullmatch(ZONE_NAMES, unit))
                is_spare = is_zoned or stems.index(stem) >= len(column.stems.split())
                found.append(Match(column, unit, is_spare, rank=stems.index(stem) + len(stems) * is_zoned))
        if found:
            return max(found, key=lambda one: normal_unit(one.unit or stated_unit) in UNITS[one.column.quantity])
    return None


def _unit(after_stem: str, in_brackets: str, column: Column) -> str | None:
    """The unit that a header states. It is None if the words after the stem give the name another meaning."""
    if column.quantity == "time":
        zone = after_stem.replace("_", " ").strip(" /.").removeprefix("in ")
        return f"{zone} {in_brackets}".strip() if re.fullmatch(f"{ZONE_NAMES}|{_UNIVERSAL}", zone) else None
    rest = [word for word in _WORD.findall(after_stem) if word != "in"]
    if not rest or (in_brackets and normal_unit("".join(rest)) in (normal_unit(in_brackets), "vmr")):
        return in_brackets
    unit = "".join(rest[1:] if rest[0] == "vmr" and len(rest) > 1 else rest)
    return unit if not in_brackets and normal_unit(unit) in UNITS[column.quantity] else None


@functools.lru_cache(4096)
def _resembles(header: str, column: Column, is_read: bool) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", header))
    words = " ".join(_WORD.findall(spaced.lower()))
    has_stem = not is_read and any(
        f"{words} ".startswith(f"{stem.replace('_', ' ')} ") for stem in column.stems.split()
    )
    return has_stem or bool(column.resembles and re.search(rf"(?<!\S)({column.resembles})(?!\S)", words))


def warn_of_unread(source: str, names: Iterable[str], columns: Sequence[Column], read: Collection[str]) -> None:
    """Warn of each unread name that might mean one of the columns. `read` holds the keys that were found."""
    doubts = []
    for name in names:
        known = match(name, tuple(columns))
        meant = known.column if known else next((c for c in columns if _resembles(name, c, c.key in read)), None)
        if meant:
            doubts.append(f"'{name[:60]}' ({meant.key}?)")
    if doubts:
        warnings.warn(
            f"{source}: not read: {', '.join(doubts[:12])}. If the result depends on one, give it the name in "
            "brackets, and convert its values to match; else remove it.",
            InputWarning,
            stacklevel=2,
        )


def fill_values(
    stated: Float[np.ndarray, "*shape"], converted: Float[np.ndarray, "*shape"], column: Column
) -> Bool[np.ndarray, "*shape"]:
    """A mask of the values, such as -999, 9999.9 or 1e20, that stand for a missing number."""
    if column.plausible is None:
        return np.zeros(stated.shape, bool)
    is_fill = np.array((converted < column.plausible[0]) | (converted > column.plausible[1]))
    is_fill[is_fill.copy()] = looks_like_fill(np.asarray(stated)[is_fill])
    return is_fill


def looks_like_fill(stated: Float[np.ndarray, "*shape"]) -> Bool[np.ndarray, "*shape"]:
    """A mask of the numbers that are all nines, or huge. Whether they are possible values is for the caller to say."""
    size = abs(stated)
    with np.errstate(divide="ignore", invalid="ignore"):
        begins_with_nines = np.log10(size) % 1 > np.log10(9.89)
    candidates = np.unique(np.asarray(size)[begins_with_nines])
    # Seven digits are what single precision keeps of -999.99.
    fills = [value for value in candidates if any(_NINES.fullmatch(f"{value:.{n}g}") for n in (7, 12))]
    return np.asarray(np.isin(size, fills) | (np.isfinite(size) & (size > 0.99 * _HUGE_FILL)))
