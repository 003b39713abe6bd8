"""Vectors and gridded fields in ARTS's ASCII XML."""

import re
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from rtcore.errors import InputError
from rtcore.text.decode import PathLike, read_text

_TENSORS = ("Numeric", "Vector", "Matrix", "Tensor3", "Tensor4")


class Field(NamedTuple):
    grid: np.ndarray | None
    values: np.ndarray


def is_xml(text: str) -> bool:
    return text.lstrip()[:5].lower() in ("<?xml", "<arts", "<!doc")


def parse(text: str, source: str) -> Element:
    """The document's root. The text is already decoded, so an encoding that it declares no longer applies."""
    try:
        root = fromstring(re.sub(r"^\s*<\?xml[^>]*\?>", "", text), forbid_dtd=True)
    except DefusedXmlException:
        raise InputError(f"{source} declares a DTD or entities, which are not read. Remove them.") from None
    except ParseError as error:
        raise InputError(f"{source} is not well-formed XML ({error}). Save it again.") from None
    if root.tag != "arts" or root.get("format") != "ascii":
        raise InputError(f'{source} is not ARTS XML in ASCII format. Write it with WriteXML("ascii", ...).')
    return root


def read_field(path: PathLike, text: str | None = None) -> Field:
    """A number or vector, or a gridded field that varies along one grid only."""
    root = parse(read_text(path) if text is None else text, str(path))
    tensors = [_numbers(element, str(path)) for element in root.iter() if element.tag in _TENSORS]
    if not tensors:
        raise InputError(f"{path} holds no vector or gridded field. Give a file that does.")
    *grids, values = tensors
    long = [grid for grid in grids if grid.size > 1]
    if grids and (len(long) != 1 or long[0].size != values.size):
        raise InputError(f"{path} holds a field of more than one dimension. Extract the one profile or response.")
    return Field(long[0] if grids else None, values)


def _numbers(element: Element, source: str) -> np.ndarray:
    try:
        values = np.array((element.text or "").split(), float)
        stated = np.prod([int(size) for name, size in element.attrib.items() if name != "name"])
    except (ValueError, OverflowError) as error:
        raise InputError(f"{source}: a {element.tag} is malformed ({error}). Correct it.") from None
    if values.size != stated or not np.isfinite(values).all():
        raise InputError(f"{source}: a {element.tag} should hold {stated:g} finite numbers. Save it again.")
    return values
