"""Records of the small CO radiometer. All times of one element share a compiled program."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

import instruments
from instruments import InputError, InputWarning, Retrieval
from instruments.files.level1.sources import measurements_of
from instruments.pipeline import pipeline
from instruments.records import chain, relinearisation
from instruments.status import Doubt
from samples import SMALL, SMALL_HZ, cf_errors, level1, noisy

HOUR_S, LEVELS = 3600.0, 16
CO = slice(LEVELS)
few = settings(max_examples=4)


@functools.cache
def linked(time_s=24 * HOUR_S):
    return Retrieval(
        SMALL, {"retrieve.co.shared": True} if time_s is None else {"retrieve.co.time_correlation_s": time_s}
    )


@pytest.fixture(scope="module")
def model(small, small_k):
    """The forward model, its Jacobian, and the prior covariance."""
    stages = small.stages(small_k)
    return jax.jit(stages.forward), jax.jit(stages.jacobian), np.asarray(stages.prior_covariance)


def truths(model, count, *, seed, time_h):
    """Hourly states from the prior."""
    generator, root = np.random.default_rng(seed), np.linalg.cholesky(model[2])
    kept = np.r_[np.full(LEVELS, np.exp(-1 / time_h) if time_h else 0.0), 0.0, 0.0]
    white = [generator.standard_normal(len(root))]
    for _ in range(count - 1):
        white.append(kept * white[-1] + np.sqrt(1 - kept**2) * generator.standard_normal(len(root)))
    return np.r_[np.ones(LEVELS), 0.0, 0.0] + np.array(white) @ root.T


def spectra_of(model, states, seed=0):
    return noisy(np.array([model[0](x) for x in states]), 1, seed)[0]


def at_hours(y_k, hours_after):
    return level1(y_k).assign_coords(time=np.datetime64("2020-01-01", "ns") + np.asarray(hours_after).astype("m8[h]"))


def assert_alike(found, expected, names, tolerance):
    for name in names:
        scale = np.nanmax(abs(expected[name]))
        np.testing.assert_allclose(found[name], expected[name], rtol=0, atol=tolerance * scale, err_msg=name)


ESTIMATE = ["co_x", "co_eo", "co_es", "co_ei", "co_mr", "co_avkm", "co_noise_covariance", "poly_fit_x", "poly_fit_eo"]


@few
@given(st.lists(st.integers(0, 60), min_size=5, max_size=5, unique=True), st.integers(0, 99))
def test_states_errors_and_kernels_equal_one_dense_solve(model, small, hours_after, seed):
    """With uneven times, one spectrum lost, a changing a priori, and chunks of two steps."""
    _, jacobian, prior = model
    air, scales = small.atmosphere(), np.random.default_rng(seed).uniform(0.8, 1.25, 5)
    to_base = [np.r_[np.full(LEVELS, scale), 1.0, 1.0] for scale in scales]
    y_k = spectra_of(model, to_base * truths(model, 5, seed=seed, time_h=200), seed)
    y_k[2] = np.nan
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chain, "_MOST_STEPS", 2)
        airs = [air.with_vmr(CO=scale * air.vmr["CO"]) for scale in scales]
        level2 = linked().retrieve(at_hours(y_k, hours_after), airs)
    assert level2.quality.values[2] == Doubt.NEIGHBOURS_ONLY

    xa, is_good = np.r_[np.ones(LEVELS), 0.0, 0.0], np.arange(5) != 2
    x = np.column_stack([level2.co_x / level2.co_xa, level2.poly_fit_x.fillna(0)])
    whitened = [good * scale * jacobian(scale * state) / 0.05 for good, scale, state in zip(is_good, to_base, x)]
    information = block_diag(*(rows.T @ rows for rows in whitened))
    gradient = np.ravel(
        [rows.T @ misses / 0.05 for rows, misses in zip(whitened, (level2.y - level2.yf).fillna(0).values)]
    )
    in_time = np.exp(-abs(np.subtract.outer(hours_after, hours_after)) / 24)
    of_baselines = np.kron(np.eye(5), block_diag(0 * prior[CO, CO], prior[LEVELS:, LEVELS:]))
    stacked = np.kron(in_time, block_diag(prior[CO, CO], 0, 0)) + of_baselines
    covariance = np.linalg.inv(np.linalg.inv(stacked) + information)
    kernel = covariance @ information

    def sigmas(matrix):
        return np.sqrt(np.diag(matrix)).reshape(5, -1)[:, CO] * level2.co_xa.values

    dense_x = xa + (covariance @ (gradient + information @ (x - xa).ravel())).reshape(5, -1)
    kernels = kernel.reshape(5, len(xa), 5, len(xa))[:, CO, :, CO]
    dense = {
        "co_x": dense_x[:, CO] * level2.co_xa.values,
        "co_eo": sigmas(kernel @ covariance),
        "co_es": sigmas(covariance - kernel @ covariance),
        "co_ei": sigmas(kernel @ covariance + kernel @ of_baselines @ kernel.T),
        "co_avkm": kernels.sum(axis=2),
        "co_avkm_own": np.einsum("titj->tij", kernels),
    }
    assert_alike(level2, dense, dense, 1e-4)


@few
@given(st.integers(0, 99))
def test_a_very_short_time_gives_the_separate_retrievals(model, small, seed):
    spectra = level1(spectra_of(model, truths(model, 4, seed=seed, time_h=0), seed))
    record, separate = linked(1e-3).retrieve(spectra), small.retrieve(spectra)
    assert_alike(record, separate, [*ESTIMATE, "cost", "dof", "information_bits", "yf", "status", "quality"], 1e-5)
    np.testing.assert_allclose(record.co_time_resolution, HOUR_S, rtol=1e-4)


@few
@given(st.integers(0, 99))
def test_a_very_long_time_equals_shared(model, seed):
    spectra = level1(spectra_of(model, truths(model, 4, seed=seed, time_h=1e12), seed))
    shared = linked(None).retrieve(spectra)
    assert_alike(linked(1e18).retrieve(spectra), shared, ESTIMATE, 1e-5)
    assert not np.ptp(shared.co_x.values, axis=0).any()
    np.testing.assert_allclose(shared.co_e_shared, np.hypot(shared.co_eo, shared.co_es), rtol=1e-6)


@few
@given(st.permutations(range(11)))
def test_the_order_of_the_input_does_not_matter(model, order):
    spectra = level1(spectra_of(model, truths(model, 11, seed=0, time_h=24)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pipeline, "SPECTRA_IN_A_BATCH", 4)
        shuffled = linked().retrieve(spectra.isel(time=order))
    np.testing.assert_array_equal(shuffled.time, spectra.time[order])
    names = [*ESTIMATE, "co_time_resolution", "co_eo_draws"]
    assert_alike(shuffled.sortby("time"), linked().retrieve(spectra), names, 1e-6)


@pytest.fixture(scope="module")
def month(model):
    """Level 2, and the true CO in its unit."""
    states = truths(model, 720, seed=1, time_h=24)
    level2 = linked().retrieve(level1(spectra_of(model, states)), spectra=False)
    return level2, states[:, CO] * level2.co_xa.values


@pytest.mark.full
def test_the_errors_of_a_month_cover_the_truth_68_percent_of_the_time(month):
    level2, truth = month
    assert not level2.status.any()
    assert not (level2.quality & (Doubt.UNLIKE_NEIGHBOURS | Doubt.NOT_LINKED)).any()
    assert (abs(level2.co_x - truth) < np.hypot(level2.co_eo, level2.co_es)).mean() == pytest.approx(0.68, abs=0.05)


@pytest.mark.full
def test_weakly_measured_levels_gain_response_while_the_others_keep_their_resolution(month, small, small_k):
    record, separate = month[0].isel(time=360), small.retrieve(small_k).isel(time=0)
    is_weak = separate.co_mr < 0.7
    assert (record.co_mr > 1.1 * separate.co_mr)[is_weak].all()
    assert (record.co_time_resolution > 2 * HOUR_S)[is_weak].all()
    assert (record.co_time_resolution < 1.3 * HOUR_S)[7:12].all()


@pytest.mark.full
def test_means_allow_for_noise_that_profiles_share(small_k):
    """Of a steady truth, forty records' means scatter by their standard error."""
    count = 40
    y_k = noisy(small_k, 12 * count)
    hours_after = 24 * 31 * np.repeat(np.arange(count), 12) + np.tile(np.arange(12), count)
    series = instruments.open_series(linked().retrieve(at_hours(y_k, hours_after), spectra=False))
    means = instruments.monthly_means(series)
    misses = (means.co_x - means.co_x.mean("time")) / means.co_standard_error
    naive = means.co_x.std("time") / instruments.monthly_means(series.drop_vars("co_eo_draws")).co_standard_error.mean(
        "time"
    )
    assert means.sizes["time"] == count
    assert float(np.sqrt((misses**2).mean())) == pytest.approx(1, abs=0.2)
    assert naive.max() > 3


