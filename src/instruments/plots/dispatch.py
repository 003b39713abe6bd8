"""Choosing the figure that suits a result, and saving it."""

import os
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from instruments.files.datasets.netcdf import open_group
from instruments.files.output.atomic import replace_atomically
from instruments.plots import design, retrieval, samples, series, studies
from instruments.plots.formats import check_figure_path
from instruments.plots.style import STYLE
from rtcore.errors import InputError
from rtcore.text.decode import PathLike


def _experiment_figure(data: Any, gas: str | None, index: int) -> Figure:
    return (design.design_figure if data.attrs.get("simulated") else studies.experiment_figure)(data, gas, index)


_FIGURES = {
    "level2": retrieval.retrieval_figure,
    "simulation": retrieval.simulation_figure,
    "errors": studies.budget_figure,
    "experiment": _experiment_figure,
    "ranking": design.ranking_figure,
    "comparison": studies.comparison_figure,
    "samples": samples.samples_figure,
    "series": series.series_figure,
    **dict.fromkeys(("monthly-mean", "zonal-mean", "diurnal-cycle"), series.means_figure),
}


def plot(result: Any, path: PathLike | None = None, *, gas: str | None = None, index: int = 0) -> Figure:
    """Draw any result, and give the Matplotlib figure.

    Args:
        result: a dataset, or its file.
        path: where to save the figure. Its suffix chooses the format.
        gas: the prefix of any retrieved profile. By default the horizontal winds, ozone and CO, or else the first.
        index: which spectrum, from 0.
    """
    import xarray

    file_format = None if path is None else check_figure_path(path)
    with open_group(result if isinstance(result, str | os.PathLike) else xarray.Dataset(attrs=result.attrs)) as root:
        kind = root.product.attrs.get("mesoline_product")
        if kind not in _FIGURES:
            raise InputError(f"{root.source} is not a result that can be drawn. Give one of: {', '.join(_FIGURES)}.")
    with matplotlib.rc_context(STYLE):
        if isinstance(result, str | os.PathLike):
            with xarray.open_dataset(result, engine="netcdf4", decode_timedelta=False) as data:
                figure = _FIGURES[kind](data, gas, index)
        else:
            figure = _FIGURES[kind](result.dataset if isinstance(result, xarray.DataTree) else result, gas, index)
        if path is not None:
            with replace_atomically(path) as scratch:
                figure.savefig(scratch, format=file_format, dpi=150)
    return figure
