"""A campaign's character: its mean kernels, and its errors as bias and precision (Forkman et al. 2012 and 2016)."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from instruments.analysis.archive import Archive
from instruments.analysis.averaging import average_parts
from instruments.analysis.kernels import choose_profile, kernel_in_vmr, unit_of
from instruments.analysis.screening import Screening
from instruments.files.datasets.product import Product, Variable, stamp, variable
from rtcore.errors import InputError

if TYPE_CHECKING:
    import xarray

_AVERAGED = ("x", "xa", "z", "mr", "fwhm", "offset", "in_range", "dof", "error")
_ROOT_MEAN_SQUARES = ("x", "eo", "es", "error", "error_interference")
_SQUARED, _SOURCES_BY_TIME = "squared", "source_by_time"


def campaign_means(sources: Any, gas: str | None = None, *, screening: Screening | None = None) -> "xarray.Dataset":
    """Describe the typical profile of a campaign.

    The result has the means of level 2's variables, and the mean kernels twice: `_avkm` for the profile's own unit and
    `_avkm_relative` for fractions of the a priori. `_precision` is the random error of one profile. From an error
    budget, each source's mean effect is its `_source_bias`, and the scatter of that effect its `_source_precision`.
    Their sums in squares are `_bias` and, with the noise, `_precision`. Each error is also given in per cent.

    Args:
        sources: error budgets or level 2: files, folders or datasets.
        gas: the prefix of any retrieved profile. By default a horizontal wind, ozone, CO, or else the first.
        screening: the profiles to use.
    """
    return describe_campaign(Archive(sources, screening or Screening(), kernels=True, budgets_first=True), gas)


def describe_campaign(archive: Archive, gas: str | None) -> "xarray.Dataset":
    layout = archive.layout(0).to_xarray()
    name = choose_profile(layout, gas)
    if f"{name}_avkm" not in layout:
        raise InputError("a campaign's means need the kernels, which a series lacks. Give level 2 or an error budget.")
    unit, level = unit_of(layout, name), f"{name}_p"
    whole = average_parts(_parts(archive, name, has_fractions=unit != "m s-1"), 1)
    means = {key: _without_time(one) for key, one in whole.variables.items()}
    squares = {suffix: one.values for suffix in _ROOT_MEAN_SQUARES if (one := means.pop(f"{suffix}_{_SQUARED}", None))}
    variables = {key: one for key, one in means.items() if key.startswith(f"{name}_") or key == "source"}

    def scatter_of(suffix: str) -> np.ndarray:
        return np.sqrt(np.maximum(squares[suffix] - means[f"{name}_{suffix}"].values ** 2, 0.0))  # under 0 by rounding

    unknown = np.full(layout.sizes[level], np.nan)
    errors = {
        "variability": (level, scatter_of("x"), "standard deviation of the profiles"),
        "noise": (level, np.sqrt(squares.get("eo", unknown)), "rms error from noise and ripple"),
        "smoothing": (level, np.sqrt(squares.get("es", unknown)), "rms smoothing error"),
    }
    random_variance = squares.get("eo", unknown)
    if effects := variables.pop(f"{name}_error", None):
        is_listed = np.isfinite(effects.values).any(axis=1)  # for any of the profiles that are used
        random_variance = random_variance + np.sum(scatter_of("error")[is_listed] ** 2, axis=0)
        bias = np.sqrt(np.sum(effects.values[is_listed] ** 2, axis=0) + squares.get("error_interference", 0.0))
        errors |= {
            "source_bias": (f"source {level}", effects.values, "mean effect of one sigma of each source"),
            "source_precision": (f"source {level}", scatter_of("error"), "standard deviation of that effect"),
            "bias": (level, bias, "the sources' biases and the interference, added in squares"),
        }
    errors["precision"] = level, np.sqrt(random_variance), "the noise and the sources' scatter, added in squares"
    for suffix, (dims, values, meaning) in errors.items():
        variables[f"{name}_{suffix}"] = variable(dims, values, unit, meaning)
        if unit != "m s-1":
            with np.errstate(invalid="ignore", divide="ignore"):
                per_cent = 100 * values / abs(means[f"{name}_x"].values)
            variables[f"{name}_{suffix}_percent"] = variable(dims, per_cent, "percent", meaning)
    attrs = archive.attrs | stamp("campaign", "A campaign's means") | {"gas": name, "profiles": np.int32(len(archive))}
    if (times := archive.times[~np.isnat(archive.times)]).size:
        attrs |= {"time_coverage_start": str(times[0]), "time_coverage_end": str(times[-1])}
    return Product(variables, attrs).to_xarray()


def _parts(archive: Archive, name: str, *, has_fractions: bool) -> Iterator[tuple[Product, np.ndarray]]:
    """Each batch of profiles with all that is to be averaged, in one group."""
    names = {f"{name}_{suffix}" for suffix in (*_AVERAGED, *_ROOT_MEAN_SQUARES, "avkm")}
    averaged, sources = {f"{name}_{suffix}" for suffix in _AVERAGED}, []
    if _SOURCES_BY_TIME in archive.layout(0).variables:
        sources = sorted(set(archive.load(slice(None), [_SOURCES_BY_TIME])[_SOURCES_BY_TIME].ravel().tolist()) - {""})
    for batch in archive.batches(len(archive), names):
        part = archive.load(batch, {*names, _SOURCES_BY_TIME})
        if sources:
            _sort_by_source(part, f"{name}_error", sources)
        kernel, apriori = kernel_in_vmr(part.to_xarray(), name), part[f"{name}_xa"]
        dims = " ".join(part.variables[f"{name}_avkm"].dims)
        variables = {key: one for key, one in part.variables.items() if key in averaged or not one.is_along_time}
        variables[f"{name}_avkm"] = variable(dims, kernel, "1", "mean kernels (rows)", state_unit="absolute")
        if has_fractions:
            relative = kernel * apriori[:, None, :] / np.where(apriori == 0, np.nan, apriori)[:, :, None]
            meaning = "mean kernels (rows) for fractions of the a priori"
            variables[f"{name}_avkm_relative"] = variable(dims, relative, "1", meaning, state_unit="relative")
        for suffix in _ROOT_MEAN_SQUARES:
            if one := part.variables.get(f"{name}_{suffix}"):
                variables[f"{suffix}_{_SQUARED}"] = one._replace(values=np.square(one.values, dtype=float))
        yield Product(variables, {}), np.zeros(len(kernel), int)


def _sort_by_source(part: Product, key: str, sources: list[str]) -> None:
    """Give each source one place, though the periods list different ones. It has no value where it is not listed."""
    effects = np.full((len(part[key]), len(sources), part[key].shape[-1]), np.nan)
    listed = part.variables.pop(_SOURCES_BY_TIME).values
    for place, source in enumerate(sources):
        rows, listed_at = np.nonzero(listed == source)
        effects[rows, place] = part[key][rows, listed_at]
    part.variables[key] = part.variables[key]._replace(values=effects)
    part.variables["source"] = variable("source", np.array(sources), None, "uncertain parameter")


def _without_time(one: Variable) -> Variable:
    if not one.is_along_time:
        return one
    attrs = {key: value for key, value in one.attrs.items() if not key.startswith("flag_")}  # a mean is no flag
    return Variable(one.dims[1:], one.values[0], attrs)
