"""The `mesoline` command. Each command imports what it needs when it runs, so that help needs no JAX."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from instruments.cli import lines, retrieving, station, studying

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for _module in (retrieving, studying, station):
    app.add_typer(_module.app)
app.add_typer(lines.app, name="lines")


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
    """Ozone and carbon monoxide profiles from microwave radiometer spectra. Start with: mesoline demo"""


def run(arguments: Sequence[str]) -> int:
    """The exit status: 0 done, 2 the input was refused, 1 anything else."""
    shown: set[str] = set()

    def show_once(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_once
            app([argument for argument in arguments if argument != "--debug"], prog_name="mesoline")
    except SystemExit as ending:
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
    return 0


def main() -> None:
    # Our matrices are small, so starting BLAS threads would only take time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)  # importing JAX makes objects by the hundred thousand, and none is garbage
    status = run(sys.argv[1:])
    gc.freeze()  # spares the last collection
    sys.exit(status)
