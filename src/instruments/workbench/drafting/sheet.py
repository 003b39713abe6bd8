"""A draft of a setup: its values, a comment on each, and its text."""

import dataclasses
import re
import textwrap
from typing import Any

import tomli_w

from instruments.setups.merge import Raw

_WIDTH = 116
_MISSING, _ASSUMED = "MISSING", "ASSUMED"


@dataclasses.dataclass
class Sheet:
    """A draft of a setup.

    Keys are dotted, as `table.key`. An entry of a list is named by its place, as `retrieve.0`.
    """

    values: Raw = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)  # for the top of the file
    comments: dict[str, str] = dataclasses.field(default_factory=dict)
    doubts: dict[str, str] = dataclasses.field(default_factory=dict)  # the mark of each key that is not known

    def put(self, key: str, value: Any, comment: str = "") -> None:
        table, name = key.split(".")
        self.values.setdefault(table, {})[name] = value
        self.comments[key] = comment

    def assume(self, key: str, value: Any, comment: str) -> None:
        """Set a value and mark it as assumed. None stands for the key's default."""
        self._in_doubt(key, _ASSUMED, comment)
        if value is not None:
            self.put(key, value, comment)

    def mark_missing(self, key: str, comment: str) -> None:
        """Mark a key as missing. It gets no value."""
        self._in_doubt(key, _MISSING, comment)

    def entry(self, comment: str, **keys: Any) -> None:
        entries = self.values.setdefault("retrieve", [])
        self.comments[f"retrieve.{len(entries)}"] = comment
        entries.append(keys)

    def _in_doubt(self, key: str, mark: str, comment: str) -> None:
        self.values.setdefault(key.partition(".")[0], {})
        self.doubts[key], self.comments[key] = mark, comment

    def settle(self, key: str) -> None:
        """Remove the mark and the comment of a key that the user has given."""
        self.doubts.pop(key, None)
        self.comments.pop(key, None)

    def open_questions(self) -> list[str]:
        marked = {mark: [key for key in self.doubts if self.doubts[key] == mark] for mark in (_MISSING, _ASSUMED)}
        return [
            f"{words}: {', '.join(marked[mark])}."
            for mark, words in [
                (_MISSING, f"Fill in what is marked {_MISSING}"),
                (_ASSUMED, f"Check what is marked {_ASSUMED}"),
            ]
            if marked[mark]
        ]

    def as_toml(self) -> str:
        head = [line for note in [*self.notes, *self.open_questions()] for line in _comment_lines(note)]
        tables = {name: values for name, values in self.values.items() if isinstance(values, dict)}
        lists = {name: values for name, values in self.values.items() if isinstance(values, list) and values}
        lines = [*head, *(_assignment(key, value) for key, value in self.values.items() if key not in tables | lists)]
        for table, values in tables.items():
            lines += ["", f"[{table}]"]
            in_doubt = [key.partition(".")[2] for key in self.doubts if key.startswith(f"{table}.")]
            for name in dict.fromkeys([*values, *in_doubt]):
                text = _assignment(name, values[name]) if name in values else f"# {name} ="
                lines += self._with_comment(text, f"{table}.{name}")
        for table, entries in lists.items():
            for place, keys in enumerate(entries):
                lines += [
                    "",
                    *self._with_comment(f"[[{table}]]", f"{table}.{place}"),
                    *(_assignment(*item) for item in keys.items()),
                ]
        return "\n".join(lines) + "\n"

    def _with_comment(self, text: str, key: str) -> list[str]:
        comment = _one_line(": ".join(filter(None, [self.doubts.get(key), self.comments.get(key)])))
        if len(text) + len(comment) > _WIDTH:
            return [*_comment_lines(comment), text]
        return [f"{text}  # {comment}" if comment else text]


def _one_line(text: str) -> str:
    """Reduce text to one line of ASCII, so that a name from a file stays in its comment, in any encoding."""
    return re.sub(r"[^ -~]", "?", text.replace("×", "x"))


def _comment_lines(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(_one_line(text), _WIDTH, break_on_hyphens=False)]


def _assignment(key: str, value: Any) -> str:
    quoted_key = tomli_w.dumps({key: 0}).removesuffix(" = 0\n")
    return f"{quoted_key} = {_inline(value)}"


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(_assignment(*item) for item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    return tomli_w.dumps({"value": value}).removeprefix("value = ").strip()
