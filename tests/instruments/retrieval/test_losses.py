"""A robust loss in a setup."""

import numpy as np
import pytest
import xarray as xr

import oem
from instruments import Batching, InputError, Retrieval, error_budget, fit_covariances, sample_posterior
from instruments.status import Doubt, Outcome
from samples import SMALL, SMALL_HZ, level1, noisy

SPIKES = [30, 130, 188, 215, 333]
UNSEARCHED = {"checks.bad_channels": False}
CORRELATED = {"noise.correlation": {"shape": "exponential", "length_channels": 1.0}}


def spiky(clean_k, count=1):
    y_k = noisy(clean_k, count)
    y_k[..., SPIKES] += 2.0
    return y_k


@pytest.mark.parametrize("loss", [oem.Huber(2.0), oem.StudentT()], ids=repr)
def test_it_gives_the_least_of_the_loss_and_tells_the_weights(small, small_k, loss):
    y_k = spiky(small_k)
    level2 = Retrieval(SMALL, UNSEARCHED | {"solver.loss": loss, "solver.tolerance": 1e-9}).retrieve(y_k)
    found, stages = level2.isel(time=0), small.stages(small_k)
    x = np.r_[found.co_x / found.co_xa, found.poly_fit_x]
    fit, jacobian = np.asarray(stages.forward(x)), np.asarray(stages.jacobian(x))
    problem = y_k[0], stages.xa, stages.prior_covariance, 0.05**2
    expected = oem.solve(lambda state: fit + jacobian @ (state - x), *problem, loss=loss, tolerance=1e-12)
    assert (found.status, found.quality) == (0, 0)
    np.testing.assert_allclose(x, expected.x, atol=1e-5)
    np.testing.assert_allclose(found.y_weight, expected.weights, atol=1e-3)
    np.testing.assert_allclose(found.co_eo / found.co_xa, expected.noise_error[:16], rtol=1e-3)
    assert found.downweighted_count == np.sum(expected.weights < 0.5) >= len(SPIKES)
    assert Retrieval(SMALL, UNSEARCHED).retrieve(y_k).status == Outcome.POOR_FIT


@pytest.mark.parametrize(
    "changes",
    [
        CORRELATED,
        CORRELATED | {"sensor.channels": {"first_hz": SMALL_HZ[185], "count": 40}},
        {"retrieve": [{"kind": "ripple"}]},
        {"retrieve.co.time_correlation_s": 86400.0, "retrieve": [{"kind": "ripple"}]},
        pytest.param({"observer.zenith_angle_deg": [50.0, 60.0]}, marks=pytest.mark.full),
    ],
    ids=["correlated", "few channels", "ripple", "record", "two views"],
)
def test_a_far_outlier_counts_like_a_missing_channel_in_a_budget(changes):
    changes = (
        changes
        | UNSEARCHED
        | {"solver.loss": "student-t", "uncertainty": [{"kind": "calibration-scale", "sigma": 0.02}]}
    )
    retrieval = Retrieval(SMALL, changes)
    clean = retrieval.simulate(noise_seed=1, time="2020-01-01")
    is_hit = np.arange(clean.f.size) % 50 == 3
    hit, missing = (
        error_budget(retrieval, clean.assign(y=clean.y + np.where(is_hit, added_k, 0))) for added_k in (20.0, np.nan)
    )
    assert hit.status == missing.status == 0
    assert abs((hit.co_x - missing.co_x) / missing.co_eo).max() < 0.05
    np.testing.assert_allclose(hit.co_eo, missing.co_eo, rtol=0.01)
    np.testing.assert_allclose(hit.co_error, missing.co_error, atol=0.02 * missing.co_eo.max())


def test_the_stages_have_the_weights_in_their_noise(small_k):
    retrieval, y_k = Retrieval(SMALL, UNSEARCHED | CORRELATED | {"solver.loss": "student-t"}), spiky(small_k)
    level2, stages = retrieval.retrieve(y_k).isel(time=0), retrieval.stages(y_k)
    np.testing.assert_allclose(stages.noise_covariance.dense().diagonal(), 0.05**2 / level2.y_weight, rtol=1e-5)
    jacobian = stages.jacobian(np.r_[level2.co_x / level2.co_xa, level2.poly_fit_x])
    expected = oem.solve(lambda x: jacobian @ x, stages.y, stages.xa, stages.prior_covariance, stages.noise_covariance)
    assert level2.dof == pytest.approx(float(expected.dof), rel=1e-5)


def test_a_loss_does_not_hide_a_wrong_model_or_a_lost_centre_or_an_unsettled_fit(small_k):
    retrieval = Retrieval(SMALL, UNSEARCHED | {"solver.loss": "student-t"})
    y_k = noisy(small_k, 4)
    y_k[0] += 0.6 * np.sin(np.arange(400) / 9)
    y_k[1, 200] -= 3.0
    y_k[2] = np.nan
    level2 = retrieval.retrieve(y_k)
    assert level2.status[0] != 0
    assert level2.quality[1] & Doubt.LINE_CENTRE_LEFT_OUT
    assert (level2.status[2] != 0, level2.status[3]) == (True, 0)
    hurried = Retrieval(retrieval.setup, {"solver.max_iterations": 4, "solver.tolerance": 1e-12})
    assert hurried.retrieve(spiky(small_k)).status == oem.Status.MAX_ITERATIONS
    with pytest.raises(InputError, match=r"Remove solver\.loss"):
        sample_posterior(retrieval, y_k[3:])


@pytest.mark.full
def test_a_whole_compiled_batch_agrees_and_another_loss_or_prior_then_compiles_nothing(small, small_k, compilations):
    def retrieve(loss, order, seed, batching):
        members = small.atmosphere().vmr["CO"] * np.random.default_rng(seed).lognormal(0, 0.3, (5 + seed, 16))
        changes = {
            "solver.loss": loss,
            "retrieve.co.covariance": [{"ensemble": members}],
            "retrieve.co.correlation": False,
        }
        changes["retrieve.co.penalty"] = {"order": order, "strength": 2.0}
        return Retrieval(SMALL, changes).retrieve(level1(spiky(small_k, 2)), batching=batching)

    in_numpy = retrieve("student-t", 2, 20, Batching())
    xr.testing.assert_allclose(
        retrieve("huber", 1, 0, Batching(size=1)), retrieve("huber", 1, 0, Batching()), rtol=1e-5
    )
    compilations.clear()
    np.testing.assert_allclose(retrieve("student-t", 2, 20, Batching(size=1)).co_x, in_numpy.co_x, rtol=1e-6)
    assert not compilations


@pytest.mark.full
def test_the_fitted_noise_is_that_of_the_gaussian_core(small_k):
    found = fit_covariances(
        Retrieval(SMALL, {"solver.loss": "huber", "noise.sigma_k": 0.07}), noisy(small_k, 20), ["noise.sigma"]
    )
    assert 0.07 * found.factors["noise.sigma"] == pytest.approx(0.05, rel=0.03)
