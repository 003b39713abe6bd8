"""Priors from data, and penalties, in a setup."""

import numpy as np
import pytest
import xarray as xr

import oem
from instruments import InputError, InputWarning, Retrieval, error_budget, experiment, fit_covariances, load_setup
from instruments.setups.load import as_toml
from instruments.workbench.evidence import Evidence
from samples import SMALL, level1, noisy, write_csv

pytestmark = pytest.mark.filterwarnings("error::rtcore.errors.InputWarning")

LEVELS_PA = np.array(load_setup(SMALL).atmosphere.pressure_pa)
DECADES = np.log10(LEVELS_PA)
MATRIX = 0.3**2 * np.exp(-abs(DECADES - DECADES[:, None]) / 0.7)  # that of the small setup
FACTORS = np.exp(np.random.default_rng(0).multivariate_normal(0 * DECADES, MATRIX, 6))
CO = slice(16)
NO_SIGMA = {"retrieve.co.sigma": False, "retrieve.co.correlation": False}
EXPONENTIAL = {"shape": "exponential", "length_decades": 0.7}
LINKED = {"retrieve.co.time_correlation_s": 86400.0}


def with_term(changes=None, **term):
    return Retrieval(SMALL, NO_SIGMA | {"retrieve.co.covariance": [term]} | (changes or {}))


def with_penalty(changes=None, strength=8.0, order=1):
    return Retrieval(SMALL, {"retrieve.co.penalty": {"order": order, "strength": strength}} | (changes or {}))


@pytest.fixture(scope="module")
def apriori(small):
    return np.asarray(small.atmosphere().vmr["CO"])


@pytest.fixture(scope="module")
def spectrum(small_k):
    return noisy(small_k, 1)


@pytest.fixture(scope="module")
def prior_of(spectrum):
    return lambda retrieval, given=spectrum: np.asarray(retrieval.stages(given).prior_covariance)[CO, CO]


@pytest.mark.parametrize("matrix", [MATRIX, oem.correlated(0.3, DECADES, 0.7), xr.DataArray(MATRIX)], ids=type)
def test_a_matrix_gives_what_its_sigma_and_correlation_do_and_is_stored(small, spectrum, matrix, tmp_path):
    retrieval = with_term(matrix=matrix)
    xr.testing.assert_allclose(retrieval.retrieve(spectrum), small.retrieve(spectrum), rtol=1e-7, atol=1e-14)
    (tmp_path / "stored.toml").write_text(as_toml(retrieval.setup))
    assert load_setup(tmp_path / "stored.toml") == retrieval.setup


def test_a_matrix_follows_the_order_of_the_levels_or_is_regridded_from_its_own(prior_of):
    downward = with_term({"retrieve.co.pressure_pa": LEVELS_PA[::-1]}, matrix=MATRIX[::-1, ::-1])
    np.testing.assert_allclose(prior_of(downward), MATRIX)
    coarse = [15, 9, 4, 0]
    weights = np.array([np.interp(DECADES, DECADES[coarse], column) for column in np.eye(4)]).T
    regridded = with_term(matrix=MATRIX[coarse][:, coarse], pressure_hpa=LEVELS_PA[coarse] / 100, sigma_factor=2)
    np.testing.assert_allclose(prior_of(regridded), 4 * weights @ MATRIX[coarse][:, coarse] @ weights.T, atol=1e-12)
    with pytest.warns(InputWarning, match="reaches only from 1000 to 1 Pa"):
        prior_of(with_term(matrix=np.eye(2) / 10, pressure_pa=[1e3, 1.0]))


