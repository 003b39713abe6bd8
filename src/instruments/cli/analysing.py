"""The commands after the retrieval: `compare`, `series` and `trend`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from instruments.cli.common import FigurePath, Gas, Output, ResultFiles
from instruments.cli.screening import print_doubts, print_screening, with_screening_options

if TYPE_CHECKING:
    from instruments.analysis.screening import Screening

app = typer.Typer()
MinResponse = Annotated[float | None, typer.Option(help="Leave out levels with a lower response.")]
LayerTexts = Annotated[
    list[str] | None, typer.Option("--layer", metavar="PA[:PA]", help="Add a level, or a layer's mean. Repeat it.")
]
ColumnBottom = Annotated[float | None, typer.Option(help="Add the column above this pressure.")]
ColumnTop = Annotated[float | None, typer.Option(help="The top of that column.")]
Dates = list[str] | None
_OTHER_MEANS = ("zonal", "diurnal", "day-night", "campaign")


def _layers_pa(texts: list[str] | None) -> list[Any]:
    from rtcore.errors import InputError

    try:
        return [tuple(map(float, text.split(":"))) for text in texts or ()]
    except ValueError:
        raise InputError("a layer is a pressure in Pa, or two with a colon. Write it as 500, or as 1000:100.") from None


def _column_pa(bottom_pa: float | None, top_pa: float | None) -> tuple[float, float | None] | None:
    from rtcore.errors import InputError

    if top_pa is not None and bottom_pa is None:
        raise InputError("--column-top-pa is the top of a column, which needs a bottom too. Add --column-bottom-pa.")
    return None if bottom_pa is None else (bottom_pa, top_pa)


@app.command()
@with_screening_options
def compare(
    level2: Annotated[Path, typer.Argument(metavar="LEVEL2", help="Ours: a file or a folder.")],
    other: Annotated[list[Path], typer.Argument(metavar="OTHER...", help="MLS, HARP, level 2, a model or CSV.")],
    output: Output,
    gas: Gas = None,
    max_hours: Annotated[float, typer.Option(help="The longest time between two profiles.")] = 12.0,
    max_km: Annotated[
        float | None, typer.Option(help="The largest distance. Without a box, the default is 500.")
    ] = None,
    box_deg: Annotated[tuple[float, float] | None, typer.Option(help="Half widths in latitude and longitude.")] = None,
    max_pv_share: Annotated[float | None, typer.Option(help="The largest difference in potential vorticity.")] = None,
    pv: Annotated[Path | None, typer.Option(help="Weather data, or a table of time and pv for our profiles.")] = None,
    other_pv: Annotated[Path | None, typer.Option(help="The same for the other's.")] = None,
    pv_theta_k: Annotated[float, typer.Option(help="The potential temperature of pv from weather data.")] = 2000.0,
    sight_km: Annotated[
        float | None, typer.Option(help="Measure distances from where our view reaches this altitude.")
    ] = None,
    min_response: MinResponse = None,
    smoothing: Annotated[bool, typer.Option(help="Smooth the other profiles with our kernels.")] = True,
    above_top: Annotated[
        str, typer.Option(help="Continue the other above its top: apriori, or linear in pressure or log-pressure.")
    ] = "apriori",
    mean: Annotated[str | None, typer.Option(help="Pair means over 3h, daily, weekly or the like.")] = None,
    by: Annotated[
        list[str] | None, typer.Option(help="Add subsets by season, month, year, latitude or daylight. Repeat it.")
    ] = None,
    band_deg: Annotated[float, typer.Option(help="The width of a band of latitude.")] = 10.0,
    layers: LayerTexts = None,
    column_bottom_pa: ColumnBottom = None,
    column_top_pa: ColumnTop = None,
    figure: FigurePath = None,
    *,
    screening: "Screening",
) -> None:
    """Compare our profiles with another instrument's."""
    from instruments.analysis.comparison import compare as run_comparison
    from instruments.analysis.screening import describe_doubts
    from instruments.cli.tables import print_comparison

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
        column_pa=_column_pa(column_bottom_pa, column_top_pa),
        screening=screening,
        pv=pv,
        other_pv=other_pv,
        pv_theta_k=pv_theta_k,
        mean=mean,
        by=by or (),
        band_deg=band_deg,
        layers_pa=_layers_pa(layers),
        sight_altitude_m=None if sight_km is None else 1e3 * sight_km,
        above_top=above_top,
    )
    print_screening(result.attrs["profiles"], result.attrs)
    if count := result.attrs["other_screened_out"]:
        print(f"{count} of the other's profiles were left out by its screening, or have no values.")
    if "quality" in result:
        print_doubts(int((result.quality > 0).sum()), describe_doubts(result.quality.values), "the paired ones")
    print_comparison(result)
    files.write(result)