def test_a_comparison_s_mean_difference_allows_for_it_too(small_k, tmp_path):
    level2 = linked(None).retrieve(level1(noisy(small_k, 12)), spectra=False)
    rows = [f"{pressure_pa},{vmr}" for pressure_pa, vmr in zip(level2.co_p.values, level2.co_xa.values[0])]
    (tmp_path / "other.csv").write_text("\n".join(["pressure_pa,CO", *rows]))
    result = instruments.compare(level2, tmp_path / "other.csv")
    np.testing.assert_allclose(result.mean_difference_error, level2.co_eo[0], rtol=1e-3)


def test_bad_spectra_leave_the_others_as_if_they_were_not_there(model, small, tmp_path):
    states = truths(model, 20, seed=2, time_h=24)
    states[12, CO] *= 3  # as from a wrong gain, which fits
    y_k = spectra_of(model, states)
    y_k[3] = np.nan
    y_k[7] += 3 * np.sin(np.arange(400) / 7)  # a poor fit
    spectra = level1(y_k)
    level2, separate = linked().retrieve(spectra), small.retrieve(spectra)
    good = np.setdiff1d(np.arange(20), [3, 7, 12])
    assert_alike(level2.isel(time=good), linked().retrieve(spectra.isel(time=good)), ESTIMATE, 1e-5)
    np.testing.assert_array_equal(level2.status, separate.status)
    np.testing.assert_array_equal(level2.reason, separate.reason)
    assert np.flatnonzero(level2.quality & Doubt.NEIGHBOURS_ONLY).tolist() == [3, 7]
    assert np.flatnonzero(level2.quality & Doubt.NOT_LINKED).tolist() == [12]
    assert_alike(level2.isel(time=12), separate.isel(time=12), ESTIMATE, 1e-6)
    for row in (3, 7):
        beside = level2.co_x[[row - 1, row + 1]].mean("time")
        assert (abs(level2.co_x[row] - beside) < 0.1 * level2.co_es[row]).all()
        assert not level2.co_avkm_own[row].any()
    instruments.save(level2, tmp_path / "level2.nc")
    assert not cf_errors(tmp_path / "level2.nc")
    figure = instruments.plot(instruments.open_series(tmp_path / "level2.nc"))
    assert "Resolution (h)" in [axes.get_ylabel() for axes in figure.axes]


