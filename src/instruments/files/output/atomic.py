"""Writing a file so that it is either complete or unchanged."""

import contextlib
import glob
import os
import secrets
import shutil
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from instruments.files.inputs import DATA_SUFFIXES, kind_of
from rtcore.errors import InputError
from rtcore.support.seals import seal
from rtcore.text.decode import PathLike


class OutputError(OSError):
    """A result could not be written. What was on disk before is unchanged."""


def check_output(path: PathLike, inputs: Iterable[PathLike] = (), kinds: Collection[str] = ()) -> Path:
    """Refuse an output that cannot be written or would replace an input. Call this before any work is done.

    In a folder among the `inputs`, the output may replace only an earlier result of these `kinds`.
    """
    target = Path(path)
    if target.is_dir():
        raise InputError(f"the output {target} is a folder. Name a file.")
    if target.exists() and not target.is_file():
        raise InputError(f"the output {target} is a device or pipe. Name a file.")
    if target.exists():
        _protect_inputs(target, [Path(source) for source in inputs if os.path.exists(source)], kinds)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"the folder {target.parent} cannot be made ({error.strerror}). Choose another.") from None
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"the folder {target.parent} cannot be written to. Choose another.")
    return target


def _protect_inputs(target: Path, inputs: list[Path], kinds: Collection[str]) -> None:
    if any(map(target.samefile, inputs)):
        raise InputError(f"the output {target} is also an input. Choose another name.")
    folders = [source for source in inputs if source.is_dir()]
    if not folders or target.suffix.lower() not in DATA_SUFFIXES or kind_of(target) in kinds:
        return
    for folder in folders:
        # A folder may hold a link to the file.
        if any(file.is_file() and file.samefile(target) for file in folder.rglob("*")):
            raise InputError(f"the output {target} is also an input, in the folder {folder}. Choose another name.")


@contextlib.contextmanager
def replace_atomically(path: PathLike, *, is_working_file: bool = False) -> Iterator[Path]:
    """Give a scratch file, which replaces `path` when the block ends without an error.

    A working file is sealed, and nothing waits for the disk. If a power cut damages it, its work is done again.
    """
    target = check_output(path).resolve()
    scratch = target.with_name(f".{target.stem[:100]}.{secrets.token_hex(4)}.partial")
    try:
        yield scratch
        if is_working_file:
            seal(scratch)
        else:
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
        scratch.replace(target)
    except (OSError, RuntimeError) as error:  # netCDF reports a full disk as a RuntimeError
        free_mb = shutil.disk_usage(target.parent).free / 1e6
        raise OutputError(
            f"{path} could not be written ({error}); its disk has {free_mb:.0f} MB free. "
            "Earlier files are unchanged. Make room or check the quota, and run the command again."
        ) from None
    finally:
        scratch.unlink(missing_ok=True)


def start_flushing(scratch: Path) -> None:
    """Let the system start writing to the disk now, while the rest of the file is made."""
    if hasattr(os, "posix_fadvise"):
        with contextlib.suppress(OSError), scratch.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def remove_scratch(path: PathLike) -> None:
    """Remove what a killed process left of its attempts to write `path`."""
    target = Path(path).resolve()
    for scratch in target.parent.glob(f".{glob.escape(target.stem[:100])}.{'[0-9a-f]' * 8}.partial"):
        scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with replace_atomically(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")
