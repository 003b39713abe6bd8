"""The absorption that no element changes. It is computed once for a spectrum, outside the compiled physics."""

import dataclasses

import jax

from instruments.forward.element import apply_at_apriori
from instruments.forward.model import ForwardModel
from instruments.forward.scene import Scene
from rtcore import LineShape, absorption_per_m
from rtcore.absorption.coefficients import profiles_of_models
from rtcore.atmosphere import ABUNDANT_GASES
from rtcore.lines.table import LineTable
from rtcore.sky.brightness import Sky
from rtcore.sky.fields import local_fields


def without_steady_absorption(model: ForwardModel, scene: Scene) -> ForwardModel:
    """The model without the absorption that `steady_table` gives for each spectrum.

    A model without a table is unchanged.
    """
    absorber, grid = model.absorber, model.plan.grid
    if not grid.table:
        return model
    if not grid.sums_lines:
        absorber = dataclasses.replace(absorber, lines={}, shape=LineShape())
    sky = apply_at_apriori(scene, (*model.uncertain, *model.retrieved)).sky
    changed = _changed_fields(before=scene.sky, after=sky)
    if "temperature_k" not in changed:
        grid = dataclasses.replace(grid, table=None)
    gases_of_models = {*ABUNDANT_GASES, *profiles_of_models(absorber)}
    only_other_gases_change = changed <= set(absorber.species) - gases_of_models
    coefficients = zip(jax.tree.leaves(absorber.models), jax.tree.leaves(sky.absorber.models))
    if only_other_gases_change and all(old is new for old, new in coefficients):
        absorber, grid = dataclasses.replace(absorber, models={}), dataclasses.replace(grid, near_models=())
        if not (len(grid.far_lines) or grid.split):  # so nothing needs the coarse frequencies
            grid = dataclasses.replace(grid, coarse_hz=grid.coarse_hz[:1], coarse_to_fine=grid.coarse_to_fine[:1])
    return dataclasses.replace(model, absorber=absorber, plan=dataclasses.replace(model.plan, grid=grid))


def _changed_fields(*, before: Sky, after: Sky) -> set[str]:
    """The names of the fields that elements act on.

    An element replaces such an array, even if the values stay the same.
    """
    old = local_fields(before.air)
    replaced = {name for name, values in local_fields(after.air).items() if values is not old.get(name)}
    return replaced | after.departures.keys()


def steady_table(model: ForwardModel, rest: ForwardModel, scene: Scene) -> LineTable | None:
    """The absorption that the model has and `rest` lacks, in the scene's air."""
    grid, air = model.plan.grid, scene.sky.air
    if not grid.table or rest.plan.grid.table:
        return None
    table = grid.table.evaluate_at(air.temperature_k)
    if rest.absorber.models.keys() == model.absorber.models.keys():
        return table
    of_models = dataclasses.replace(model.absorber, lines={}, species=())
    steady_per_m = absorption_per_m(of_models, air, dataclasses.replace(grid, table=None))
    return dataclasses.replace(table, steady_per_m=steady_per_m)
