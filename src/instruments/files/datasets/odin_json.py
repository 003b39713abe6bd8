"""The JSON objects of Odin/SMR's web service. They are found by their fields, whatever they are wrapped in."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from instruments.files.conventions.time_numbers import from_counts
from rtcore.errors import InputError
from rtcore.text.decode import PathLike, read_bytes, read_text

MAX_JSON_BYTES = 50_000_000
SCAN, WEATHER, APRIORI, PROFILE, FIT = "level 1b", "ptz", "a priori", "level 2", "level-2 information"
_FIELDS = {  # by which each kind of object is known. The first kind that fits holds.
    SCAN: {"spectrum", "frequency"},
    PROFILE: {"product", "pressure"},
    FIT: {"scanid", "residual"},
    APRIORI: {"species", "vmr"},
    WEATHER: {"pressure", "temperature", "altitude"},
}
# Odin's monthly files keep a profile only under these limits. They state no damping for the other modes.
MOST_RESIDUAL = 1.5
_MOST_DAMPING = {1: 2.0, 2: 2.0, 8: 10.0, 13: 10.0, 19: 10.0}
_OPENING = re.compile(rb'[\s\[]*\{\s*"')


class OdinObject(NamedTuple):
    kind: str
    fields: dict[str, Any]  # by their names in lower case
    source: str

    def numbers(self, name: str, *shape: int | None) -> np.ndarray:
        """A field, with NaN for null. It must have this shape, in which None stands for any length."""
        node: Any = self.fields
        for part in name.lower().split("/"):
            if not isinstance(node, dict) or part not in node:
                raise InputError(f"{self.source}: its {self.kind} has no field {name}. Fetch it again.")
            node = node[part]
        try:
            values = np.array(node, float)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{self.source}: {name} is not an array of numbers. Fetch it again.") from None
        if values.ndim != len(shape) or any(size not in (None, found) for size, found in zip(shape, values.shape)):
            wanted = tuple("any" if size is None else size for size in shape)
            raise InputError(f"{self.source}: {name} has the shape {values.shape}, not {wanted}. Fetch it again.")
        return values

    def times(self, *shape: int) -> np.ndarray:
        return from_counts(self.numbers("MJD", *shape), "mjd", f"{self.source}: MJD")


def is_json(path: PathLike) -> bool:
    """Whether a file is JSON. Under another suffix it must end as JSON too, for a table may have JSON as its title."""
    if not Path(path).is_file():
        return False
    if ".json" in map(str.lower, Path(path).suffixes[-2:]):
        return True
    opening = read_bytes(path, 256).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    return bool(_OPENING.match(opening)) and read_text(path).rstrip().endswith(("}", "]"))


def read_objects(path: PathLike) -> list[OdinObject]:
    try:
        content = json.loads(read_text(path, MAX_JSON_BYTES), object_pairs_hook=_in_lower_case)
        return list(_objects_in(content, str(path)))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}. Check that it was fetched completely.") from None


def require_objects(path: PathLike, kind: str, *others: str) -> list[OdinObject]:
    """The objects of one kind, which must be there, with any of the `others`."""
    every = read_objects(path)
    if any(one.kind == kind for one in every):
        return [one for one in every if one.kind in (kind, *others)]
    held = f"Odin/SMR's {every[0].kind}" if every else "nothing that is known of Odin/SMR's service"
    raise InputError(f"{path} holds {held}, but its {kind} is needed here. Give that file.")


def _in_lower_case(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    return {key.lower(): value for key, value in pairs}


def _objects_in(node: Any, source: str) -> Iterator[OdinObject]:
    if isinstance(node, dict) and (kind := next((kind for kind, keys in _FIELDS.items() if keys <= set(node)), None)):
        yield OdinObject(kind, node, source)
    elif isinstance(node, dict | list):
        for item in node.values() if isinstance(node, dict) else node:
            yield from _objects_in(item, source)


def is_poor_fit(fit: OdinObject) -> bool:
    """Whether Odin's own filter rejects the profiles of this retrieval."""
    most_damping = _MOST_DAMPING.get(int(np.nan_to_num(fit.numbers("FreqMode"))) % 100, np.inf)
    return not (fit.numbers("Residual") < MOST_RESIDUAL and fit.numbers("MinLmFactor") < most_damping)
