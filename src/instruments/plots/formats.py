"""The formats of figures. Checking a name needs no Matplotlib."""

from pathlib import Path

from instruments.files.output.atomic import check_output
from rtcore.errors import InputError
from rtcore.text.decode import PathLike

_FORMATS = ("png", "pdf", "svg", "eps", "jpg", "tif")


def check_figure_path(path: PathLike) -> str:
    """The format that the file's suffix names."""
    suffix = Path(path).suffix.lower().lstrip(".")
    if suffix not in _FORMATS:
        raise InputError(f"{path} names no figure format. Give a name that ends in one of: {', '.join(_FORMATS)}.")
    check_output(path)
    return suffix
