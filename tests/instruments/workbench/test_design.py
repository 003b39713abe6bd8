"""Judging an instrument without a measurement: experiments on simulated spectra, and the ranking of channels."""

import jax
import numpy as np
import pytest
import xarray as xr

from instruments import InputError, InputWarning, Retrieval, error_budget, experiment, plot, rank_channels
from samples import SMALL, SMALL_HZ, noisy

NOISE = {"noise": {"sigma_k": "radiometer", "receiver_temperature_k": 200.0, "integration_time_s": 600.0}}
INTENSITY = {"uncertainty": [{"kind": "line-intensity", "species": "CO", "sigma": 0.02}]}
RIPPLE = {"retrieve": [{"kind": "ripple", "sigma_k": 0.05, "length_hz": 4e6}]}


def test_each_variation_is_the_retrieval_of_its_own_simulated_spectrum():
    variations = {
        "observer.elevation_deg": [25.0, 60.0],
        "retrieve.co.sigma": [0.3, 0.6],
        "noise.integration_time_s": [600.0, 2400.0],
    }
    finely = NOISE | {"grids.tolerance_k": 1e-4}  # since the two ways plan other grids
    result = experiment(Retrieval(SMALL, finely), None, variations)
    assert (result.co_dof.shape, result.attrs["simulated"]) == ((2, 2, 2, 1), "yes")
    for places in [(0, 1, 0), (1, 0, 1)]:
        changed = Retrieval(SMALL, finely | {key: values[at] for (key, values), at in zip(variations.items(), places)})
        expected = changed.retrieve(changed.simulate())
        for name in ("noise_level", "co_x", "co_dof", "co_eo"):
            np.testing.assert_allclose(result[name][places], expected[name], rtol=1e-3)
    noise_k = result.noise_level.values[:, 0, :, 0]
    assert noise_k[0, 0] > 1.1 * noise_k[1, 0]  # the low sky is brighter
    assert noise_k[:, 0] == pytest.approx(2 * noise_k[:, 1])


def test_the_merits_describe_the_range_with_a_high_response(small):
    result = experiment(small, None, {"noise.sigma_k": [0.05, 1e3]}).isel(time=0)
    good, blind = result.isel(noise_sigma_k=0), result.isel(noise_sigma_k=1)
    seen = good.isel(co_p=(good.co_mr > 0.8).values)
    ends_m = [good.co_range_bottom, good.co_range_top]
    assert np.interp(ends_m, good.co_z, good.co_mr) == pytest.approx(0.8)
    assert ends_m[0] < seen.co_z.min() < seen.co_z.max() < ends_m[1]
    assert good.co_resolution == pytest.approx(np.nanmedian(seen.co_fwhm))
    assert good.co_precision == pytest.approx(np.median(seen.co_eo / seen.co_x))
    assert np.isnan([blind.co_range_bottom, blind.co_resolution, blind.co_precision]).all()


def test_an_estimated_noise_is_the_simulated_one_on_the_channels_that_are_used():
    used = {"sensor.bin": 4, "sensor.exclude_hz": [230.52e9, 230.525e9], "retrieve": [{"kind": "ripple"}]}
    estimated = Retrieval(SMALL, used | {"noise": {"sigma_k": "estimate", "simulated_k": 0.05}})
    found = experiment(estimated, None, {"noise.scale": [1.0]})
    stated = Retrieval(SMALL, used)
    np.testing.assert_allclose(found.co_eo[0], stated.retrieve(stated.simulate()).co_eo, rtol=1e-5)
    with pytest.raises(InputError, match=r"Add noise\.simulated_k"):
        experiment(Retrieval(SMALL, {"noise.sigma_k": "estimate"}), None, {"noise.scale": [1.0]})


def test_the_command_gives_a_table_and_a_figure_and_an_impossible_variation_stops_no_other(cli):
    printed = cli(
        "experiment", SMALL, "-o", "design.nc", "--vary", "observer.altitude_m=20,-500", "--vary", "noise.scale=1,2"
    )
    assert all(
        words in printed for words in ("resolution (km)", "2 variations failed", "below the atmosphere", "design.png")
    )
    result = xr.load_dataset("design.nc")
    assert result.status.values[..., 0].tolist() == [[0, 0], [13, 13]]
    assert [axes.get_ylabel() for axes in plot(result).axes][::4] == ["Degrees of freedom", "Precision (%)"]


@pytest.mark.full
def test_the_budget_and_a_stated_ripple_count_in_a_design():
    retrieval = Retrieval(SMALL, INTENSITY | RIPPLE)
    result = experiment(retrieval, None, {"uncertainty.0.sigma": [0.02, 0.2]}, budget=True).isel(time=0)
    expected = error_budget(retrieval, retrieval.simulate()).isel(time=0)
    np.testing.assert_allclose(result.co_error_total[0], expected.co_error_total, rtol=1e-5)
    assert result.co_error_ripple.max() > 0
    assert result.co_uncertainty[1] > result.co_uncertainty[0] > result.co_precision[0]


