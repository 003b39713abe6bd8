"""The signals of a measurement and their Jacobians. This is the only part of a retrieval that must be compiled.

The program knows nothing of priors, noise, channels, baselines, ripple or the solver. So an edit of those needs no new
program.
"""

import dataclasses
import functools
import weakref
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from instruments.elements.baseline import Baseline
from instruments.execution import padding
from instruments.execution.antenna_parts import AntennaPart, is_linear_in_beams
from instruments.execution.programs import Results, run_compiled
from instruments.execution.steady_absorption import steady_table, without_steady_absorption
from instruments.forward.bands import BandModel
from instruments.forward.element import Element, apply_elements
from instruments.forward.jacobian import Jacobians, signals_and_jacobian, spans_of
from instruments.forward.model import ForwardModel, Observation, Signals
from instruments.forward.scene import Scene
from instruments.sensor.tiles import TiledMatrix
from oem.algebra import assign
from oem.iteration import Options
from rtcore.arrays import Array, add_up, namespace
from rtcore.lines.table import LineTable


class ModelFit(NamedTuple):
    """The signals at a state, with their Jacobians.

    These cover the state, and then any uncertain parameters asked for.
    """

    signals: Signals
    jacobians: Jacobians

    def change(self, step: Float[Array, " size"], span: slice = slice(None)) -> Signals:
        """The change of the signals to first order, for a step of the variables in `span`."""
        return {band: (rows[span].T @ step).T for band, rows in self.jacobians.items()}


class _Point(NamedTuple):
    """Where the physics is evaluated. The lists follow the model's elements."""

    observation: Observation
    table: LineTable | None  # of the absorption that no element changes
    parameters: list[Array]
    patterns: list[Array] | None  # along which the parameters are varied, if they are
    states: list[Array]
    signal_states: list[Array] | None  # if the signals are wanted at other states than the Jacobians


class _Part(NamedTuple):
    """A retrieved or an uncertain element in a fit."""

    element: Element
    values: Float[Array, " size"]
    patterns: Float[Array, "size pattern"] | None  # None for a retrieved element, each of whose values is varied
    span: slice  # its columns of the Jacobian
    first_in_core: int | None  # its first column in the program's Jacobian, which has none for a baseline


def evaluate_physics(model: ForwardModel, point: _Point) -> Results:
    model = model.with_table(point.table) if point.table else model
    base, count = model.scene(point.observation), len(point.states)

    def scene_at(*free: Array) -> Scene:
        parameters = point.parameters
        if free[count:]:
            parameters = [
                held + along @ sigmas for held, along, sigmas in zip(parameters, point.patterns or (), free[count:])
            ]
        return apply_elements(apply_elements(base, model.uncertain, parameters), model.retrieved, free[:count])

    unmoved = [jnp.zeros(patterns.shape[1]) for patterns in point.patterns or ()]
    signals, jacobians = signals_and_jacobian(model, scene_at, [*point.states, *unmoved])
    if point.signal_states is not None:
        signals = model.signals(scene_at(*point.signal_states))
    results = {f"{band} signal": signal for band, signal in signals.items()}
    return results | {f"{band} columns": rows.T for band, rows in jacobians.items()}


_traced_physics = jax.jit(evaluate_physics)
_PADDED: "weakref.WeakKeyDictionary[ForwardModel, tuple[list[AntennaPart], padding.Sizes]]" = (
    weakref.WeakKeyDictionary()
)


