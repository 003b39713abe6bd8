"""Reading the attributes that only the station knows, from a TOML file."""

import os
import tomllib
import warnings
from collections.abc import Collection, Mapping
from typing import Any

from rtcore.errors import InputError, InputWarning, suggest
from rtcore.text.decode import PathLike, read_text

Metadata = PathLike | Mapping[str, Any]
_MAX_BYTES = 1_000_000


def label_of(metadata: Metadata) -> str:
    return str(metadata) if isinstance(metadata, str | os.PathLike) else "the metadata"


def read_metadata(metadata: Metadata, known: Collection[str]) -> dict[str, str]:
    """Read the `known` attributes that the file gives, in any letter case. Its tables only serve to group them."""
    label = label_of(metadata)
    try:
        given = tomllib.loads(read_text(metadata, _MAX_BYTES)) if isinstance(metadata, str | os.PathLike) else metadata
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f'{label} is not valid TOML: {error}. Write each attribute as NAME = "text".') from None
    spellings = {name.lower(): name for name in known}
    attrs: dict[str, str] = {}
    for outer, entry in given.items():
        for key, value in entry.items() if isinstance(entry, Mapping) else [(outer, entry)]:
            name = spellings.get(key.strip().lower())
            if name is None:
                message = f"{label}: {key[:40]} is not an attribute that can be given, and is left out."
                warnings.warn(f"{message} {suggest(key, known)}", InputWarning, stacklevel=2)
            elif name in attrs or type(value) not in (str, int):
                raise InputError(f"{label}: give {name} once, as text in quotes.")
            elif str(value).strip():
                attrs[name] = str(value).strip()
    return attrs
