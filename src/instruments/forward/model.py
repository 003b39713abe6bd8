"""The forward model of a measurement and its Jacobian, as pure JAX functions of arrays."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from instruments.forward.bands import Band
from instruments.forward.scene import Element, Scene
from instruments.setups.schema import MAIN
from oem.iteration import Options
from oem.staging import dependencies
from rtcore import Absorber, Atmosphere, Observer, Sky, brightness_k
from rtcore.arrays import Array, record, static
from rtcore.atmosphere import ABUNDANT_GASES
from rtcore.planning.plan import SkyPlan
from rtcore.sky import brightness_and_jacobian, geometry_of, local_fields

Signals = dict[str, Array]  # by band


@record
class Observation:
    """All that differs from spectrum to spectrum. None of it is compiled in."""

    levels: Atmosphere
    altitude_m: Array
    zenith_deg: Array  # [view]
    views_used: Array  # the rest only fill the scan up to the model's size
    y_k: dict[str, Array]  # [view, channel] by band
    sigma_k: dict[str, Array]  # NaN at bad channels
    known_shift_hz: Array | None = None  # [view]
    lo_offset_hz: Array | None = None  # [view]


@record
class Model:
    plan: SkyPlan
    absorber: Absorber
    observer: Observer
    bands: tuple[Band, ...]
    fixed: tuple[Element, ...]
    uncertain: tuple[Element, ...]
    retrieved: tuple[Element, ...]
    tolerance: Array
    unit: str = static()
    options: Options = static()
    fold_uncertainties: bool = static()

    def scene(self, observation: Observation) -> Scene:
        """The scene before any uncertain or retrieved element acts."""
        air = observation.levels.sample(self.plan.positions)
        beams = [band.pointing.zenith_deg(observation.zenith_deg) for band in self.bands if band.pointing]
        observer = dataclasses.replace(
            self.observer, altitude_m=observation.altitude_m, zenith_deg=jnp.concatenate(beams)
        )
        # A trace gas changes its own width by under 1e-4. Holding that at the a priori makes absorption linear in it.
        traces = {name: air.vmr[name] for name in self.absorber.species if name not in ABUNDANT_GASES}
        receivers = {band.name: band.receiver for band in self.bands if band.receiver}
        if observation.known_shift_hz is not None:
            shifts = {"shift_hz": observation.known_shift_hz, "lo_offset_hz": observation.lo_offset_hz}
            receivers[MAIN] = receivers[MAIN].changed(**shifts)
        scene = Scene(
            Sky(air=air, absorber=self.absorber, observer=observer, broadening_vmr=traces, unit=self.unit),
            receivers,
            observation.levels,
        )
        return applied(scene, self.fixed, [element.apriori(scene) for element in self.fixed])

    def signals(self, scene: Scene, brightness: Array | None = None) -> Signals:
        brightness = brightness_k(scene.sky, self.plan.grid) if brightness is None else brightness
        return {band.name: band.signal(scene, brightness, self.plan.spline) for band in self.bands}

    def channels_k(self, signals: Signals) -> dict[str, Array]:
        return {band.name: band.spectrometer.channels_k(signals[band.name]) for band in self.bands}

    def signals_and_jacobian(self, scene_at: Callable[..., Scene], states: Sequence[Array]) -> tuple[Signals, Signals]:
        """The signals of `scene_at(*states)`, and their Jacobians [state, view, signal].

        A state acts along up to three routes, whose derivatives add. Profiles that act point by point take the
        structured route through `brightness_and_jacobian`. Whatever else it changes in the sky (lines, rays) and
        in the receivers is differentiated forward, column by column. Tracing shows which routes a state takes.
        """
        scene = scene_at(*states)
        reached = _reached(scene_at, states)

        def with_state(index: int) -> Callable[[Array], Scene]:
            return lambda x: scene_at(*states[:index], x, *states[index + 1 :])

        def field_slopes(index: int) -> dict[str, Array]:
            names = [name for name, sources in reached["fields"].items() if index in sources]
            fields = lambda x: {name: local_fields(with_state(index)(x).sky.air)[name] for name in names}  # noqa: E731
            return jax.jacfwd(fields)(states[index]) if names else {}

        slopes = {index: found for index in range(len(states)) if (found := field_slopes(index))}
        moving = sorted(reached["sky"])
        variations = [(lambda x, index=index: with_state(index)(x).sky, states[index]) for index in moving]
        brightness, blocks = brightness_and_jacobian(scene.sky, self.plan.grid, list(slopes.values()), variations)
        by_sky: dict[int, Array] = {}
        for index, block in zip([*slopes, *moving], blocks):
            by_sky[index] = by_sky[index] + block if index in by_sky else block

        signals, through_sensor = jax.linearize(lambda values: self.signals(scene, values), brightness)
        parts: list[Any] = [jax.tree.map(lambda s, x=x: jnp.zeros((len(x), *s.shape)), signals) for x in states]
        if by_sky:
            seen = jax.vmap(through_sensor)(jnp.concatenate(list(by_sky.values())))
            stops = np.cumsum([len(states[index]) for index in by_sky])
            for index, stop in zip(by_sky, stops):
                parts[index] = {band: rows[stop - len(states[index]) : stop] for band, rows in seen.items()}
        thermometer = any(band.pointing is None for band in self.bands)
        for index in reached["receivers"] | (reached["thermometer"] if thermometer else set()):
            direct = _columns(lambda x, index=index: self.signals(with_state(index)(x), brightness), states[index])
            parts[index] = jax.tree.map(jnp.add, parts[index], direct)
        return signals, jax.tree.map(lambda *rows: jnp.concatenate(rows), *parts)


def applied(scene: Scene, elements: Sequence[Element], states: Sequence[Array]) -> Scene:
    for element, x in zip(elements, states, strict=True):
        scene = element.apply(x, scene)
    return scene


def _columns(function: Callable[..., Any], x: Array) -> Any:
    """The Jacobian with the state as its first axis."""
    return jax.vmap(lambda direction: jax.jvp(function, (x,), (direction,))[1])(jnp.eye(len(x)))


def _reached(scene_at: Callable[..., Scene], states: Sequence[Array]) -> dict[str, Any]:
    """Which states reach each local field, the rest of the sky, the receivers and a thermometer."""
    names: list[str] = []
    counts: list[int] = []

    def routes(*states: Array) -> list[list[Array]]:
        scene = scene_at(*states)
        sky, fields = scene.sky, local_fields(scene.sky.air)
        groups = [
            (sky.absorber, sky.observer, sky.broadening_vmr, geometry_of(sky)),
            scene.receivers,
            (sky.air.temperature_k, sky.air.altitude_m, sky.observer.altitude_m),
            sky.air.pressure_pa,
            *fields.values(),
        ]
        leaves = [jax.tree.leaves(group) for group in groups]
        names.extend(fields)
        counts.extend(map(len, leaves))
        return leaves

    sources = iter(dependencies(routes, *states))
    sky, receivers, thermometer, pressure, *fields = (set().union(*(next(sources) for _ in range(n))) for n in counts)
    if pressure:
        raise ValueError("a state element changes the pressure, which is the vertical coordinate. Change altitudes.")
    return {"sky": sky, "receivers": receivers, "thermometer": thermometer, "fields": dict(zip(names, fields))}
