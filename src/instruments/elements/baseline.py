"""The kinds that add a baseline to a band: polynomials and sines. Each view has its own coefficients.

A baseline is linear. So its shapes become columns of the spectrometer's map, and its state is their coefficients.
"""

import abc

import numpy as np
from jaxtyping import Float

from instruments.elements.entry import BandEntry, BuildContext
from instruments.forward.element import Element, ElementCovariance, ElementState
from instruments.forward.scene import Scene
from instruments.sensor.receiver import Receiver
from instruments.setups.base import Numbers, Positives
from instruments.setups.schema import BaseSetup
from oem.roots import safe_sqrt
from rtcore.arrays import Array, namespace, record, static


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

    @abc.abstractmethod
    def coefficient_sigmas_k(self) -> Float[Array, " coefficient"]: ...

    def check(self, role: str, setup: BaseSetup) -> None:
        super().check(role, setup)
        self.require_one_band()

    def build(self, name: str, context: BuildContext) -> Baseline:
        (band,) = self.band_names
        views = context.view_counts[band]
        return Baseline(name=name, sigma_k=self.coefficient_sigmas_k().repeat(views), band=band, views=views)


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
