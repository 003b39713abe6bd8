"""The table that `compare` prints."""

from typing import TYPE_CHECKING

from instruments.cli.common import print_table

if TYPE_CHECKING:
    import xarray


def print_comparison(result: "xarray.Dataset") -> None:
    from instruments.analysis.ranges import mostly_in_range
    from instruments.analysis.units import shown_unit

    name, min_response = result.attrs["gas"], result.attrs.get("min_response")
    unit, is_shown = shown_unit(result, name), result["count"] > 0
    if min_response is None:
        is_shown &= mostly_in_range(result, name)
    where = "in range" if min_response is None else f"at a response of at least {min_response:g}"
    print(f"{result.sizes['time']} coincidences. Ours minus the other's, in {unit.symbol}, {where}:")
    shown = result.isel({f"{name}_p": is_shown.values})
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
    if "kernel_coverage" in shown:
        columns["kernel covered, %"] = 100 * shown.kernel_coverage.where(shown.used == 1).mean("time").values
    print_table(list(columns), list(zip(*columns.values())))
    if "column" in result:
        _print_columns(result)


def _print_columns(result: "xarray.Dataset") -> None:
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