@pytest.mark.full
def test_a_design_covers_limb_scans_further_bands_periods_and_records():
    for name, key, values in [
        ("odin-co", "observer.time", ["2003-01-15", "2017-07-15"]),
        ("onsala-dsb", "noise.scale", [1, 2]),
    ]:
        result = experiment(Retrieval(name), None, {key: values})
        assert not result.status.any()
        assert np.ptp(result.co_dof.values) > 0.05
    with pytest.warns(InputWarning, match="judged on one spectrum"):
        linked = experiment(Retrieval(SMALL, {"retrieve.co.time_correlation_s": 1e4}), None, {"noise.scale": [1]})
    assert linked.co_dof.item() == experiment(Retrieval(SMALL), None, {"noise.scale": [1]}).co_dof.item()


@pytest.mark.full
def test_a_function_without_level_1_follows_the_sweep_and_has_its_slope():
    retrieval, key = Retrieval(SMALL, NOISE), "observer.elevation_deg"
    swept = experiment(retrieval, None, {key: [39.99, 40.0, 40.01]}).co_dof.values[:, 0]
    function, _ = retrieval.as_function(None, [key])
    dof, slope = jax.value_and_grad(lambda deg: function({key: deg})["co_dof"])(40.0)
    assert (float(dof), float(slope)) == pytest.approx((swept[1], (swept[2] - swept[0]) / 0.02), rel=1e-4)


def bits_of(stages, channels):
    """The information on CO from these channels, by a dense solve."""
    noise = np.asarray(stages.noise_covariance.dense())[np.ix_(channels, channels)]
    jacobian, prior = np.asarray(stages.jacobian(stages.xa))[channels], np.asarray(stages.prior_covariance)
    posterior = np.linalg.inv(np.linalg.inv(prior) + jacobian.T @ np.linalg.solve(noise, jacobian))
    co = np.ix_(*[np.arange(len(prior))[stages.slices["co"]]] * 2)
    return (np.linalg.slogdet(prior[co])[1] - np.linalg.slogdet(posterior[co])[1]) / np.log(4)


@pytest.mark.parametrize("changes", [{}, RIPPLE], ids=["plain", "ripple"])
def test_each_sub_band_is_the_best_of_those_left(changes):
    retrieval = Retrieval(SMALL, changes)
    ranking, stages = rank_channels(retrieval, width_hz=4e6), retrieval.stages(retrieval.simulate())
    parts = [
        np.flatnonzero((low < SMALL_HZ) & (high > SMALL_HZ))
        for low, high in zip(ranking.low_hz.values, ranking.high_hz.values)
    ]
    assert sorted(np.concatenate(parts)) == list(range(400))
    for rank in range(3):
        bits = [bits_of(stages, np.concatenate([*parts[:rank], other])) for other in parts[rank:]]
        assert (np.argmax(bits), bits[0]) == (0, pytest.approx(ranking.information_bits[rank].item(), rel=1e-6))
    assert ranking.added_bits.sum().item() == pytest.approx(ranking.whole_information_bits.item())
    assert ranking.dof[-1] == pytest.approx(retrieval.retrieve(retrieval.simulate()).co_dof.item())


def test_single_channels_of_a_measurement_are_ranked_without_the_bad_ones(small, small_k, cli):
    spectrum_k = noisy(small_k, 1)
    spectrum_k[0, 200] = np.nan  # the line's centre
    ranking = rank_channels(small, spectrum_k, count=400)
    assert ranking.sizes["rank"] == 399
    assert abs(ranking.low_hz[0] + 50e3 - 230.538e9) == pytest.approx(100e3)
    assert ranking.whole_dof == pytest.approx(small.retrieve(spectrum_k).co_dof.item())
    printed = cli("rank", SMALL, "-o", "ranking.nc", "--count", "3")
    assert "230.537950" in printed.splitlines()[1]
    assert "ranking.png" in printed


def test_a_ranking_refuses_what_it_cannot_do_and_warns_of_correlated_noise(small, small_k):
    for arguments, words in [({"count": 0}, "count must"), ({"width_hz": -1.0}, "above zero"), ({"gas": "o3"}, "'o3'")]:
        with pytest.raises(InputError, match=words):
            rank_channels(small, **arguments)
    with pytest.raises(InputError, match="Choose another spectrum"):
        rank_channels(small, (small_k + np.sin(np.arange(400) / 9))[None])
    correlated = Retrieval(SMALL, {"noise.correlation": {"shape": "gaussian", "length_channels": 1.0}})
    with pytest.warns(InputWarning, match="only approximate"):
        ranking = rank_channels(correlated, count=2)
    assert ranking.whole_dof == pytest.approx(correlated.retrieve(correlated.simulate()).co_dof.item())
