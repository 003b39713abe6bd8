"""The page on a run, from the stored, simulated level 2."""

import html.parser
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import decades
from instruments import InputError, save, write_report
from instruments.plots.run import quality_figure
from samples import STORED, hours

HOSTILE = '<script>alert("x")</script><img src="http://example.org/a.png">{{ 7 * 7 }}'


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for key, value in attrs if key in ("src", "href")]

    def handle_data(self, data):
        self.text += f" {data}"


@pytest.fixture
def run():
    level2 = xr.load_dataset(STORED / "level2.nc").isel(time=[0] * 6).assign_coords(time=hours("2021-01-01", 6))
    reasons = ["", "", "", "the residual is 3.1 times the noise.", "the residual is 9.4 times the noise.", HOSTILE]
    values = {
        "status": np.array([0, 0, 0, 11, 11, 12], "i4"),
        "quality": np.array([0, 0, 33, 0, 0, 0], "i4"),
        "cost": [1.0, 20.0, 1.2, 9.0, 88.0, np.nan],
        "reason": reasons,
        "level1_source": [HOSTILE] * 6,
        "ripple_amplitude": np.full(6, 0.3),
    }
    waves = {"ripple_wave_amplitude": (("time", "ripple_wave"), [[0.4, 0.4, np.nan]] * 6)}
    return level2.assign({name: ("time", column) for name, column in values.items()} | waves).assign_attrs(
        instrument=HOSTILE, setup=HOSTILE
    )


def test_the_page_counts_ranks_and_keeps_text_as_text(cli, run):
    save(run, "run.nc")
    cli("report", "run.nc", "-o", "run.html")
    page = Page("run.html")
    assert "script" not in page.tags
    assert len(page.sources) == 2 + 5
    assert all(source.startswith("data:image/png;base64,") for source in page.sources)
    assert f"invalid spectrum (12) 1 16.7 % 1 × {HOSTILE}" in page.text
    assert "poor fit (11) 2 33.3 % 2 × the residual is 3.1 times" in page.text
    assert "far from prior 1 33.3 %" in page.text
    assert "noise understated 1 33.3 %" in page.text
    places = [page.text.index(f"cost {cost}") for cost in ("88.00", "9.00", "20.00", "1.20", "1.00")]
    assert places == sorted(places)


def test_a_wide_range_of_costs_has_plain_numbers_on_its_axis(run):
    run.cost[4] = 900.0
    axes = quality_figure(run, "o3").axes[0]
    assert (axes.get_yscale(), axes.yaxis.get_major_formatter()(100.0)) == ("log", "100")


def test_the_ripple_is_that_of_all_its_parts(run):
    (panel,) = (axes for axes in quality_figure(run, "o3").axes if "Ripple" in axes.get_ylabel())
    np.testing.assert_allclose(panel.lines[0].get_ydata(), 0.5)


def test_a_run_without_spectra_times_or_any_good_profile(run, tmp_path):
    write_report(run.isel(time=[4, 5]).drop_dims("f").drop_vars(["time", "quality"]), tmp_path / "run.html")
    page = Page(tmp_path / "run.html")
    assert "2 spectra, without times" in page.text
    assert "Its spectrum was not kept" in page.text


def test_what_is_no_run_is_refused(run, tmp_path):
    with pytest.raises(InputError, match=r"ends in \.html"):
        write_report(run, tmp_path / "run.nc")
    with pytest.raises(InputError, match="is level 1b, which cannot be used here"):
        write_report(STORED / "level1b.nc", tmp_path / "run.html")


def test_a_step_of_twelve_per_cent_in_a_month_is_named_and_a_damaged_file_stops_nothing(tmp_path):
    times = hours("2021-01-01", 24 * 30)
    shares = decades.sky(times, noise=0.05) * (1 + 0.12 * decades.after(times, "2021-01-19"))
    save(decades.level2(times, shares, tropospheric_opacity=0.3), tmp_path / "run/a.nc")
    (tmp_path / "run/b.nc").write_bytes((tmp_path / "run/a.nc").read_bytes()[:3000])
    write_report(tmp_path / "run", tmp_path / "run.html")
    text = Page(tmp_path / "run.html").text
    assert re.search(r"A step on 2021-01-19: \+1[123] %", text)
    assert re.search("Files that were not read .*b.nc is damaged", text)


def test_the_opacity_and_the_frequency_shift_are_drawn(run):
    run = run.assign(
        tropospheric_opacity=("time", np.full(6, 0.3)), freq_shift_x=(("time", "one"), np.full((6, 1), -2e3))
    )
    drawn = {axes.get_ylabel(): axes.lines[0].get_ydata()[0] for axes in quality_figure(run, "o3").axes}
    assert (drawn["Opacity"], drawn["Frequency\nshift (kHz)"]) == (0.3, -2.0)
