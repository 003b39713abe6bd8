"""A checksum at the end of a working file, which shows any later damage. The file's own reader ignores it."""

import zlib
from pathlib import Path

_MARK = b"\n#crc32 "
SEAL_BYTES = len(_MARK) + 8
_BYTES_AT_ONCE = 1 << 22


def _seal_of(path: Path, size: int) -> bytes:
    checksum = 0
    with path.open("rb") as file:
        for start in range(0, size, _BYTES_AT_ONCE):
            checksum = zlib.crc32(file.read(min(_BYTES_AT_ONCE, size - start)), checksum)
    return _MARK + b"%08x" % checksum


def seal(path: Path) -> None:
    ending = _seal_of(path, path.stat().st_size)
    with path.open("ab") as file:
        file.write(ending)


def is_intact(path: Path) -> bool:
    """Whether the file was sealed, and has not changed since."""
    try:
        size = max(path.stat().st_size - SEAL_BYTES, 0)
        with path.open("rb") as file:
            file.seek(size)
            return file.read() == _seal_of(path, size)
    except OSError:
        return False
