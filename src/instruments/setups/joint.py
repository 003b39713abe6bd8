"""The file of a joint setup, which names the setups of several instruments and what they have in common."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, ValidationError

from instruments.setups.base import Number, Table, listed
from instruments.setups.load import INSTRUMENTS, MAX_SETUP_BYTES, describe_error, relative_to
from instruments.setups.merge import normalise
from instruments.setups.schema import MAIN
from rtcore.errors import InputError, suggest
from rtcore.text.decode import PathLike, read_text

MAX_TIME_S = 1800.0
_MOST_INSTRUMENTS = 16


class JointTable(Table):
    name: str | None = None
    instruments: Annotated[dict[str, Any], Field(max_length=_MOST_INSTRUMENTS)]
    common: Annotated[list[str], listed] = Field(default_factory=list)
    max_time_s: Annotated[Number, Field(ge=0, le=1e9)] = MAX_TIME_S


def prefix_of(name: str) -> str:
    """The name of an instrument or an entry, as it stands before the names of variables."""
    return re.sub(r"[^a-z0-9]+", "_", str(name).lower()).strip("_")


def validate_joint(raw: dict[str, Any], label: str) -> JointTable:
    """Validate a joint setup's own keys, and give its names as prefixes."""
    try:
        table = JointTable.model_validate(raw)
    except ValidationError as error:
        raise InputError(f"{label}: {describe_error(error, raw)}") from None
    instruments = {prefix_of(name): setup for name, setup in table.instruments.items()}
    common = list(dict.fromkeys(map(prefix_of, table.common)))
    if len(instruments) < max(len(table.instruments), 2):
        raise InputError(f"{label}: it needs two or more instruments, whose names differ in their letters or digits.")
    for name in (name for name in instruments if not name[:1].isalpha() or name in (MAIN, *common)):
        raise InputError(
            f"{label}: '{name}' cannot begin the names of an instrument's variables. Choose a name that begins with a "
            f"letter from a to z, and is neither '{MAIN}' nor that of a common element."
        )
    if not common:
        raise InputError(f'{label}: the instruments have nothing in common. Name it, as in common = ["o3"].')
    return table.model_copy(update={"instruments": instruments, "common": common})


def _table_in(path: PathLike) -> dict[str, Any]:
    return normalise(tomllib.loads(read_text(path, MAX_SETUP_BYTES)))


def is_joint_setup(source: PathLike) -> bool:
    """Whether this is the file of a joint setup. A file that cannot be read is left to the usual reader's message."""
    try:
        return os.path.isfile(source) and INSTRUMENTS in _table_in(source)
    except (InputError, tomllib.TOMLDecodeError, RecursionError):
        return False


def read_joint_setup(path: PathLike) -> dict[str, Any]:
    """Read a joint setup. Each instrument's setup is given as a table, in which all paths are absolute."""
    try:
        raw = _table_in(path)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. Correct it, and save it as UTF-8.") from None
    setups = raw.get(INSTRUMENTS)
    if not isinstance(setups, dict) or not all(isinstance(setup, str | dict) for setup in setups.values()):
        raise InputError(f'{path} needs a table [{INSTRUMENTS}] with a setup for each name, such as a = "gromos".')
    tables = {name: {"extends": setup} if isinstance(setup, str) else setup for name, setup in setups.items()}
    return raw | {INSTRUMENTS: {name: relative_to(table, Path(path).parent) for name, table in tables.items()}}


def by_instrument(given: Mapping[str, Any], names: list[str], what: str) -> dict[str, Any]:
    """Something that is given for some instruments, by their prefixes."""
    found = {prefix_of(name): value for name, value in given.items()}
    for name in (name for name in found if name not in names):
        raise InputError(f"{what} is given for '{name}', which is no instrument here. {suggest(name, names)}")
    return found
