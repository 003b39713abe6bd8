"""A product: labelled arrays on their way to a file or to xarray.

It does the small part of the job of an `xarray.Dataset` that we need. Commands use it because importing xarray is slow.
"""

import dataclasses
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rtcore.errors import InputError
from rtcore.support.cache import code_digest, digest, installed_version

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
KINDS_OF_MEANS = ("monthly-mean", "time-mean", "zonal-mean", "diurnal-cycle", "day-night", "campaign")
_KIND_WORDS = {
    "level1a": "level 1a",
    "level1b": "level 1b",
    "level2": "level 2",
    "simulation": "a simulated spectrum",
    "errors": "an error budget",
    "experiment": "an experiment",
    "diagnosis": "a diagnosis",
    "ranking": "a ranking of channels",
    "samples": "a sample of a posterior",
    "comparison": "a comparison",
    "series": "a series",
    "geoms": "a GEOMS file",
    "trend": "a trend",
    **dict.fromkeys(KINDS_OF_MEANS, "a file of means"),
}
MADE_FROM = "made_from"  # the attribute in which the output of one input keeps a digest of all that it depends on
TIME_UNITS = "milliseconds since 1970-01-01 00:00:00"


class Variable(NamedTuple):
    dims: tuple[str, ...]
    values: Any
    attrs: dict[str, Any]

    @property
    def is_along_time(self) -> bool:
        return self.dims[:1] == ("time",)


def variable(dims: str, values: Any, units: str | None, long_name: str, **attrs: Any) -> Variable:
    """Make a variable. The names in `dims` are separated by spaces."""
    described = {"long_name": long_name, **({} if units is None else {"units": units}), **attrs}
    return Variable(tuple(dims.split()), np.asarray(values), described)


def time_variable(times: Any) -> Variable:
    return variable("time", np.asarray(times, "datetime64[ms]"), None, "time, UTC", standard_name="time", axis="T")


def code_stamp() -> str:
    """The version with a digest of the code. Results that differ in it are never mixed in one run."""
    of_code = digest([code_digest(package) for package in ("instruments", "oem", "rtcore")])
    return f"{installed_version('mesoline')}+{of_code[:12]}"


def stamp(product: str, title: str) -> dict[str, Any]:
    """The attributes that every output carries."""
    version = installed_version("mesoline")
    return {
        "Conventions": "CF-1.8",
        "title": title,
        "history": f"made by mesoline {version}",
        "mesoline_version": version,
        "mesoline_code": code_stamp(),
        "mesoline_product": product,
        "format_version": np.int32(FORMAT_VERSION),
    }


def require_kind(attrs: Mapping[str, Any], source: str, kinds: Collection[str], cure: str) -> None:
    """Refuse a file of ours by what it is, unless it is of one of these kinds. Other files pass."""
    kind = attrs.get("mesoline_product")
    if kind is not None and kind not in kinds:
        raise InputError(f"{source} is {_KIND_WORDS.get(kind, kind)}, which cannot be used here. {cure}")


def check_version(attrs: dict[str, Any], source: str) -> None:
    if "mesoline_product" in attrs and attrs.get("format_version", 0) > FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {attrs['format_version']}, and this mesoline reads up to {FORMAT_VERSION}. "
            "Upgrade mesoline."
        )


@dataclasses.dataclass
class Product:
    """Variables and attributes, as in one group of a netCDF file, with any groups inside it."""

    variables: dict[str, Variable]
    attrs: dict[str, Any]
    groups: dict[str, "Product"] = dataclasses.field(default_factory=dict)

    def __getitem__(self, name: str) -> Any:
        return self.variables[name].values

    @property
    def sizes(self) -> dict[str, int]:
        sizes: dict[str, int] = {}
        for array in self.variables.values():
            if not sizes.keys() >= set(array.dims):  # in a file, each shape takes time to read
                sizes.update(zip(array.dims, array.values.shape))
        return sizes

    def rows(self, index: Any) -> "Product":
        """Select rows along time."""
        chosen = {
            name: array._replace(values=array.values[index]) if array.is_along_time else array
            for name, array in self.variables.items()
        }
        return Product(chosen, self.attrs)

    def to_xarray(self) -> "xarray.Dataset":
        import xarray

        variables = dict(self.variables)
        if "time" in variables and variables["time"].dims == ("time",):
            variables["time"] = variables["time"]._replace(values=np.asarray(self["time"], "datetime64[ns]"))
        return xarray.Dataset({name: tuple(array) for name, array in variables.items()}, attrs=self.attrs)

    def to_tree(self) -> "xarray.DataTree":
        import xarray

        return xarray.DataTree(self.to_xarray(), {name: child.to_tree() for name, child in self.groups.items()})

    @classmethod
    def of(cls, data: "xarray.Dataset | xarray.DataTree") -> "Product":
        import xarray

        variables = {
            str(name): Variable(tuple(map(str, array.dims)), array.values, dict(array.attrs))
            for name, array in data.variables.items()
        }
        nodes = data.children if isinstance(data, xarray.DataTree) else {}
        children = {name: cls.of(child) for name, child in nodes.items()}
        return cls(variables, {str(key): value for key, value in data.attrs.items()}, children)