def test_every_format_of_a_matrix_or_of_sigmas_gives_the_same_prior(prior_of, apriori, tmp_path):
    in_ppmv2 = 1e12 * MATRIX * np.outer(apriori, apriori)
    np.save(tmp_path / "matrix.npy", MATRIX)
    np.savetxt(tmp_path / "matrix.txt", MATRIX, header="our prior")
    (tmp_path / "german.csv").write_text(
        "\n".join(";".join(map(str, row)) for row in MATRIX).replace(".", ","), "utf-16"
    )
    arts = f'<arts format="ascii"><Matrix nrows="16" ncols="16">{" ".join(map(str, MATRIX.ravel()))}</Matrix></arts>'
    (tmp_path / "matrix.xml").write_text(arts)
    write_csv(tmp_path / "table.csv", p_hPa=LEVELS_PA / 100, **{f"{k} (ppmv^2)": row for k, row in enumerate(in_ppmv2)})
    pressure = {"plev": ("plev", LEVELS_PA[::-1] / 100, {"units": "hPa"})}
    stored = xr.Dataset({"CO_covariance": (("plev", "other"), in_ppmv2[::-1, ::-1], {"units": "ppmv^2"})}, pressure)
    stored.to_netcdf(tmp_path / "matrix.nc")
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(prior_of(with_term(file=path)), MATRIX, rtol=1e-9, err_msg=path.name)

    (tmp_path / "sigmas").mkdir()
    write_csv(tmp_path / "sigmas" / "table.csv", pressure_pa=LEVELS_PA, CO_std_ppmv=0.3e6 * apriori)
    xr.Dataset({"co_std": ("plev", 0.3 * apriori[::-1])}, pressure).to_netcdf(tmp_path / "sigmas" / "profile.nc")
    np.savetxt(tmp_path / "sigmas" / "bare.txt", np.full(16, 0.3))
    for path in (tmp_path / "sigmas").iterdir():
        np.testing.assert_allclose(prior_of(with_term(file=path, correlation=EXPONENTIAL)), MATRIX, err_msg=path.name)
    of_the_entry = Retrieval(SMALL, {"retrieve.co.covariance": [{"file": tmp_path / "sigmas" / "table.csv"}]})
    np.testing.assert_allclose(prior_of(of_the_entry), MATRIX)


def test_every_format_of_an_ensemble_gives_the_same_prior(prior_of, apriori, tmp_path):
    members = FACTORS * apriori
    np.save(tmp_path / "members.npy", members)
    write_csv(
        tmp_path / "wide.csv", pressure_pa=LEVELS_PA, **{f"run{k}_ppmv": 1e6 * row for k, row in enumerate(members)}
    )
    days = np.repeat(np.datetime64("2020-01-01T12:00") + np.arange(6) * 1440, 16)
    write_csv(tmp_path / "long.csv", time=days, pressure_pa=np.tile(LEVELS_PA, 6), CO=members.ravel())
    cube = ("year", "lev", "month"), 1e9 * members.reshape(2, 3, 16).swapaxes(1, 2), {"units": "ppbv"}
    xr.Dataset({"CO": cube}, {"lev": ("lev", LEVELS_PA, {"units": "Pa"})}).to_netcdf(tmp_path / "model.nc")
    (tmp_path / "folder").mkdir()
    for number, member in enumerate(members):
        write_csv(tmp_path / "folder" / f"{number}.csv", pressure_pa=LEVELS_PA, temperature_k=250, CO=member)
    for source in (members, *tmp_path.iterdir()):
        np.testing.assert_allclose(prior_of(with_term(ensemble=source)), np.cov(FACTORS.T), atol=1e-12)


def test_an_ensemble_is_taken_in_the_unit_of_the_entry_and_can_be_weakened(prior_of, apriori):
    members = FACTORS * apriori
    for unit, states in [("vmr", members), ("log", np.log(members))]:
        found = prior_of(with_term({"retrieve.co.unit": unit}, ensemble=members))
        np.testing.assert_allclose(found, np.cov(states.T), rtol=1e-8)
    weakened = prior_of(with_term(ensemble=members, shrinkage=0.25, localisation=EXPONENTIAL))
    np.testing.assert_allclose(weakened, np.cov(FACTORS.T) * MATRIX / 0.09 * (0.75 + 0.25 * np.eye(16)))
    with pytest.warns(InputWarning, match="volume mixing ratio, not in ppmv"):
        prior_of(with_term(ensemble=1e6 * members))


