"""The tables that `compare`, `series` and `trend` print."""

from typing import TYPE_CHECKING, Any, NamedTuple

from instruments.cli.common import print_table

if TYPE_CHECKING:
    import xarray

    from instruments.analysis.units import ShownUnit


def print_comparison(result: "xarray.Dataset") -> None:
    import numpy as np

    from instruments.analysis.ranges import mostly_in_range
    from instruments.analysis.units import shown_unit

    name, min_response = result.attrs["gas"], result.attrs.get("min_response")
    unit, is_shown = shown_unit(result, name), result["count"] > 0
    if min_response is None:
        is_shown &= mostly_in_range(result, name)
    pairs = f"pairs of {result.attrs['interval']} means" if "interval" in result.attrs else "coincidences"
    where = "in range" if min_response is None else f"at a response of at least {min_response:g}"
    print(f"{result.sizes['time']} {pairs}. Ours minus the other's, in {unit.symbol}, {where}:")
    shown = result.drop_dims("time").isel({f"{name}_p": is_shown.values})
    columns = {
        "Pa": [f"{pressure_pa:.4g}" for pressure_pa in shown[f"{name}_p"].values],
        "pairs": list(map(str, shown["count"].values)),
        "mean": unit.per_ours * shown.mean_difference.values,
        "its error": unit.per_ours * shown.mean_difference_error.values,
        "median": unit.per_ours * shown.median_difference.values,
        "mean, %": 100 * shown.relative_difference.values,
        "correlation": shown.correlation.values,
        "slope": shown.slope.values,
    }
    if "kernel_coverage" in result:
        covered = np.sum(result.kernel_coverage.values, axis=0, where=result.used.values == 1, dtype=float)
        columns["kernel covered, %"] = 100 * covered[is_shown.values] / shown["count"].values
    _print_by_header(columns | _drift_columns(shown, unit, ""))
    if "layer_count" in result:
        _print_layers(result, unit)
    if "subset_name" in result:
        _print_subsets(result, is_shown.values, unit)
    if "column" in result:
        _print_partial_columns(result)


class _Change(NamedTuple):
    """A change in ten years as people read it: in per cent, or for a wind or a temperature in its own unit."""

    result: Any
    stem: str
    scale: float
    unit: str

    def of(self, suffix: str) -> Any:
        return self.scale * self.result[self.stem + suffix].values


def _change_in_ten_years(result: Any, unit: "ShownUnit", relative: str, absolute: str) -> _Change:
    if unit.is_read_in_per_cent:
        return _Change(result, relative, 100.0, "%/decade")
    return _Change(result, absolute, unit.per_ours, f"{unit.symbol} a decade")


def _drift_columns(result: "xarray.Dataset", unit: "ShownUnit", prefix: str) -> dict[str, Any]:
    if f"{prefix}drift" not in result:
        return {}
    drift = _change_in_ten_years(result, unit, f"{prefix}drift", f"{prefix}absolute_drift")
    return {f"drift, {drift.unit}": drift.of(""), "± (95 %)": drift.of("_margin")}


def _print_by_header(columns: dict[str, Any]) -> None:
    print_table(list(columns), list(zip(*columns.values())))


def _layer_labels(result: "xarray.Dataset") -> list[str]:
    from instruments.analysis.layers import describe_layer

    return list(map(describe_layer, result.layer_bottom.values, result.layer_top.values))


def _print_layers(result: "xarray.Dataset", unit: "ShownUnit") -> None:
    columns = {
        "layer": _layer_labels(result),
        "pairs": list(map(str, result.layer_count.values)),
        "mean": unit.per_ours * result.layer_mean_difference.values,
        "its error": unit.per_ours * result.layer_mean_difference_error.values,
        "mean, %": 100 * result.layer_relative_difference.values,
        "correlation": result.layer_correlation.values,
    }
    _print_by_header(columns | _drift_columns(result, unit, "layer_"))


def _print_subsets(result: "xarray.Dataset", is_shown: Any, unit: "ShownUnit") -> None:
    level = f"{result.attrs['gas']}_p"
    stem, scale = ("relative_difference", 100.0) if unit.is_read_in_per_cent else ("mean_difference", unit.per_ours)
    columns = {
        "subset": result.subset_name.values.tolist(),
        "pairs": list(map(str, result.subset_count.max(level).values)),
        "levels above": scale * result[f"subset_{stem}"].isel({level: is_shown}).mean(level).values,
    }
    if "layer_count" in result:
        columns |= dict(zip(_layer_labels(result), scale * result[f"subset_layer_{stem}"].values.T))
    print(f"The mean difference of each subset, in {'%' if unit.is_read_in_per_cent else unit.symbol}:")
    _print_by_header(columns)


