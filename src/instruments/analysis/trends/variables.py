"""The last fit of a trend, and its results as labelled variables."""

import numpy as np
from jaxtyping import Float

from instruments.analysis.averaging import mean_by_level
from instruments.analysis.layers import LAYER, Layers
from instruments.analysis.trends.days import Days
from instruments.analysis.trends.homogenising import KnownSteps
from instruments.analysis.trends.model import Bins, Model
from instruments.analysis.trends.regression import Fit
from instruments.analysis.trends.steps import Step
from instruments.files.datasets.product import Product, Variable, stamp, time_variable, variable
from rtcore.errors import InputError

_SERIES = "series"  # the levels and then the layers, until they are parted
_CAUSES = {"apriori": "changes of the a priori", "kernels": "changes of the kernels"}


def trend_product(days: Days, layers: Layers, model: Model, own_steps: list[Step], known: KnownSteps) -> Product:
    """`own_steps` are terms of the model. The `known` ones are taken out first, and add to the trend's error."""
    times, original = days.times, layers.appended_to(days.values)
    corrected = known.removed_from(times, original)
    causes = [cause for cause in _CAUSES if cause in days.parts]
    of_known = [np.broadcast_to(term[:, None], original.shape) for term in known.terms(times).T]
    companions = [*(layers.appended_to(days.parts[cause]) for cause in causes), *of_known]
    fit = model.fit(times, corrected, np.array(companions).reshape(-1, *original.shape))
    if np.isnan(fit.coefficients[model.of_slopes]).all():
        raise InputError("no level has enough values for the trend's terms. Give a longer series, or fewer terms.")
    from_known = fit.of_companions[len(causes) :] * known.errors[:, None]
    errors = np.sqrt(fit.errors**2 + np.sum(from_known**2, axis=0))  # NaN at a level where a step has no size
    fit = fit._replace(coefficients=np.where(np.isnan(errors), np.nan, fit.coefficients), errors=errors)

    fitted = KnownSteps(own_steps, fit.coefficients[model.of_steps], fit.errors[model.of_steps])
    homogenised = fitted._replace(sizes=np.nan_to_num(fitted.sizes)).removed_from(times, corrected)
    smooth = model.predict(times, fit) + (homogenised - corrected)
    sampling, groups = Bins.of(times, model.interval)
    of_mean = homogenised if days.reference is None else layers.appended_to(days.reference)
    mean = mean_by_level(groups.mean(of_mean))
    with np.errstate(divide="ignore"):
        share = np.nan if days.unit == "m s-1" else 1 / mean  # a wind passes through zero
    unit, by_time = days.unit, f"time {_SERIES}"
    what = "mean" if days.reference is None else "mean difference from the other instrument"
    steps = fitted | known
    order = np.argsort([step.time for step in steps.steps])
    results = {
        "x": variable(by_time, groups.mean(original), unit, f"{what}, as measured"),
        "x_homogenised": variable(by_time, groups.mean(homogenised), unit, f"{what}, moved to the last period's level"),
        "fit": variable(by_time, groups.mean(smooth), unit, "the fit to the homogenised means"),
        "seasonal": variable(
            by_time, groups.mean(_seasonal(model, times, fit) + 0 * original), unit, "the fit's seasons"
        ),
        "count": variable(by_time, groups.total(np.isfinite(original)).astype("i4"), "1", "number of days"),
        "mean": variable(_SERIES, mean, unit, "the mean of which the trend is a share"),
        "autocorrelation": variable(_SERIES, fit.correlation, "1", "of the noise, from one interval to the next"),
        "step": variable(f"step {_SERIES}", steps.sizes[order], unit, "the level after the step minus that before"),
        "step_error": variable(f"step {_SERIES}", steps.errors[order], unit, "its error, one sigma"),
        **_slopes(model, fit, share, unit, causes),
    }
    variables = {"time": time_variable(model.interval.starts(sampling.number))} | _levels(days)
    variables |= _of_steps([steps.steps[place] for place in order]) | _of_terms(model, times)
    count = len(days.pressure_pa)
    variables |= _part(results, days.name, f"{days.name}_p", slice(count))
    if layers:
        variables |= layers.variables | _part(results, LAYER, LAYER, slice(count, None))
    attrs = {"gas": days.name, "interval": model.interval.name, "seasons": np.int32(model.seasons)}
    attrs["trend_of"] = "profiles" if days.reference is None else "differences"
    return Product(variables, stamp("trend", "A trend of profiles") | days.attrs | attrs)


