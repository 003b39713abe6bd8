"""What a vertical coordinate says of itself. A model's levels may be labelled in hPa without being pressures."""

import re

from instruments.files.datasets.netcdf import Group
from rtcore.errors import InputError

_OF_A_MODEL = re.compile(r"hybrid|sigma|\beta\b|model[ _]level", re.IGNORECASE)


def formula_terms(root: Group, name: str) -> dict[str, str]:
    """The variables in CF's formula of a coordinate, by their terms."""
    stated = str(root.attrs(name).get("formula_terms", ""))
    return {term.lower(): variable for term, variable in re.findall(r"(\w+)\s*:\s*([^\s:]+)", stated)}


def other_meaning(root: Group, name: str) -> str | None:
    """What a coordinate says that it is, if that is no pressure."""
    standard_name = root.standard_name(name)
    if standard_name.endswith("pressure") and not _OF_A_MODEL.search(standard_name) and not formula_terms(root, name):
        return None
    described = str(root.attrs(name).get("long_name", ""))
    if standard_name.startswith("atmosphere_") or _OF_A_MODEL.search(standard_name):
        return standard_name
    if _OF_A_MODEL.search(described) and len(root.dims(name)) == 1:  # a field on model levels is a true pressure
        return described
    return "the result of a formula" if formula_terms(root, name) else None


def require_pressure(root: Group, name: str) -> str:
    """Refuse a coordinate that says that it is no pressure. Otherwise, give its name back."""
    if meaning := other_meaning(root, name):
        raise InputError(
            f"{root.source}: {name} is '{meaning[:80]}', whose values are no true pressures, whatever their unit. "
            "Interpolate the file to pressure levels."
        )
    return name
