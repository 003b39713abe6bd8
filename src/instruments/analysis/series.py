"""Many level-2 files as one screened time series, with chosen layers and a column."""

from typing import TYPE_CHECKING, Any

import numpy as np

from instruments.analysis.archive import Archive
from instruments.analysis.columns import ColumnPa, column_weights_per_m2, partial_column
from instruments.analysis.kernels import choose_gas, choose_profile, profiles_of
from instruments.analysis.layers import LAYER, Layers, LayersPa
from instruments.analysis.screening import Screening, with_switches
from instruments.files.datasets.product import Product, variable
from instruments.files.output.writer import save_in_pieces
from instruments.files.profiles.level2 import NOISE_DRAWS
from instruments.former_paths import forward_public_name
from rtcore.text.decode import PathLike

if TYPE_CHECKING:
    import xarray

COLUMN_DRAWS = "column_noise_draws"


def open_series(
    sources: Any,
    *,
    min_response: float | None = None,
    kernels: bool = False,
    doubtful: bool = True,
    failed_calibration: bool = False,
    screening: Screening | None = None,
    layers_pa: LayersPa = (),
    column_pa: ColumnPa | None = None,
    gas: str | None = None,
) -> "xarray.Dataset":
    """Open the converged profiles of many level-2 files, in order of time and without their spectra.

    The attribute `screened_out` counts the profiles that were left out, and `left_out` says why. `copies` counts the
    repeated ones, which are left out too. `doubtful` counts those that were kept with doubts in their `quality`.

    Args:
        sources: files, folders or datasets.
        min_response: a profile's `_x` is NaN where its response is lower.
        kernels: whether to keep the averaging kernels and covariances, which are large.
        doubtful: whether to keep the profiles with doubts. Real extremes are among them.
        failed_calibration: whether to keep those whose spectrum failed a flag of its calibration.
        screening: further choices of the profiles to use.
        layers_pa: levels, or the bottoms and tops of layers. They add `layer_x` [time, layer] and its error.
        column_pa: the bottom and top of a partial column. It adds the variables of `partial_column`.
        gas: the profile that the layers and the column are of.
    """
    screening = with_switches(screening, doubtful=doubtful, failed_calibration=failed_calibration)
    archive = Archive(sources, screening, kernels=kernels or bool(len(layers_pa) or column_pa))
    series = Series(archive, min_response=min_response, layers_pa=layers_pa, column_pa=column_pa, gas=gas)
    return series.load(kernels=kernels).to_xarray()


class Series:
    """An archive's profiles as a series holds them. For layers or a column, the archive needs its kernels."""

    def __init__(
        self,
        archive: Archive,
        *,
        min_response: float | None,
        layers_pa: LayersPa,
        column_pa: ColumnPa | None,
        gas: str | None,
    ) -> None:
        gas = gas or str(archive.attrs.get("gas", "")) or None  # a series that is read again may name its own
        self._archive, self._min_response, self._column_pa, self._gas = archive, min_response, column_pa, gas
        self._layout = archive.layout(0).to_xarray()
        self._name, self._layers = "", None
        if column_pa or len(layers_pa):
            self._name = (choose_gas if column_pa else choose_profile)(self._layout, gas)
            self._layers = Layers.of(layers_pa, self._layout[f"{self._name}_p"].values)

    def load(self, *, kernels: bool = False) -> Product:
        return self._load(self._names(kernels=kernels))

    def load_for_means(self) -> Product:
        """Load only the variables that the means of one profile need."""
        name = self._name or choose_profile(self._layout, self._gas)
        names = {"time", "lat", "lon", f"{name}_x", f"{name}_mr", f"{name}_z"}
        if f"{name}_{NOISE_DRAWS}" in self._layout:
            names |= {f"{name}_eo", f"{name}_{NOISE_DRAWS}"}
        return self._load(names)

    def save(self, path: PathLike) -> None:
        """Write the series a few profiles at a time."""
        names = self._names(kernels=False)
        parts = (self._part(batch, names) for batch in self._batches(names))
        pieces = ({name: one.values for name, one in part.variables.items() if one.is_along_time} for part in parts)
        save_in_pieces(self._blank(names), pieces, path)

    def _names(self, *, kernels: bool) -> set[str]:
        arrays = self._layout.variables.items()
        return {str(name) for name, one in arrays if kernels or not any(str(dim).endswith("_avk") for dim in one.dims)}

    def _sources_of_extras(self) -> set[str]:
        return {f"{self._name}_{suffix}" for suffix in ("xa", "noise_covariance", "error")} if self._name else set()

    def _batches(self, names: set[str]) -> list[slice]:
        return list(self._archive.batches(len(self._archive), names | self._sources_of_extras()))

    def _blank(self, names: set[str]) -> Product:
        """The whole series, in which each variable along time repeats its first row and takes no memory."""
        first = self._part(slice(0, 1), names)
        for name, one in first.variables.items():
            if one.is_along_time:
                shape = len(self._archive), *one.values.shape[1:]
                first.variables[name] = one._replace(values=np.broadcast_to(one.values, shape))
        return first

    def _load(self, names: set[str]) -> Product:
        whole = self._blank(names)
        filled = {name: np.array(one.values) for name, one in whole.variables.items() if one.is_along_time}
        for batch in self._batches(names):
            part = self._part(batch, names)
            for name, values in filled.items():
                values[batch] = part[name]
        whole.variables |= {name: whole.variables[name]._replace(values=values) for name, values in filled.items()}
        return whole

    def _part(self, rows: slice, names: set[str]) -> Product:
        part = self._archive.load(rows, names | self._sources_of_extras())
        if self._name:  # those of an earlier series give way
            part.variables = {key: one for key, one in part.variables.items() if not key.startswith((LAYER, "column"))}
        blanked = [name for name in profiles_of(self._layout) if f"{name}_x" in names]
        if self._column_pa:
            part.variables |= self._column(part.to_xarray(), *self._column_pa)
            part.attrs = part.attrs | {"column_pa": np.array([self._column_pa[0], self._top_pa], float)}
        if self._layers:
            part.variables |= self._layers.of_profiles(part.variables, self._name)
            blanked.append(LAYER)
        if self._name:
            part.attrs = part.attrs | {"gas": self._name}
        for name in self._sources_of_extras() - names:
            part.variables.pop(name, None)
        for name in blanked if self._min_response is not None else ():
            part[f"{name}_x"][~(part[f"{name}_mr"] >= self._min_response)] = np.nan
        return part

    @property
    def _top_pa(self) -> float:
        return (self._column_pa and self._column_pa[1]) or float(self._layout[f"{self._name}_p"][-1])

    def _column(self, profiles: "xarray.Dataset", bottom_pa: float, top_pa: float | None) -> dict[str, Any]:
        columns = Product.of(partial_column(profiles, bottom_pa, top_pa, self._name)).variables
        variables = {name: one for name, one in columns.items() if name.startswith("column")}
        if (draws := profiles.get(f"{self._name}_{NOISE_DRAWS}")) is not None:
            weights = column_weights_per_m2(profiles, self._name, bottom_pa, top_pa)
            of_column = np.einsum("tdl,tl->td", draws.values, weights)
            variables[COLUMN_DRAWS] = variable("time draw", of_column, "m-2", "draws of the column's noise")
        return variables


__getattr__ = forward_public_name(__name__, "monthly_means", "zonal_means", "diurnal_cycle")
