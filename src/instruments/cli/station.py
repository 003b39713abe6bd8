"""The commands before the retrieval: `calibrate`, `integrate`, `tipping` and `sidebands`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from instruments.cli.common import Output

app = typer.Typer()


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
