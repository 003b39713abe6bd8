"""The kinds that add a baseline to a band: polynomials and sines. Each view has its own coefficients.

A baseline is linear. So its shapes become columns of the spectrometer's map, and its state is their coefficients.
"""

import abc
from typing import cast

import numpy as np
from jaxtyping import Float

from instruments.elements.entry import BandEntry, BuildContext
from instruments.forward.element import Element, ElementCovariance, ElementState
from instruments.forward.scene import Scene
from instruments.sensor.channels import Channels, sub_band_edges_hz
from instruments.sensor.receiver import Receiver
from instruments.setups.base import Numbers, Positives
from instruments.setups.schema import MAIN, BaseSetup
from instruments.setups.sensor import Sensor
from oem.roots import safe_sqrt
from rtcore.arrays import Array, namespace, record, static
from rtcore.errors import InputError


@record
class Baseline(Element):
    sigma_k: Float[Array, " size"]  # coefficient by coefficient, with the views inside
    band: str = static()
    views: int = static()

    units = "K"

    def view_count(self) -> int:
        return self.views

    def apriori(self, scene: Scene) -> ElementState:
        return np.zeros(len(self.sigma_k))

    def covariance(self, scene: Scene) -> ElementCovariance:
        return namespace(self).diag(self.sigma_k**2)

    def square_root(self, covariance: ElementCovariance) -> ElementCovariance:
        return safe_sqrt(covariance)  # which is diagonal

    def coefficients_k(self, x: Float[Array, " size *column"]) -> Float[Array, "coefficient view *column"]:
        return x.reshape(-1, self.views, *x.shape[1:])

    def apply(self, x: ElementState, scene: Scene) -> Scene:
        def with_coefficients(receiver: Receiver) -> Receiver:
            return receiver.changed(baselines=receiver.baselines | {self.name: self.coefficients_k(x).T})

        return scene.with_receivers([self.band], with_coefficients)

    def fittable_factors(self) -> tuple[str, ...]:
        return ("sigma",)


class BaselineEntry(BandEntry):
    """A kind of this family gives `baseline_columns`, and a sigma for each column."""

    sigma: Numbers | None = None
    sigma_k: Numbers | None = None
    per_sub_band: bool | None = None

    @abc.abstractmethod
    def coefficient_sigmas_k(self) -> Float[Array, " coefficient"]: ...

    def check(self, role: str, setup: BaseSetup) -> None:
        super().check(role, setup)
        self.require_one_band()
        if self.per_sub_band and not self.sensors(setup)[0].sub_band_edges_hz:
            raise InputError("per_sub_band needs the sub-bands. Give their edges as sensor.sub_band_edges_hz.")
        if self.per_sub_band and setup.recovery and self.band_names == (MAIN,):
            raise InputError(
                "[recovery] moves each view along its channels, so the sub-bands' edges are not known. Set "
                "per_sub_band or recovery to false."
            )

    def baseline_design(self, sensor: Sensor, channels: Channels) -> Float[np.ndarray, "member coefficient"] | None:
        if not self.per_sub_band:
            return super().baseline_design(sensor, channels)
        frequency_hz, edges_hz = channels.unbinned.frequency_hz, sub_band_edges_hz(sensor, channels)
        sub_band = np.searchsorted(edges_hz, frequency_hz, side="right")
        design = np.zeros((len(frequency_hz), len(edges_hz) + 1, len(self.coefficient_sigmas_k())))
        for number in np.unique(sub_band):  # one without channels keeps its a priori
            is_inside = sub_band == number
            design[is_inside, number] = cast(np.ndarray, self.baseline_columns(frequency_hz[is_inside]))
        return design.reshape(len(frequency_hz), -1)

    def build(self, name: str, context: BuildContext) -> Baseline:
        (band,) = self.band_names
        views, sigma_k = context.view_counts[band], self.coefficient_sigmas_k()
        if self.per_sub_band:
            edges_hz = sub_band_edges_hz(self.sensors(context.setup)[0], context.channels[band])
            sigma_k = namespace(sigma_k).tile(sigma_k, len(edges_hz) + 1)
        return Baseline(name=name, sigma_k=sigma_k.repeat(views), band=band, views=views)


class PolynomialBaseline(BaselineEntry):
    """A polynomial in the frequency, which is scaled to ±1. Each sigma adds one power, starting with the constant."""

    prefix = "poly_fit"

    def coefficient_sigmas_k(self) -> Float[Array, " coefficient"]:
        return self.positive_sigmas()

    def baseline_columns(self, frequency_hz: Float[np.ndarray, " channel"]) -> Float[np.ndarray, "channel coefficient"]:
        from_first_hz = frequency_hz - frequency_hz[0]
        across_band = 2 * from_first_hz / (from_first_hz[-1] or 1) - 1
        powers = np.vander(across_band, len(self.coefficient_sigmas_k()), increasing=True)
        powers[:, 1:] -= powers[:, 1:].mean(axis=0)
        return powers


class SineBaseline(BaselineEntry):
    """Standing waves: a sine and a cosine for each period."""

    periods_hz: Positives

    prefix = "sine_fit"

    def coefficient_sigmas_k(self) -> Float[Array, " coefficient"]:
        return self.positive_sigmas(len(self.periods_hz)).repeat(2)

    def baseline_columns(self, frequency_hz: Float[np.ndarray, " channel"]) -> Float[np.ndarray, "channel coefficient"]:
        phase = 2 * np.pi * (frequency_hz - frequency_hz[0])[:, None] / self.periods_hz
        return np.stack([np.sin(phase), np.cos(phase)], axis=2).reshape(len(frequency_hz), -1)
