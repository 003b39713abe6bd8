"""The Jacobian of the sky's brightness, from one reverse pass along the path and a forward pass for each field."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
from jaxtyping import Float

from rtcore.absorption.coefficients import Frequencies
from rtcore.arrays import DOUBLE, Array, add_up, in_precision, product, sum_of_rows
from rtcore.sky import brightness as of_sky
from rtcore.sky.brightness import Brightness, Sky
from rtcore.sky.fields import BeamFields
from rtcore.sky.frequency_groups import FrequencyGroup, join_frequencies, split_frequencies
from rtcore.sky.ray_changes import RayChanges
from rtcore.transfer.emission import INWARD, OUTWARD, Optics, Slabs, branches_of, passage_through
from rtcore.transfer.looped import looped_branches_of
from rtcore.transfer.sensitivity import (
    WalkStart,
    WantedDerivatives,
    WeightSlopes,
    differentiate_upward_view,
    sum_pencils,
    walk_branch,
)
from rtcore.zeeman.path import split_path_of
from rtcore.zeeman.sensitivity import Sensitivities

_ByNode: TypeAlias = dict[int, Float[Array, "node group frequency"]]  # for each half of the rays
_Rows: TypeAlias = Float[Array, "_state group frequency"]
_MOST_PENCILS = 12  # each is written out in the program


class Variation(NamedTuple):
    """A state that changes more of a sky than its local fields."""

    sky_at: Callable[[Array], Sky]
    x: Float[Array, " state"]
    changes_absorber: bool  # or its broadening
    changes_rays: bool  # or what they end on
    moves_nodes: bool = True  # False promises that no altitude or refractivity changes

    def slopes(self, of_sky: Callable[[Sky], Any]) -> Any:
        """The derivatives of a function of the sky. The state is their first axis."""

        def slope(direction: Array) -> Any:
            return jax.jvp(lambda x: of_sky(self.sky_at(x)), (self.x,), (direction,))[1]

        return jax.vmap(slope)(jnp.eye(len(self.x)))


class _Linear(NamedTuple):
    """The brightness of a group of frequencies, and its derivatives by the optics and by each variation of the rays."""

    brightness: Brightness
    to_optics: Callable[[Optics, bool], _ByNode]  # from their slopes, and whether the source has one
    by_rays: list[_Rows]


def brightness_and_jacobian(
    sky: Sky,
    frequency_hz: Frequencies,
    field_slopes: Sequence[Mapping[str, Array]],
    variations: Sequence[Variation],
    pencil_weight: Float[Array, "group pencil"],
    *,
    segment_count: Array | None = None,
    uses_numba: bool = False,
) -> tuple[Brightness, list[_Rows]]:
    """Brightness, and the Jacobian [state, group, frequency] for each of `field_slopes`, then each of `variations`.

    A group is the sum of neighbouring beams, such as those of an antenna, with `pencil_weight`.
    Beams and frequencies are independent, so one reverse pass gives the derivative by every slab of the path.
    `field_slopes` gives, for each block of a state, ∂field/∂state, with the state last, for those of `fields_of`
    that it changes. Absorption is local, so one forward pass for each field gives every ∂α/∂field.
    In a path that is padded, only the first `segment_count` segments are walked.
    With `uses_numba`, rays that may look down are walked by compiled loops. The result then has no derivatives, and
    needs a CPU.
    """
    fields = of_sky.fields_of(sky)
    names = sorted({name for block in field_slopes for name in block})
    optics, slopes = _optics_and_slopes(sky, fields, frequency_hz, names)
    of_rays = [variation for variation in variations if variation.changes_rays]
    beams_are_alike = all(values.ndim == 1 for values in fields.values())
    is_looped = uses_numba and sky.observer.may_look_down and sky.absorber.precision == DOUBLE

    def varied_optics(varied: Sky) -> Optics:
        return of_sky.optics_of(dataclasses.replace(varied, air=sky.air), fields, frequency_hz)

    def of_part(part: FrequencyGroup) -> list[Array]:
        has_few_pencils = is_looped or pencil_weight.shape[1] <= _MOST_PENCILS
        is_grouped_early = beams_are_alike and not part.is_polarised and has_few_pencils
        if part.is_polarised:
            linear = _linearise_polarised(sky, part.at_hz, part.of(optics), of_rays)
        else:
            early_weight = pencil_weight if is_grouped_early else jnp.ones((pencil_weight.size, 1))
            wanted = WantedDerivatives(early_weight, by_source="temperature_k" in names, weight_slopes=None)
            linear = _linearise_scalar(
                sky, part.at_hz, part.of(optics), of_rays, wanted, count=segment_count, is_looped=is_looped
            )
        to_fields = {name: linear.to_optics(part.of(slopes[name]), name == "temperature_k") for name in names}
        blocks = [
            add_up(_apply_chain_rule(slope, to_fields[name]) for name, slope in one.items()) for one in field_slopes
        ]

        def by_absorber(change: Optics) -> Array:
            return add_up(sum_of_rows(values) for values in linear.to_optics(part.of(change), False).values())

        by_rays = iter(linear.by_rays)
        for variation in variations:
            terms = [next(by_rays)] if variation.changes_rays else []
            if variation.changes_absorber:
                terms.append(jax.vmap(by_absorber)(variation.slopes(varied_optics)))
            blocks.append(add_up(terms))
        return [linear.brightness, *(rows if is_grouped_early else sum_pencils(rows, pencil_weight) for rows in blocks)]

    parts = split_frequencies(sky.absorber, frequency_hz)
    brightness, *blocks = (join_frequencies(parts, results) for results in zip(*map(of_part, parts)))
    return brightness, blocks


def _optics_and_slopes(
    sky: Sky, fields: BeamFields, frequency_hz: Frequencies, names: Sequence[str]
) -> tuple[Optics, dict[str, Optics]]:
    """The optics, and their derivatives by each named field. The costly split lines are summed once for all fields."""
    varied = {name: jnp.asarray(fields[name]) for name in names}

    def unsplit_at(moved: Mapping[str, Array]) -> Optics:
        return of_sky.unsplit_optics(sky, {**fields, **moved}, frequency_hz)

    def along(name: str, among: Mapping[str, Array]) -> dict[str, Array]:
        return {other: jnp.full_like(values, other == name) for other, values in among.items()}

    # Trace gases only weight the lines' sums. Several of them share one pass, or each would repeat those sums.
    traces = {name: values for name, values in varied.items() if name in sky.broadening_vmr}
    optics, by_traces = jax.linearize(unsplit_at, traces) if len(traces) > 1 else (unsplit_at({}), None)

    def unsplit_slopes(name: str) -> Optics:
        if by_traces and name in traces:
            return by_traces(along(name, traces))
        alone = {name: varied[name]}
        return jax.jvp(unsplit_at, (alone,), (along(name, alone),))[1]

    slopes = {name: unsplit_slopes(name) for name in names}
    if sky.absorber.splitting is None:
        return optics, slopes
    split, change = jax.linearize(lambda moved: of_sky.split_per_m(sky, fields | moved, frequency_hz), varied)
    for name in names:
        slopes[name] = slopes[name]._replace(split_per_m=change(along(name, varied)))
    return optics._replace(split_per_m=split), slopes


def _linearise_scalar(
    sky: Sky,
    at_hz: Array,
    optics: Optics,
    of_rays: Sequence[Variation],
    wanted: WantedDerivatives,
    *,
    count: Array | None,
    is_looped: bool,
) -> _Linear:
    aimed, for_bulk = of_sky.aimed_rays_of(sky), functools.partial(in_precision, precision=sky.absorber.precision)
    rays = aimed.along(aimed.course)
    branches, ends = (
        for_bulk(branches_of(rays, optics)),
        jax.tree.map(jnp.asarray, of_sky.scalar_ends(sky, at_hz, rays)),
    )
    weight_slopes = WeightSlopes.of(aimed, by_nodes=any(one.moves_nodes for one in of_rays)) if of_rays else {}
    looped = looped_branches_of(rays, optics, weight_slopes) if is_looped else {}
    slabs = Slabs.of(branches[OUTWARD]) if ends.surface is None else None  # for rays that only look up
    if slabs:
        passages = {OUTWARD: slabs.passage()}
    elif looped:
        passages = {half: branch.passage() for half, branch in looped.items()}
    else:
        passages = {half: passage_through(one, is_seen_from_above=True, count=count) for half, one in branches.items()}
    brightness, pull_back = jax.vjp(functools.partial(of_sky.scalar_k, sky, at_hz), passages, ends)
    gains, by_ends = pull_back(jnp.ones_like(brightness))

    sensitivities = {}
    for half, branch in branches.items():
        of_branch = wanted._replace(weight_slopes=for_bulk(weight_slopes.get(half)))
        if slabs:
            sensitivities[half] = differentiate_upward_view(branch, slabs, passages[half], gains[half], of_branch)
            continue
        down = half == INWARD or len(branches) == 1
        start = WalkStart.of(passages[half], gains[half], up=half == OUTWARD, down=down)
        walk = looped[half].walk if looped else functools.partial(walk_branch, branch, count=count)
        sensitivities[half] = walk(start, of_branch, down=down)

    def to_optics(slopes: Optics, emits: bool) -> _ByNode:
        by_half = {}
        for half, found in sensitivities.items():
            by_half[half] = found.by_absorption * for_bulk(slopes.absorption_per_m[:, half])
            if emits:
                by_half[half] += cast(Array, found.by_source) * for_bulk(slopes.source_k[:, half])
        return by_half

    if not of_rays:
        return _Linear(brightness, to_optics, [])
    values_in = functools.partial(RayChanges.values_in, at_hz=at_hz, rays=rays)
    changes = jax.tree.map(lambda *rows: jnp.concatenate(rows), *(one.slopes(values_in) for one in of_rays))
    of_both_halves = jax.tree.map(lambda *halves: add_up(halves), *sensitivities.values())
    rows = for_bulk(changes).effect_k(of_both_halves, for_bulk(by_ends), for_bulk(jnp.asarray(wanted.pencil_weight)))
    return _Linear(brightness, to_optics, list(jax.lax.split(rows, [len(one.x) for one in of_rays])))


def _linearise_polarised(sky: Sky, at_hz: Array, optics: Optics, of_rays: Sequence[Variation]) -> _Linear:
    """Linearise the polarised path.

    Its slabs are five times as large as scalar ones. So a variation is chained with the rays' weights, not with slabs.
    """
    geometries, ends = of_sky.geometries_and_ends(sky, at_hz)
    path = jax.tree.map(jnp.asarray, split_path_of(geometries, optics, ends))
    brightness, pull_back = jax.vjp(functools.partial(of_sky.polarised_k, sky, at_hz), path)
    sensitivities = Sensitivities(geometries, optics, *pull_back(jnp.ones_like(brightness)))
    changes = [variation.slopes(lambda varied: of_sky.geometries_and_ends(varied, at_hz)) for variation in of_rays]
    by_rays = [jax.vmap(sensitivities.to_change)(*change) for change in changes]
    return _Linear(brightness, sensitivities.to_optics, by_rays)


def _apply_chain_rule(slope: Array, by_half: _ByNode) -> _Rows:
    """Apply the chain rule to a field's slope and the sensitivity to that field.

    The slope is [node, state] or [half, beam, node, state].
    """
    slope = slope.astype(by_half[OUTWARD].dtype)
    if slope.ndim == 2:
        total = add_up(by_half.values())
        return product(slope.T, total.reshape(len(total), -1)).reshape(-1, *total.shape[1:])
    return add_up(product(slope[half].mT, values.swapaxes(0, 1)) for half, values in by_half.items()).swapaxes(0, 1)
