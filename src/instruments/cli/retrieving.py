"""The commands around one retrieval: `demo`, `simulate`, `retrieve` and `setup`."""

import importlib
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from instruments.cli.common import (
    AtmosphereFiles,
    Changes,
    Level1,
    Output,
    ResultFiles,
    SetupArgument,
    inputs_of,
    parse_changes,
    print_from_setup,
    print_stand_ins,
    print_table,
    progress_display,
    retrieval_of,
    retrieval_with_level1,
)

if TYPE_CHECKING:
    from instruments.pipeline import AnyRetrieval
    from instruments.runs.report import Report

app = typer.Typer()
_FAILURES_SHOWN, _SHARED_SHOWN = 20, 12


@app.command()
def demo(
    instrument: Annotated[str, typer.Argument(help="A built-in instrument, or a setup file.")] = "gromos",
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write to.")] = Path(),
    seed: Annotated[int, typer.Option(min=0, help="Of the noise.")] = 0,
    changes: Changes = None,
) -> None:
    """Simulate a spectrum, retrieve it, and draw the result. It needs no input file."""
    from instruments.analysis.ranges import describe_range, in_range
    from instruments.execution.memory import share_one_heap
    from instruments.execution.programs import compile_quickly, forget_programs
    from instruments.workbench.demo import demo as run_demo
    from rtcore.support.idle_work import while_waiting

    retrieval = retrieval_of(instrument, changes, None)
    files = ResultFiles(output / f"{Path(instrument).stem.lower()}_demo.nc", None, inputs_of(instrument, retrieval))
    print(f"Retrieving from a simulated {retrieval.setup.name} spectrum.")
    if retrieval.setup.limb:  # it has no memory to spare, so its programs go before the figure's libraries come
        share_one_heap()
        with compile_quickly():
            level2 = run_demo(retrieval, seed=seed)
        forget_programs()
    else:
        later_imports = "xarray", "instruments.plots.dispatch"
        with compile_quickly(), while_waiting(lambda: list(map(importlib.import_module, later_imports))):
            level2 = run_demo(retrieval, seed=seed)
    one = level2.isel(time=0)
    print(
        one.reason.item() or f"Converged in {one.iterations.item()} iterations, with a cost of {one.cost.item():.2f}."
    )
    for name in (str(key).removesuffix("_true") for key in one if str(key).endswith("_true")):
        seen = in_range(one, name)
        if seen.any():
            misses = ((one[f"{name}_x"] - one[f"{name}_true_smoothed"]) / one[f"{name}_eo"]).values[seen]
            print(
                f"{name.upper()}: {one[f'{name}_dof'].item():.1f} degrees of freedom; in range at "
                f"{describe_range(seen, one[f'{name}_z'].values)}, where it lies {(misses**2).mean() ** 0.5:.1f} "
                "noise errors (rms) from the smoothed truth."
            )
    print_stand_ins(retrieval)
    files.write(level2)


@app.command()
def simulate(
    setup: SetupArgument,
    output: Output,
    jacobians: Annotated[bool, typer.Option("--jacobians", help="Add each retrieved profile's Jacobian.")] = False,
    noise_seed: Annotated[int | None, typer.Option(min=0, help="Add noise, drawn with this seed.")] = None,
    atmosphere: AtmosphereFiles = None,
    changes: Changes = None,
) -> None:
    """Compute the spectrum of a setup's a priori atmosphere."""
    from instruments.files.measurement import Measurement
    from instruments.files.output.atomic import check_output
    from instruments.files.output.writer import save

    retrieval = retrieval_of(setup, changes, atmosphere)
    check_output(output, inputs_of(setup, retrieval))
    result = retrieval.pipeline.simulate(Measurement({}), jacobians=jacobians, noise_seed=noise_seed)
    save(result, output)
    views, channels = result["y"].shape
    print(
        f"Wrote {output}: {views} × {channels} simulated channels, {result['y'].min():.2f} to {result['y'].max():.2f} K"
    )


