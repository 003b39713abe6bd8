"""Vectors and gridded fields in ARTS's XML, with their numbers as text or in a binary file beside it."""

import math
import re
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from rtcore.errors import InputError
from rtcore.text.decode import MAX_TEXT_BYTES, PathLike, read_bytes, read_text, require_file

_TENSORS = ("Numeric", "Vector", "Matrix", "Tensor3", "Tensor4")


class Field(NamedTuple):
    grid: np.ndarray | None
    values: np.ndarray


def is_xml(text: str) -> bool:
    return text.lstrip()[:5].lower() in ("<?xml", "<arts", "<!doc")


def parse(text: str, source: str) -> Element:
    """Parse the XML, and give its root. The text is already decoded, so a declared encoding is ignored."""
    try:
        root = fromstring(re.sub(r"^\s*<\?xml[^>]*\?>", "", text), forbid_dtd=True)
    except DefusedXmlException:
        raise InputError(f"{source} declares a DTD or entities, which are not read. Remove them.") from None
    except ParseError as error:
        raise InputError(f"{source} is not well-formed XML ({error}). Save it again.") from None
    if root.tag != "arts" or root.get("format") not in ("ascii", "binary"):
        raise InputError(f"{source} is not ARTS XML. Write it with ARTS's WriteXML.")
    return root


def binary_path(path: PathLike) -> Path:
    return Path(f"{path}.bin")


def binary_part(path: PathLike, size_bytes: int) -> bytes:
    """Read the binary file that belongs to an XML file. It must have the size that the XML file states."""
    file = binary_path(path)
    if not file.is_file():
        raise InputError(f"{path} keeps its numbers in {file.name}, which is not beside it. Copy that too.")
    if (found_bytes := require_file(file, MAX_TEXT_BYTES).stat().st_size) != size_bytes:
        raise InputError(
            f"{file} has {found_bytes} bytes, but {path} announces {size_bytes}. Copy both again, or save as ASCII."
        )
    return read_bytes(file)


def tensors_of(root: Element, source: str) -> list[np.ndarray]:
    """Every number, vector, matrix and tensor, flat and in the file's order."""
    elements = [element for element in root.iter() if element.tag in _TENSORS]
    sizes = [_stated_size(element, source) for element in elements]
    if root.get("format") == "binary":
        tensors = np.split(np.frombuffer(binary_part(source, 8 * sum(sizes)), "<f8").copy(), np.cumsum(sizes)[:-1])
    else:
        tensors = [_numbers(element, source) for element in elements]
    for element, size, values in zip(elements, sizes, tensors):
        if values.size != size or not np.isfinite(values).all():
            raise InputError(f"{source}: a {element.tag} should hold {size} finite numbers. Save it again.")
    return tensors[: len(elements)]


def read_field(path: PathLike, text: str | None = None) -> Field:
    """Read a number, a vector, or a gridded field that varies along one grid only."""
    root = parse(read_text(path) if text is None else text, str(path))
    tensors = tensors_of(root, str(path))
    if not tensors:
        raise InputError(f"{path} holds no vector or gridded field. Give a file that does.")
    *grids, values = tensors
    long = [grid for grid in grids if grid.size > 1]
    if grids and (len(long) != 1 or long[0].size != values.size):
        raise InputError(f"{path} holds a field of more than one dimension. Extract the one profile or response.")
    return Field(long[0] if grids else None, values)


def _stated_size(element: Element, source: str) -> int:
    sizes = [size.strip() for name, size in element.attrib.items() if name != "name"]
    if not all(size.isascii() and size.isdigit() and len(size) < 12 for size in sizes):
        raise InputError(f"{source}: the size of a {element.tag} is malformed. Correct it.")
    return math.prod(map(int, sizes))


def _numbers(element: Element, source: str) -> np.ndarray:
    try:
        return np.array((element.text or "").split(), float)
    except (ValueError, OverflowError) as error:
        raise InputError(f"{source}: a {element.tag} is malformed ({error}). Correct it.") from None
