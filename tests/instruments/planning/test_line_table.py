import dataclasses

import jax
import numpy as np
import pytest

from instruments import Retrieval
from instruments.files.measurement import Measurement
from rtcore import absorption_per_m
from samples import SMALL

BOTH = {"absorption.species": ["CO", "O3"]}


def planned_for(changes, uncertainties=False):
    retrieval = Retrieval(SMALL, BOTH | changes)
    planned = retrieval.pipeline.planner_for(Measurement({})).for_setup(uncertainties)
    return planned, planned.levels(retrieval.atmosphere())


def own_lines(planned):
    grid = planned.model.plan.grid
    return np.concatenate([grid.near_lines, grid.lorentz_lines, grid.far_lines, grid.speed_lines])


def absorption_at(planned, air, warming_k):
    model = jax.tree.map(np.asarray, planned.model)
    nodes = air.sample(model.plan.positions)
    warmer = dataclasses.replace(nodes, temperature_k=nodes.temperature_k + warming_k)
    return absorption_per_m(model.absorber, warmer, model.plan.grid)


@pytest.mark.parametrize("warming_k", [-60.0, 0.0, 45.0])
def test_the_table_gives_the_absorption_of_its_lines_and_their_change_with_temperature(warming_k):
    planned, air = planned_for({})
    air = air.with_vmr(CO=2 * air.vmr["CO"], O3=0.5 * air.vmr["O3"])
    assert planned.model.plan.grid.table.gases == ("CO", "O3")
    assert not own_lines(planned).size
    (ours, ours_warmer), (exact, exact_warmer) = (
        [absorption_at(one, air, warming_k + step_k) for step_k in (0.0, 1.0)]
        for one in (planned, planned.line_by_line)
    )
    peak = exact.max(axis=1, keepdims=True)
    np.testing.assert_allclose(ours / peak, exact / peak, atol=2e-5)
    np.testing.assert_allclose((ours_warmer - ours) / peak, (exact_warmer - exact) / peak, atol=1e-6)


def test_a_line_that_an_element_changes_keeps_its_own_sum():
    width = {"kind": "line-air-width", "species": "CO", "near_hz": 230.538e9, "sigma": 0.1}
    for changes, uncertainties in [
        ({"retrieve": [width]}, False),
        ({"uncertainty": [width]}, True),
        ({"fixed": [width | {"value": 1.1}]}, False),
    ]:
        planned, _ = planned_for(changes, uncertainties)
        assert planned.spectroscopy.lines.frequency_hz[own_lines(planned)] == pytest.approx([230.538e9], abs=1e6)


@pytest.mark.parametrize(
    "changes",
    [{"grids.line_by_line": True}, {"retrieve": [{"kind": "wind", "sigma_m_s": 30.0}]}],
    ids=["asked", "wind"],
)
def test_no_table_is_made(changes):
    assert planned_for(changes)[0].model.plan.grid.table is None


def test_air_outside_the_table_is_computed_line_by_line_and_never_extrapolated():
    planned, air = planned_for({})
    cold = dataclasses.replace(air, temperature_k=np.where(air.pressure_pa < 1, 80.0, air.temperature_k))
    assert planned.for_air(air) is planned
    assert planned.for_air(cold).model.plan.grid.table is None
    with np.errstate(invalid="ignore"):
        assert np.isnan(absorption_at(planned, cold, 0.0)).any()
