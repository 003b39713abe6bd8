"""Arguments and printing that several commands share."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from instruments.pipeline import AnyRetrieval, Retrieval

SetupArgument = Annotated[str, typer.Argument(metavar="SETUP", help="A TOML file, or a built-in instrument's name.")]
Level1 = Annotated[list[Path], typer.Argument(metavar="LEVEL1...", help="CSV or netCDF files, or folders of them.")]
OptionalLevel1 = Annotated[
    list[Path] | None,
    typer.Argument(metavar="[LEVEL1...]", help="Files or folders. Without any, spectra are simulated."),
]
Output = Annotated[Path, typer.Option("--output", "-o", help="The file to write.")]
Changes = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the setup.")]
AtmosphereFiles = Annotated[
    list[Path] | None, typer.Option("--atmosphere", help="Profiles or weather data, in place of the setup's.")
]
FigurePath = Annotated[Path | None, typer.Option("--figure", help="The figure; by default, the output with .png.")]
Gas = Annotated[str | None, typer.Option("--gas", "--quantity", help="Which profile, such as o3 or eastward_wind.")]
_LINE_EVERY_S = 10.0


def assignments(given: Sequence[str] | None) -> dict[str, str]:
    from rtcore.errors import InputError

    for text in (text for text in given or () if "=" not in text):
        raise InputError(f"'{text}' has no value. Write KEY=VALUE, such as noise.sigma_k=0.5.")
    return dict(text.split("=", 1) for text in given or ())


def parse_changes(changes: list[str] | None) -> dict[str, Any]:
    from instruments.setups.load import parse_value

    return {key: parse_value(text) for key, text in assignments(changes).items()}


def retrieval_of(setup: str, changes: list[str] | None, atmosphere: list[Path] | None) -> "Retrieval":
    from instruments.pipeline import Retrieval

    return Retrieval(setup, parse_changes(changes), atmosphere=atmosphere or ())


def retrieval_with_level1(
    setup: str, level1: list[Path], changes: list[str] | None, atmosphere: list[Path] | None
) -> tuple["AnyRetrieval", Any]:
    """The retrieval of a setup that may be joint, and its inputs. Those of a joint one are written NAME=PATH."""
    from instruments.pipeline import JointRetrieval
    from instruments.setups.joint import is_joint_setup, prefix_of
    from rtcore.errors import InputError

    if not is_joint_setup(setup):
        return retrieval_of(setup, changes, atmosphere), level1
    retrieval = JointRetrieval(setup, changes=parse_changes(changes), atmosphere=atmosphere or ())
    by_name: dict[str, list[Path]] = {}
    own = None
    for given in level1:  # a path without a name belongs to the last name, so that a shell can add files
        name, is_named, path = str(given).partition("=")
        if is_named and not given.exists():
            own = by_name.setdefault(prefix_of(name), [])
            own += [Path(path)] if path else []
        elif own is None:
            example = f"{next(iter(retrieval.retrievals))}={given}"
            raise InputError(f"{setup} is joint, so name the instrument of {given}, as in {example}.")
        else:
            own.append(given)
    return retrieval, by_name


def inputs_of(setup: str, retrieval: "AnyRetrieval") -> list[Path]:
    """The setup's file, the files that it extends, and all files that it names."""
    from instruments.files.inputs import files_of_setup
    from instruments.pipeline import JointRetrieval
    from instruments.setups.load import setup_chain

    if isinstance(retrieval, JointRetrieval):
        return retrieval.pipeline.input_files
    return [*setup_chain(setup), *files_of_setup(retrieval.setup)]