def print_campaign(result: "xarray.Dataset") -> None:
    from instruments.analysis.ranges import mostly_in_range
    from instruments.analysis.units import shown_unit

    name = result.attrs["gas"]
    unit, shown = shown_unit(result, name), result.isel({f"{name}_p": mostly_in_range(result, name)})
    columns = {
        "Pa": [f"{pressure_pa:.4g}" for pressure_pa in shown[f"{name}_p"].values],
        "km": shown[f"{name}_z"].values / 1e3,
        unit.symbol: unit.per_ours * shown[f"{name}_x"].values,
        "response": shown[f"{name}_mr"].values,
    }
    if f"{name}_fwhm" in shown:
        columns["width, km"] = shown[f"{name}_fwhm"].values / 1e3
    suffix, scale, symbol = ("_percent", 1.0, "%") if unit.is_read_in_per_cent else ("", *unit[:2])
    for error in filter(lambda error: f"{name}_{error}" in shown, ("variability", "precision", "bias")):
        columns[f"{error}, {symbol}"] = scale * shown[f"{name}_{error}{suffix}"].values
    _print_by_header(columns)
    if f"{name}_bias" not in shown:
        print("The bias needs an error budget: give the output of `errors`, or of `retrieve --budget`.")


def print_trend(result: "xarray.Dataset", *, has_searched: bool) -> None:
    from instruments.analysis.units import shown_unit

    name = result.attrs["gas"]
    unit = shown_unit(result, name)
    is_shown = (result[f"{name}_in_range"] == 1) | (result[f"{name}_in_range"] == 0).all()
    shown = result.isel({f"{name}_p": (is_shown & result[f"{name}_slope"].notnull()).values})
    _print_steps(result, has_searched=has_searched)
    of_what = f"the differences of {name}" if result.attrs["trend_of"] == "differences" else name
    since = f" since {result.segment_start.values[-1].astype('datetime64[D]')}" if "segment_start" in result else ""
    labels = {name: {"Pa": [f"{pressure_pa:.4g}" for pressure_pa in shown[f"{name}_p"].values]}}
    labels |= {"layer": {"layer": _layer_labels(result)}} if "layer_x" in result else {}
    for prefix, columns in labels.items():
        change = _change_in_ten_years(shown, unit, f"{prefix}_trend", f"{prefix}_slope")
        if prefix == name:
            means = f"{result.sizes['time']} {result.attrs['interval']} means"
            print(f"The trend of {of_what}{since}, from {means}, in {change.unit}:")
        mean = shown[f"{prefix}_mean"].values
        numbers = {unit.symbol: unit.per_ours * mean, "trend": change.of(""), "its error": change.of("_error")}
        for cause, words in ("apriori", "from the a priori"), ("kernels", "from kernels"):
            if f"{prefix}_trend_from_{cause}" in shown:
                numbers[words] = change.of(f"_from_{cause}").round(3) + 0.0  # which turns −0 into 0
        scale, symbol = (100 / mean, "%") if unit.is_read_in_per_cent else unit[:2]
        for number, sizes in enumerate(shown[f"{prefix}_step"].values, 1):
            numbers[f"step {number}, {symbol}"] = scale * sizes
        _print_by_header(columns | numbers)


def _print_steps(result: "xarray.Dataset", *, has_searched: bool) -> None:
    origins = {"given": "as given", "overlap": "where the later instrument begins", "setup": "where the setup changes"}
    for number in range(result.sizes["step"]):
        step = result.isel(step=number)
        origin, date = step.step_origin.item(), step.step_time.values.astype("datetime64[D]")
        words = origins.get(origin) or f"within {step.step_time_error.item() / 86400:.0f} days"
        if origin in ("found", "setup"):
            words += f", of {step.step_sigmas.item():.1f} sigmas"
            words += f". The chance of a false alarm is {step.step_false_alarm.item():.1g}"
        print(f"Step {number + 1}: {date}, {words}.")
    if has_searched and not result.step_sigmas.notnull().any():
        print("The search found no step.")


def _print_partial_columns(result: "xarray.Dataset") -> None:
    both = result[["column", "reference_column"]].dropna("time")
    if not both.sizes["time"]:
        print("No pair has both columns.")
        return
    ours, other = both.column.values, both.reference_column.values
    scatter = f", with a scatter of {(ours - other).std(ddof=1) / other.mean():.2%}" if len(ours) > 1 else ""
    print(
        f"The mean column of {len(ours)} pairs, in molecules per m2: ours {ours.mean():.4g}, the other's "
        f"{other.mean():.4g}. The difference is {ours.mean() / other.mean() - 1:+.2%}{scatter}."
    )
