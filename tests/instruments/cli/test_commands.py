"""What the commands print, and how they end. Their work is tested with the folders that do it."""

import re
import sys
import warnings

import numpy as np
import pytest

from instruments import built_in_names
from instruments.cli import run
from instruments.cli.common import progress_display
from rtcore import radiance_k
from samples import STORED, write_csv


def test_the_version_and_the_list_of_setups(cli):
    assert re.fullmatch(r"mesoline \d+\.\d+\.\d+\n", cli("--version"))
    assert [line.split()[0] for line in cli("setup").splitlines()] == built_in_names()


@pytest.mark.parametrize("debug", [[], ["--debug"]])
def test_a_fault_of_ours_ends_with_1_and_shows_its_traceback_on_request(monkeypatch, capsys, debug):
    monkeypatch.setattr("instruments.setups.builtin.built_in_names", lambda: 1 / 0)
    assert run(["setup", *debug]) == 1
    printed = capsys.readouterr().err
    assert "ZeroDivisionError" in printed
    assert ("Traceback" in printed) == bool(debug)


def test_a_warning_is_printed_once(monkeypatch, capsys):
    def warning_twice():
        warnings.simplefilter("always")
        for _ in range(2):
            warnings.warn("take care", stacklevel=1)
        return []

    monkeypatch.setattr("instruments.setups.builtin.built_in_names", warning_twice)
    assert run(["setup"]) == 0
    assert capsys.readouterr().err == "warning: take care\n"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["series", STORED / "level2.nc", "-o", "series.png"], "the output and the figure are both"),
        (["lines", "list", "--species", "CO", "--max-ghz", 1], "Widen the choice"),
        (["tipping", "tip.csv", "--frequency-ghz", 22, "--troposphere-k", 265, "--hot-k", 300], "needs both"),
        (["retrieve", "gromos", "nowhere.nc", "-o", "out.nc"], "nowhere.nc does not exist"),
        (
            [
                "retrieve",
                "gromos",
                STORED / "level1b.nc",
                "-o",
                "out.nc",
                "--start",
                "2022-01-02",
                "--end",
                "2022-01-01",
            ],
            "is empty",
        ),
    ],
)
def test_wrong_arguments_end_with_2_and_write_nothing(cli, tmp_path, arguments, cause):
    assert cause in cli(*arguments, status=2)
    assert not list(tmp_path.iterdir())


def test_a_result_is_kept_when_its_figure_cannot_be_drawn(cli, tmp_path):
    level2 = STORED / "level2.nc"
    assert "but no figure" in cli("compare", level2, level2, "-o", "out.nc", "--min-response", 9)
    assert [path.name for path in tmp_path.iterdir()] == ["out.nc"]


def test_tipping_calibrates_counts(cli, tmp_path):
    elevation_deg = np.array([90.0, 60, 40, 30])
    clear = np.exp(-0.2 / np.sin(np.radians(elevation_deg)))
    sky_k = radiance_k(22e9, 265.0) * (1 - clear) + radiance_k(22e9, 2.735) * clear
    write_csv(tmp_path / "tip.csv", elevation_deg=elevation_deg, counts=sky_k + 200)
    options = [
        "--frequency-ghz",
        22,
        "--troposphere-k",
        265,
        "--hot-k",
        300,
        "--hot-counts",
        radiance_k(22e9, 300.0) + 200,
    ]
    assert float(re.search(r"receiver temperature (\S+)", cli("tipping", "tip.csv", *options))[1]) == pytest.approx(
        200, abs=0.5
    )


def test_progress_on_a_terminal_is_a_bar(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with progress_display() as progress:
        progress(0, 7)
    assert "0/7 spectra, preparing" in capsys.readouterr().err