@app.command()
def retrieve(
    setup: SetupArgument,
    level1: Level1,
    output: Output,
    atmosphere: AtmosphereFiles = None,
    changes: Changes = None,
    start: Annotated[str | None, typer.Option(help="The first date or time, in UTC.")] = None,
    end: Annotated[str | None, typer.Option(help="The last date, or the time to stop before.")] = None,
    per_input: Annotated[
        bool, typer.Option("--per-input", help="Write one file for each new or changed input; -o is a folder.")
    ] = False,
    spectra: Annotated[bool, typer.Option(help="Keep the measurement and its fit.")] = True,
    budget: Annotated[bool, typer.Option("--budget", help="Add the error budget, as `errors` gives it.")] = False,
    restart: Annotated[
        bool, typer.Option("--restart", help="Start again, and do not resume or keep earlier work.")
    ] = False,
    batch_size: Annotated[int | None, typer.Option(min=1, help="Spectra in one call of the compiled function.")] = None,
    memory_gb: Annotated[float, typer.Option(help="The memory that one batch may use.")] = 1.0,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    fail_on_unread: Annotated[
        bool, typer.Option("--fail-on-unread", help="Exit with 1 if a file was not read.")
    ] = False,
    max_flagged: Annotated[
        float, typer.Option(min=0, max=1, metavar="SHARE", help="Exit with 1 if a larger share of the fits is flagged.")
    ] = 1.0,
) -> None:
    """Retrieve profiles, with their kernels and errors. For a joint setup, write each input as NAME=PATH."""
    started = time.monotonic()
    from instruments.execution.batches import Batching
    from instruments.files.output.atomic import check_output
    from instruments.runs.files import parts_folder, retrieve_files

    retrieval, inputs = retrieval_with_level1(setup, level1, changes, atmosphere)
    if not per_input:
        check_output(output, inputs_of(setup, retrieval))
    batching = Batching(batch_size, 1e9 * memory_gb)
    try:
        with progress_display() as progress:
            report = retrieve_files(
                retrieval,
                inputs,
                output,
                start=start,
                end=end,
                per_input=per_input,
                spectra=spectra,
                budget=budget,
                restart=restart,
                batching=batching,
                scheduler=scheduler,
                progress=progress,
            )
    except KeyboardInterrupt:
        folder = output if per_input else parts_folder(output, per_input)
        kept = f"Finished work is kept in {folder}" if folder.exists() else "No work was finished yet"
        command = "the command without --restart" if restart else "the same command again"
        print(f"\ninterrupted. {kept}. To resume, run {command}.", file=sys.stderr)
        raise typer.Exit(1) from None
    _summarise(report, retrieval, time.monotonic() - started)
    if isinstance(inputs, dict):
        _print_instruments(output)
    if retrieval.pipeline.is_linked and per_input:
        print("Each input is a record of its own. Nothing is linked or shared between the files.")
    elif retrieval.pipeline.is_linked:
        _print_shared(output)
    faults = []
    if fail_on_unread and report.unread:
        faults.append(f"{len(report.unread)} files were not read (--fail-on-unread)")
    if round(report.flagged_share, 12) > max_flagged:
        faults.append(f"{report.flagged_share:.1%} of the fits are flagged (--max-flagged {max_flagged:g})")
    if faults:
        print(f"error: {' and '.join(faults)}. All other results were written.", file=sys.stderr)
        raise typer.Exit(1)


def _summarise(report: "Report", retrieval: "AnyRetrieval", seconds: float) -> None:
    from instruments.status import in_words

    counts = in_words(report.statuses)
    resumed = f" {report.resumed} of them were resumed from an earlier run." if report.resumed else ""
    print(f"{report.count} {'spectrum' if report.count == 1 else 'spectra'} in {seconds:.1f} s: {counts}.{resumed}")
    print_from_setup(report.from_setup, retrieval)
    if report.doubtful:
        print(
            f"Doubts about {report.doubtful} of the converged; see the variable `quality`: {in_words(report.doubts)}."
        )
    if report.sums:
        print("Means: " + ", ".join(f"{name} {value:.2f}" for name, value in report.means().items()))
    for reason in report.unread.values():
        print(f"not read: {reason}", file=sys.stderr)
    for reason in report.failures[:_FAILURES_SHOWN]:
        print(f"flagged: {reason}", file=sys.stderr)
    new = report.statuses - report.earlier_statuses
    if (more := new.total() - new["converged"] - _FAILURES_SHOWN) > 0:
        print(f"flagged: {more} more; see the variable `reason`.", file=sys.stderr)
    made = sorted(set(report.outputs) - set(report.up_to_date))
    written = made[0] if len(made) == 1 else f"{len(made)} files"
    kept = f". Files that were up to date: {len(report.up_to_date)}" if report.up_to_date else ""
    unread = f". Files not read: {len(report.unread)}" if report.unread else ""
    print(f"Wrote {written}{kept}{unread}")