def test_a_table_of_other_gases_is_no_ensemble(spectrum, tmp_path):
    path = write_csv(tmp_path / "air.csv", pressure_pa=LEVELS_PA, H2O=1e-6, O3=2e-6)
    with pytest.raises(InputError, match="a column H2O, but none of CO"):
        with_term(ensemble=path).retrieve(spectrum)


def test_members_with_gaps_are_left_out_with_a_warning(prior_of, apriori, tmp_path):
    members = FACTORS * apriori
    members[0, 5] = -999
    write_csv(tmp_path / "wide.csv", pressure_pa=LEVELS_PA, **{f"run{k}": row for k, row in enumerate(members)})
    with pytest.warns(InputWarning, match="1 of 6 members have gaps"):
        found = prior_of(with_term(ensemble=tmp_path / "wide.csv"))
    np.testing.assert_allclose(found, np.cov(FACTORS[1:].T), atol=1e-12)


def test_a_climatology_s_sigma_follows_the_date_and_the_sun(prior_of, apriori, spectrum, tmp_path):
    shares = np.array([0.1, 0.2])[:, None, None] * np.where(np.arange(1, 367) < 100, 1.0, 3.0) * np.ones((16, 1))
    variables = {"co_std": (("tod", "level", "time"), shares * apriori[:, None]), "p": ("level", LEVELS_PA)}
    xr.Dataset(variables, {"tod": ["night", "day"], "time": np.arange(1, 367)}).to_netcdf(tmp_path / "climate.nc")
    retrieval = with_term(file=tmp_path / "climate.nc", correlation=EXPONENTIAL)
    for time, share in [("2020-01-10", 0.1), ("2020-07-01", 0.6), ("2020-12-10", 0.3)]:  # polar night and day
        dated, plain = level1(spectrum, time), Retrieval(SMALL, {"retrieve.co.sigma": share})
        np.testing.assert_allclose(prior_of(retrieval, dated), MATRIX * (share / 0.3) ** 2)
    assert Evidence(retrieval, dated).log_likelihood() == pytest.approx(float(Evidence(plain, dated).log_likelihood()))
    np.testing.assert_allclose(prior_of(retrieval), MATRIX * np.mean(shares**2) / 0.3**2)  # without a date


@pytest.mark.parametrize("prior", ["ensemble", "sigmas of zero", "penalty", "penalty alone"])
def test_a_retrieval_equals_that_of_oem(small, spectrum, apriori, prior):
    sigmas, slope = 0.3 * (np.arange(16) > 3), oem.tikhonov(16, 1, 8.0)
    retrieval, covariance, penalty = {
        "ensemble": lambda: (with_term(ensemble=FACTORS * apriori), np.cov(FACTORS.T), None),
        "sigmas of zero": lambda: (
            Retrieval(SMALL, {"retrieve.co.sigma": sigmas}),
            MATRIX * np.outer(sigmas, sigmas) / 0.09,
            None,
        ),
        "penalty": lambda: (with_penalty(), MATRIX, slope),
        "penalty alone": lambda: (with_penalty(NO_SIGMA), oem.Flat(), slope),
    }[prior]()
    level2, stages = retrieval.retrieve(spectrum).isel(time=0), small.stages(spectrum)
    x = np.r_[level2.co_x / apriori, level2.poly_fit_x]
    fit, jacobian = np.asarray(stages.forward(x)), np.asarray(stages.jacobian(x))
    blocks = {"co": oem.Block(np.ones(16), covariance, penalty=penalty), "baseline": oem.Block(np.zeros(2), [1, 0.04])}

    def forward(values):
        return fit + jacobian[:, CO] @ (values["co"] - x[CO]) + jacobian[:, 16:] @ (values["baseline"] - x[16:])

    expected = oem.solve(forward, stages.y, blocks, noise_covariance=0.05**2)
    assert (level2.status, level2.quality) == (0, 0)
    np.testing.assert_allclose(x, expected.x, atol=1e-4)
    np.testing.assert_allclose(level2.co_avkm, expected["co"].averaging_kernel, atol=1e-6)
    np.testing.assert_allclose(level2.co_eo / apriori, expected.noise_error[CO], atol=1e-6)
    np.testing.assert_allclose(level2.co_es / apriori, expected.smoothing_error[CO], atol=1e-6)


