"""Several instruments in one retrieval."""

import numpy as np
import pytest
import scipy.linalg
import xarray as xr

from instruments import (
    Batching,
    Evidence,
    InputError,
    InputWarning,
    JointRetrieval,
    Retrieval,
    diagnose,
    error_budget,
    experiment,
    fit_covariances,
    plot,
    rank_channels,
    retrieve_files,
    sample_posterior,
)
from instruments.analysis.partners import pair_by_time
from instruments.status import Outcome
from oem import Status
from samples import SMALL, SMALL_HZ, cf_errors, level1, noisy

TIGHT = {"solver.tolerance": 1e-9}
STEEP = {"observer.zenith_angle_deg": 30.0, "noise.sigma_k": 0.1}
LIMB = {"observer.altitude_m": 600e3, "observer.tangent_altitude_m": [50e3, 70e3], "noise.sigma_k": 2.0}
RIPPLE = {"retrieve": [{"kind": "ripple"}]}


def spectrum_k(retrieval):
    air = retrieval.atmosphere()
    return retrieval.simulate(air.with_vmr(CO=1.3 * air.vmr["CO"])).y.values.squeeze()


@pytest.fixture(scope="module")
def steep():
    return Retrieval(SMALL, STEEP)


@pytest.fixture(scope="module")
def joint(small, steep):
    return JointRetrieval({"a": small, "b": steep}, common=["co"])


@pytest.fixture(scope="module")
def spectra(small_k, steep):
    """Three hours of each. Those of b are ten minutes later, and begin one hour later."""
    return {"a": level1(noisy(small_k, 3)), "b": level1(noisy(spectrum_k(steep), 3, 1, 0.1), "2020-01-01T01:40")}


def dense_solve(stages, common):
    """Gauss-Newton on the stacked problem. Each state begins with the `common` values."""
    sizes = [len(one.xa) - common for one in stages]
    starts = common + np.cumsum([0, *sizes])
    places = [np.r_[:common, start : start + size] for start, size in zip(starts, sizes)]
    priors = [np.asarray(one.prior_covariance) for one in stages]
    sa = scipy.linalg.block_diag(priors[0][:common, :common], *(prior[common:, common:] for prior in priors))
    x = xa = np.concatenate([stages[0].xa[:common], *(one.xa[common:] for one in stages)])
    for _ in range(8):
        information, gradient = [], 0.0
        for one, own in zip(stages, places):
            k = np.asarray(one.jacobian(x[own])) @ np.eye(len(x))[own]
            weighted = k.T / one.noise_covariance.dense().diagonal()
            information.append(weighted @ k)
            gradient = gradient + weighted @ np.asarray(one.y - one.forward(x[own]) + k @ (x - xa))
        covariance = np.linalg.inv(sum(information) + np.linalg.inv(sa))
        x = xa + covariance @ gradient
    return x, covariance, information


def test_an_upward_view_and_a_limb_scan_give_the_dense_solve_of_the_stacked_problem():
    parts = {"a": Retrieval(SMALL, TIGHT), "b": Retrieval(SMALL, TIGHT | LIMB)}
    measured = {name: noisy(spectrum_k(one), 1, sigma_k=one.setup.noise.sigma_k[0]) for name, one in parts.items()}
    level2 = JointRetrieval(parts, common=["co"]).retrieve(measured).isel(time=0)
    count = level2.sizes["co_p"]
    x, covariance, information = dense_solve([parts[name].stages(measured[name]) for name in parts], count)
    kernels = [(covariance @ one)[:count, :count] for one in information]
    np.testing.assert_allclose(level2.co_x, x[:count] * level2.co_xa, rtol=1e-4)
    np.testing.assert_allclose(np.r_[level2.a_poly_fit_x, level2.b_poly_fit_x], x[count:], atol=1e-4)
    np.testing.assert_allclose(level2.co_avkm, sum(kernels), atol=1e-4)
    np.testing.assert_allclose(level2.co_contribution, np.sum(kernels, axis=2), atol=1e-4)
    noise = np.array([(covariance @ one @ covariance).diagonal()[:count] for one in information])
    np.testing.assert_allclose(level2.co_contribution_share, noise / noise.sum(axis=0), atol=1e-4)
    total_error = np.hypot(level2.co_eo, level2.co_es) / level2.co_xa
    np.testing.assert_allclose(total_error, np.sqrt(covariance.diagonal()[:count]), rtol=1e-4)
    assert level2.b_yf.dims == ("b_view", "b_f")


