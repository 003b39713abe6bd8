"""The `mesoline` command. Each command imports what it needs when it runs, so that help needs no JAX."""

import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from instruments.cli import analysing, apriori, diagnosing, drawing, exporting, lines, retrieving, station, studying

_FILES_WARNED_OF = 5
_INTERRUPTED = 130  # Typer's status after Ctrl-C

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for _module in (retrieving, studying, diagnosing, station, analysing, drawing, exporting):
    app.add_typer(_module.app)
app.add_typer(lines.app, name="lines")
app.add_typer(apriori.app, name="apriori")


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"mesoline {version('mesoline')}")
        raise typer.Exit


@app.callback()
def _options(
    debug: Annotated[bool, typer.Option("--debug", help="Show a traceback with an error.")] = False,
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Profiles of ozone, CO, water vapour and wind from microwave radiometer spectra. Start with: mesoline demo"""


class _WarningPrinter:
    """It prints each warning once. If the same warning comes for many files, it prints only the first few."""

    def __init__(self) -> None:
        self._sources: dict[str, set[str]] = {}

    def show(self, message: Warning | str, *_: Any, **__: Any) -> None:
        source, _colon, rest = str(message).partition(": ")
        sources = self._sources.setdefault(rest or source, set())
        if source not in sources and len(sources) < _FILES_WARNED_OF:
            print(f"warning: {message}", file=sys.stderr)
        sources.add(source)

    def show_counts(self) -> None:
        for rest, sources in self._sources.items():
            if len(sources) > _FILES_WARNED_OF:
                print(f"warning: in {len(sources) - _FILES_WARNED_OF} more files: {rest}", file=sys.stderr)


def run(arguments: Sequence[str]) -> int:
    """Run a command, and give its exit status: 0 if done, 2 if the input was refused, and 1 for any other failure."""
    printer = _WarningPrinter()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = printer.show
            app([argument for argument in arguments if argument != "--debug"], prog_name="mesoline")
    except SystemExit as ending:
        if ending.code == _INTERRUPTED:
            print(
                "\ninterrupted. Every output is either complete or unchanged. Run the command again to resume.",
                file=sys.stderr,
            )
        return ending.code if ending.code in (0, 2) else 1
    except Exception as error:
        from rtcore.errors import InputError

        if "--debug" in arguments:
            import traceback

            traceback.print_exc()
        expected = isinstance(error, InputError | OSError)
        print(
            f"error: {error}" if expected else f"error: {error!r}. Run again with --debug to see where.",
            file=sys.stderr,
        )
        return 2 if isinstance(error, InputError) else 1
    finally:
        printer.show_counts()
    return 0


def main() -> None:
    # Our matrices are small, so starting BLAS threads would only take time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console may lack the letters of a name
        sys.stdout.reconfigure(errors="backslashreplace")
    gc.set_threshold(100_000)  # importing JAX makes objects by the hundred thousand, and none is garbage
    status = run(sys.argv[1:])
    gc.freeze()  # spares the last collection
    sys.exit(status)