def _print_instruments(level2: Path) -> None:
    """Print how many spectra of each instrument took part in a joint retrieval, and what they gave."""
    from instruments.analysis.averaging import mean_by_level
    from instruments.files.datasets.netcdf import open_group

    with open_group(level2) as root:
        table = root.load({}, lambda name, dims: "instrument" in dims or name.endswith("_status"))
    profiles = [
        name.removesuffix("_contribution_dof") for name in table.variables if name.endswith("_contribution_dof")
    ]
    freedom = [mean_by_level(table[f"{name}_contribution_dof"].sum(axis=2)) for name in profiles]
    rows = []
    for place, name in enumerate(table["instrument_name"]):
        status = table[f"{name}_status"]
        rows.append([str(name), str((status == 0).sum()), str((status != 0).sum()), *(one[place] for one in freedom)])
    print_table(["instrument", "took part", "missing or failed", *(f"{name}: mean freedom" for name in profiles)], rows)


def _print_shared(level2: Path) -> None:
    from instruments.files.datasets.netcdf import open_group
    from instruments.files.profiles.level2 import SHARED

    with open_group(level2) as root:
        table = root.load({}, lambda _, dims: SHARED in dims)
    if not table.variables:
        return
    columns = [table[f"{SHARED}_{key}"] for key in ("name", "x", "error", "noise_error", "unit", "data_share")]
    rows = [
        [str(name), f"{x:.6g}", error, noise_error, str(unit), f"{share:.0%}"]
        for name, x, error, noise_error, unit, share in zip(*columns)
    ]
    shown = rows if len(rows) <= _SHARED_SHOWN else [row for row in rows if "[" not in row[0]]  # no ripple's knots
    if shown:
        print_table(["shared", "value", "error", "from noise", "unit", "from the data"], shown)
    print(f"All {len(rows)} shared values and their correlations are in the variables {SHARED}_*.")


@app.command("setup")
def print_setup(
    instrument: Annotated[str | None, typer.Argument(help="Without one, the names are listed.")] = None,
    resolved: Annotated[bool, typer.Option("--resolved", help="Print any setup with every default filled in.")] = False,
    schema: Annotated[bool, typer.Option("--schema", help="Print the JSON Schema of setups, for an editor.")] = False,
    spectrum: Annotated[
        Path | None, typer.Option("--from", metavar="FILE", help="Draft a setup from this spectrum.")
    ] = None,
    changes: Changes = None,
) -> None:
    """Print a built-in setup to copy and edit, or draft one from a spectrum."""
    from instruments.setups.builtin import built_in_names, built_in_text

    if spectrum:
        _print_draft(spectrum, changes, alone=not (instrument or resolved or schema))
    elif schema:
        _print_schema(for_one_setup=bool(instrument or resolved or changes))
    elif instrument is None:
        for name in built_in_names():
            print(f"{name:22}{built_in_text(name).splitlines()[0].removeprefix('# ')}")
    elif resolved or changes:
        print(retrieval_of(instrument, changes, None).pipeline.setup_text, end="")
    else:
        print(built_in_text(instrument), end="")


def _print_draft(spectrum: Path, changes: list[str] | None, alone: bool) -> None:
    from instruments.workbench.drafting.draft import draft_setup
    from rtcore.errors import InputError

    if not alone:
        raise InputError("a draft is made from the spectrum alone. Use no other option than --set with --from.")
    print(draft_setup(spectrum, parse_changes(changes)), end="")


def _print_schema(for_one_setup: bool) -> None:
    import json

    from instruments.elements.json_schema import setup_json_schema
    from rtcore.errors import InputError

    if for_one_setup:
        raise InputError("one schema describes all setups. Give --schema alone.")
    print(json.dumps(setup_json_schema(), indent=2))
