"""The commands of the workbench: `errors`, `experiment`, `rank`, `fit`, `sample` and `periods`."""

import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from instruments.cli.common import (
    AtmosphereFiles,
    Changes,
    FigurePath,
    Gas,
    Level1,
    OptionalLevel1,
    Output,
    ResultFiles,
    SetupArgument,
    assignments,
    inputs_of,
    print_from_setup,
    print_table,
    progress_display,
    retrieval_of,
    retrieval_with_level1,
)

if TYPE_CHECKING:
    from instruments.analysis.units import ShownUnit

app = typer.Typer()
_TABLE_LEVELS, _TABLE_RANKS = 6, 20


@app.command()
def errors(
    setup: SetupArgument,
    level1: Level1,
    output: Output,
    rerun: Annotated[bool, typer.Option("--rerun", help="Also retrieve again with each parameter raised.")] = False,
    figure: FigurePath = None,
    atmosphere: AtmosphereFiles = None,
    changes: Changes = None,
) -> None:
    """Compute the error budget: a file, a table and a figure."""
    from instruments.analysis.kernels import profiles_of
    from instruments.analysis.units import shown_unit
    from instruments.status import unstated_counts
    from instruments.workbench.budget import error_budget

    retrieval, inputs = retrieval_with_level1(setup, level1, changes, atmosphere)
    paths = [path for own in inputs.values() for path in own] if isinstance(inputs, dict) else inputs
    files = ResultFiles(output, figure, [*inputs_of(setup, retrieval), *paths], ["errors"])
    budget = error_budget(retrieval, inputs, rerun=rerun)
    good = budget.isel(time=budget.status.values == 0)
    print(f"{good.sizes['time']} of {budget.sizes['time']} spectra converged.")
    print_from_setup(unstated_counts(budget.from_setup.values), retrieval)
    for name in profiles_of(good) if good.sizes["time"] and "source" in good.variables else ():
        _print_budget(
            good[[key for key in good if str(key).startswith(f"{name}_")]].mean("time"), name, shown_unit(good, name)
        )
    files.write(budget)


def _few_levels(one: Any, name: str) -> Any:
    """Choose a few evenly spaced levels, among those that the measurement decides."""
    import numpy as np

    from instruments.analysis.ranges import in_range

    seen = np.flatnonzero(in_range(one, name))
    evenly = np.linspace(0, len(seen) - 1, min(_TABLE_LEVELS, len(seen))).round().astype(int)
    return one.isel({f"{name}_p": seen[evenly]})


def _print_budget(mean: Any, name: str, unit: "ShownUnit") -> None:
    shown = _few_levels(mean, name)
    if not shown.sizes[f"{name}_p"]:
        return
    rerun = f"{name}_nonlinearity" in shown
    last_heading, last_blank = (["rerun differs by"], [""]) if rerun else ([], [])
    rows = [["retrieved", *(unit.per_ours * shown[f"{name}_x"].values), *last_blank]]
    for row, source in enumerate(shown.source.values):
        mismatch = [f"{shown[f'{name}_nonlinearity'].values[row]:.1%}"] if rerun else []
        rows.append([str(source), *(unit.per_ours * shown[f"{name}_error"].values[row]), *mismatch])
    for term in ("noise", "ripple", "interference", "parameters", "total", "smoothing", "apriori"):
        if f"{name}_error_{term}" in shown:
            rows.append([term, *(unit.per_ours * shown[f"{name}_error_{term}"].values), *last_blank])
    levels = [f"{altitude_m / 1e3:.0f} km" for altitude_m in shown[f"{name}_z"].values]
    print_table([f"{name.upper()}, {unit.symbol}", *levels, *last_heading], rows)


@app.command()
def experiment(
    setup: SetupArgument,
    output: Output,
    vary: Annotated[
        list[str], typer.Option(metavar="KEY=A,B,...", help="A key and its values. The option may be repeated.")
    ],
    level1: OptionalLevel1 = None,
    spectra: Annotated[bool, typer.Option(help="Keep each fit.")] = False,
    budget: Annotated[bool, typer.Option("--budget", help="Add the error budget.")] = False,
    figure: FigurePath = None,
    gas: Gas = None,
    atmosphere: AtmosphereFiles = None,
    changes: Changes = None,
) -> None:
    """Retrieve under a grid of variations of a setup. Without level 1, judge each on a simulated spectrum."""
    from instruments.setups.load import parse_value
    from instruments.status import unstated_counts
    from instruments.workbench.experiments import experiment as run_experiment

    variations = {}
    for key, text in assignments(vary).items():
        values = parse_value(f"[{text}]")
        variations[key] = values if isinstance(values, list) else list(map(parse_value, text.split(",")))
    retrieval = retrieval_of(setup, changes, atmosphere)
    varied_files = [value for values in variations.values() for value in values if isinstance(value, str)]
    files = ResultFiles(
        output, figure, [*inputs_of(setup, retrieval), *varied_files, *(level1 or ())], ["experiment"], gas
    )
    with progress_display() as progress:
        result = run_experiment(
            retrieval, level1 or None, variations, spectra=spectra, budget=budget, progress=progress
        )
    if level1:
        _print_fits(result, list(variations))
        print_from_setup(unstated_counts(result.from_setup.values), retrieval)
    else:
        _print_merits(result.isel(time=0), list(variations), gas)
    files.write(result)


