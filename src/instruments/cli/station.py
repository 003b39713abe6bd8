"""The commands before the retrieval (`calibrate`, `integrate`, `tipping`, `sidebands`) and after it."""

from pathlib import Path
from typing import Annotated, Any

import typer

from instruments.cli.common import Doubtful, FailedCalibration, FigurePath, Gas, Output, ResultFiles

app = typer.Typer()
MinResponse = Annotated[float | None, typer.Option(help="Leave out levels with a lower response.")]


def _save_level1(level1: Any, output: Path) -> None:
    from instruments.files.output.writer import save

    save(level1, output)
    flags = level1["flags"]["calibration_flags"]
    spectra = level1["spectrometer1"]
    print(f"Wrote {output}: {len(flags)} spectra.")
    print(f"Raw spectra left out as outliers: {int(spectra.number_of_outlier_spectra.sum())}.")
    print(f"Channels that are bad at some time: {int((spectra.good_channels == 0).any('time').sum())}.")
    for column, count in enumerate((flags.values != 1).sum(axis=0)):
        if count:
            print(f"{count} fail {flags.attrs[f'errorCode_{column + 1}']}.")
    if outside := level1.attrs.get("spectra_outside_the_bins"):
        print(f"{outside} calibrated spectra lie outside the bins.")


@app.command()
def calibrate(
    level0: Annotated[Path, typer.Argument(metavar="LEVEL0.nc")],
    output: Output,
    method: Annotated[
        str, typer.Option(help="hot-cold; balanced; or, frequency switched, one-load or chopper-wheel.")
    ] = "hot-cold",
    cycle_min: Annotated[float, typer.Option(help="The length of a calibration cycle.")] = 10.0,
    unit: Annotated[str | None, typer.Option(help="planck or rayleigh-jeans.")] = None,
    receiver_k: Annotated[float | None, typer.Option(help="The receiver temperature, for one-load.")] = None,
    max_receiver_change: Annotated[float, typer.Option(help="The jump in system temperature that is flagged.")] = 0.01,
) -> None:
    """Turn raw counts into level 1a."""
    from instruments.calibration.cycles import calibrate as run_calibration
    from instruments.files.output.atomic import check_output

    check_output(output, [level0])
    level1a = run_calibration(
        level0,
        method=method,
        cycle_s=60 * cycle_min,
        unit=unit,
        receiver_k=receiver_k,
        max_receiver_change=max_receiver_change,
    )
    _save_level1(level1a, output)


@app.command()
def integrate(
    level1a: Annotated[list[Path], typer.Argument(metavar="LEVEL1A...")],
    output: Output,
    interval_min: Annotated[float, typer.Option(help="The length of an integration.")] = 60.0,
    brightness_edge_k: Annotated[
        list[float] | None, typer.Option(help="Bin by sky brightness. Repeat this option for each edge.")
    ] = None,
    window_transmittance: Annotated[float, typer.Option(help="Correct for this window.")] = 1.0,
    leakage: Annotated[float, typer.Option(help="Correct for this leakage; 0.08 for the AC240.")] = 0.0,
    nonlinearity_k: Annotated[
        float, typer.Option(help="The bias halfway between the loads; -0.2 for the AC240.")
    ] = 0.0,
) -> None:
    """Average level 1a into level 1b, and correct it."""
    from instruments.calibration.integration import integrate as run_integration
    from instruments.files.output.atomic import check_output

    check_output(output, level1a, ["level1b"])
    level1b = run_integration(
        level1a,
        interval_s=60 * interval_min,
        brightness_edges_k=brightness_edge_k or None,
        window_transmittance=window_transmittance,
        leakage=leakage,
        nonlinearity_k=nonlinearity_k,
    )
    _save_level1(level1b, output)


@app.command()
def tipping(
    table: Annotated[Path, typer.Argument(help="Columns elevation_deg, and tb_k or counts.")],
    frequency_ghz: Annotated[float, typer.Option(min=0.1)],
    troposphere_k: Annotated[float, typer.Option(min=150, help="The temperature of the absorbing layer.")],
    hot_counts: Annotated[float | None, typer.Option(help="The hot load's counts, to calibrate counts.")] = None,
    hot_k: Annotated[float | None, typer.Option(min=150, help="Its temperature.")] = None,
    unit: Annotated[str, typer.Option(help="planck or rayleigh-jeans.")] = "planck",
) -> None:
    """Find the zenith opacity from the sky at several elevations."""
    from instruments.calibration import tipping_calibration, tipping_curve
    from instruments.files.conventions.names import BRIGHTNESS, ELEVATION
    from rtcore.errors import InputError
    from rtcore.text.table import Column, read_table

    if (hot_counts is None) != (hot_k is None):
        raise InputError("calibrating counts needs both --hot-counts and --hot-k.")
    sky = BRIGHTNESS if hot_k is None else Column("counts", "counts", "number")
    wanted = [column._replace(required=True, gaps=False, resembles="") for column in (ELEVATION, sky)]
    columns = read_table(table, wanted, 100_000).columns
    elevation_deg = columns["elevation_deg"]
    seen = columns[sky.key]
    frequency_hz = 1e9 * frequency_ghz
    if hot_counts is None or hot_k is None:
        found = tipping_curve(
            elevation_deg, sky_k=seen, troposphere_k=troposphere_k, frequency_hz=frequency_hz, unit=unit
        )
    else:
        found = tipping_calibration(
            elevation_deg,
            sky=seen,
            hot=hot_counts,
            hot_k=hot_k,
            troposphere_k=troposphere_k,
            frequency_hz=frequency_hz,
            unit=unit,
        )
    print(f"zenith opacity {found.zenith_opacity:.5f}, intercept {found.intercept:.5f}, scatter {found.scatter:.5f}")
    if hot_k is not None:
        print(f"receiver temperature {found.receiver_k:.1f} K, clearest sky {found.sky_k.min():.2f} K")


