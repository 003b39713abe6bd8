"""Entries that retrieve one gas."""

import jax.numpy as jnp
import numpy as np
import pytest

from instruments import InputError, Retrieval
from samples import SMALL

WATER = {"kind": "gas", "species": "H2O", "unit": "relative", "sigma": 0.3}
CONTINUUM = {"kind": "continuum", "sigma": 1.0}
UPPER_CO = {"kind": "gas", "name": "upper", "species": "CO", "unit": "vmr", "sigma": 1e-6, "bottom_pa": 10.0}


@pytest.mark.parametrize(
    ("entries", "cause"),
    [
        ([UPPER_CO], r"retrieve.0 \(gas\) and retrieve.2 \(upper\) both retrieve CO from 10 to 0.01 Pa"),
        ([WATER, CONTINUUM], "both retrieve H2O"),
        ([WATER | {"bottom_pa": 2e4}, CONTINUUM | {"top_pa": 2e4}], "H2O from 20000 to 20000 Pa.*top_pa"),
    ],
)
def test_two_in_the_same_air_are_refused(entries, cause):
    with pytest.raises(InputError, match=cause):
        Retrieval(SMALL, {"retrieve": entries}).lines()


def test_each_of_two_in_different_air_gives_the_amount_on_its_own_levels():
    entries = [UPPER_CO, WATER | {"bottom_pa": 5e3}, CONTINUUM | {"top_pa": 4e4}]
    retrieval = Retrieval(SMALL, {"retrieve.co.top_pa": 100.0, "retrieve": entries, "checks.bad_channels": False})
    stages = retrieval.stages(np.ones(400))
    x = np.array(stages.xa)
    for name, factor in {"co": 2, "upper": 3, "h2o": 4, "h2o_continuum": 5}.items():
        x[stages.slices[name]] *= factor
    before, after = (stages.scene(state).sky.air for state in (stages.xa, jnp.asarray(x)))

    def factors(gas, *pressures_pa):
        nodes = abs(np.log(before.pressure_pa[:, None] / np.array(pressures_pa))).argmin(axis=0)
        return (after.vmr[gas] / before.vmr[gas])[nodes]

    np.testing.assert_allclose(factors("CO", 1e5, 100, 10, 0.01), [2, 2, 3, 3])
    np.testing.assert_allclose(factors("H2O", 1e5, 4e4, 5e3, 0.01), [5, 5, 4, 4])