def test_another_prior_or_loss_compiles_nothing(small, spectrum, apriori, compilations):
    small.retrieve(spectrum)
    compilations.clear()
    variations = {
        "retrieve.co.covariance": [[{"matrix": 2 * MATRIX}], [{"ensemble": FACTORS * apriori}]],
        "retrieve.co.penalty": [False, {"order": 2, "strength": 30.0}],
        "solver.loss": ["gaussian", "huber", oem.StudentT(3)],
    }
    varied = experiment(with_term(matrix=MATRIX), spectrum, variations)
    assert not compilations
    assert not varied.status.any()
    assert len(np.unique(varied.co_dof)) == 12
    assert max(len(label) for name in varied.attrs["varied"].split() for label in varied[name].values) < 100


@pytest.mark.parametrize("kind", ["ensemble", "penalty alone"])
def test_a_record_and_its_budget_equal_the_dense_solution(small, small_k, apriori, kind):
    """The a priori changes in its last digits between the spectra, which may turn the eigenvectors of a prior."""
    changes = LINKED | {"uncertainty": [{"kind": "calibration-scale", "sigma": 0.02}], "solver.tolerance": 1e-8}
    retrieval = (
        with_term(changes, ensemble=FACTORS * apriori) if kind == "ensemble" else with_penalty(NO_SIGMA | changes)
    )
    air, y_k = small.atmosphere(), noisy(small_k, 3)
    airs = [air.with_vmr(CO=apriori * (1 + 1e-9 * np.sin(k * DECADES))) for k in range(3)]
    budget = error_budget(retrieval, level1(noisy(small_k, 3)), atmospheres=airs)
    stages = retrieval.stages(y_k[:1])
    hours, own = np.arange(3), np.asarray(stages.prior_covariance)
    is_co = np.arange(18) < 16
    prior = np.kron(np.exp(-abs(hours - hours[:, None]) / 24), own * is_co) + np.kron(np.eye(3), own * ~is_co)
    x = np.c_[budget.co_x / apriori, budget.poly_fit_x]
    jacobians, fits = np.array([stages.jacobian(row) for row in x]), np.array([stages.forward(row) for row in x])

    def forward(stacked):
        return (fits + (jacobians @ (stacked.reshape(3, 18) - x)[..., None])[..., 0]).ravel()

    dense = oem.solve(forward, y_k.ravel(), np.tile(stages.xa, 3), prior, 0.05**2)
    assert not budget.status.any()
    assert np.isfinite(budget.information_bits).all()
    np.testing.assert_allclose(x.ravel(), dense.x, atol=1e-4)
    np.testing.assert_allclose(budget.co_eo / apriori, dense.noise_error.reshape(3, 18)[:, CO], rtol=1e-3)


def test_an_uncertain_profile_has_the_patterns_of_its_matrix(spectrum):
    def temperature_error(**keys):
        budget = error_budget(Retrieval(SMALL, {"uncertainty": [{"kind": "temperature", **keys}]}), spectrum)
        return abs(budget.co_error.sel(source="temperature").values)

    np.testing.assert_allclose(
        temperature_error(covariance=[{"matrix": np.full((16, 16), 4.0)}]), temperature_error(sigma_k=2.0)
    )


