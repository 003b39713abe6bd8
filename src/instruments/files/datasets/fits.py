"""FITS spectra, in images or in tables such as SDFITS, through Astropy, which only the extra `fits` installs.

The header's cards become attributes. Those that FITS or SDFITS define also become variables, with names and units.
"""

import contextlib
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from instruments.files.datasets.product import Product, Variable
from rtcore.errors import InputError, InputWarning
from rtcore.text.decode import PathLike, read_bytes

# Our name of each value, its unit, and its keywords. A keyword is a card of the header, or a column of the table.
_KEYWORDS = {
    "elevation": ("deg", "ELEVATIO"),
    "azimuth": ("deg", "AZIMUTH"),
    "latitude": ("deg", "OBSGEO-B SITELAT"),
    "longitude": ("deg", "OBSGEO-L SITELONG"),
    "altitude": ("m", "OBSGEO-H SITEELEV"),
    "integration_time": ("s", "EXPOSURE OBSTIME"),
    "utc": ("s", "TIME-OBS UTC UT TIME"),
    "mjd": ("mjd", "MJD-AVG MJD-OBS"),
}
_UNREAD_CARDS = ("", "COMMENT", "HISTORY", "DATE")  # DATE tells when the file was written
_OF_AN_AXIS = re.compile(r"C\w+\d|PC\d")  # such as CRVAL1. An extension does not inherit those.
_SPECTRA = ("DATA", "SPECTRUM")
_ROW = "row"
_FRAME = "fits_frame"
_FRAMES_AT_REST = {"OBS", "TOP", "TOPOCENT"}


def is_fits(path: PathLike) -> bool:
    return read_bytes(path, 9) == b"SIMPLE  ="


def read_fits(path: PathLike) -> Product:
    """Read a file whole. Each extension is a group, named as in the file, or by its number where names repeat."""
    try:
        from astropy.io import fits
    except ImportError:
        raise InputError(
            f'{path} is a FITS file, which needs Astropy. Install it with: pip install "mesoline[fits]"'
        ) from None
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            fits.open(path, memmap=False, disable_image_compression=True) as file,
        ):
            hdus = [(hdu.name.lower().replace(" ", "_"), _cards(hdu), _arrays(hdu)) for hdu in file]
    except Exception as error:  # Astropy raises many kinds for a damaged file
        raise InputError(f"{path} is a damaged FITS file ({error!r}). Copy it, or write it again.") from None
    (_, primary_cards, primary_arrays), *extensions = hdus
    groups: dict[str, Product] = {}
    for number, (name, cards, arrays) in enumerate(extensions, 1):
        inherited = {key: value for key, value in primary_cards.items() if not _OF_AN_AXIS.match(key)}
        variables = _with_meanings(arrays, inherited | cards)
        groups[name if name and name not in groups else f"extension_{number}"] = Product(variables, cards)
    return Product(_with_meanings(primary_arrays, primary_cards), primary_cards, groups)


def _cards(hdu: Any) -> dict[str, Any]:
    from astropy.io.fits import VerifyError

    cards = {}
    for card in hdu.header.cards:
        with contextlib.suppress(VerifyError):  # of a value that breaks the standard
            if card.keyword not in _UNREAD_CARDS and isinstance(card.value, str | int | float):
                cards[card.keyword] = card.value
    return cards


def _arrays(hdu: Any) -> dict[str, Variable]:
    """The image, as DATA, or the table's columns. FITS counts axes from the last, so that one is `axis1`."""

    def variable(stored: Any, first_dims: tuple[str, ...], unit: str | None) -> Variable:
        values = np.asarray(stored)
        values = np.char.strip(values.astype(str)) if values.dtype.kind in "SU" else values
        axes = (f"axis{number}" for number in range(values.ndim - len(first_dims), 0, -1))
        return Variable((*first_dims, *axes), values.astype(values.dtype.newbyteorder("=")), {"units": unit or ""})

    if hdu.data is None:
        return {}
    if hdu.is_image:
        return {"DATA": variable(hdu.data, (), hdu.header.get("BUNIT"))}
    return {column.name.upper(): variable(hdu.data[column.name], (_ROW,), column.unit) for column in hdu.columns}


