"""The command `plot`."""

from pathlib import Path
from typing import Annotated

import typer

from instruments.cli.common import Gas, Output

app = typer.Typer()
Texts = list[str] | None
Pair = tuple[float, float] | None


@app.command()
def plot(
    result: Annotated[list[Path], typer.Argument(metavar="RESULT.nc...", help="Any result, or several of one kind.")],
    output: Output,
    index: Annotated[int, typer.Option(help="Which spectrum, from 0.")] = 0,
    gas: Gas = None,
    panel: Annotated[Texts, typer.Option(metavar="NAME", help="Draw this panel. Repeat it.")] = None,
    label: Annotated[Texts, typer.Option(help="The name of each of several results. Repeat it.")] = None,
    unit: Annotated[str | None, typer.Option(help="ppmv, ppbv or pptv.")] = None,
    per_cent: Annotated[bool | None, typer.Option(help="Give differences, errors and trends in per cent.")] = None,
    vertical: Annotated[str, typer.Option(help="km or hPa.")] = "km",
    vertical_limits: Annotated[Pair, typer.Option(help="The ends of that axis.")] = None,
    start: Annotated[str | None, typer.Option(help="The left end of the axis of time.")] = None,
    end: Annotated[str | None, typer.Option(help="Its right end.")] = None,
    limits: Annotated[Texts, typer.Option(metavar="PANEL=LOW:HIGH", help="Of a panel's values. Repeat it.")] = None,
    title: Annotated[str | None, typer.Option(help="An empty one leaves it out.")] = None,
    size_cm: Annotated[Pair, typer.Option(help="The width and the height.")] = None,
    dpi: Annotated[float, typer.Option(help="The pixels per inch.")] = 150.0,
) -> None:
    """Draw results as PNG, PDF or SVG."""
    from instruments.files.output.atomic import check_output
    from instruments.plots.dispatch import plot as draw

    check_output(output, result)
    draw(
        result,
        output,
        gas=gas,
        index=index,
        panels=panel,
        labels=label,
        unit=unit,
        per_cent=per_cent,
        vertical=vertical,
        vertical_limits=vertical_limits,
        time_limits=(start, end) if start or end else None,
        limits=dict(map(_named_limits, limits or ())),
        title=title,
        size_cm=size_cm,
        dpi=dpi,
    )
    print(f"Wrote {output}")


def _named_limits(text: str) -> tuple[str, tuple[float, float]]:
    from rtcore.errors import InputError

    name, _, numbers = text.partition("=")
    try:
        low, high = map(float, numbers.split(":"))
    except ValueError:
        raise InputError(f"'{text}' are no limits. Write PANEL=LOW:HIGH, such as difference=-10:10.") from None
    return name.strip(), (low, high)