def test_a_failed_spectrum_for_which_no_model_can_be_made_stops_nothing(small_k, monkeypatch):
    def refused(*_, **__):
        raise InputError("the setup's own channels cannot be planned.")

    monkeypatch.setattr("instruments.retrieval.blank.model_for", refused)
    level2 = linked().retrieve(level1(noisy(small_k, 3) * np.array([1, np.nan, 1])[:, None]))
    assert (level2.status.values.tolist(), level2.quality.values.tolist()) == ([0, 6, 0], [0, 0, 0])
    assert np.isnan(level2.co_x[1]).all()


def test_a_lasting_step_stays_in_the_record_and_is_doubted(model):
    states = truths(model, 20, seed=2, time_h=24)
    states[10:, CO] += 3
    quality = linked().retrieve(level1(spectra_of(model, states))).quality
    assert np.flatnonzero(quality & Doubt.UNLIKE_NEIGHBOURS).tolist() == [9, 10]
    assert not (quality & Doubt.NOT_LINKED).any()


def test_a_spectrum_that_failed_its_calibration_is_retrieved_by_itself(small_k):
    measurements = list(measurements_of(level1(noisy(small_k, 3)), linked().setup))
    measurements[1] = dataclasses.replace(measurements[1], flags={"hot_load": 0})
    assert linked().retrieve(measurements).quality.values.tolist() == [0, Doubt.CALIBRATION_FLAG | Doubt.NOT_LINKED, 0]


def test_spectra_without_times_are_refused_unless_all_that_is_linked_is_shared(small_k):
    with pytest.raises(InputError, match="an array states no time, and time_correlation_s needs"):
        linked().retrieve(noisy(small_k, 3))
    assert linked(None).retrieve(noisy(small_k, 3)).status.values.tolist() == [0, 0, 0]
    with pytest.warns(InputWarning, match="1 spectra state no time"):
        level2 = linked().retrieve([level1(noisy(small_k, 2)), small_k])
    assert level2.quality.values.tolist() == [0, 0, Doubt.NOT_LINKED]