@pytest.mark.parametrize("link", [{}, {"retrieve.co.time_correlation_s": 7200.0}])
def test_an_instrument_with_twice_the_noise_has_a_fifth_of_the_weight(small_k, link):
    parts = {name: Retrieval(SMALL, link | {"noise.sigma_k": sigma_k}) for name, sigma_k in (("a", 0.1), ("b", 0.2))}
    measured = {"a": level1(noisy(small_k, 2, 0, 0.1)), "b": level1(noisy(small_k, 1, 1, 0.2))}
    paired, alone = JointRetrieval(parts, "co").retrieve(measured).co_contribution_share.values
    np.testing.assert_allclose(paired.T - [0.8, 0.2], 0.0, atol=0.01)
    np.testing.assert_allclose(alone.T - [1.0, 0.0], 0.0, atol=1e-12)


def test_each_instrument_shows_its_own_line_of_a_common_gas(small):
    channels = {"first_hz": 345.776e9, "spacing_hz": 200e3, "count": 200}
    higher = Retrieval(SMALL, {"absorption.lines": False, "sensor.channels": channels})
    parts = {"a": small, "b": higher}
    level2 = JointRetrieval(parts, "co").retrieve({name: spectrum_k(one) for name, one in parts.items()})
    assert level2.a_co_line_frequency.item() == pytest.approx(230.538e9, abs=1e6)
    assert level2.b_co_line_frequency.item() == pytest.approx(345.796e9, abs=1e6)
    labels = [axes.get_xlabel() for axes in plot(level2).axes]
    assert [label[9:15] for label in labels if label.startswith("MHz from")] == ["230.53", "345.79"]


def test_a_missing_partner_costs_only_its_information(joint, small, steep, spectra, tmp_path):
    level2 = joint.retrieve(spectra)
    assert not level2.status.any()
    assert level2.a_status.values.tolist() == [0, 0, 0, Status.NO_MEASUREMENT]
    assert level2.b_status.values.tolist() == [Status.NO_MEASUREMENT, 0, 0, 0]
    for row, name, alone in (0, "a", small.retrieve(spectra["a"])), (-1, "b", steep.retrieve(spectra["b"])):
        for own, prefix in [("co_x", ""), ("co_eo", ""), ("co_z", ""), ("poly_fit_x", f"{name}_"), ("yf", f"{name}_")]:
            np.testing.assert_allclose(level2[prefix + own][row], alone[own][row], rtol=1e-6)
        assert level2.co_dof[1] > alone.co_dof[row]
    assert np.isnan(level2.b_poly_fit_x[0]).all()
    assert level2.b_time[1] - level2.time[1] == np.timedelta64(10, "m")
    np.testing.assert_allclose(level2.co_contribution.sum("instrument"), level2.co_mr, atol=1e-9)
    np.testing.assert_allclose(level2.co_contribution_dof.sum(["instrument", "co_p"]), level2.co_dof)
    assert not level2.co_contribution[0, 1].any()
    assert "Contribution" in [axes.get_title("left") for axes in plot(level2, index=1).axes]


