"""The kind for a baseline of unknown shape. A retrieval integrates it out, unless it links measurements."""

import dataclasses
import warnings
from typing import Annotated, Self, cast

import numpy as np
from jaxtyping import Float
from pydantic import Field

from instruments.elements.baseline import Baseline
from instruments.elements.entry import BandEntry, BuildContext
from instruments.forward.element import ElementCovariance
from instruments.forward.scene import Scene
from instruments.sensor.channels import Channels
from instruments.sensor.ripple import KNOTS_PER_PERIOD, Knots, Ripple
from instruments.setups.base import Numbers, Positive
from instruments.setups.schema import MAIN, BaseSetup
from oem.roots import semidefinite_root
from rtcore.arrays import Array, Scalar, namespace, record
from rtcore.errors import InputError, InputWarning

# Without `shortest_period_hz`. Periods under 10 MHz need paths of over 15 m, and could pass for a line's centre.
_SHORTEST_RANGE_HZ = (10e6, 20e6)
_USUAL_PERIODS, _FEWEST_PERIODS, _MOST_PERIODS = 64, 4, 256  # of the shortest, in the band
_LEAST_CHANNELS_IN_PERIOD = 4
_LEAST_LENGTH_STEPS = 1e-3
_DEFAULT_WAVES = 8
_ASSUMED_SIGMA_K, _ASSUMED_LENGTH_PERIODS = 0.3, 2.0  # of a linked ripple; the length in its shortest periods
_UNCORRELATED_SHARE = 1e-10  # of the variance: there are more knots than sines


@record
class UncertainRipple(Baseline):
    """A ripple that only an error budget varies. Its state is the coefficients of the knots."""

    root: Float[Array, "knot sine"]

    def error_patterns(self, scene: Scene) -> Float[Array, "size pattern"]:
        return namespace(self).kron(self.root, np.eye(self.views))


@record
class LinkedRipple(Baseline):
    """A ripple that measurements have in common. Its state is the coefficients of the knots."""

    ripple: Ripple  # with its amplitude and length

    def covariance(self, scene: Scene) -> ElementCovariance:
        xp = namespace(self)
        sines = self.ripple.sines
        variances = self.ripple.sine_variances(
            cast(Scalar, self.ripple.amplitude_k), cast(Scalar, self.ripple.length_hz)
        )
        of_knots = xp.kron((sines * variances) @ sines.T, np.eye(self.views))
        return of_knots + _UNCORRELATED_SHARE * xp.diag(self.sigma_k**2)

    def square_root(self, covariance: ElementCovariance) -> ElementCovariance:
        return semidefinite_root(covariance)

    def fittable_factors(self) -> tuple[str, ...]:
        return ("sigma", "length")

    def with_length_factor(self, factor: Scalar) -> Self:
        length_hz = factor * cast(Scalar, self.ripple.length_hz)
        return dataclasses.replace(self, ripple=dataclasses.replace(self.ripple, length_hz=length_hz))


