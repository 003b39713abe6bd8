"""The command `diagnose`."""

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from instruments.cli.common import (
    AtmosphereFiles,
    Changes,
    FigurePath,
    Level1,
    Output,
    ResultFiles,
    SetupArgument,
    inputs_of,
    occasional_printer,
    print_table,
    retrieval_of,
)

if TYPE_CHECKING:
    import xarray

app = typer.Typer()
_ROWS_OF_A_GROUP, _HIDDEN_ROWS = 8, 10
_LEAST_EFFECT_SHARE = 0.1  # of the largest effect of a hidden fault


@app.command()
def diagnose(
    setup: SetupArgument,
    level1: Level1,
    output: Output,
    reference: Annotated[
        list[Path] | None, typer.Option(help="Profiles that `compare` reads, or the file of one atmosphere.")
    ] = None,
    reference_sigma: Annotated[float, typer.Option(help="The possible bias of the reference, as a share.")] = 0.05,
    gas: Annotated[str | None, typer.Option(help="Which gas to compare and to show, such as o3.")] = None,
    max_hours: Annotated[float | None, typer.Option(help="The longest time to a reference, as for `compare`.")] = None,
    max_km: Annotated[float | None, typer.Option(help="The longest distance to a reference.")] = None,
    figure: FigurePath = None,
    atmosphere: AtmosphereFiles = None,
    changes: Changes = None,
) -> None:
    """Find what is wrong with an instrument: the likely causes, their sizes and their cures."""
    from instruments.workbench.diagnosis.diagnose import diagnose as run_diagnosis

    retrieval = retrieval_of(setup, changes, atmosphere)
    files = ResultFiles(output, figure, [*inputs_of(setup, retrieval), *level1, *(reference or ())], ["diagnosis"])
    print_if_due = occasional_printer()
    result = run_diagnosis(
        retrieval,
        level1,
        reference=reference or None,
        reference_sigma=reference_sigma,
        gas=gas,
        max_time_s=None if max_hours is None else 3600 * max_hours,
        max_distance_m=None if max_km is None else 1e3 * max_km,
        progress=lambda done: print_if_due(f"Spectra examined: {done}"),
    )
    print(f"{result.spectra_examined} of {result.spectra} spectra were examined, in {result.sizes['trial']} trials.")
    _print_causes(result)
    _print_hidden(result)
    _print_checks(result)
    files.write(result)


def _rounded(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):g}"


def _with_unit(text: str, unit: str) -> str:
    return text if unit == "1" else f"{text} {unit}"


def _describe_size(cause: "xarray.Dataset") -> str:
    """A ripple has no size."""
    size = f"{_rounded(cause.cause_size.item(), 3)} ± {_rounded(cause.cause_error.item(), 2)}"
    return _with_unit(size, unit) if (unit := cause.cause_unit.item()) else ""


def _largest_effects(result: "xarray.Dataset", suffix: str, count: int) -> tuple[list[float], list[str]]:
    """The largest effect of each row on the profile that is shown, as a size and in words."""
    import numpy as np

    from instruments.analysis.fault_effects import largest_effects

    found = largest_effects(result, suffix)
    if found is None:
        return [1.0] * count, [""] * count
    words = [
        f"{'+' * int(value > 0)}{_rounded(value, 2)} {found.symbol} at {altitude_m / 1e3:.0f} km"
        if np.isfinite(value)
        else ""
        for value, altitude_m in zip(found.values, found.altitude_m)
    ]
    return abs(found.values).tolist(), words


def _print_causes(result: "xarray.Dataset") -> None:
    if not result.sizes["cause"]:
        print("\nNo cause is found.")
        return
    _, effects = _largest_effects(result, "cause_effect", result.sizes["cause"])
    result = result.assign(effect=("cause", effects))
    for number, group in result.groupby("cause_group"):
        causes = [group.isel(cause=row) for row in range(group.sizes["cause"])]
        best = causes[0]
        alike = " The data cannot tell these apart:" * (len(causes) > 1)
        print(f"\nCause {number + 1}: {best.cause_meaning.item().rstrip(',')}.{alike}")
        rows = [
            [
                one.cause.item(),
                f"{one.cause_sigmas:.1f}",
                _describe_size(one),
                one.effect.item(),
                one.cause_seen_in.item(),
            ]
            for one in causes[:_ROWS_OF_A_GROUP]
        ]
        print_table(["kind", "sigmas", "size", "largest error", "seen in"], rows)
        if len(causes) > _ROWS_OF_A_GROUP:
            print(f"... and {len(causes) - _ROWS_OF_A_GROUP} more, in the variable `cause`.")
        print("To retrieve the first, add to a setup that extends this one:")
        print(textwrap.indent(best.cause_cure.item(), "  "))


def _print_hidden(result: "xarray.Dataset") -> None:
    hidden = result.isel(trial=result.trial_is_hidden.values == 1)
    sizes, effects = _largest_effects(hidden, "trial_effect", hidden.sizes["trial"])
    order = sorted(range(len(sizes)), key=lambda row: -sizes[row])
    rows = []
    for row in [row for row in order if sizes[row] > _LEAST_EFFECT_SHARE * max(sizes)][:_HIDDEN_ROWS]:
        one = hidden.isel(trial=row)
        both = one.trial_usual_size.item(), one.trial_limit.item()
        usual, limit = (_with_unit(_rounded(size, 2), one.trial_unit.item()) for size in both)
        rows.append([one.trial.item(), usual, effects[row], limit])
    if rows:
        print("\nThe residual would not show these faults at their usual size, because the state takes them up:")
        print_table(["kind", "usual size", "largest error", "found from"], rows)


def _print_checks(result: "xarray.Dataset") -> None:
    columns = (result[name].values for name in ("check", "check_departure", "check_error"))
    rows = [
        [str(name), f"{departure:+.1%}", f"{error:.1%}", f"{abs(departure) / error:.1f}"]
        for name, departure, error in zip(*columns)
    ]
    print()
    if rows:
        print_table(["check", "off by", "error", "sigmas"], rows)
    print(result.notes)