@app.command()
@with_screening_options
def series(
    level2: Annotated[list[Path], typer.Argument(metavar="LEVEL2...", help="Files or folders; or one comparison.")],
    output: Output,
    mean: Annotated[
        str | None,
        typer.Option(
            help="daily, weekly, monthly, yearly or a length such as 3h; zonal, diurnal, day-night or campaign."
        ),
    ] = None,
    min_response: MinResponse = 0.8,
    gas: Gas = None,
    layers: LayerTexts = None,
    column_bottom_pa: ColumnBottom = None,
    column_top_pa: ColumnTop = None,
    figure: FigurePath = None,
    *,
    screening: "Screening",
) -> None:
    """Join level-2 files into a time series, or its means."""
    from instruments.analysis.archive import Archive
    from instruments.analysis.campaign import describe_campaign
    from instruments.analysis.reopening import open_comparison
    from instruments.analysis.screening import describe_doubts
    from instruments.analysis.series import Series
    from instruments.cli.tables import print_campaign
    from instruments.files.datasets.product import KINDS_OF_MEANS
    from instruments.files.output.atomic import check_output
    from rtcore.errors import InputError

    mean = mean and mean.strip().lower()
    average = _averaging(mean) if mean and mean != "campaign" else None
    layers_pa, column_pa = _layers_pa(layers), _column_pa(column_bottom_pa, column_top_pa)
    has_extras = bool(layers_pa or column_pa)
    files = ResultFiles(output, figure, level2, ["series", *KINDS_OF_MEANS], gas)
    pairs = open_comparison(level2, screening) if average else None
    if has_extras and (mean == "campaign" or pairs is not None):
        raise InputError("layers and a column cannot be added to a campaign or to a comparison. Leave them out.")
    if average and pairs is not None:
        print_screening(pairs.sizes["time"], pairs.attrs)
        if min_response is not None:
            pairs["used"] = pairs.used.where(pairs[f"{pairs.gas}_mr"] >= min_response, 0)
        files.write(average(pairs, gas))
        return
    archive = Archive(level2, screening, kernels=has_extras or mean == "campaign", budgets_first=mean == "campaign")
    check_output(output, archive.files)  # a folder of series is made of its own kind
    print_screening(len(archive), archive.attrs)
    print_doubts(int((archive.quality > 0).sum()), describe_doubts(archive.quality))
    if mean == "campaign":
        campaign = describe_campaign(archive, gas)
        print_campaign(campaign)
        files.write(campaign)
        return
    joined = Series(archive, min_response=min_response, layers_pa=layers_pa, column_pa=column_pa, gas=gas)
    if average:
        files.write(average(joined.load_for_means().to_xarray(), gas))
    else:
        joined.save(output)
        files.draw(output)


def _averaging(mean: str) -> Callable[[Any, str | None], Any]:
    from instruments.analysis.diurnal import day_night_means, diurnal_cycle
    from instruments.analysis.intervals import Interval
    from instruments.analysis.means import time_means, zonal_means

    named: dict[str, Any] = {"zonal": zonal_means, "diurnal": diurnal_cycle, "day-night": day_night_means}
    if mean in named:
        return named[mean]
    interval = Interval.of(mean, _OTHER_MEANS)
    return lambda series, gas: time_means(series, interval.name, gas)


@app.command()
@with_screening_options
def trend(
    profiles: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Whatever compare reads, or a comparison.")],
    output: Output,
    gas: Gas = None,
    seasons: Annotated[int | None, typer.Option(help="The number of harmonics of the year; by default 4.")] = None,
    turn: Annotated[Dates, typer.Option(metavar="DATE", help="The slope changes here. Repeat it.")] = None,
    proxies: Annotated[Path | None, typer.Option(help="A table of time and proxies.")] = None,
    proxy: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Use only this proxy. Repeat it.")] = None,
    step: Annotated[Dates, typer.Option(metavar="DATE", help="A known step. Repeat it.")] = None,
    find_steps: Annotated[bool, typer.Option("--find-steps", help="Search for steps.")] = False,
    reference: Annotated[
        list[Path] | None, typer.Option(help="Find and measure steps in this comparison, or against these profiles.")
    ] = None,
    overlap: Annotated[
        list[Path] | None, typer.Option(help="Go back in time with this earlier instrument, which overlaps ours.")
    ] = None,
    layers: LayerTexts = None,
    min_response: MinResponse = None,
    figure: FigurePath = None,
    *,
    screening: "Screening",
) -> None:
    """Fit seasons, a trend and steps, and homogenise the series."""
    from instruments.analysis.trends.trend import fit_trend
    from instruments.cli.tables import print_trend

    inputs = [*profiles, *(reference or ()), *(overlap or ()), *filter(None, [proxies])]
    files = ResultFiles(output, figure, inputs, ["trend"])
    result = fit_trend(
        profiles,
        gas,
        seasons=seasons,
        turns=turn or (),
        proxies=proxies,
        proxy_names=proxy or (),
        steps=step or (),
        find_steps=find_steps,
        reference=reference or None,
        overlap=overlap or None,
        layers_pa=_layers_pa(layers),
        min_response=min_response,
        screening=screening,
    )
    print_screening(result.attrs["profiles"], result.attrs)
    print_doubts(result.attrs.get("doubtful", 0), result.attrs.get("doubts", ""))
    print_trend(result, has_searched=find_steps)
    files.write(result)