@pytest.mark.parametrize("link", [{}, {"retrieve.co.time_correlation_s": 1e-3}], ids=["separate", "record"])
def test_a_spectrum_that_fails_leaves_its_partner_alone_and_a_spike_is_found(small, spectra, link):
    joint = JointRetrieval({"a": Retrieval(SMALL, link), "b": Retrieval(SMALL, STEEP | link)}, "co")
    a, b = spectra["a"].copy(deep=True), spectra["b"].copy(deep=True)
    b.Tb[0] += np.sin(np.arange(400) / 9)
    b.Tb[1] = np.nan
    a.Tb[1, 30] += 5.0
    level2 = joint.retrieve({"a": a, "b": b})
    assert not level2.status.any()
    assert level2.b_status.values.tolist()[1:] == [Outcome.POOR_FIT, Status.NO_MEASUREMENT, 0]
    assert "ripple is likely" in level2.b_reason.values[1]
    assert level2.a_outlier_channels[1, 30] == 1
    np.testing.assert_allclose(level2.co_x[:3], small.retrieve(a).co_x, rtol=1e-3)


def test_instruments_that_disagree_are_told_so(joint, small_k, steep):
    weak_k = steep.simulate().y.values[0]
    level2 = joint.retrieve({"a": noisy(small_k, 1), "b": noisy(weak_k, 1, 1, 0.1)})
    assert level2.status == Outcome.POOR_FIT
    assert "fits by itself, but not together" in level2.reason.item()


def test_each_instrument_finds_its_own_ripple_on_both_routes(joint, spectra):
    rippled = JointRetrieval({"a": Retrieval(SMALL, RIPPLE), "b": Retrieval(SMALL, STEEP | RIPPLE)}, "co")
    wave_k = 0.5 * np.sin(2 * np.pi * SMALL_HZ / 17e6)
    pair = {"a": spectra["a"].isel(time=[1]), "b": spectra["b"].isel(time=[0])}
    level2 = rippled.retrieve(pair | {"b": pair["b"].assign(Tb=pair["b"].Tb + wave_k)}).isel(time=0)
    assert level2.status == 0
    assert level2.a_ripple_amplitude == 0
    assert np.std(level2.b_y_ripple - wave_k) < 0.1
    clean = joint.retrieve(pair).isel(time=0)
    assert np.all(abs(level2.co_x - clean.co_x) < 2 * level2.co_eo + 1e-12)