def test_spectra_at_one_time_have_one_profile_and_a_copy_is_refused(small_k):
    y_k = noisy(small_k, 3)
    with pytest.warns(InputWarning, match="1 spectra have the time of another"):
        level2 = linked().retrieve(at_hours(y_k, [0, 5, 5]))
    np.testing.assert_allclose(level2.co_x[1], level2.co_x[2], rtol=1e-7)
    with pytest.raises(InputError, match=r"2020-01-01T05:00:00 .* the same spectrum"):
        linked().retrieve(at_hours(y_k[[0, 1, 1]], [0, 5, 5]))


def test_a_change_of_grid_is_refused_and_a_few_odd_spectra_are_retrieved_by_themselves(small, small_k):
    grid_pa = small.atmosphere().pressure_pa * np.r_[1.0, 0.9, np.ones(LEVELS - 2)]
    period = {"start": "2020-01-01T11:00", "retrieve": [{"kind": "gas", "species": "CO", "pressure_pa": grid_pa}]}
    changing = Retrieval(linked().setup, {"period": [period]})
    with pytest.raises(InputError, match=r"co is linked .* grid.* at 2020-01-01T11:30:00\. Give a profile one grid"):
        changing.retrieve(level1(noisy(small_k, 16)))
    with pytest.warns(InputWarning, match="retrieved by themselves: 1 in all"):
        level2 = changing.retrieve(level1(noisy(small_k, 12)))
    assert level2.quality.values.tolist() == [0] * 11 + [Doubt.NOT_LINKED]


def test_a_spectrum_whose_model_stops_being_finite_is_retrieved_by_itself(small, small_k, monkeypatch):
    spectra, run = level1(noisy(small_k, 4)), relinearisation.run_for_each
    without = linked().retrieve(spectra.isel(time=[0, 1, 3]))

    def with_nan(*arguments):
        results = run(*arguments)
        return results | {"gradient": results["gradient"] * np.array([1, 1, np.nan, 1])[:, None]}

    monkeypatch.setattr(relinearisation, "run_for_each", with_nan)
    level2 = linked().retrieve(spectra)
    assert level2.quality.values.tolist() == [0, 0, Doubt.NOT_LINKED, 0]
    assert_alike(level2.isel(time=[0, 1, 3]), without, ESTIMATE, 1e-5)


def test_a_link_of_other_dates_changes_nothing_and_one_of_half_the_dates_is_refused(small, small_k):
    period = {"start": "2020-01-02", "retrieve": [{"kind": "gas", "species": "CO", "time_correlation_s": 24 * HOUR_S}]}
    retrieval, y_k = Retrieval(SMALL, {"period": [period]}), noisy(small_k, 4)
    assert_alike(retrieval.retrieve(level1(y_k)), small.retrieve(level1(y_k)), [*ESTIMATE, "quality"], 1e-9)
    with pytest.raises(InputError, match="co is linked between spectra, but"):
        retrieval.retrieve(at_hours(y_k, [0, 1, 30, 31]))


def test_a_record_that_does_not_converge_says_so(small_k):
    with pytest.MonkeyPatch.context() as patch:
        proposal = chain.Chain.proposal

        def never_done(self, white):
            found = proposal(self, white)
            return found._replace(step_size=found.step_size + (np.arange(3) == 1))

        patch.setattr(chain.Chain, "proposal", never_done)
        level2 = linked().retrieve(level1(noisy(small_k, 3)))
    assert level2.status.values.tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"retrieve.co.time_correlation_s": 0}, "greater than 0"),
        ({"retrieve.co.shared": True}, "shared, and also has a time_correlation_s"),
        ({"retrieve.co.covariance": [{"sigma": 1, "shared": True, "time_correlation_s": 5}]}, "Keep one"),
        ({"uncertainty": [{"kind": "pointing", "sigma": 1, "shared": True}]}, r"Move it to \[\[retrieve\]\]"),
        ({"retrieve": [{"kind": "ripple", "shared": True, "max_waves": 2}]}, "Remove max_waves"),
        ({"solver.fold_uncertainties": True}, "average it away"),
        ({"solver.method": "linear"}, "is iterated"),
    ],
)
def test_a_setup_that_cannot_make_a_record_is_refused(small_k, changes, message):
    with pytest.raises(InputError, match=message):
        Retrieval(linked().setup, changes).retrieve(level1(noisy(small_k, 2)))