def _seasonal(model: Model, times: np.ndarray, fit: Fit) -> Float[np.ndarray, "day series"]:
    """The seasons about their own mean. A harmonic that was not fitted adds nothing."""
    of_seasons = slice(model.of_proxies.stop, None)
    cycle = model.terms(times)[:, of_seasons] @ np.nan_to_num(fit.coefficients[of_seasons])
    return cycle - cycle.mean(axis=0)


def _slopes(model: Model, fit: Fit, share: np.ndarray | float, unit: str, causes: list[str]) -> dict[str, Variable]:
    slopes, errors = fit.coefficients[model.of_slopes], fit.errors[model.of_slopes]
    size = abs(share)
    variables = {
        "trend": variable(_SERIES, share * slopes[-1], "1", "change in ten years, as a share of the mean"),
        "trend_error": variable(_SERIES, size * errors[-1], "1", "its error, one sigma"),
        "trend_margin": variable(_SERIES, size * fit.margin_in_errors * errors[-1], "1", "half its 95 % interval"),
        "slope": variable(_SERIES, slopes[-1], unit, "change in ten years"),
        "slope_error": variable(_SERIES, errors[-1], unit, "its error, one sigma"),
        "slope_margin": variable(_SERIES, fit.margin_in_errors * errors[-1], unit, "half its 95 % interval"),
    }
    for cause, of_cause in zip(causes, fit.of_companions[:, model.of_slopes.stop - 1]):
        meaning = f"the part that comes from {_CAUSES[cause]}"
        variables[f"trend_from_{cause}"] = variable(_SERIES, share * of_cause, "1", meaning)
        variables[f"slope_from_{cause}"] = variable(_SERIES, of_cause, unit, meaning)
    if model.turns:
        dims = f"segment {_SERIES}"
        variables["segment_trend"] = variable(dims, share * slopes, "1", "the trend of each segment")
        variables["segment_trend_error"] = variable(dims, size * errors, "1", "its error, one sigma")
        variables["segment_slope"] = variable(dims, slopes, unit, "the change of each segment in ten years")
        variables["segment_slope_error"] = variable(dims, errors, unit, "its error, one sigma")
    if model.proxies:
        dims = f"proxy {_SERIES}"
        variables["proxy_effect"] = variable(dims, fit.coefficients[model.of_proxies], unit, "for a unit of the proxy")
        variables["proxy_effect_error"] = variable(dims, fit.errors[model.of_proxies], unit, "its error, one sigma")
    return variables


def _levels(days: Days) -> dict[str, Variable]:
    level = f"{days.name}_p"
    return {
        level: variable(
            level, days.pressure_pa, "Pa", "pressure", standard_name="air_pressure", axis="Z", positive="down"
        ),
        f"{days.name}_z": variable(level, days.altitude_m, "m", "mean altitude; nominal if the input has none"),
        f"{days.name}_in_range": variable(
            level, days.in_range.astype("i1"), "1", "whether the level is mostly in range"
        ),
    }


def _of_steps(steps: list[Step]) -> dict[str, Variable]:
    def each(field: str, dtype: str) -> np.ndarray:
        return np.array([getattr(step, field) for step in steps], dtype)

    return {
        "step_time": variable(
            "step", each("time", "datetime64[ms]").astype("datetime64[ns]"), None, "time of the step, UTC"
        ),
        "step_origin": variable("step", each("origin", "U"), None, "given, found, setup or overlap"),
        "step_time_error": variable("step", each("error_days", "f8") * 86400, "s", "error of a found step's time"),
        "step_sigmas": variable("step", each("sigmas", "f8"), "1", "significance of a found step at its own date"),
        "step_false_alarm": variable(
            "step", each("false_alarm", "f8"), "1", "chance of so clear a step in a clean series"
        ),
    }


def _of_terms(model: Model, times: np.ndarray) -> dict[str, Variable]:
    variables = {}
    if model.turns:
        starts = np.array([times[0], *model.turns], "datetime64[ns]")
        variables["segment_start"] = variable("segment", starts, None, "start of the segment, UTC")
    if model.proxies:
        variables["proxy_name"] = variable("proxy", np.array(model.proxies.names), None, "the proxy's column")
    return variables


def _part(results: dict[str, Variable], prefix: str, dim: str, series: slice) -> dict[str, Variable]:
    return {
        f"{prefix}_{suffix}": Variable((*one.dims[:-1], dim), one.values[..., series], one.attrs)
        for suffix, one in results.items()
    }