@pytest.mark.full
def test_a_joint_retrieval_can_be_compiled_whole(spectra):
    rippled = JointRetrieval({"a": Retrieval(SMALL, RIPPLE), "b": Retrieval(SMALL, STEEP | RIPPLE)}, "co")
    whole, usual = (rippled.retrieve(spectra, batching=batching) for batching in (Batching(2), None))
    for name in "co_x", "co_contribution", "b_yf":
        np.testing.assert_allclose(whole[name], usual[name], rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize("link", [{}, {"retrieve.co.time_correlation_s": 7200.0}], ids=["separate", "record"])
def test_a_budget_has_the_errors_of_each_and_those_that_are_common(spectra, link):
    uncertain = [
        {"kind": "calibration-scale", "sigma": 0.002},
        {"kind": "line-intensity", "species": "CO", "sigma": 0.02},
    ]
    parts = {name: Retrieval(SMALL, own | link | {"uncertainty": uncertain}) for name, own in [("a", {}), ("b", STEEP)]}
    budget = error_budget(JointRetrieval(parts, ["co", "co_line_intensity"]), spectra, rerun=True)
    assert budget.source.values.tolist() == ["a: calibration-scale", "line-intensity", "b: calibration-scale"]
    assert np.nanmax(budget.co_nonlinearity) < 0.1
    assert np.all(abs(budget.co_error[1]).max("co_p") > 0)
    assert bool(budget.co_error.sel(source="b: calibration-scale")[0].any()) == bool(link)  # b has no spectrum then


def test_a_record_finds_the_leakage_of_one_of_two_parallel_spectrometers(small, small_k):
    leaky = Retrieval(SMALL, {"retrieve": [{"kind": "leakage", "sigma": 0.2, "shared": True}]})
    leaky_k = 0.92 * small_k + 0.08 * small_k.mean()
    measured = {"good": level1(noisy(small_k, 4)), "leaky": level1(noisy(leaky_k, 3, 1))}
    level2 = JointRetrieval({"good": small, "leaky": leaky}, "co").retrieve(measured)
    assert not level2.status.any()
    assert level2.shared_name.values.tolist() == ["leaky_leakage"]
    assert abs(level2.shared_x.item() - 0.08) < 3 * level2.shared_error.item() < 0.003
    np.testing.assert_allclose(level2.leaky_leakage_x, level2.shared_x.item())


def test_a_linked_common_profile_is_that_of_one_record_of_all_spectra(small_k):
    linked = Retrieval(SMALL, {"retrieve.co.time_correlation_s": 7200.0} | TIGHT)
    a, b = level1(noisy(small_k, 3)), level1(noisy(small_k, 2, 1))
    with pytest.warns(InputWarning, match="have the time of another"):
        stacked = linked.retrieve([a, b]).isel(time=slice(3))
    level2 = JointRetrieval({"a": linked, "b": linked}, "co").retrieve({"a": a, "b": b})
    for name in "co_x", "co_eo", "co_mr":
        np.testing.assert_allclose(level2[name], stacked[name], rtol=1e-4)
    np.testing.assert_allclose(level2.co_contribution.sum("instrument"), level2.co_avkm_own.sum("co_p_avk"), atol=1e-3)


def test_scans_of_unlike_length_keep_their_views_apart(small, small_k):
    views = Retrieval(SMALL, {"observer.zenith_angle_deg": [30.0, 50.0, 60.0]})
    full = views.simulate(time="2020-01-01T00:30")
    full["y"] += np.array([[0.1], [0.2], [0.3]])
    short = full.isel(view=[0, 1]).assign(time=np.datetime64("2020-01-01T01:30", "ns"))
    upward = level1(small.simulate().y.values.repeat(2, axis=0))
    level2 = JointRetrieval({"a": small, "b": views}, "co").retrieve({"a": upward, "b": [full, short]})
    np.testing.assert_allclose(level2.b_poly_fit_x[:, :3], [[0.1, 0.2, 0.3], [0.1, 0.2, np.nan]], atol=0.01)


def test_the_first_instrument_gives_the_common_apriori(joint, small, spectra):
    air = small.atmosphere()
    with pytest.warns(InputWarning, match="differ in the a priori of CO, so that of a is used"):
        level2 = joint.retrieve(spectra, {"b": air.with_vmr(CO=2 * air.vmr["CO"])})
    np.testing.assert_allclose(level2.co_x[1], joint.retrieve(spectra).co_x[1], rtol=1e-3)


def test_the_command_takes_a_joint_setup(cli, joint, spectra, tmp_path):
    (tmp_path / "setups").mkdir()
    (tmp_path / "setups" / "own.toml").write_text(f"extends = '{SMALL}'")
    second = "b = { extends = 'own.toml', observer.zenith_angle_deg = 30.0 }"
    (tmp_path / "setups" / "both.toml").write_text(f"common = ['co']\n[instruments]\na = 'own.toml'\n{second}\n")
    spectra["a"].to_netcdf("a.nc")
    spectra["b"].isel(time=[0]).to_netcdf("b1.nc")
    spectra["b"].isel(time=[1, 2]).to_netcdf("b2.nc")
    (tmp_path / "broken.nc").write_bytes(b"CDF\x01")
    arguments = "setups/both.toml", "a=a.nc", "b=b1.nc", "b2.nc", "--set", "b.noise.sigma_k=0.1"
    printed = cli("retrieve", *arguments[:4], "broken.nc", *arguments[4:], "-o", "level2.nc")
    assert "4 converged" in printed
    assert "not read" in printed
    np.testing.assert_allclose(xr.load_dataset("level2.nc").co_x, joint.retrieve(spectra).co_x, rtol=1e-6)
    assert not cf_errors(tmp_path / "level2.nc")
    cli("series", "level2.nc", "-o", "series.nc")
    assert "4 of 4 spectra converged" in cli("errors", *arguments, "-o", "errors.nc")
    assert "as in a=a.nc" in cli("retrieve", "setups/both.toml", "a.nc", "-o", "out.nc", status=2)
    assert "level 1 is missing for b" in cli("retrieve", *arguments[:2], "-o", "out.nc", status=2)
    assert "one output, on one machine" in cli("retrieve", *arguments, "-o", "out", "--per-input", status=2)
    assert "is a joint setup" in cli("diagnose", *arguments[:2], "-o", "out.nc", status=2)


@pytest.mark.parametrize(
    ("changes", "common", "words"),
    [
        ({}, ["o3"], "o3 is common, but a has no such entry"),
        ({"retrieve.co.sigma": 0.5}, ["co"], r"its sigma is \[0.3\] for a, and \[0.5\] for b"),
        ({"retrieve.co.unit": "log"}, ["CO"], "its unit is relative for a, and log for b"),
        ({"atmosphere.top_pa": 0.03}, ["co"], "its grids differ: 16 levels .* for a, and 15"),
        ({}, ["co", "poly_fit"], "belongs to the views of one instrument"),
        ({}, [], "nothing in common"),
        ({"solver.loss": "huber"}, ["co"], "give both the same solver.loss"),
    ],
)
def test_setups_that_do_not_agree_are_refused(small, spectra, changes, common, words):
    with pytest.raises(InputError, match=words):
        JointRetrieval({"a": small, "b": Retrieval(SMALL, changes)}, common).retrieve(spectra)


@pytest.mark.parametrize(
    ("study", "arguments"),
    [
        (rank_channels, ()),
        (diagnose, ()),
        (Evidence, ()),
        (sample_posterior, ()),
        (fit_covariances, (["co.sigma"],)),
        (experiment, ({"noise.sigma_k": [0.1, 0.2]},)),
    ],
)
def test_a_study_of_one_instrument_refuses_a_joint_retrieval(joint, spectra, study, arguments):
    with pytest.raises(InputError, match="Do this for each instrument"):
        study(joint, spectra, *arguments)


def test_a_joint_run_is_resumed_piece_by_piece(joint, small_k, steep, tmp_path, monkeypatch):
    monkeypatch.setattr("instruments.files.level1.sources._MAX_AT_ONCE", 4)
    monkeypatch.setattr("instruments.runs.paired_pieces._MOST_LOAD_OF_A_SPECTRUM", 0.25)
    measured = {"a": level1(noisy(small_k, 6)), "b": level1(noisy(spectrum_k(steep), 6, 1, 0.1))}
    files = {name: tmp_path / f"{name}.nc" for name in measured}
    for name, path in files.items():
        measured[name].to_netcdf(path)

    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        retrieve_files(joint, files, tmp_path / "level2.nc", progress=interrupt)
    assert 0 < retrieve_files(joint, files, tmp_path / "level2.nc").resumed < 6
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "level2.nc").co_x, joint.retrieve(measured).co_x, rtol=1e-6)