def _print_fits(result: Any, keys: list[str]) -> None:
    good = result.status == 0
    runs = result[["cost", "dof"]].where(good).mean("time").assign(converged=good.sum("time"))
    runs = runs.stack(run=result.attrs["varied"].split())
    columns = [runs[key].values for key in ("converged", "cost", "dof")]
    print_table(
        [*keys, "converged", "cost", "dof"],
        [[*map(str, varied), *rest] for varied, *rest in zip(runs.run.values, *columns)],
    )


def _print_merits(result: Any, keys: list[str], gas: str | None) -> None:
    import numpy as np

    from instruments.analysis.kernels import profiles_of
    from instruments.analysis.units import shown_merits

    dims = result.attrs["varied"].split()
    names = [name for name in profiles_of(result) if name == (gas or "").lower()] or profiles_of(result)[:1]
    for name in names:
        merits, rows = shown_merits(result, name), []
        for places in np.ndindex(result.status.shape):
            labels = [result[dim].values[place] for dim, place in zip(dims, places)]
            rows.append(
                [
                    *(f"{one:.10g}" if isinstance(one, float) else str(one) for one in labels),
                    *(values.values[places] for values in merits.values()),
                ]
            )
        print(f"{name.upper()} on simulated spectra. Resolution and errors are medians over the range.")
        print_table([*keys, *merits], rows)
    for reason in dict.fromkeys(result.reason.values[result.status.values != 0]):
        print(f"warning: {(result.reason == reason).sum().item()} variations failed: {reason}", file=sys.stderr)


@app.command()
def rank(
    setup: SetupArgument,
    output: Output,
    level1: OptionalLevel1 = None,
    width_hz: Annotated[float | None, typer.Option(help="Rank sub-bands of this width, not single channels.")] = None,
    count: Annotated[int, typer.Option(help="How many to rank, at most.")] = 100,
    figure: FigurePath = None,
    gas: Gas = None,
    atmosphere: AtmosphereFiles = None,
    changes: Changes = None,
) -> None:
    """Rank channels or sub-bands by the information that they add about a profile."""
    from instruments.workbench.ranking import rank_channels

    retrieval = retrieval_of(setup, changes, atmosphere)
    files = ResultFiles(output, figure, [*inputs_of(setup, retrieval), *(level1 or ())], ["ranking"])
    ranking = rank_channels(retrieval, level1 or None, width_hz=width_hz, count=count, gas=gas)
    rows = [
        [str(place + 1), band, f"{low_hz / 1e9:.6f}", f"{high_hz / 1e9:.6f}", *merits]
        for place, (band, low_hz, high_hz, *merits) in enumerate(
            zip(
                *(
                    ranking[key].values[:_TABLE_RANKS]
                    for key in ("band", "low_hz", "high_hz", "added_bits", "information_bits", "dof")
                )
            )
        )
    ]
    print_table(["rank", "band", "from (GHz)", "to (GHz)", "adds (bits)", "bits so far", "dof so far"], rows)
    bits, dof = ranking.whole_information_bits.item(), ranking.whole_dof.item()
    print(f"All channels give {bits:.3g} bits and {dof:.3g} degrees of freedom for {ranking.attrs['gas'].upper()}.")
    files.write(ranking)


