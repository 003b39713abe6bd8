"""Figures for a paper: panels, units, limits, several results, and the user's own axes."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.image import imread

from decades import MEAN, days, level2, sky
from instruments import (
    InputError,
    campaign_means,
    compare,
    diurnal_cycle,
    fit_trend,
    open_series,
    plot,
    save,
    time_means,
)
from samples import STORED, hours

DAYS = days(3)


@pytest.fixture(scope="module")
def ours():
    return level2(DAYS, 1.1 * sky(DAYS, noise=0.01))


@pytest.fixture(scope="module")
def comparisons(ours):
    return [compare(ours, level2(DAYS, factor * sky(DAYS)), by="season", layers_pa=[1000]) for factor in (1.0, 1.1)]


def test_several_instruments_share_a_panel_in_the_user_s_own_axes(comparisons):
    figure = Figure()
    axes, other = figure.subplots(1, 2)
    assert (
        plot(
            comparisons,
            axes=axes,
            panels=["difference"],
            labels=["A", "B"],
            vertical="hPa",
            limits={"difference": (-5, 15)},
        )
        is figure
    )
    means = {bars.get_label(): bars.lines[0].get_xydata() for bars in axes.containers}
    np.testing.assert_allclose([means["A"][:, 0], means["B"][:, 0]], [[10] * 4, [0] * 4], atol=0.1)
    np.testing.assert_array_equal(means["A"][:, 1], [30, 10, 3, 1])
    assert (axes.get_xlim(), axes.get_ylim(), axes.get_yscale()) == ((-5, 15), (30, 1), "log")
    assert (figure.axes, other.has_data()) == ([axes, other], False)


def test_a_difference_in_a_chosen_unit(comparisons):
    axes = plot(comparisons[0], panels="difference", per_cent=False, unit="ppbv").axes[0]
    assert axes.get_xlabel() == "Ours − other (ppbv)"
    np.testing.assert_allclose(axes.containers[0].lines[0].get_xdata(), 1e9 * 0.1 * MEAN, rtol=0.02)


def test_every_panel_of_every_kind_draws_alone_and_for_two(ours, comparisons):
    series = open_series(ours, layers_pa=[1000], column_pa=(3000, None))
    by_hour = level2(hours("2020", 48), sky(hours("2020", 48), noise=0.01))
    results = [
        comparisons[0],
        series,
        time_means(series, "weekly"),
        diurnal_cycle(compare(by_hour, by_hour)),
        campaign_means(ours),
    ]
    results += [
        fit_trend(ours, steps=["2011-06-01"], turns=["2012-01-01"], layers_pa=[1000]),
        xr.load_dataset(STORED / "level2.nc"),
    ]
    for result in results:
        with pytest.raises(InputError, match="Choose from") as refusal:
            plot(result, panels=["?"])
        for name in str(refusal.value).partition("from: ")[2].rstrip(".").split(", "):
            for given in result, [result, result]:
                assert plot(given, panels=[name]).axes[0].has_data(), name


def test_outliers_do_not_set_the_colours(ours):
    rainy = ours.copy(deep=True)
    rainy.o3_x[::10] *= 3
    mesh = plot(open_series(rainy), panels=["profiles"]).axes[0].collections[0]
    assert mesh.get_clim()[1] == pytest.approx(1e6 * float(ours.o3_x.max()), rel=0.02)
    assert mesh.colorbar.extend == "max"


def test_the_command_sets_the_size(cli, comparisons):
    for name, result in zip("ab", comparisons):
        save(result, f"{name}.nc")
    options = [
        "--panel",
        "drift",
        "--panel",
        "layer1",
        "--limits",
        "drift=-5:5",
        "--start",
        "2011-01-01",
        "--title",
        "",
    ]
    cli("plot", "a.nc", "b.nc", "-o", "figure.png", "--size-cm", 12.7, 10.16, "--dpi", 100, *options)
    assert imread("figure.png").shape[:2] == (400, 500)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"panels": ["diference"]}, "difference"),
        ({"panels": ["drift"], "limits": {"slope": (0, 1)}}, "panel for the limits 'slope'"),
        ({"limits": {"slope": (1, 0)}}, "the lower first"),
        ({"unit": "K"}, "ppmv"),
        ({"vertical_limits": (80, 90)}, "no level lies from 80 to 90 km"),
        ({"panels": ["means", "drift"], "axes": Figure().subplots()}, "need 2 of Matplotlib's axes"),
        ({"labels": ["a", "b"]}, "2 labels for 1 results"),
        ({"size_cm": (1e4, 1e4)}, "pixels"),
    ],
)
def test_a_wrong_choice_is_refused(comparisons, options, words):
    with pytest.raises(InputError, match=words):
        plot(comparisons[0], **options)