def test_spectra_without_an_overlap_are_refused(joint, spectra, small_k):
    with pytest.raises(InputError, match=r"do not overlap.*a from 2020-01-01T00:30 to .*b from 2021"):
        joint.retrieve(spectra | {"b": level1(noisy(small_k, 2), "2021-01-01")})
    with pytest.raises(InputError, match="'c', which is no instrument here"):
        joint.retrieve(spectra | {"c": spectra["a"]})


def test_the_nearest_times_are_paired_and_each_spectrum_once():
    def at(*minutes):
        return np.datetime64("2020-01-01") + np.array(minutes, "timedelta64[m]")

    sets = pair_by_time({"a": at(60, 0, 25), "b": at(20, 200, 60), "c": at(205, 60, 60)}, 1800.0)
    assert sets == [{"a": 1}, {"a": 2, "b": 0}, {"a": 0, "b": 2, "c": 1}, {"c": 2}, {"b": 1, "c": 0}]
    undated = np.full(2, np.datetime64("NaT"))
    assert pair_by_time({"a": undated, "b": undated}, 0.0) == [{"a": 0, "b": 0}, {"a": 1, "b": 1}]
    with pytest.raises(InputError, match="2 of a and 1 of b, so they cannot be paired"):
        pair_by_time({"a": undated, "b": undated[:1]}, 0.0)
