"""Loading a setup from a TOML file or a built-in name, writing it back, and finding the setup of a date."""

import dataclasses
import os
import tomllib
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import tomli_w
from pydantic import ValidationError

from instruments.former_paths import forward_public_name
from instruments.setups.base import canonical
from instruments.setups.builtin import built_in_names, built_in_text
from instruments.setups.idle import warn_of_idle_keys
from instruments.setups.merge import Raw, extend_setup, merge_tables, normalise, with_key
from instruments.setups.own_physics import OwnPhysics
from instruments.setups.published import find_published
from instruments.setups.schema import ROLES, BaseSetup
from rtcore.errors import InputError, InputWarning, suggest
from rtcore.text.decode import PathLike, has_code_page, read_text

SetupT = TypeVar("SetupT", bound=BaseSetup)

MAX_SETUP_BYTES = 20_000_000
BUILT_IN_LINES = "built-in"
INSTRUMENTS = "instruments"  # the table that only a joint setup has
PATH_KEYS = ("file", "lines", "widths", "isotopologues", "troposphere_set", "frequency_file", "apriori", "ensemble")
_MAX_EXTENDS = 10


@dataclasses.dataclass
class _Chain:
    """What a setup is made of, besides the user's own keys."""

    files: list[Path] = dataclasses.field(default_factory=list)  # its own, and those that it extends
    inherited: Raw = dataclasses.field(default_factory=dict)  # from a built-in or a loaded setup


def read_setup(
    schema: type[SetupT],
    source: PathLike | BaseSetup | Mapping[str, Any],
    changes: Mapping[str, Any] | None = None,
    given: OwnPhysics | None = None,
) -> SetupT:
    """Load a setup as `load_setup` does. `schema` is the class that knows the kinds of entry.

    The `given` functions replace those that a loaded setup has.
    """
    if isinstance(source, schema) and not changes and given is None:
        return source
    if given is None:
        given = source.absorption.given_physics if isinstance(source, BaseSetup) else OwnPhysics()
    label = "the setup" if isinstance(source, BaseSetup | Mapping) else str(source)
    chain = _Chain(inherited=as_table(source) if isinstance(source, BaseSetup) else {})
    raw = chain.inherited if isinstance(source, BaseSetup) else _read(source, Path.cwd(), 0, chain)
    setup = _validate(schema, with_changes(raw, changes or {}), label, given)
    in_periods = [_with_periods(setup, (index,), f"{label}, period {index + 1}") for index in range(len(setup.period))]
    warn_of_idle_keys(setup, in_periods, chain.inherited, label)
    return setup


def with_changes(raw: Raw, changes: Mapping[str, Any]) -> Raw:
    """Apply `changes`, which are dotted keys with their values. Their paths are relative to the working folder."""
    for key, value in changes.items():
        try:
            parts = key.lower().split(".")
            names_a_file = parts[-1] in PATH_KEYS or "apriori" in parts
            raw = with_key(raw, key, _make_paths_absolute(normalise(value), Path.cwd(), names_a_file))
        except InputError as error:
            raise InputError(f"cannot set {key}: {error}") from None
    return raw


