"""Which absorption stays out of the compiled physics."""

import numpy as np
import pytest

from instruments import Retrieval
from instruments.execution.steady_absorption import steady_table, without_steady_absorption
from rtcore import absorption_per_m
from samples import SMALL

MODELS = {"absorption.models": ["H2O-PWR98", "O2-PWR98"]}
COEFFICIENT = {"kind": "model-coefficient", "model": "O2-PWR98"}


@pytest.mark.parametrize(
    ("changes", "keeps_table", "keeps_models"),
    [
        ({}, False, False),
        ({"retrieve": [{"kind": "pointing", "sigma_deg": 0.1}]}, False, False),
        ({"fixed": [{"kind": "temperature-offset", "value": 3.0}]}, False, False),
        ({"retrieve": [{"kind": "gas", "species": "H2O", "unit": "relative", "sigma": 0.1}]}, False, True),
        ({"retrieve": [{"kind": "continuum", "sigma": 1.0}]}, False, True),
        ({"retrieve": [COEFFICIENT | {"sigma": 0.1}]}, False, True),
        ({"fixed": [COEFFICIENT | {"value": 1.1}]}, False, True),
        ({"retrieve": [{"kind": "temperature-offset", "sigma_k": 1.0}]}, True, True),
    ],
)
def test_only_what_no_entry_changes_is_taken_out_and_the_sum_stays(changes, keeps_table, keeps_models):
    prepared = Retrieval(SMALL, MODELS | changes).pipeline.prepare_one(np.full(400, 100.0), 0)
    model, observation = prepared.planned.model, prepared.observation
    rest = without_steady_absorption(model, model.scene(observation))
    assert (rest.plan.grid.table is not None, bool(rest.absorber.models)) == (keeps_table, keeps_models)
    if table := steady_table(model, rest, model.scene(observation)):
        rest = rest.with_table(table)
    whole_per_m, in_parts_per_m = (
        absorption_per_m(one.scene(observation).sky.absorber, one.scene(observation).sky.air, one.plan.grid)
        for one in (model, rest)
    )
    np.testing.assert_allclose(in_parts_per_m, whole_per_m, rtol=1e-10)
