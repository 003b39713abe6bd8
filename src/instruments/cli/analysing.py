"""The commands after the retrieval: `compare`, `series` and `trend`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from instruments.cli.common import FigurePath, Gas, Output, ResultFiles
from instruments.cli.screening import print_doubts, print_screening, with_screening_options

if TYPE_CHECKING:
    from instruments.analysis.screening import Screening

app = typer.Typer()
MinResponse = Annotated[float | None, typer.Option(help="Leave out levels with a lower response.")]


@app.command()
@with_screening_options
def compare(
    level2: Annotated[Path, typer.Argument(metavar="LEVEL2", help="Ours: a file or a folder.")],
    other: Annotated[list[Path], typer.Argument(metavar="OTHER...", help="MLS, level-2 or CSV files, or folders.")],
    output: Output,
    gas: Gas = None,
    max_hours: Annotated[float, typer.Option(help="The longest time between two profiles.")] = 12.0,
    max_km: Annotated[
        float | None, typer.Option(help="The largest distance. Without a box, the default is 500.")
    ] = None,
    box_deg: Annotated[tuple[float, float] | None, typer.Option(help="Half widths in latitude and longitude.")] = None,
    max_pv_share: Annotated[float | None, typer.Option(help="The largest difference in potential vorticity.")] = None,
    pv: Annotated[Path | None, typer.Option(help="A table of time and pv for our profiles.")] = None,
    other_pv: Annotated[Path | None, typer.Option(help="The same for the other's.")] = None,
    min_response: MinResponse = None,
    smoothing: Annotated[bool, typer.Option(help="Smooth the other profiles with our kernels.")] = True,
    column_bottom_pa: Annotated[float | None, typer.Option(help="Also compare the column above this pressure.")] = None,
    column_top_pa: Annotated[float | None, typer.Option(help="The top of that column.")] = None,
    figure: FigurePath = None,
    *,
    screening: "Screening",
) -> None:
    """Compare our profiles with another instrument's."""
    from instruments.analysis.comparison import compare as run_comparison
    from instruments.cli.comparing import print_comparison
    from rtcore.errors import InputError

    if column_top_pa is not None and column_bottom_pa is None:
        raise InputError("--column-top-pa is the top of a column, which needs a bottom too. Add --column-bottom-pa.")
    files = ResultFiles(output, figure, [level2, *other, *filter(None, (pv, other_pv))], ["comparison"])
    result = run_comparison(
        level2,
        other,
        gas,
        max_time_s=3600 * max_hours,
        max_distance_m=None if max_km is None else 1e3 * max_km,
        box_deg=box_deg,
        max_pv_share=max_pv_share,
        min_response=min_response,
        smoothing=smoothing,
        column_pa=None if column_bottom_pa is None else (column_bottom_pa, column_top_pa),
        screening=screening,
        pv=pv,
        other_pv=other_pv,
    )
    print_screening(result.attrs["profiles"], result.attrs)
    if count := result.attrs["other_screened_out"]:
        print(f"{count} of the other's profiles were left out by its screening, or have no values.")
    print_doubts(result.quality.values if "quality" in result else None, "the paired ones")
    print_comparison(result)
    files.write(result)


@app.command()
@with_screening_options
def series(
    level2: Annotated[list[Path], typer.Argument(metavar="LEVEL2...", help="Files, or folders of them.")],
    output: Output,
    mean: Annotated[str | None, typer.Option(help="monthly, zonal or diurnal.")] = None,
    min_response: MinResponse = 0.8,
    gas: Gas = None,
    figure: FigurePath = None,
    *,
    screening: "Screening",
) -> None:
    """Join level-2 files into a time series, or its means."""
    from instruments.analysis.archive import Archive
    from instruments.analysis.series import diurnal_cycle, monthly_means, save_series, series_for_means, zonal_means
    from instruments.files.output.atomic import check_output
    from rtcore.errors import choose

    means: dict[str, Any] = {"monthly": monthly_means, "zonal": zonal_means, "diurnal": diurnal_cycle}
    average = mean and means[choose(mean, means, "mean")]
    files = ResultFiles(output, figure, level2, ["series", "monthly-mean", "zonal-mean", "diurnal-cycle"], gas)
    archive = Archive(level2, screening, kernels=False)
    check_output(output, archive.files)  # a folder of series is made of its own kind
    print_screening(len(archive), archive.attrs)
    print_doubts(archive.quality, "them")
    if average:
        files.write(average(series_for_means(archive, gas, min_response), gas))
    else:
        save_series(archive, output, min_response)
        files.draw(output)
