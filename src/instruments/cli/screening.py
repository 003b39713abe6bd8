"""The options that choose profiles, which every command on level 2 has, and the words on what they left out."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

if TYPE_CHECKING:
    from instruments.analysis.screening import Screening


def _screening_of(
    *,
    max_opacity: Annotated[float | None, typer.Option(help="The highest opacity along the view.")] = None,
    min_opacity: Annotated[float | None, typer.Option(help="The lowest, to study the humid days.")] = None,
    max_sky_k: Annotated[float | None, typer.Option(help="The highest median brightness of a spectrum.")] = None,
    min_snr: Annotated[float | None, typer.Option(help="The lowest ratio of the line to a channel's noise.")] = None,
    doubtful: Annotated[bool, typer.Option(help="Use profiles with doubts. Real extremes are among them.")] = True,
    without_doubt: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Leave out one doubt, such as negative_gas. Repeat it.")
    ] = None,
    opaque: Annotated[
        bool | None, typer.Option(help="Use profiles with an opaque sky. By default, only an export leaves them out.")
    ] = None,
    poor_fits: Annotated[bool, typer.Option(help="Use profiles with the status poor_fit.")] = False,
    failed_calibration: Annotated[
        bool, typer.Option(help="Use profiles whose spectrum failed a calibration flag.")
    ] = False,
    start: Annotated[str | None, typer.Option(help="The first date or time, in UTC.")] = None,
    end: Annotated[str | None, typer.Option(help="The last date, or the time to stop before.")] = None,
    latitudes_deg: Annotated[
        tuple[float, float] | None, typer.Option(help="The southern and the northern limit.")
    ] = None,
) -> "Screening":
    from instruments.analysis.screening import Screening

    return Screening(
        max_opacity=max_opacity,
        min_opacity=min_opacity,
        max_sky_k=max_sky_k,
        min_snr=min_snr,
        doubtful=doubtful,
        without_doubts=without_doubt or (),
        opaque=opaque,
        poor_fits=poor_fits,
        failed_calibration=failed_calibration,
        start=start,
        end=end,
        latitudes_deg=latitudes_deg,
    )


def with_screening_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the options above in place of the command's keyword `screening`."""
    options = inspect.signature(_screening_of).parameters
    own = [one for name, one in inspect.signature(command).parameters.items() if name != "screening"]

    @functools.wraps(command)
    def run(**given: Any) -> None:
        screening = _screening_of(**{name: given.pop(name) for name in options})
        command(**given, screening=screening)

    parameters = [*own, *options.values()]
    cast(Any, run).__signature__ = inspect.Signature(parameters)
    run.__annotations__ = {one.name: one.annotation for one in parameters}
    return run


def print_screening(count: int, attrs: Mapping[str, Any]) -> None:
    reasons = f": {attrs['left_out']}" if attrs["screened_out"] else ""
    print(f"{count} profiles; {attrs['screened_out']} more were left out{reasons}.")
    if attrs["copies"]:
        print(f"{attrs['copies']} more were copies, and are counted once.")


def print_doubts(count: int, doubts: str, whom: str = "them") -> None:
    if doubts:
        print(f"Doubts about {count} of {whom}: {doubts}. See --without-doubt and --no-doubtful.")