class RippleEntry(BandEntry):
    """A smooth baseline of unknown shape. If its sigma or its length is not given, each spectrum decides it."""

    sigma: Numbers | None = None
    sigma_k: Numbers | None = None
    length_hz: Positive | None = None
    shortest_period_hz: Positive | None = None
    max_waves: Annotated[int, Field(ge=0, le=32)] | None = None

    @property
    def has_prior(self) -> bool:
        return True

    @property
    def default_prefix(self) -> str:
        return super().default_prefix if len(self.band_names) == 1 else self.kind

    def check(self, role: str, setup: BaseSetup) -> None:
        super().check(role, setup)
        self.positive_sigmas(1)
        if role == "uncertainty":
            self.require_one_band()
            if not (self.given_sigma and self.length_hz):
                raise InputError("as an uncertainty, it needs sigma_k and length_hz. Add them, or retrieve it.")
        if self.is_linked:
            self.require_one_band()
            if self.max_waves:
                raise InputError("a ripple that links measurements is not searched for waves. Remove max_waves.")
        free = [entry for entry in setup.retrieve if isinstance(entry, RippleEntry) and not entry.is_linked]
        for band in self.band_names if role == "retrieve" else ():
            if sum(band in entry.band_names for entry in free) > 1:
                raise InputError(f"the band '{band}' has two ripples. Keep one.")

    def idle_keys(self, role: str, setup: BaseSetup) -> dict[str, str]:
        is_idle = self.max_waves and role == "uncertainty"
        return {"max_waves": "on an uncertainty, in which no waves are searched for"} if is_idle else {}

    def ripple_knots(self, channels: Channels) -> Knots:
        span_hz = channels.span_hz
        finest_hz = max(span_hz / _MOST_PERIODS, _LEAST_CHANNELS_IN_PERIOD * float(np.median(channels.width_hz)))
        if span_hz < finest_hz:
            raise InputError("the band has too few channels for ripple. Remove the entry, or lower sensor.bin.")
        if self.shortest_period_hz and not finest_hz <= self.shortest_period_hz <= span_hz:
            raise InputError(f"shortest_period_hz must lie from {finest_hz:.4g} to {span_hz:.4g} Hz here. Correct it.")
        usual_hz = min(float(np.clip(span_hz / _USUAL_PERIODS, *_SHORTEST_RANGE_HZ)), span_hz / _FEWEST_PERIODS)
        low_hz, high_hz = channels.unbinned.frequency_hz[[0, -1]].tolist()
        return Knots.across(low_hz, high_hz, self.shortest_period_hz or max(usual_hz, finest_hz))

    def ripples(self, name: str, context: BuildContext) -> tuple[Ripple, ...]:
        return () if self.is_linked else self._of_each_band(name, context)

    def _of_each_band(self, name: str, context: BuildContext) -> tuple[Ripple, ...]:
        amplitude_k = float(self.positive_sigmas(1)[0]) if self.given_sigma else None
        default_waves = _DEFAULT_WAVES if amplitude_k is None else 0
        ripples = []
        for band in (band for band in context.setup.bands if band.name in self.band_names):
            knots = self.ripple_knots(context.channels[band.name])
            if self.length_hz and self.length_hz < _LEAST_LENGTH_STEPS * knots.step_hz:
                raise InputError(f"length_hz is {self.length_hz:g}, far under its shortest period. Check the unit.")
            ripple = Ripple(
                step_hz=knots.step_hz,
                amplitude_k=amplitude_k,
                length_hz=self.length_hz,
                noise_scale=band.noise.scale if band.noise.is_estimated else None,
                prefix=name,
                name=name if len(self.band_names) == 1 or band.name == MAIN else f"{band.name}_{name}",
                band=band.name,
                knot_count=knots.size,
                wave_count=default_waves if self.max_waves is None else self.max_waves,
            )
            ripples.append(ripple)
        return tuple(ripples)

    def build(self, name: str, context: BuildContext) -> Baseline:
        (ripple,) = self._of_each_band(name, context)
        views = context.view_counts[ripple.band]
        if self.is_linked:
            return _build_linked_ripple(name, ripple, views)
        root = ripple.sines * np.sqrt(ripple.sine_variances(self.positive_sigmas(1)[0], self.length_hz or np.nan))
        sigma_k = np.repeat(np.linalg.norm(root, axis=1), views)
        return UncertainRipple(name=name, sigma_k=sigma_k, band=ripple.band, views=views, root=root)


def _build_linked_ripple(name: str, ripple: Ripple, views: int) -> LinkedRipple:
    """Build a linked ripple. No single spectrum can tell its sigma and length, so missing ones are assumed."""
    sigma_k = ripple.amplitude_k or _ASSUMED_SIGMA_K
    length_hz = ripple.length_hz or _ASSUMED_LENGTH_PERIODS * KNOTS_PER_PERIOD * ripple.step_hz
    if not (ripple.amplitude_k and ripple.length_hz):
        warnings.warn(
            f"{name} links measurements, so it needs a prior: sigma_k = {sigma_k:g} and length_hz = {length_hz:.3g} "
            f"are assumed. Give both, or find them with: mesoline fit -p {name}.sigma -p {name}.length",
            InputWarning,
            stacklevel=2,
        )
    return LinkedRipple(
        name=name,
        sigma_k=np.full(ripple.knot_count * views, sigma_k),
        band=ripple.band,
        views=views,
        ripple=dataclasses.replace(ripple, amplitude_k=sigma_k, length_hz=length_hz),
    )
