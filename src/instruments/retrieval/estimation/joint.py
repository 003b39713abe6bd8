"""The problem of several instruments. Their Jacobians are put side by side, and all else is as for one."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float, Int

from instruments.elements.profile import profiles_among
from instruments.execution.physics import ModelFit
from instruments.forward.element import Element
from instruments.forward.jacobian import spans_of
from instruments.forward.joint import Instrument, JointModel, joint_band
from instruments.forward.model import ForwardModel, Observation
from instruments.retrieval.estimation.problem import Home, Prior, Problem, ReducedSpectra, Share
from instruments.sensor.spectrometer import Signal, SignalJacobian
from oem.algebra import assign, block_diagonal
from oem.diagnostics import Posterior
from oem.quadratic import Quadratic
from rtcore.arrays import Array, add_up, namespace

CONTRIBUTION, CONTRIBUTION_DOF, CONTRIBUTION_SHARE = "contribution", "contribution_dof", "contribution_share"


def problem_of(
    model: ForwardModel,
    observation: Observation,
    parameter_sigmas: Float[Array, " pattern"] | None = None,
    *,
    reduced_spectra: ReducedSpectra | None = None,
) -> Problem:
    """The problem of one instrument's model, or of a joint one."""
    kind = JointProblem if isinstance(model, JointModel) else Problem
    return kind(model, observation, parameter_sigmas, reduced_spectra=reduced_spectra)


class _Part(NamedTuple):
    """An instrument's own problem, without spectra."""

    instrument: Instrument
    problem: Problem

    @property
    def bands(self) -> dict[str, str]:
        """The joint name of each band, by its own."""
        return {band.name: joint_band(self.instrument.name, band.name) for band in self.instrument.model.bands}


class _Spread(NamedTuple):
    """A band's Jacobian in the joint state, and the part of it that is not zero, which is quicker to compare."""

    joint: Array
    own: Array
    places: Int[np.ndarray, " own"]


def _spread(
    own: Float[Array, "own view signal"], spans: Sequence[slice], size: int
) -> Float[Array, "joint view signal"]:
    """Put the rows of each element into its span."""
    columns = namespace(own).zeros((*own.T.shape[:2], size))
    for own_span, span in zip(spans_of([span.stop - span.start for span in spans]), spans):
        columns = assign(columns, np.s_[..., span], own.T[..., own_span])
    return columns.T