def _with_meanings(arrays: dict[str, Variable], cards: Mapping[str, Any]) -> dict[str, Variable]:
    """The arrays and the cards under our names, as far as their keywords have a standard meaning."""
    if not arrays:
        return {}
    stated = {key: Variable((), np.asarray(value), {}) for key, value in cards.items()} | arrays
    variables = {name.lower(): variable for name, variable in arrays.items()}
    for name, (unit, keywords) in _KEYWORDS.items():
        if keyword := next((keyword for keyword in keywords.split() if keyword in stated), None):
            found = variables.pop(keyword.lower(), stated[keyword])
            variables[name] = Variable(found.dims, found.values, {"units": found.attrs.get("units") or unit})
    if "DATE-OBS" in stated:
        has_clock = "T" in str(stated["DATE-OBS"].values.flat[0])
        variables["time" if has_clock else "date"] = variables.pop("date-obs", stated["DATE-OBS"])
    if keyword := next((keyword for keyword in _SPECTRA if keyword in arrays), None):
        variables["spectrum"] = variables.pop(keyword.lower())
        if frequency := _frequency_axis(arrays[keyword], stated):
            variables.setdefault("frequency", frequency)
    return variables


def _frequency_axis(spectrum: Variable, stated: Mapping[str, Variable]) -> Variable | None:
    """The frequencies of the axis whose type is FREQ, or of the first axis if that has no type."""

    def text(keyword: str, default: str = "") -> str:
        return str(stated[keyword].values.flat[0]) if keyword in stated else default

    def number(keyword: str, default: float) -> np.ndarray:
        is_number = keyword in stated and stated[keyword].values.dtype.kind in "fiu"
        return stated[keyword].values.astype(float)[..., None] if is_number else np.array([default])

    sizes = {dim.removeprefix("axis"): size for dim, size in zip(spectrum.dims, spectrum.values.shape) if dim != _ROW}
    kinds = {axis: text(f"CTYPE{axis}", "FREQ" if axis == "1" else "").upper() for axis in sizes}
    axis = next(
        (axis for axis, kind in kinds.items() if re.fullmatch("FREQ(UENCY|-(OBS|TOP|LSR|HEL|BAR|GEO))?", kind)), ""
    )
    step = number(f"CDELT{axis}", np.nan) * number(f"PC{axis}_{axis}", 1.0)
    step_in_matrix = number(f"CD{axis}_{axis}", np.nan)
    step = np.where(np.isnan(step_in_matrix), step, step_in_matrix)
    reference, unit = number(f"CRVAL{axis}", np.nan), text(f"CUNIT{axis}") or "Hz"
    if not axis or np.isnan(step + reference).all():
        return None
    if unit == "Hz" and not reference.any():  # an axis through zero counts from the line
        reference = number("RESTFRQ" if "RESTFRQ" in stated else "RESTFREQ", 0.0)
    frame = kinds[axis].partition("-")[2] or text("SPECSYS", "TOPOCENT").upper()
    values = reference + step * (np.arange(1, sizes[axis] + 1) - number(f"CRPIX{axis}", 0.0))
    return Variable((_ROW, f"axis{axis}")[-values.ndim :], values, {"units": unit, _FRAME: frame})


def warn_of_moving_frames(product: Product, source: str) -> None:
    for frame in {variable.attrs.get(_FRAME, "OBS") for variable in product.variables.values()} - _FRAMES_AT_REST:
        message = (
            f"{source}: its frequencies are those of the frame {frame}, which moves against the air. "
            "Write them as the telescope received them, or retrieve a frequency-shift."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
