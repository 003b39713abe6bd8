"""The Jacobian of every band's signal, by the cheapest route for each element.

An element acts along up to three routes, and their derivatives add. Profiles that act point by point take the
structured route through `brightness_and_jacobian`. Other changes of the sky, such as lines and rays, are differentiated
forward, column by column. So are changes of the receivers. Tracing shows which routes an element takes, so no element
has to declare them.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Float

from instruments.forward.bands import BandResponse
from instruments.forward.model import ForwardModel, Signals
from instruments.forward.scene import Scene
from oem.staging import dependencies
from rtcore import Sky
from rtcore.arrays import Array
from rtcore.sky.brightness import air_geometry_of, fields_of
from rtcore.sky.jacobian import Variation, brightness_and_jacobian
from rtcore.transfer.sensitivity import sum_pencils

Jacobians: TypeAlias = dict[str, Float[Array, "state _view _signal"]]  # by band
SceneAt: TypeAlias = Callable[..., Scene]  # takes each element's state as an argument


class _Routes(NamedTuple):
    """The elements that reach each part of the scene, by their places among the states."""

    fields: dict[str, set[int]]  # for each of the fields that the rays meet
    absorber: set[int]
    rays: set[int]  # the rest of the sky
    nodes: set[int]  # those among them that change an altitude or the refractivity
    receivers: set[int]
    thermometer: set[int]


@dataclasses.dataclass(frozen=True)
class _VariedScene:
    """The scene as a function of the joined states of some elements. The other elements are held."""

    scene_at: SceneAt
    states: Sequence[Array]
    indices: Sequence[int]

    @property
    def state(self) -> Array:
        return jnp.concatenate([jnp.zeros(0), *(self.states[index] for index in self.indices)])

    @property
    def spans(self) -> dict[int, slice]:
        return dict(zip(self.indices, spans_of([len(self.states[index]) for index in self.indices])))

    def scene(self, x: Array) -> Scene:
        spans = self.spans
        return self.scene_at(*(x[spans[index]] if index in spans else held for index, held in enumerate(self.states)))

    def sky(self, x: Array) -> Sky:
        return self.scene(x).sky

    def slopes(self, function: Callable[[Scene], Any], has_aux: bool = False) -> Any:
        return jax.jacfwd(lambda x: function(self.scene(x)), has_aux=has_aux)(self.state)


def signals_and_jacobian(model: ForwardModel, scene_at: SceneAt, states: Sequence[Array]) -> tuple[Signals, Jacobians]:
    """The signals of `scene_at(*states)`, and their derivatives by all the states, one after another."""
    scene, spline = scene_at(*states), model.plan.spline
    routes = _routes(scene_at, states)
    varying = functools.partial(_VariedScene, scene_at, states)
    brightness_k, at_antennas = _through_the_sky(model, scene, scene_at, states, routes)

    def observed(scene: Scene) -> tuple[Signals, tuple[Signals, dict[str, BandResponse | None]]]:
        both = {band.name: band.signal_and_response(scene, brightness_k, spline) for band in model.bands}
        signals = {name: signal for name, (signal, _) in both.items()}
        return signals, (signals, {name: response for name, (_, response) in both.items()})

    has_thermometer = any(band.pointing is None for band in model.bands)
    in_sensor = varying(sorted(routes.receivers | (routes.thermometer if has_thermometer else set())))
    if in_sensor.indices:
        by_sensor, (signals, responses) = in_sensor.slopes(observed, has_aux=True)
    else:
        by_sensor, (signals, responses) = {}, observed(scene)[1]
    jacobians: Jacobians = {}
    for band in model.bands:
        columns: Array = jnp.zeros((*signals[band.name].shape[::-1], sum(map(len, states))))
        if band.name in at_antennas:
            columns = band.signal_slopes(scene, at_antennas[band.name], responses[band.name], spline).astype(float)
        if in_sensor.indices:
            columns = _add_slopes(columns, in_sensor, by_sensor[band.name].swapaxes(0, 1))
        jacobians[band.name] = columns.T
    return signals, jacobians


def spans_of(sizes: Sequence[int]) -> list[slice]:
    """Where parts of these sizes lie when they are joined."""
    return [slice(stop - size, stop) for size, stop in zip(sizes, itertools.accumulate(sizes))]


def _add_slopes(
    columns: Float[Array, "signal view state"], varied: _VariedScene, slopes: Float[Array, "signal view varied"]
) -> Float[Array, "signal view state"]:
    """Add slopes to their columns of the Jacobian, in place. That moves only the few columns that change."""
    places = spans_of(list(map(len, varied.states)))
    for index, span in varied.spans.items():
        total = columns[..., places[index]] + slopes[..., span]
        columns = jax.lax.dynamic_update_slice_in_dim(columns, total, places[index].start, axis=2)
    return columns


def _through_the_sky(
    model: ForwardModel, scene: Scene, scene_at: SceneAt, states: Sequence[Array], routes: _Routes
) -> tuple[Float[Array, "beam frequency"], dict[str, Float[Array, "state _view frequency"]]]:
    """The brightness, and the Jacobian of what each band's antenna sees."""
    varying, field_slopes = functools.partial(_VariedScene, scene_at, states), {}
    for index in sorted(set[int]().union(*routes.fields.values())):
        names = [name for name, sources in routes.fields.items() if index in sources]
        field_slopes[index] = varying([index]).slopes(functools.partial(_fields, names=names))
    moving = {index: varying([index]) for index in sorted(routes.absorber | routes.rays)}
    pointings = {band.name: band.pointing for band in model.bands if band.pointing}
    weights = {name: one.pencil_weight(scene.receivers[name]) for name, one in pointings.items()}
    # Where all beams belong to one antenna, they are added up before the Jacobian is formed.
    one_antenna = next(iter(weights.values())) if len(weights) == 1 else None
    brightness_k, blocks = brightness_and_jacobian(
        sky=scene.sky,
        frequency_hz=model.plan.grid,
        field_slopes=list(field_slopes.values()),
        variations=[
            Variation(
                one.sky,
                one.state,
                changes_absorber=index in routes.absorber,
                changes_rays=index in routes.rays,
                moves_nodes=index in routes.nodes,
            )
            for index, one in moving.items()
        ],
        pencil_weight=jnp.ones((jnp.size(scene.sky.observer.zenith_deg), 1)) if one_antenna is None else one_antenna,
        segment_count=model.segment_count,
        uses_numba=model.uses_numba,
    )
    by_element: dict[int, Array] = {}
    for index, block in zip([*field_slopes, *moving], blocks):
        by_element[index] = by_element[index] + block if index in by_element else block
    if not by_element:
        return brightness_k, {}
    nothing = jnp.zeros_like(blocks[0][0])
    rows = jnp.concatenate([by_element.get(k, jnp.tile(nothing, (len(x), 1, 1))) for k, x in enumerate(states)])
    at_antennas = {
        name: sum_pencils(rows[:, one.beams], weights[name]) if one_antenna is None else rows
        for name, one in pointings.items()
    }
    return brightness_k, at_antennas


