"""Our level 1b, day by day, with what GROMORA's retrieval reads of it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from instruments.exports.splitting import periods_of
from instruments.files.datasets.joining import join_along_time
from instruments.files.datasets.netcdf import Group, open_group
from instruments.files.datasets.product import Product, Variable, stamp, variable
from instruments.files.level1.gromora import METEO, SPECTROMETER, with_times_in_days
from instruments.files.level1.variables import main_spectra
from rtcore.errors import InputError

_GROUPS = ("spectrometer1", "meteo", "flags")
# Its retrieval reads these whether it uses them or not. What is not known is NaN.
_ALWAYS_READ = (
    "lat",
    "lon",
    "alt",
    "azimuth_angle",
    "mean_sky_elevation_angle",
    "integration_time",
    "noise_temperature",
    "number_of_sky_spectra",
    "tropospheric_opacity",
    "tropospheric_transmittance",
)


def level1b_days(sources: list[Any]) -> Iterator[tuple[np.datetime64, Product]]:
    times = []
    for source in sources:
        with open_group(source) as root:
            if root.product.attrs.get("mesoline_product") != "level1b":
                raise InputError(f"{root.source} was not made by `mesoline integrate`, so it needs no export.")
            times.append(main_spectra(root).times)
    every = np.concatenate(times)
    source_of = np.repeat(np.arange(len(sources)), list(map(len, times)))
    row_of = np.concatenate([np.arange(len(part)) for part in times])
    for chosen in periods_of(every, "day"):
        parts = [
            _rows(sources[number], row_of[chosen][source_of[chosen] == number])
            for number in np.unique(source_of[chosen])
        ]
        once_in_order = np.unique(every[chosen], return_index=True)[1]
        groups = {name: join_along_time([part.groups[name] for part in parts]).rows(once_in_order) for name in _GROUPS}
        yield every[chosen[0]].astype("datetime64[D]"), _complete_day(groups, parts[0].attrs)


def _rows(source: Any, rows: np.ndarray) -> Product:
    def of_group(group: Group | None) -> Product:
        if group is None:
            raise InputError(f"{root.source} lacks one of the groups {', '.join(_GROUPS)}. Integrate it again.")
        return group.load({"time": slice(rows[0], rows[-1] + 1)}).rows(rows - rows[0])

    with open_group(source) as root:
        return Product({}, root.product.attrs, {name: of_group(root.child(name)) for name in _GROUPS})


def _complete_day(groups: dict[str, Product], attrs: dict[str, Any]) -> Product:
    spectra = groups["spectrometer1"].variables
    shape = spectra["Tb"].values.shape

    def unknown(table: dict[str, tuple[str, str]], names: Any) -> dict[str, Variable]:
        return {name: variable("time", np.full(shape[0], np.nan), *table[name]) for name in names}

    frequencies = spectra.pop("frequencies", None) or spectra.pop("frequencies_by_time")
    noise = spectra["noise_level"]
    scatter_k = np.where(spectra["good_channels"].values == 1, noise.values[:, None], np.nan)
    added = {
        "frequencies": frequencies._replace(
            dims=("time", "channel_idx"), values=np.broadcast_to(frequencies.values, shape)
        ),
        "stdTb": variable(
            "time channel_idx", scatter_k, "K", "noise_level at the good channels, by which GROMORA finds them"
        ),
        "mean_std_Tb": noise,
    }
    # Release 0.1 did not keep them.
    spans = {
        name: spectra["time"]._replace(attrs={"long_name": "the time itself"})
        for name in ("first_sky_time", "last_sky_time")
    }
    groups["spectrometer1"].variables = unknown(SPECTROMETER, _ALWAYS_READ) | spans | spectra | added
    groups["meteo"].variables = unknown(METEO, METEO) | groups["meteo"].variables
    for group in groups.values():
        group.attrs = {}
        group.variables = with_times_in_days(group.variables)
    made = stamp("level1b", str(attrs.get("title", "")))
    described = {
        "calibration_version": f"mesoline {attrs.get('mesoline_version', '')}",
        "filtering_of_calibrated_spectra": "by flags",
    }
    return Product({}, described | attrs | made, groups)
