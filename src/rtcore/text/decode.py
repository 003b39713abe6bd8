"""Reading a file in any common encoding as clean text, within a limit of size."""

import codecs
import gzip
import os
import re
import zlib
from pathlib import Path
from typing import Any

from rtcore.errors import InputError

PathLike = str | os.PathLike[str]
MAX_TEXT_BYTES = 200_000_000

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_LOOK_ALIKES = {"\r\n": "\n", "\r": "\n", "\u00a0": " ", "\u202f": " ", "\u2212": "-"}
_INVISIBLE = dict.fromkeys("\ufeff\u200b\x1a", "")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


def require_file(path: PathLike, max_bytes: int | None = None) -> Path:
    file = Path(path)
    try:
        if not file.is_file():
            problem = "is a folder, not a file" if file.is_dir() else "does not exist"
            raise InputError(f"{file} {problem}. Check the path.")
        size = file.stat().st_size
    except OSError as error:
        raise InputError(f"{file} cannot be opened ({error.strerror}). Check the path.") from None
    if max_bytes is not None and size > max_bytes:
        raise InputError(f"{file} has {size / 1e6:.0f} MB, over the limit of {max_bytes / 1e6:g} MB. Split it.")
    return file


def read_bytes(path: PathLike, count: int = -1) -> bytes:
    try:
        with require_file(path).open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check its permissions.") from None


def read_text(path: PathLike, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The text of a plain or gzipped file, in any common encoding, with Unix line ends."""
    content = read_bytes(require_file(path, max_bytes))
    if content.startswith(b"\x1f\x8b"):
        try:
            with gzip.open(path) as file:
                content = file.read(max_bytes + 1)
        except (OSError, EOFError, zlib.error):
            raise InputError(f"{path} is a damaged gzip file. Copy it again.") from None
        if len(content) > max_bytes:
            raise InputError(f"{path} unpacks to over {max_bytes / 1e6:g} MB, the limit. Split it.")
    try:
        text = _decode(content)
    except UnicodeError:
        raise InputError(f"{path} ends in the middle of a character. Save it again as UTF-8.") from None
    for odd, plain in (_LOOK_ALIKES | _INVISIBLE).items():
        text = text.replace(odd, plain)
    text = text.rstrip("\0")
    if _CONTROL.search(text, 0, 100_000):
        raise InputError(
            f"{path} is not a text file, and not in any other format that mesoline reads. Export it as CSV."
        )
    if not text.strip():
        raise InputError(f"{path} is empty. Check that it was written completely.")
    return text


def has_code_page(path: PathLike) -> bool:
    """Whether the file is not Unicode, so that `read_text` can only guess its letters beyond ASCII."""
    content = read_bytes(path)
    try:
        return not content.startswith(b"\x1f\x8b") and _decode(content) != _decode(content, "replace")
    except UnicodeError:
        return False


def _decode(content: bytes, errors: str = "mesoline.cp1252") -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    head = content[:400]
    for zeros, encoding in [(head[1::2], "utf-16-le"), (head[::2], "utf-16-be")]:
        if zeros.count(0) > 0.8 * len(zeros):
            return content.decode(encoding)
    # Numbers and names are ASCII in every legacy code page, so the choice of one affects only titles and comments.
    return content.decode("utf-8", errors=errors)


def _as_cp1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error("mesoline.cp1252", _as_cp1252)