@app.command()
def sidebands(
    sweep: Annotated[Path, typer.Argument(help="Columns frequency_hz, output_power and, if it varies, input_power.")],
    output: Output,
    lo_ghz: Annotated[float, typer.Option(help="The oscillator's frequency.")],
) -> None:
    """Turn a swept tone into a table of sideband gains."""
    from instruments.calibration import sideband_gains
    from instruments.files.conventions.names import FREQUENCY
    from instruments.files.datasets.product import FORMAT_VERSION
    from instruments.files.output.atomic import check_output, write_text
    from rtcore.text.table import Column, read_table

    check_output(output, [sweep])
    powers = [Column("output_power", "output_power", "number", True), Column("input_power", "input_power", "number")]
    columns = read_table(sweep, [FREQUENCY._replace(required=True), *powers], 100_000).columns
    gains = sideband_gains(
        columns["frequency_hz"], columns["output_power"], columns.get("input_power", 1.0), 1e9 * lo_ghz
    )
    rows = "".join(
        f"{offset_hz:.0f},{gain!r}\n" for offset_hz, gain in zip(gains.offset_hz.values, gains.values.tolist())
    )
    write_text(output, f"# mesoline sideband gains, format version {FORMAT_VERSION}\noffset_hz,gain\n{rows}")
    print(f"Wrote {output}: the upper sideband's mean share is {gains.values[len(gains) // 2 :].mean():.4f}")


@app.command()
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
    doubtful: Doubtful = True,
    failed_calibration: FailedCalibration = False,
    figure: FigurePath = None,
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
        doubtful=doubtful,
        failed_calibration=failed_calibration,
        pv=pv,
        other_pv=other_pv,
    )
    _print_screening(result.attrs["profiles"], result.attrs)
    if count := result.attrs["other_screened_out"]:
        print(f"{count} of the other's profiles were left out by its screening, or have no values.")
    _print_doubts(result.quality.values if "quality" in result else None, "the paired ones")
    print_comparison(result)
    files.write(result)


@app.command()
def series(
    level2: Annotated[list[Path], typer.Argument(metavar="LEVEL2...", help="Files, or folders of them.")],
    output: Output,
    mean: Annotated[str | None, typer.Option(help="monthly, zonal or diurnal.")] = None,
    min_response: MinResponse = 0.8,
    doubtful: Doubtful = True,
    failed_calibration: FailedCalibration = False,
    gas: Gas = None,
    figure: FigurePath = None,
) -> None:
    """Join level-2 files into a time series, or its means."""
    from instruments.analysis.archive import Archive
    from instruments.analysis.series import diurnal_cycle, monthly_means, save_series, series_for_means, zonal_means
    from instruments.files.output.atomic import check_output
    from rtcore.errors import choose

    means: dict[str, Any] = {"monthly": monthly_means, "zonal": zonal_means, "diurnal": diurnal_cycle}
    average = mean and means[choose(mean, means, "mean")]
    files = ResultFiles(output, figure, level2, ["series", "monthly-mean", "zonal-mean", "diurnal-cycle"], gas)
    archive = Archive(level2, kernels=False, doubtful=doubtful, failed_calibration=failed_calibration)
    check_output(output, archive.files)  # a folder of series is made of its own kind
    _print_screening(len(archive), archive.attrs)
    _print_doubts(archive.quality, "them")
    if average:
        files.write(average(series_for_means(archive, gas, min_response), gas))
    else:
        save_series(archive, output, min_response)
        files.draw(output)


def _print_screening(count: int, attrs: dict[str, Any]) -> None:
    left_out = f"{attrs['screened_out']} more were left out for their verdict or their flags, or have no values"
    print(f"{count} profiles; {left_out}.")
    if attrs["copies"]:
        print(f"{attrs['copies']} more were copies, and are counted once.")


def _print_doubts(quality: Any, whom: str) -> None:
    from instruments.status import doubt_counts, in_words

    if quality is not None and (count := int((quality > 0).sum())):
        print(f"Doubts about {count} of {whom}: {in_words(doubt_counts(quality))}. See --no-doubtful.")