class ResultFiles:
    """A result's file and its figure. Both paths are checked at once, before any work is done."""

    def __init__(
        self,
        output: Path,
        figure: Path | None,
        inputs: Sequence[Any],
        kinds: Sequence[str] = (),
        gas: str | None = None,
    ) -> None:
        """If the output is in a folder of the `inputs`, it may replace only an earlier result of these `kinds`."""
        from instruments.files.output.atomic import check_output
        from instruments.plots.formats import check_figure_path
        from rtcore.errors import InputError

        self._output, self._figure, self._gas = output, figure or output.with_suffix(".png"), gas
        check_output(output, inputs, kinds)
        check_figure_path(self._figure)
        check_output(self._figure, inputs)
        if self._figure.resolve() == output.resolve():
            raise InputError(f"the output and the figure are both {output}. Give the output a name that ends in .nc.")

    def write(self, result: Any) -> None:
        from instruments.files.output.writer import save

        save(result, self._output)
        self.draw(result, int(result.status.values.argmin()) if "status" in result else 0)

    def draw(self, result: Any, index: int = 0) -> None:
        from instruments.plots.dispatch import plot
        from rtcore.errors import InputError

        try:
            plot(result, self._figure, gas=self._gas, index=index)
        except InputError as error:
            print(f"Wrote {self._output}, but no figure: {error}")
        else:
            print(f"Wrote {self._output} and {self._figure}")


def print_from_setup(counts: Mapping[str, int], retrieval: "AnyRetrieval") -> None:
    """Say for how many spectra the angle or the time did not come from the file, and which a priori is a stand-in."""
    from instruments.pipeline import JointRetrieval

    if isinstance(retrieval, JointRetrieval):
        if counts["angle"] or counts["time"]:
            print("Some angles or times came from the setups, not from the files; see the variables *_from_setup.")
        print_stand_ins(*retrieval.retrievals.values())
        return
    observer = retrieval.setup.observer
    angle = "tangent altitudes" if retrieval.setup.limb else "viewing angle"
    if observer.zenith_angle_deg and len(observer.zenith_angle_deg) == 1 and not retrieval.setup.period:
        angle += f" ({observer.zenith_angle_deg[0]:g}° from the zenith)"
    if counts["angle"]:
        print(f"For {counts['angle']}, the {angle} came from the setup, not from the file.")
    if counts["time"]:
        origin = "came from the setup, not from the file" if observer.time else "is in neither the file nor the setup"
        print(f"For {counts['time']}, the time {origin}.")
    print_stand_ins(retrieval)


def print_stand_ins(*retrievals: "Retrieval") -> None:
    from instruments.atmospheres.stand_ins import stand_in_notes

    for note in dict.fromkeys(note for one in retrievals for note in stand_in_notes(one.setup)):
        print(note)


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    cells = [list(header), *([cell if isinstance(cell, str) else f"{cell:.3g}" for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells)]
    for row in cells:
        print("  ".join([row[0].ljust(widths[0]), *(cell.rjust(width) for cell, width in zip(row[1:], widths[1:]))]))


def occasional_printer(first_after_s: float = _LINE_EVERY_S) -> Callable[[str], None]:
    """Print a line of progress to the log, unless the last one is only a few seconds old."""
    next_line_s = time.monotonic() + first_after_s

    def print_if_due(line: str) -> None:
        nonlocal next_line_s
        if time.monotonic() >= next_line_s:
            next_line_s = time.monotonic() + _LINE_EVERY_S
            print(line, file=sys.stderr, flush=True)

    return print_if_due


@contextlib.contextmanager
def progress_display(unit: str = "spectra") -> Iterator[Callable[[int, int], None]]:
    """Show progress as a bar on a terminal, or as a line every few seconds in a log."""
    started = time.monotonic()
    print_if_due = occasional_printer(first_after_s=0.0)

    def words(done: int, total: int) -> str:
        if not done:
            return f"0/{total} {unit}, preparing"
        rate = done / (time.monotonic() - started)
        minutes, seconds = divmod(round((total - done) / rate), 60)
        return f"{done}/{total} {unit}, {rate:.1f} {unit}/s, {minutes // 60}:{minutes % 60:02}:{seconds:02} left"

    def print_line(done: int, total: int) -> None:
        if 0 < done < total:
            print_if_due(words(done, total))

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