def _fields(scene: Scene, names: Sequence[str]) -> dict[str, Array]:
    every = fields_of(scene.sky)
    return {name: every[name] for name in names}


def _routes(scene_at: SceneAt, states: Sequence[Array]) -> _Routes:
    field_names: list[str] = []
    leaf_counts: list[int] = []

    def parts_of_scene(*states: Array) -> list[list[Array]]:
        scene = scene_at(*states)
        sky = scene.sky
        fields, geometry = fields_of(sky), air_geometry_of(sky)
        parts = [
            (sky.absorber, sky.broadening_vmr),
            (sky.observer, sky.magnetic_field_t, geometry),
            (geometry.altitude_m, geometry.refractivity),
            scene.receivers,
            (sky.air.temperature_k, sky.air.altitude_m, sky.observer.altitude_m),
            sky.air.pressure_pa,
            *fields.values(),
        ]
        leaves = [jax.tree.leaves(part) for part in parts]
        field_names[:], leaf_counts[:] = fields, map(len, leaves)
        return leaves

    if not states:
        return _Routes({}, set(), set(), set(), set(), set())
    by_leaf = dependencies(parts_of_scene, *states)
    by_part = [set[int]().union(*by_leaf[span]) for span in spans_of(leaf_counts)]
    absorber, rays, nodes, receivers, thermometer, pressure, *fields = by_part
    if pressure:
        raise ValueError("a state element changes the pressure, which is the vertical coordinate. Change altitudes.")
    return _Routes(
        fields=dict(zip(field_names, fields, strict=True)),
        absorber=absorber,
        rays=rays,
        nodes=nodes,
        receivers=receivers,
        thermometer=thermometer,
    )