class Physics:
    """The physics of one observation. With NumPy arrays it calls a padded program, and with JAX arrays it is traced."""

    def __init__(
        self,
        model: ForwardModel,
        observation: Observation,
        scene: Scene,
        parameters: list[Array],
        patterns: list[Array],
    ) -> None:
        """`parameters` are the values of the uncertain elements, and `patterns` the directions of their errors."""
        self._model, self._parameters, self._patterns = model, parameters, patterns
        self._xp = namespace(scene.levels)
        # A user's own element may change a baseline, so the baselines then stay a part of the scene.
        self._adds_baselines = model.is_built_in
        observation = dataclasses.replace(observation.without_spectra(), ripples=None, sigma_factors={})
        if self._xp is not np:
            self._cores, self._sizes = [AntennaPart(1.0, self._without_algebra(scene))], None
        else:
            if model not in _PADDED:
                _PADDED[model] = padding.pad_model(
                    self._without_algebra(scene),
                    observation,
                    may_split_antenna=model.is_built_in and is_linear_in_beams(model, scene),
                )
            self._cores, self._sizes = _PADDED[model]
        table = steady_table(model, self._cores[0].model, scene)
        if self._sizes:
            observation, table = (
                padding.pad_observation(observation, self._sizes),
                table and padding.pad_table(table, self._sizes),
            )
        self._point = _Point(
            observation=observation,
            table=table,
            parameters=self._for_core(model.uncertain, parameters),
            patterns=self._for_core(model.uncertain, patterns),
            states=[],
            signal_states=None,
        )

    def _is_in_core(self, element: Element) -> bool:
        return not (self._adds_baselines and isinstance(element, Baseline))

    def _without_algebra(self, scene: Scene) -> ForwardModel:
        """The model without the parts that the physics does not read."""
        model = without_steady_absorption(self._model, scene)

        def without_channels(band: BandModel) -> BandModel:
            baselines = () if self._adds_baselines else band.spectrometer.baselines
            spectrometer = dataclasses.replace(
                band.spectrometer,
                design=TiledMatrix((), (0, 0)),
                flat=np.zeros(0),
                correlation=None,
                baselines=baselines,
                ripple_knots=0,
            )
            return dataclasses.replace(band, spectrometer=spectrometer)

        def acting(elements: Sequence[Element]) -> tuple[Element, ...]:
            return tuple(element.without_prior() for element in elements if self._is_in_core(element))

        return dataclasses.replace(
            model,
            bands=tuple(map(without_channels, model.bands)),
            fixed=acting(model.fixed),
            uncertain=acting(model.uncertain),
            retrieved=acting(model.retrieved),
            ripples=(),
            options=Options(),
            fold_uncertainties=False,
            links=None,
        )

    def _for_core(self, elements: Sequence[Element], arrays: Sequence[Array]) -> list[Array]:
        """Select and pad the arrays that the program needs. Each has a row for each value of its element."""
        chosen = [(element, array) for element, array in zip(elements, arrays) if self._is_in_core(element)]
        return [padding.pad_state(element, array, self._sizes) if self._sizes else array for element, array in chosen]

    def _evaluate(self, point: _Point, with_parameters: bool) -> Mapping[str, Array]:
        if self._xp is not np:
            return _traced_physics(self._cores[0].model, point if with_parameters else point._replace(patterns=None))
        # One program serves with the parameters and without them.
        parts = [(share, run_compiled(evaluate_physics, core, point)) for share, core in self._cores]
        _, first = parts[0]
        if len(parts) == 1:
            return first
        return {name: add_up(share * part[name] for share, part in parts) for name in first}

    def fit(
        self, states: list[Array], *, with_parameters: bool, jacobian_states: list[Array] | None = None
    ) -> ModelFit:
        """The signals at `states`, and the Jacobians there or at `jacobian_states`."""
        for_core = functools.partial(self._for_core, self._model.retrieved)
        point = self._point._replace(states=for_core(jacobian_states or states))
        if jacobian_states:
            point = point._replace(signal_states=for_core(states))
        results = self._evaluate(point, with_parameters)

        core_spans = iter(spans_of([*map(len, point.states), *(along.shape[1] for along in point.patterns or ())]))
        parts, size = [], 0
        elements = (*self._model.retrieved, *self._model.uncertain)
        for element, values, along in zip(
            elements, [*states, *self._parameters], [*[None] * len(states), *self._patterns]
        ):
            width = len(values) if along is None else along.shape[1] * with_parameters
            first = next(core_spans).start if self._is_in_core(element) else None
            parts.append(_Part(element, values, along, slice(size, size + width), first))
            size += width
        joined = {band.name: self._with_baselines(band, results, parts) for band in self._model.bands}
        return ModelFit(
            {name: pair[0] for name, pair in joined.items()}, {name: pair[1] for name, pair in joined.items()}
        )

    def _with_baselines(self, band: BandModel, results: Mapping[str, Array], parts: list[_Part]) -> tuple[Array, Array]:
        """A band's signal and its Jacobian, from the program's results."""
        signal, found = results[f"{band.name} signal"], results[f"{band.name} columns"]
        if self._sizes:
            rows = padding.signal_rows(band, self._sizes)
            signal, found = signal[:, rows], found[rows]
        columns = self._xp.zeros((band.spectrometer.signal_size, band.views, parts[-1].span.stop if parts else 0))
        varied = [part for part in parts if part.span.stop > part.span.start]
        for span, first in ((part.span, part.first_in_core) for part in varied if part.first_in_core is not None):
            own_columns = found[..., first : first + span.stop - span.start]
            columns = assign(columns, np.s_[: len(found), :, span], own_columns)
        by_name = {part.element.name: part for part in parts if part.first_in_core is None}
        for part in (by_name[name] for name in band.spectrometer.baselines if name in by_name):
            first_row, baseline = signal.shape[1], cast(Baseline, part.element)
            signal = self._xp.concatenate([signal, baseline.coefficients_k(part.values).T], axis=1)
            if part.span.stop > part.span.start:
                slopes = baseline.coefficients_k(np.eye(len(part.values)) if part.patterns is None else part.patterns)
                columns = assign(columns, np.s_[first_row : signal.shape[1], :, part.span], slopes)
        return signal, columns.T
