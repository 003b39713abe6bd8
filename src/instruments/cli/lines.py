"""The commands for line catalogues: `lines list`, `convert` and `download`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from instruments.cli.common import Changes, Output, inputs_of, print_table, retrieval_of

if TYPE_CHECKING:
    from rtcore import LineList

app = typer.Typer(no_args_is_help=True, help="List, convert or download spectral lines.")
Source = Annotated[
    str, typer.Argument(help='A line file, "built-in", or a setup: then the lines that it uses, strongest first.')
]
SpeciesNames = Annotated[
    list[str] | None, typer.Option("--species", help="Keep only this gas. The option may be repeated.")
]
Lowest = Annotated[float, typer.Option(help="The lowest frequency.")]
Highest = Annotated[float, typer.Option(help="The highest frequency.")]
Widths = Annotated[str | None, typer.Option(help='A catalogue, or "built-in", for the widths that the source lacks.')]


def _is_setup(source: str) -> bool:
    from instruments.setups.builtin import built_in_names

    return source.lower().endswith(".toml") or (source.lower() in built_in_names() and not Path(source).is_file())


def _read(
    source: str,
    species: list[str] | None,
    min_ghz: float,
    max_ghz: float,
    widths: str | None,
    changes: list[str] | None,
) -> "LineList":
    import numpy as np

    from rtcore import InputError, built_in_lines
    from rtcore.catalogues import read_requested_lines
    from rtcore.catalogues.editing import with_widths
    from rtcore.catalogues.request import Request
    from rtcore.lines.isotopologues import species_name

    has_range = min_ghz > 0 or np.isfinite(max_ghz)
    request = Request(
        species=list(map(species_name, species)) if species else None,
        band_hz=(1e9 * min_ghz, 1e9 * max_ghz) if has_range else None,
    )

    def catalogue(name: str) -> "LineList":
        return built_in_lines(species) if name == "built-in" else read_requested_lines(name, request)

    lines = retrieval_of(source, changes, None).lines() if _is_setup(source) else catalogue(source)
    wanted = np.isin(lines.species, list(request.species or lines.species))
    lines = lines[wanted & (lines.frequency_hz >= 1e9 * min_ghz) & (lines.frequency_hz <= 1e9 * max_ghz)]
    if not len(lines):
        raise InputError(f"{source} has no line of those gases in that range. Widen the choice.")
    return with_widths(lines, catalogue(widths)) if widths else lines


def _write(lines: "LineList", output: Path) -> None:
    from instruments.files.output.atomic import write_text
    from rtcore.catalogues.line_csv import line_csv_text

    write_text(output, line_csv_text(lines))
    widthless = int((~(lines.air_width_hz_pa > 0)).sum())
    advice = f". {widthless} have no width: see --widths." if widthless else ""
    print(f"Wrote {len(lines)} lines to {output}{advice}")


@app.command("list")
def list_lines(
    source: Source = "built-in",
    species: SpeciesNames = None,
    min_ghz: Lowest = 0.0,
    max_ghz: Highest = float("inf"),
    widths: Widths = None,
    changes: Changes = None,
) -> None:
    """Print lines."""
    lines = _read(source=source, species=species, min_ghz=min_ghz, max_ghz=max_ghz, widths=widths, changes=changes)
    formats = {
        "species": "",
        "isotopologue": "d",
        "frequency_hz": ".0f",
        "intensity_m2hz": ".4e",
        "lower_energy_k": ".2f",
        "air_width_hz_pa": ".0f",
        "self_width_hz_pa": ".0f",
        "temperature_exponent": ".2f",
    }
    columns = [[format(value, style) for value in getattr(lines, name).tolist()] for name, style in formats.items()]
    print_table(list(formats), list(zip(*columns)))


@app.command()
def convert(
    source: Source,
    output: Output,
    species: SpeciesNames = None,
    min_ghz: Lowest = 0.0,
    max_ghz: Highest = float("inf"),
    widths: Widths = None,
    changes: Changes = None,
) -> None:
    """Write HITRAN, HAPI, JPL, CDMS or ARTS lines as our CSV."""
    from instruments.files.output.atomic import check_output
    from rtcore.text.arts_xml import binary_path

    inputs = inputs_of(source, retrieval_of(source, changes, None)) if _is_setup(source) else [Path(source)]
    inputs += [Path(widths)] if widths else []
    inputs += list(map(binary_path, inputs))
    check_output(output, [*inputs, *(path.with_suffix(".data") for path in inputs if path.suffix == ".header")])
    _write(
        _read(source=source, species=species, min_ghz=min_ghz, max_ghz=max_ghz, widths=widths, changes=changes), output
    )


@app.command()
def download(
    species: str,
    output: Output,
    min_ghz: Lowest,
    max_ghz: Highest,
    server: Annotated[str | None, typer.Option(help="Another address than HAPI's own.")] = None,
) -> None:
    """Fetch a gas's lines from HITRAN. This uses the network."""
    from instruments.files.output.atomic import check_output
    from rtcore import download_lines

    check_output(output)
    _write(download_lines(species, 1e9 * min_ghz, 1e9 * max_ghz, server), output)