@pytest.mark.full
def test_fit_finds_the_strength_of_a_penalty_and_the_factor_on_an_ensemble(small, apriori):
    generator, air = np.random.default_rng(3), small.atmosphere()

    def spectra(departures):
        clean_k = np.array([small.simulate(air.with_vmr(CO=apriori * (1 + row))).y.values[0] for row in departures])
        return clean_k + 0.05 * generator.standard_normal(clean_k.shape)

    walks = np.cumsum(generator.standard_normal((60, 16)), axis=1) / 20
    found = fit_covariances(with_penalty(NO_SIGMA), spectra(walks), ["co.strength"])
    assert abs(np.log(found.setup.retrieve[0].penalty.strength / 20)) < 3 * found.relative_errors["co.strength"] < 1.5
    draws = generator.multivariate_normal(np.zeros(16), np.cov(FACTORS.T) / 4, 60)
    found = fit_covariances(with_term(ensemble=FACTORS * apriori), spectra(draws), ["co.sigma"])
    factor = found.setup.retrieve[0].covariance[0].sigma_factor
    assert abs(np.log(factor / 0.5)) < 3 * found.relative_errors["co.sigma"] < 0.5


@pytest.mark.parametrize(
    "changes",
    [
        {"retrieve.co.sigma": 2e7},
        NO_SIGMA | {"retrieve.co.penalty": {"order": 1, "strength": 1e-6}},
        NO_SIGMA
        | {"retrieve.co.penalty": {"order": 2, "strength": 8.0}, "retrieve.co.top_pa": 2e4, "noise.sigma_k": 500.0},
    ],
)
def test_a_prior_too_wide_for_what_is_measured_gives_a_status(small, changes):
    level2 = Retrieval(SMALL, changes).retrieve(small.simulate())
    assert level2.status == oem.Status.SINGULAR
    assert "its prior is flat, or too wide" in level2.reason.item()
    assert level2.reason.item().startswith("co") or "retrieve.co.penalty" not in changes


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ({"matrix": MATRIX + np.eye(16, k=1) / 100}, "not symmetric"),
        ({"matrix": MATRIX - np.eye(16) / 20}, "negative eigenvalue"),
        ({"matrix": MATRIX[1:, 1:]}, "has 15 levels, but the entry has 16"),
        ({"matrix": MATRIX[1:]}, "a covariance is square"),
        ({"matrix": 0 * MATRIX}, "its sigma is zero"),
        ({"matrix": MATRIX, "pressure_pa": [1e4, 1.0]}, "16 values for 2 levels"),
        ({"matrix": MATRIX, "altitude_m": 1e6 + np.arange(16)}, "does not cover any level"),
        ({"matrix": MATRIX, "correlation": EXPONENTIAL}, "use localisation"),
        ({"ensemble": 1e-6 * FACTORS[:1]}, "at least two profiles"),
        ({"file": "absent.nc"}, "absent.nc"),
    ],
)
def test_bad_data_are_refused_with_the_entry_and_the_cure(spectrum, term, cause):
    with pytest.raises(InputError, match=rf"retrieve\.0 \(gas\): .*{cause}"):
        with_term(**term).retrieve(spectrum)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"retrieve.co.covariance": [{"matrix": MATRIX, "sigma": 0.1}]}, "a term for each"),
        ({"retrieve.co.covariance": [{"matrix": [[1, 0], [0]]}]}, "rows differ in length"),
        ({"retrieve.co.covariance": [{"sigma": 0.1, "shrinkage": 0.1}]}, "shrinkage belongs to a matrix"),
        (NO_SIGMA | {"retrieve.co.penalty": {"strength": 0}}, "its prior is flat"),
        ({"uncertainty": [{"kind": "temperature", "penalty": {"strength": 1}}]}, "its prior is flat"),
        (
            NO_SIGMA
            | {
                "retrieve.co.covariance": [{"sigma": 1}, {"sigma": 1, "shared": True}],
                "retrieve.co.penalty": {"strength": 1},
            },
            "same correlation in time",
        ),
        ({"solver.loss": "huber", "solver.method": "linear"}, "another method"),
        ({"solver.loss": np.square}, "cannot store a function"),
    ],
)
def test_keys_that_do_not_go_together_are_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        load_setup(SMALL, changes)
