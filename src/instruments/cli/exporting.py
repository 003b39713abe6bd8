"""The commands that hand results on: `export` and `report`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from instruments.cli.common import Gas, Output
from instruments.cli.screening import with_screening_options

if TYPE_CHECKING:
    from instruments.analysis.screening import Screening

app = typer.Typer()


@app.command()
@with_screening_options
def export(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Results, or folders of them.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write to.")],
    form: Annotated[
        str,
        typer.Option("--format", help="geoms, from error budgets or level 2; or gromora, from levels 1b and 2."),
    ],
    metadata: Annotated[Path | None, typer.Option(help="A TOML file of the format's global attributes.")] = None,
    gas: Gas = None,
    per: Annotated[str, typer.Option(help="A GEOMS file for each day, month or year.")] = "day",
    *,
    screening: "Screening",
) -> None:
    """Write results for the NDACC archive, or for GROMORA's tools."""
    from rtcore.errors import InputError, choose

    if choose(form, ("geoms", "gromora"), "format") == "geoms":
        from instruments.exports.geoms import export_geoms

        paths = export_geoms(files, metadata or {}, output, gas=gas, per=per, screening=screening)
    else:
        from instruments.exports.gromora import export_gromora

        if gas or per != "day":
            raise InputError("GROMORA's files are daily, and hold every gas. Leave out --gas and --per.")
        paths = export_gromora(files, metadata, output, screening=screening)
    print(f"Wrote {paths[0]}" if len(paths) == 1 else f"Wrote {len(paths)} files to {output}, from {paths[0].name} on")


@app.command()
@with_screening_options
def report(
    level2: Annotated[list[Path], typer.Argument(metavar="LEVEL2...", help="Files, or folders of them.")],
    output: Output,
    gas: Gas = None,
    *,
    screening: "Screening",
) -> None:
    """Write one HTML page on a run: its series, its verdicts and its worst fits."""
    from instruments.exports.report import write_report

    write_report(level2, output, gas=gas, screening=screening)
    print(f"Wrote {output}")