def test_a_term_is_linked_as_its_entry_is_unless_it_says_otherwise():
    terms = [{"sigma": 1}, {"sigma": 1, "time_correlation_h": 2}, {"sigma": 1, "time_correlation_s": 0}]
    entry = Retrieval(
        linked().setup,
        {"retrieve.co.covariance": [*terms, {"sigma": 1, "shared": True}], "retrieve.co.correlation": False},
    ).setup.retrieve[0]
    assert entry.correlation_times_s == (24 * HOUR_S, 2 * HOUR_S, 0, np.inf)


@pytest.mark.full
def test_fit_finds_the_correlation_time(model, cli, tmp_path):
    level1(spectra_of(model, truths(model, 128, seed=3, time_h=6))).to_netcdf("days.nc")
    printed = cli(
        "fit", SMALL, "days.nc", "--set=retrieve.co.time_correlation_h=24", "-p", "co.time", "-o", "fitted.toml"
    )
    assert instruments.load_setup("fitted.toml").retrieve[0].time_correlation_s == pytest.approx(6 * HOUR_S, rel=0.2)
    assert "time_correlation_s = " in printed
    with pytest.raises(InputError, match=r"co\.time needs a time to start from"):
        instruments.fit_covariances(linked(None), xr.load_dataset("days.nc").isel(time=[0, 1]), ["co.time"])


def test_with_a_very_short_time_the_likelihood_is_that_of_separate_spectra(small, small_k):
    spectra, factors = level1(noisy(small_k, 3)), {"co.sigma": 1.5, "co.length": 0.7, "noise.sigma": 1.1}
    record, separate = (instruments.Evidence(one, spectra).log_likelihood(factors) for one in (linked(1e-3), small))
    assert float(record) == pytest.approx(float(separate), abs=1e-3)


WIDTH = {"kind": "line-air-width", "species": "CO"}


@pytest.mark.full
def test_a_campaign_gives_a_wrong_line_width_and_a_steady_ripple(model, small, cli):
    """CO drifts and changes from hour to hour. The least cost would put the width many sigmas too low."""
    wide = Retrieval(SMALL, {"fixed": [WIDTH | {"value": 1.05}]}).stages(np.ones(400))
    states = truths(model, 256, seed=4, time_h=0)
    states[:, CO] += 0.1 * (truths(model, 256, seed=5, time_h=24)[:, CO] - 1)
    ripple_k = 0.02 * np.sin(2 * np.pi * SMALL_HZ / 13e6)
    level1(noisy(np.asarray(jax.jit(jax.vmap(wide.forward))(states)), 1)[0] + ripple_k).to_netcdf("campaign.nc")
    correlation = {"shape": "exponential", "length_decades": 0.7}
    terms = [{"sigma": sigma, "correlation": correlation} for sigma in (0.3, 0.03)]
    changes = {
        "retrieve.co.correlation": False,
        "retrieve.co.covariance": [terms[0], terms[1] | {"time_correlation_s": 24 * HOUR_S}],
        "retrieve": [WIDTH | {"sigma": 0.1, "shared": True}, {"kind": "ripple", "shared": True, "sigma_k": 0.02}],
    }
    with open("campaign.toml", "w", encoding="utf-8") as file:
        file.write(Retrieval(SMALL, changes).pipeline.setup_text)
    printed = cli("retrieve", "campaign.toml", "campaign.nc", "-o", "level2.nc")
    level2 = xr.load_dataset("level2.nc")
    width = level2.swap_dims(shared="shared_name").sel(shared_name="co_line_air_width")
    assert "length_hz = 2e+07 are assumed" in printed
    assert f"co_line_air_width {width.shared_x.item():.6g}" in " ".join(printed.split())
    assert not level2.status.any()
    assert level2.attrs["parameter_jacobians"] == "at mean profiles"
    assert abs(width.shared_x - 1.05) < 2 * width.shared_error < 0.05
    assert width.shared_data_share == pytest.approx(1 - (width.shared_error / 0.1) ** 2)
    np.testing.assert_allclose(level2.co_line_air_width_x, width.shared_x, rtol=1e-12)
    np.testing.assert_allclose(
        np.hypot(level2.co_line_air_width_eo, level2.co_line_air_width_es), width.shared_error, rtol=1e-6
    )
    np.testing.assert_allclose(np.diag(level2.shared_correlation), 1)
    shapes = np.column_stack([ripple_k, np.vander(np.linspace(-1, 1, 400), 4)])  # the rest passes for a baseline
    assert np.linalg.lstsq(shapes, level2.y_ripple.values[0])[0][0] == pytest.approx(1, abs=0.2)
    assert "shared_x" not in instruments.open_series("level2.nc")
    assert not cf_errors("level2.nc")