def parse_value(text: str) -> Any:
    """Parse text as a TOML value. Text that is no TOML value is returned as a string."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return {"true": True, "false": False}.get(text.strip().lower(), text.strip())


def active_periods(setup: BaseSetup, time: np.datetime64) -> tuple[int, ...]:
    """Return the indices of the periods that include a time. An unknown time is in no period."""
    return tuple(
        index
        for index, period in enumerate(setup.period)
        if not np.isnat(time)
        and (period.start is None or time >= np.datetime64(period.start))
        and (period.end is None or time < np.datetime64(period.end))
    )


def with_periods(setup: SetupT, periods: tuple[int, ...]) -> SetupT:
    return _with_periods(setup, periods, "the setup") if periods else setup


def _with_periods(setup: SetupT, periods: tuple[int, ...], label: str) -> SetupT:
    raw = {key: value for key, value in as_table(setup).items() if key != "period"}
    for index in periods:
        raw = merge_tables(raw, setup.period[index].changes)
    return _validate(type(setup), raw, label, setup.absorption.given_physics)


def as_table(setup: BaseSetup) -> Raw:
    """Return the setup as plain data that can be loaded again, with every default filled in."""
    raw = setup.model_dump(exclude_none=True)
    raw["period"] = [{**period.pop("changes"), **period} for period in raw["period"]]
    return raw


def as_toml(setup: BaseSetup) -> str:
    return tomli_w.dumps(as_table(setup))


def named_paths(setup: BaseSetup) -> list[str]:
    """Return the files and folders that the setup names, in any of its periods."""
    return list(dict.fromkeys(_paths(as_table(setup), False)))


def _paths(node: Any, is_path: bool) -> Iterator[str]:
    if isinstance(node, dict):
        for key, value in node.items():
            yield from _paths(value, is_path or key in PATH_KEYS)
    elif isinstance(node, list):
        for item in node:
            yield from _paths(item, is_path)
    elif is_path and isinstance(node, str) and node != BUILT_IN_LINES and not find_published(node):
        yield node


def setup_chain(source: PathLike | Mapping[str, Any]) -> list[Path]:
    """Return the file of a valid setup, and the files that it extends."""
    _read(source, Path.cwd(), 0, chain := _Chain())
    return chain.files


def _read(source: PathLike | Mapping[str, Any], folder: Path, depth: int, chain: _Chain) -> Raw:
    """Read a setup and those that it extends, and note them in `chain`."""
    if depth > _MAX_EXTENDS:
        raise InputError(f"{source} extends itself, directly or through others. Remove one of the keys `extends`.")
    if not isinstance(source, str | os.PathLike | Mapping):
        raise InputError(
            f"a {type(source).__name__} is not a setup. Give one instrument's built-in name, its file, or a dictionary."
        )
    file = None
    if isinstance(source, Mapping):
        text = ""
    elif str(source).lower() in built_in_names() and not os.path.isfile(folder / source):
        text = built_in_text(str(source))
    elif not os.path.exists(folder / source) and not Path(source).suffix:
        raise InputError(f"'{source}' is neither a file nor a built-in setup. {suggest(str(source), built_in_names())}")
    else:
        text = read_text(folder / source if depth else source, MAX_SETUP_BYTES)
        file = folder / source
        chain.files.append(file)
        folder = file.parent
    try:
        raw = _make_paths_absolute(normalise(tomllib.loads(text) if text else source), folder)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{source} is not valid TOML: {error}. TOML needs decimal points, straight quotes, "
            "true and false in lower case, and forward slashes in paths. Save it as UTF-8."
        ) from None
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    if file and has_code_page(file) and (guessed := next(_texts_beyond_ascii(tomllib.loads(text)), None)):
        warnings.warn(
            f"{source} is not in UTF-8, so its letters were taken for Western European ones, as in '{guessed[:60]}'. "
            "If that is garbled, save the file as UTF-8.",
            InputWarning,
            stacklevel=2,
        )
    if INSTRUMENTS in raw:
        raise InputError(
            f"{source if file else 'this'} is a joint setup, which only `retrieve`, `errors` and `JointRetrieval` "
            "take. Give the setup of one instrument."
        )
    parent = raw.pop("extends", None)
    if parent is not None and not isinstance(parent, str):
        raise InputError(f"{source}: extends must be the name of a built-in setup or a file.")
    whole = raw if parent is None else extend_setup(_read(parent, folder, depth + 1, chain), raw)
    if text and not file:
        chain.inherited = whole
    return whole


def relative_to(table: Raw, folder: Path) -> Raw:
    """A setup that stands in a file of this folder, with absolute paths."""
    table, parent = _make_paths_absolute(table, folder), table.get("extends")
    is_file = isinstance(parent, str) and (os.path.isfile(folder / parent) or Path(parent).suffix)
    return table | {"extends": os.path.abspath(folder / str(parent))} if is_file else table


def _texts_beyond_ascii(node: Any) -> Iterator[str]:
    if isinstance(node, str) and not node.isascii():
        yield node
    elif isinstance(node, dict | list):
        for item in node.values() if isinstance(node, dict) else node:
            yield from _texts_beyond_ascii(item)


def _make_paths_absolute(node: Any, folder: Path, is_path: bool = False) -> Any:
    """Make every path absolute, so that it keeps its meaning in a setup that extends this one."""
    if isinstance(node, dict):
        return {key: _make_paths_absolute(value, folder, is_path or key in PATH_KEYS) for key, value in node.items()}
    if isinstance(node, list):
        return [_make_paths_absolute(item, folder, is_path) for item in node]
    if is_path and isinstance(node, str) and (published := find_published(node)) and not (folder / node).is_file():
        return published.name
    if is_path and isinstance(node, str | os.PathLike) and node != BUILT_IN_LINES:
        return os.path.abspath(folder / os.path.expanduser(str(node).replace("\\", "/")))
    return node


def _validate(schema: type[SetupT], raw: Raw, label: str, given: OwnPhysics) -> SetupT:
    raw = dict(raw)
    if isinstance(raw.get("period"), list) and all(isinstance(period, dict) for period in raw["period"]):
        raw["period"] = [_with_changes_apart(period) for period in raw["period"]]
    try:
        setup = schema.model_validate(raw, context=given)
        setup.check_entries()
    except ValidationError as error:
        raise InputError(f"{label}: {describe_error(error, raw)}") from None
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    return setup


def _with_changes_apart(period: Raw) -> Raw:
    """Separate a period's dates from its changes. In a file they are in the same table."""
    dates = {key: period[key] for key in ("start", "end") if key in period}
    return dates | {"changes": {key: value for key, value in period.items() if key not in dates}}


def describe_error(error: ValidationError, raw: Raw) -> str:
    """Describe the most useful of pydantic's errors. For a union, it reports one error for each alternative."""
    problems = error.errors()
    problem = next((entry for entry in problems if entry["type"] == "value_error"), problems[0])
    node: Any = raw
    place = []
    for part in problem["loc"]:
        if (isinstance(node, dict) and part in node) or (isinstance(node, list) and isinstance(part, int)):
            node = node[part]  # type: ignore[index]
            place.append(str(part))
    key = ".".join(place) or "top level"
    if len(place) == 2 and place[0] in ROLES and isinstance(node, dict) and isinstance(node.get("kind"), str):
        key += f" ({canonical(node['kind'])})"
    if problem["type"] == "missing":
        return f"{key}: the key '{problem['loc'][-1]}' is missing. Add it."
    if problem["type"] == "value_error":
        return f"{key}: {problem['ctx']['error']}"
    return f"{key} is {repr(problem['input'])[:60]}: {problem['msg'].replace('Input should', 'it should')}. Correct it."


__getattr__ = forward_public_name(__name__, "load_setup")  # release 0.1 had it here
