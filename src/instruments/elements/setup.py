"""The whole setup, with each entry as the class of its kind, and `load_setup`, which gives one."""

import collections
import contextlib
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, NamedTuple

from pydantic import BeforeValidator, Field, SerializeAsAny

from instruments.elements.entry import Entry
from instruments.elements.idle_keys import idle_keys
from instruments.elements.kinds import entry_of
from instruments.setups.base import listed
from instruments.setups.joint import prefix_of
from instruments.setups.load import read_setup
from instruments.setups.own_physics import OwnPhysics
from instruments.setups.schema import ROLES, BaseSetup
from rtcore.errors import InputError, InputWarning, collect_input_warnings
from rtcore.support.display import describe
from rtcore.text.decode import PathLike

Entries = Annotated[list[Annotated[SerializeAsAny[Entry], BeforeValidator(entry_of)]], listed]


class PlacedEntry(NamedTuple):
    """An entry with the names that its place in the setup gives it."""

    entry: Entry
    role: str  # one of ROLES
    place: str  # such as "retrieve.0"
    label: str  # for people, and the `source` of an error budget
    prefix: str  # of its variables
    is_varied: bool = False  # whether `as_function` varies its value

    @property
    def is_held(self) -> bool:
        """Whether it stays at its value, so that the grids need no room for it."""
        return self.role == "fixed" and not self.is_varied

    @property
    def element_name(self) -> str:
        """The name of the entry's element.

        An element that is not retrieved has no outputs, so any unique name serves.
        """
        return self.prefix if self.role == "retrieve" else self.place

    @contextlib.contextmanager
    def name_in_errors(self) -> Iterator[None]:
        """Put the entry's name before the message of any `InputError` in the block."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.place} ({self.label}): {error}") from None


class Setup(BaseSetup):
    """A validated setup. Load one with `load_setup`."""

    retrieve: Entries = Field(default_factory=list)
    uncertainty: Entries = Field(default_factory=list)
    fixed: Entries = Field(default_factory=list)

    def __repr__(self) -> str:
        """`print(setup)` shows every value."""
        return describe(self, name=self.name, retrieves=self.retrieved_prefixes())

    def retrieved_prefixes(self) -> list[str]:
        return [placed.prefix for placed in self.placed_entries() if placed.role == "retrieve"]

    def placed_entries(self) -> Iterator[PlacedEntry]:
        for role in ROLES:
            entries: list[Entry] = getattr(self, role)
            unnamed = collections.Counter(entry.kind for entry in entries if not entry.name)
            for index, entry in enumerate(entries):
                detail = entry.detail if unnamed[entry.kind] > 1 else ""
                yield PlacedEntry(
                    entry=entry,
                    role=role,
                    place=f"{role}.{index}",
                    label=entry.name or f"{entry.kind} {detail}".strip(),
                    prefix=prefix_of(entry.name or entry.default_prefix),
                )

    def idle_keys(self) -> dict[str, str]:
        return idle_keys(self)

    def check_entries(self) -> None:
        taken = set()
        for placed in self.placed_entries():
            called = placed.prefix if placed.role == "retrieve" else placed.label
            try:
                placed.entry.check(placed.role, self)
                if (placed.role, called) in taken and placed.role != "fixed":
                    raise InputError(f"another entry is also called '{called}'. Remove one, or give each a name.")
                if placed.role == "retrieve" and not placed.prefix[:1].isalpha():
                    raise InputError(
                        "its name must begin with a letter from a to z, because it is used in the names of variables."
                    )
                if placed.role == "retrieve" and re.search(r"[^\W\x00-\x7f]", placed.entry.name or ""):
                    warnings.warn(
                        f"{placed.place}: names of variables hold only a to z and digits, so those of "
                        f"'{placed.entry.name}' begin with {placed.prefix}_. Choose a name in those letters.",
                        InputWarning,
                        stacklevel=2,
                    )
            except InputError as error:
                raise InputError(f"{placed.place} ({placed.entry.kind}): {error}") from None
            taken.add((placed.role, called))


def load_setup(source: PathLike | Setup | Mapping[str, Any], changes: Mapping[str, Any] | None = None) -> Setup:
    """Load and validate a setup. Its attributes are the tables and keys of the file.

    Args:
        source: a TOML file, the name of a built-in instrument, a dictionary or another setup.
        changes: dotted keys and their values, as for `--set`: `{"noise.sigma_k": 0.5, "retrieve.o3.sigma": 1e-6}`.
    """
    return read_setup(Setup, source, changes)


def load_setup_quietly(
    source: PathLike | Setup | Mapping[str, Any],
    changes: Mapping[str, Any] | None = None,
    given: OwnPhysics | None = None,
) -> Setup:
    """Load a setup without its warnings, where another loading of it shows them."""
    return collect_input_warnings(lambda: read_setup(Setup, source, changes, given))[0]
