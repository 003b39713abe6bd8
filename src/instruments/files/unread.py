"""The inputs that nightly runs could not read. They have no output, so a hidden file in the folder lists them."""

import json
import os
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path

from instruments.files.datasets.product import FORMAT_VERSION
from instruments.files.output.atomic import write_text
from rtcore.errors import InputWarning

_NAME = ".unread_inputs.json"


def note_unread(folder: Path, reasons: Mapping[str, str], *, read: Collection[str]) -> None:
    """Add the reasons, by the inputs' paths. An earlier entry goes when its file was read, or is gone."""
    path = folder / _NAME
    earlier = _entries(path) if path.exists() else {}
    entries = {name: reason for name, reason in earlier.items() if name not in read and os.path.exists(name)}
    entries |= reasons
    if not entries:
        path.unlink(missing_ok=True)
    elif entries != earlier:
        write_text(path, json.dumps({"format_version": FORMAT_VERSION, "unread": entries}, indent=1))


def unread_inputs(folder: Path) -> list[str]:
    """The reasons that are noted in or below a folder."""
    return [reason for path in sorted(folder.rglob(_NAME)) for reason in _entries(path).values()]


def _entries(path: Path) -> dict[str, str]:
    try:
        return {str(name): str(reason) for name, reason in json.loads(path.read_bytes())["unread"].items()}
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        warnings.warn(f"{path} is damaged, so unread inputs may be missed. Remove it.", InputWarning, stacklevel=3)
        return {}
