"""Arguments and printing that several commands share."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from instruments.retrieval.api import Retrieval

SetupArgument = Annotated[str, typer.Argument(metavar="SETUP", help="A TOML file, or a built-in instrument's name.")]
Level1 = Annotated[list[Path], typer.Argument(metavar="LEVEL1...", help="CSV or netCDF files, or folders of them.")]
Output = Annotated[Path, typer.Option("--output", "-o", help="The file to write.")]
Changes = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the setup.")]
AtmosphereFiles = Annotated[
    list[Path] | None, typer.Option("--atmosphere", help="Profiles or weather data, in place of the setup's.")
]
FigurePath = Annotated[Path | None, typer.Option("--figure", help="The figure; by default, the output with .png.")]
Gas = Annotated[str | None, typer.Option(help="The gas, if several were retrieved.")]
_LINE_EVERY_S = 10.0


def assignments(given: Sequence[str] | None) -> dict[str, str]:
    from rtcore.errors import InputError

    for text in (text for text in given or () if "=" not in text):
        raise InputError(f"'{text}' has no value. Write KEY=VALUE, such as noise.sigma_k=0.5.")
    return dict(text.split("=", 1) for text in given or ())


def retrieval_of(setup: str, changes: list[str] | None, atmosphere: list[Path] | None) -> "Retrieval":
    from instruments.retrieval.api import Retrieval
    from instruments.setups.load import parse_value

    values = {key: parse_value(text) for key, text in assignments(changes).items()}
    return Retrieval(setup, values, atmosphere=atmosphere or ())


def writer_with_figure(
    output: Path, figure: Path | None, inputs: Sequence[Any], gas: str | None = None
) -> Callable[[Any], None]:
    """Check both paths now, and give a function that writes a result and draws it."""
    from instruments.files.atomic import check_output
    from instruments.files.writer import save
    from instruments.plots.dispatch import check_figure_path, plot
    from rtcore.errors import InputError

    figure = figure or output.with_suffix(".png")
    check_output(output, inputs)
    check_figure_path(figure)
    if figure.resolve() == output.resolve():
        raise InputError(f"the output and the figure are both {output}. End the output in .nc.")

    def write(result: Any) -> None:
        save(result, output)
        index = int(result.status.values.argmin()) if "status" in result else 0
        try:
            plot(result, figure, gas=gas, index=index)
        except InputError as error:
            print(f"Wrote {output}, but no figure: {error}")
        else:
            print(f"Wrote {output} and {figure}")

    return write


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    cells = [list(header), *([cell if isinstance(cell, str) else f"{cell:.3g}" for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells)]
    for row in cells:
        print("  ".join([row[0].ljust(widths[0]), *(cell.rjust(width) for cell, width in zip(row[1:], widths[1:]))]))


@contextlib.contextmanager
def progress_display() -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal; in a log, a line every few seconds."""
    started = time.monotonic()
    last_line = started - _LINE_EVERY_S

    def words(done: int, total: int) -> str:
        if not done:
            return f"0/{total} spectra, preparing"
        rate = done / (time.monotonic() - started)
        minutes, seconds = divmod(round((total - done) / rate), 60)
        return f"{done}/{total} spectra, {rate:.1f} spectra/s, {minutes // 60}:{minutes % 60:02}:{seconds:02} left"

    def print_line(done: int, total: int) -> None:
        nonlocal last_line
        if 0 < done < total and time.monotonic() - last_line >= _LINE_EVERY_S:
            last_line = time.monotonic()
            print(words(done, total), file=sys.stderr, flush=True)

    if not sys.stderr.isatty():
        yield print_line
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn

    with Progress(
        SpinnerColumn(), BarColumn(), "{task.description}", console=Console(stderr=True), transient=True
    ) as bar:
        task = bar.add_task("reading", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total, description=words(done, total))