@app.command()
def fit(
    setup: SetupArgument,
    level1: Level1,
    parameter: Annotated[
        list[str], typer.Option("--parameter", "-p", help="Such as o3.sigma, o3.length, o3.time or noise.sigma.")
    ],
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Write the fitted setup here.")] = None,
    atmosphere: AtmosphereFiles = None,
    changes: Changes = None,
) -> None:
    """Fit sigmas, correlation lengths and correlation times to many spectra."""
    from instruments.elements.ripple import RippleEntry
    from instruments.files.datasets.product import FORMAT_VERSION
    from instruments.files.output.atomic import check_output, write_text
    from instruments.setups.load import as_toml
    from instruments.workbench.fitting import fit_covariances

    retrieval = retrieval_of(setup, changes, atmosphere)
    if output:
        check_output(output, [*inputs_of(setup, retrieval), *level1])
    result = fit_covariances(retrieval, level1, parameter)
    rows = [[name, factor, f"{result.relative_errors[name]:.1%}"] for name, factor in result.factors.items()]
    print_table(["parameter", "factor on the setup's value", "uncertain by"], rows)
    for placed in result.setup.placed_entries():
        entry = placed.entry
        if isinstance(entry, RippleEntry) and any(name.startswith(f"{placed.prefix}.") for name in result.factors):
            values = {"sigma_k": entry.given_sigma and entry.positive_sigmas(1)[0], "length_hz": entry.length_hz}
            print(f"{placed.label}: " + ", ".join(f"{key} = {value:.3g}" for key, value in values.items() if value))
        if f"{placed.prefix}.time" in result.factors and placed.role == "retrieve":
            times_s = sorted({time_s for time_s in entry.correlation_times_s if 0 < time_s < math.inf})
            print(f"{placed.label}: time_correlation_s = " + ", ".join(f"{s:.3g} ({s / 3600:.3g} h)" for s in times_s))
    print(f"The log likelihood of {result.spectra} spectra rose by {result.gain:.1f}.")
    if output:
        write_text(output, f"# mesoline setup, format version {FORMAT_VERSION}\n{as_toml(result.setup)}")
        print(f"Wrote {output}")


@app.command()
def sample(
    setup: SetupArgument,
    level1: Level1,
    output: Output,
    index: Annotated[int, typer.Option(min=0, help="Which spectrum, from 0.")] = 0,
    draws: Annotated[int, typer.Option(help="The number of draws to keep from each chain.")] = 1000,
    chains: Annotated[int, typer.Option(help="The number of chains. Each starts at its own random point.")] = 4,
    warmup: Annotated[int, typer.Option(help="The number of steps in which each chain adapts.")] = 200,
    acceptance: Annotated[
        float, typer.Option(help="A value nearer to 1 gives shorter steps, which diverge less often.")
    ] = 0.9,
    seed: Annotated[int, typer.Option(min=0, help="Of the random numbers.")] = 0,
    figure: FigurePath = None,
    gas: Gas = None,
    atmosphere: AtmosphereFiles = None,
    changes: Changes = None,
) -> None:
    """Check one spectrum's error bars against draws from its exact posterior."""
    from instruments.analysis.kernels import profiles_of
    from instruments.analysis.units import shown_unit
    from instruments.workbench.sampling import sample_posterior

    retrieval = retrieval_of(setup, changes, atmosphere)
    files = ResultFiles(output, figure, [*inputs_of(setup, retrieval), *level1], ["samples"], gas)
    with progress_display("steps") as progress:
        result = sample_posterior(
            retrieval,
            level1,
            index,
            draws=draws,
            chains=chains,
            warmup=warmup,
            acceptance=acceptance,
            seed=seed,
            progress=progress,
        )
    one = result.dataset.isel(time=0)
    for name in profiles_of(one):
        _print_quantiles(_few_levels(one, name), name, shown_unit(one, name))
    r_hat = max(float(one[key].max()) for key in one if str(key).endswith("_r_hat"))
    ess = min(float(one[key].min()) for key in one if str(key).endswith(("_ess_bulk", "_ess_tail")))
    print(f"R-hat up to {r_hat:.3f}, at least {ess:.0f} effective draws, {one.attrs['divergences']} divergences.")
    if one.attrs["sampler"] != "converged.":
        print(f"warning: {one.attrs['sampler']}", file=sys.stderr)
    files.write(result)


def _print_quantiles(shown: Any, name: str, unit: "ShownUnit") -> None:
    levels = [f"{altitude_m / 1e3:.0f} km" for altitude_m in shown[f"{name}_z"].values]
    rows = [
        [f"{share:.1%}, {kind}", *(unit.per_ours * shown[f"{name}_{key}"].values[row])]
        for row, share in enumerate(shown["quantile"].values)
        for kind, key in (("drawn", "quantiles"), ("linear", "linear_quantiles"))
    ]
    if levels:
        print_table([f"{name.upper()}, {unit.symbol}", *levels], rows)


@app.command()
def periods(
    level2: Annotated[Path, typer.Argument(metavar="LEVEL2.nc", help="Retrieved with its spectra kept.")],
    max_count: Annotated[int, typer.Option(min=1, help="The most periods to find.")] = 5,
) -> None:
    """Find standing waves, and print them as a setup entry."""
    from instruments.workbench.periods import find_periods

    print(find_periods(level2, max_count).as_toml(), end="")
