"""A made-up line of ¹³CO beside the small setup's line of ¹²CO."""

import numpy as np
import pytest

from instruments import InputError, InputWarning, Retrieval, error_budget, load_setup
from samples import SMALL, write_csv

ABUNDANCE = 1.10836e-2  # HITRAN's
OF_CO = {"kind": "gas", "species": "CO", "unit": "relative", "sigma": 10.0}
OF_RARE = OF_CO | {"isotopologue": 2}
SHAPE = {"correlation": {"shape": "gaussian", "length_decades": 100.0}}


@pytest.fixture
def setup(tmp_path):
    lines = write_csv(
        tmp_path / "lines.csv",
        species="CO",
        isotopologue=[1, 2],
        frequency_hz=[230.538e9, 230.528e9],
        intensity_m2hz=[7.7e-17, 4e-17],
        lower_energy_k=5.5,
        air_width_hz_pa=22e3,
        self_width_hz_pa=24e3,
        temperature_exponent=0.75,
        air_shift_hz_pa=0.0,
    )
    return lambda **lists: load_setup(
        load_setup(SMALL, {"retrieve": [], "uncertainty": [], "absorption.lines": str(lines)}), lists
    )


@pytest.mark.parametrize("unit", ["relative", "vmr", "log"])
def test_each_isotopologue_finds_its_own_true_mixing_ratio(setup, unit):
    sigma = {"sigma": False, "sigma_relative": 10.0} if unit == "vmr" else {"sigma": 10.0}
    rare = {key: value for key, value in (OF_RARE | SHAPE | {"unit": unit} | sigma).items() if value}
    retrieval, plain = Retrieval(setup(retrieve=[OF_CO | SHAPE, rare])), Retrieval(setup(retrieve=[OF_CO]))
    air = retrieval.atmosphere()
    assert retrieval.simulate().y.values == pytest.approx(plain.simulate().y.values, abs=0.01)
    truth = air.with_vmr(**{"CO": 1.2 * air.vmr["CO"], "CO-2": 0.7 * ABUNDANCE * air.vmr["CO"]})
    one = retrieval.retrieve(retrieval.simulate(truth)).isel(time=0)
    assert one.co_2_xa.values == pytest.approx(ABUNDANCE * one.co_xa.values, rel=1e-4)
    assert (one.co_x / one.co_xa).values == pytest.approx(1.2, abs=0.01)
    assert (one.co_2_x / one.co_2_xa).values == pytest.approx(0.7, abs=0.01)


@pytest.mark.parametrize("key", ["atmosphere.apriori.co-2", "atmosphere.file"])
def test_an_isotopologue_takes_its_a_priori_from_a_file(setup, tmp_path, key):
    levels = {"pressure_pa": [1.1e5, 1e-3], "altitude_m": [-900, 130e3], "temperature_k": 240.0}
    table = write_csv(tmp_path / "rare.csv", **levels, CO=1e-6, H2O=1e-6, CO2=4e-4, CO_isotopologue_2=3e-8)
    retrieval = Retrieval(setup(retrieve=[OF_CO, OF_RARE]), {key: str(table)})
    level2 = retrieval.retrieve(retrieval.simulate())
    assert level2.co_2_x.values[0, :10] == pytest.approx(3e-8, rel=1e-3)


def test_an_uncertain_isotopologue_is_held_in_the_retrieval_as_in_its_budget(setup):
    retrieval = Retrieval(setup(retrieve=[OF_CO | SHAPE], uncertainty=[OF_RARE | {"sigma": 0.1}]))
    air = retrieval.atmosphere()
    level1 = retrieval.simulate(air.with_vmr(**{"CO-2": 1.1 * ABUNDANCE * air.vmr["CO"]}))
    level2, budget = retrieval.retrieve(level1), error_budget(retrieval, level1)
    assert np.allclose(budget.co_x, level2.co_x, rtol=1e-4, atol=0)
    assert np.allclose(abs(budget.co_error[0, 0]), abs(level2.co_x - level2.co_xa)[0], rtol=0.1, atol=0)


def test_the_gas_and_its_isotopologue_are_separate_entries(setup):
    both = setup(retrieve=[OF_CO, OF_RARE])
    changed = load_setup(both, {"retrieve.co.sigma": 1.0, "retrieve.co-2.sigma": 2.0})
    assert [entry.sigma for entry in changed.retrieve] == [[1.0], [2.0]]
    assert both.retrieved_prefixes() == ["co", "co_2"]


def test_removing_a_gas_removes_its_isotopologues_too():
    removed = {"extends": "odin-501", "retrieve": [{"kind": "gas", "species": "O3", "remove": True}]}
    for setup in (load_setup(removed), load_setup("odin-501", {"retrieve.o3": False})):
        assert [prefix for prefix in setup.retrieved_prefixes() if "o3" in prefix] == []
    assert {"o3", "o3_4"} <= set(load_setup("odin-501", {"retrieve.o3-2": False}).retrieved_prefixes())


def test_an_isotopologue_without_lines_keeps_its_a_priori_and_an_unknown_one_is_refused(setup):
    retrieval = Retrieval(setup(retrieve=[OF_CO, OF_CO | {"isotopologue": 3}]))
    with pytest.warns(InputWarning, match="no line of CO-3"):
        assert retrieval.retrieve(retrieval.simulate()).co_3_dof == 0
    with pytest.raises(InputError, match=r"Use one of \[1, 2"):
        setup(retrieve=[OF_CO | {"isotopologue": 636}])
