"""A station's own netCDF, HDF5, MATLAB or FITS file under our names, as the setup's `[level1]` describes it."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from instruments.files.conventions import names
from instruments.files.datasets.containers import is_matlab, open_flat
from instruments.files.datasets.fits import is_fits
from instruments.files.datasets.netcdf import Group, open_group
from instruments.files.datasets.product import Product, Variable
from instruments.files.level1 import mapped_air
from instruments.files.level1.mapped_axes import CHANNEL, TIME, VIEW, Layout
from instruments.files.level1.mapped_times import map_times
from instruments.files.level1.variables import main_spectra
from instruments.setups.level1 import Level1
from rtcore.errors import InputError, InputWarning, suggest
from rtcore.text.units import UNITS, convert, normal_unit

_OF_CHANNELS = (CHANNEL, TIME, VIEW)
_OF_VIEWS = (TIME, VIEW)
# For each key: our name, the quantity, and the axes that it may have.
_NUMBERS = {
    "spectrum": ("Tb", names.BRIGHTNESS.quantity, _OF_CHANNELS),
    "frequency": ("frequency", names.FREQUENCY.quantity, _OF_CHANNELS),
    "width": ("width", names.WIDTH.quantity, _OF_CHANNELS),
    "noise": ("sigma", names.NOISE.quantity, _OF_CHANNELS),
    "good": ("good_channels", None, _OF_CHANNELS),
    "bad": ("bad_channels", None, _OF_CHANNELS),
    "elevation": ("elevation_angle", names.ELEVATION.quantity, _OF_VIEWS),
    "zenith_angle": ("zenith_angle", names.ZENITH.quantity, _OF_VIEWS),
    "tangent_altitude": ("tangent_altitude", names.TANGENT_ALTITUDE.quantity, _OF_VIEWS),
    "azimuth": ("azimuth", names.AZIMUTH.quantity, _OF_VIEWS),
    "latitude": ("lat", names.LATITUDE.quantity, _OF_VIEWS),
    "longitude": ("lon", names.LONGITUDE.quantity, _OF_VIEWS),
    "altitude": ("altitude", names.SENSOR_ALTITUDE.quantity, _OF_VIEWS),
    "integration_time": ("integration_time", names.INTEGRATION_TIME.quantity, _OF_VIEWS),
    "opacity": ("tropospheric_opacity", "number", _OF_VIEWS),
}
_MOST_LISTED = 80


@contextlib.contextmanager
def open_level1(source: Any, table: Level1 | None) -> Iterator[Group]:
    """Open level 1 as a group in our layout. A file that already has our layout needs no mapping."""
    if table and table.spectrum:
        with open_flat(source) as stored:
            if not _is_in_our_layout(stored, source, table):
                yield _map_variables(stored, table)
                return
    elif isinstance(source, str | os.PathLike) and (is_matlab(source) or is_fits(source)):
        with open_flat(source) as stored:
            raise InputError(
                f"{source} is a {'FITS' if is_fits(source) else 'MATLAB'} file, with: {list_variables(stored)}. "
                "Say where its spectrum is in the setup's [level1], which `mesoline setup --from FILE` drafts."
            )
    with open_group(source) as root:
        yield root


def _is_in_our_layout(stored: Group, source: Any, table: Level1) -> bool:
    """Whether the file needs no mapping. That is so only if no name of the mapping fits, since one may be misspelt."""
    if "mesoline_product" in stored.product.attrs:
        return True
    if any(find_path(stored, where.variable) for where in table.variables.values()):
        return False
    try:
        with open_group(source) as root:
            name = main_spectra(root).name
    except InputError:
        return False
    message = (
        f"{stored.source}: it has none of the variables that [level1] names, so its spectrum is taken from {name}."
    )
    warnings.warn(message, InputWarning, stacklevel=2)
    return True


def find_path(stored: Group, path: str) -> str | None:
    """Find a variable's path. It may be written with dots, as in MATLAB's data.tb."""
    return stored.find(path.lstrip("/"), path.replace(".", "/"))


def list_variables(stored: Group) -> str:
    shapes = [
        f"{name} ({' × '.join(map(str, variable.values.shape))})" if variable.values.shape else name
        for name, variable in stored.product.variables.items()
        if "@" not in name
    ]
    more = f", and {len(shapes) - _MOST_LISTED} more" if len(shapes) > _MOST_LISTED else ""
    return ", ".join(shapes[:_MOST_LISTED]) + more or "no variables"


def require_path(stored: Group, name: str, key: str) -> str:
    """Find the path of the variable that this key of `[level1]` names, or raise an error."""
    if (path := find_path(stored, name)) is None:
        nearest = suggest(name, stored.product.variables)
        raise InputError(
            f"{stored.source} has no variable {name}, which level1.{key} names. It has: "
            f"{list_variables(stored)}. {nearest if nearest.startswith('Did') else 'Name one of them.'}"
        )
    return path


def _map_variables(stored: Group, table: Level1) -> Group:
    paths = {key: require_path(stored, where.variable, key) for key, where in table.variables.items()}
    layout = Layout(stored, table, paths)
    variables = {}
    for key, (name, quantity, axes) in _NUMBERS.items():
        if key in paths:
            values = layout.arrange(key, axes, as_mask=quantity is None)
            variables[name] = Variable(
                values.dims, values, {"units": _unit(stored, table, key, paths[key], quantity)} if quantity else {}
            )
    of_air = {}
    for name in table.atmosphere.variables if table.atmosphere else ():
        key = f"atmosphere.{name}"
        unit = _unit(stored, table, key, paths[key], mapped_air.quantity_of(name))
        profiles = layout.arrange_profiles(key)
        of_air[name] = Variable(profiles.dims, profiles, {"units": unit})
    groups = {mapped_air.GROUP: Product(of_air, {})} if of_air else {}
    return Group(Product(variables | map_times(layout, table), {}, groups), stored.source)


def _unit(stored: Group, table: Level1, key: str, path: str, quantity: str) -> str:
    given, stated = table.variables[key].unit, stored.unit(path)
    what = f"{stored.source}: {path}"
    if np.dtype(stored.product.variables[path].values.dtype).kind not in "fiub":
        raise InputError(f"{what}, which level1.{key} names, does not hold numbers. Name another variable.")
    try:
        factor = convert(np.ones(()), given or stated, quantity, what if given is None else f"level1.{key}")
    except InputError as error:
        raise InputError(f'{error} In the setup: level1.{key} = {{ variable = "{path}", unit = "..." }}') from None
    if given and stated and UNITS[quantity].get(normal_unit(stated), factor) != factor:
        message = (
            f"{what} has the unit '{stated}', but level1.{key} gives '{given}', which is used. Check which is right."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return given or stated