class JointProblem(Problem):
    model: JointModel

    def _set_up_state(self, parameter_sigmas: Float[Array, " pattern"] | None) -> None:
        model, observations = self.model, cast(dict[str, Observation], self.observation.instruments)
        self._parts = [_Part(one, Problem(one.model, observations[one.name])) for one in model.instruments]
        self._latest: dict[str, _Spread] = {}
        patterns: dict[str, Array] = {}
        for instrument, problem in reversed(self._parts):  # so that the first has the last word
            patterns |= zip(instrument.uncertain_names, problem.patterns)
        self.patterns = [patterns[element.name] for element in model.uncertain]
        counts = [along.shape[1] for along in self.patterns]
        self._pattern_spans = {element.name: span for element, span in zip(model.uncertain, spans_of(counts))}
        if parameter_sigmas is not None:
            self._parts = [
                _Part(one, Problem(one.model, observations[one.name], parameter_sigmas[self._pattern_places(one)]))
                for one in model.instruments
            ]
        self._homes: dict[str, tuple[_Part, Element]] = {}
        for part in reversed(self._parts):
            named = zip(part.instrument.retrieved_names, part.instrument.model.retrieved)
            self._homes |= {name: (part, element) for name, element in named if name}
        states, roots = [], []
        for problem, element, _ in map(self.home_of, model.retrieved):
            span = problem.span_of(element)
            states.append(problem.prior.apriori[span])
            roots.append(problem.prior.root[span, span])
        self.scene = self._parts[0].problem.scene
        self.prior = Prior(
            namespace(states).concatenate(states), block_diagonal(roots), spans_of(list(map(len, states)))
        )
        self._spans = {element.name: span for element, span in zip(model.retrieved, self.prior.spans)}

    def _pattern_places(self, instrument: Instrument) -> Int[np.ndarray, " own"]:
        return np.r_[(np.zeros(0, int), *(self._pattern_spans[name] for name in instrument.uncertain_names))]

    def _own_state(self, part: _Part, x: Float[Array, " state"]) -> Float[Array, " own_state"]:
        apriori = part.problem.prior.split(part.problem.prior.apriori)
        names = part.instrument.retrieved_names
        return namespace(x).concatenate([x[self._spans[name]] if name else own for name, own in zip(names, apriori)])

    def home_of(self, element: Element) -> Home:
        part, own = self._homes[element.name]
        return Home(part.problem, own, part.instrument.name if part.instrument.is_present else self.model.bands[0].name)

    def bands_with_line(self, gas: Element) -> dict[str, str]:
        """Each instrument may see another line of a common gas."""
        present = [part.instrument.name for part in self._parts if part.instrument.is_present]
        of_each = {f"{name}_{gas.name}": name for name in present if gas.name in self.model.common}
        return super().bands_with_line(gas) | of_each

    def shares(self, x: Float[Array, " state"]) -> list[Share]:
        return [
            Share(
                problem=part.problem,
                x=self._own_state(part, x),
                main_band=part.instrument.name,
                elements=[element for element in self.model.retrieved if self._homes[element.name][0] is part],
            )
            for part in self._parts
        ]

    def fit_at(self, x: Float[Array, " state"], *, with_parameters: bool = False, exact: bool = False) -> ModelFit:
        xp, signals, jacobians = namespace(x), {}, {}
        size = len(x) + with_parameters * sum(along.shape[1] for along in self.patterns)
        for part in (part for part in self._parts if part.instrument.is_present):
            own = part.problem.fit_at(self._own_state(part, x), with_parameters=with_parameters, exact=exact)
            spans = [self._spans[name] for name in part.instrument.retrieved_names if name]
            for name in part.instrument.uncertain_names if with_parameters else ():
                spans.append(slice(len(x) + self._pattern_spans[name].start, len(x) + self._pattern_spans[name].stop))
            for band, name in part.bands.items():
                signals[name], jacobians[name] = own.signals[band], _spread(own.jacobians[band], spans, size)
                if xp is np:
                    self._latest[name] = _Spread(jacobians[name], own.jacobians[band], np.r_[tuple(spans)])
        return ModelFit(signals, jacobians)

    def compare_band(self, band: str, signal: Signal, jacobian: SignalJacobian) -> Quadratic:
        latest = self._latest.get(band)
        if latest is None or jacobian is not latest.joint:
            return super().compare_band(band, signal, jacobian)
        return super().compare_band(band, signal, latest.own).among(latest.places, len(jacobian))

    def _information_by_instrument(self, fit: ModelFit, chi2: Quadratic) -> Float[Array, "instrument state state"]:
        """Each instrument's part of the information. The largest is found as what the others leave, which is quick."""
        xp, size = namespace(chi2.information), len(self.prior.apriori)
        taken_up = self.fold_parameters(fit).coupling() if self.folds_parameters else np.zeros((0, size))
        information = dict.fromkeys(self.model.names, xp.zeros((size, size)))
        present = (part for part in self._parts if part.instrument.is_present)
        *smaller, largest = sorted(
            present, key=lambda part: sum(fit.signals[band].size for band in part.bands.values())
        )
        for part in smaller:
            bands = part.bands.values()
            own = add_up(self.compare_band(band, fit.signals[band], fit.jacobians[band]) for band in bands).information
            information[part.instrument.name] = own[:size, :size] - taken_up.T @ own[size:, :size]
        information[largest.instrument.name] = chi2.information - add_up(information.values())
        return xp.stack(list(information.values()))

    def further_results(self, fit: ModelFit, chi2: Quadratic, errors: Posterior) -> dict[str, Array]:
        """Each instrument's part of the common profiles' kernels, and its share of their noise."""
        xp, information, results = namespace(errors.covariance), self._information_by_instrument(fit, chi2), {}
        for profile in (one for one in profiles_among(self.model.retrieved) if one.name in self.model.common):
            span = self.span_of(profile)
            kernel_rows = errors.covariance[span] @ information
            kernels = kernel_rows[..., span]
            noise_variances = (kernel_rows * errors.covariance[span]).sum(axis=2)
            total = noise_variances.sum(axis=0)  # 0 at a level that the prior holds fixed
            results[f"{profile.name}_{CONTRIBUTION}"] = kernels.sum(axis=2)
            results[f"{profile.name}_{CONTRIBUTION_DOF}"] = kernels.diagonal(axis1=1, axis2=2)
            results[f"{profile.name}_{CONTRIBUTION_SHARE}"] = noise_variances / xp.where(total > 0, total, xp.nan)
        return results
