"""Polynomial and sine baselines. Each view has its own coefficients."""

import jax.numpy as jnp
import numpy as np

from instruments.elements.context import Context, bands_of, positive_sigmas
from instruments.forward.scene import Element, Scene
from instruments.setups.entries import Entry
from rtcore.arrays import Array, record, static


@record
class Baseline(Element):
    sigma_k: Array
    band: str = static()
    views: int = static()

    def unit_name(self) -> str:
        return "K"

    def view_count(self) -> int:
        return self.views

    def apriori(self, scene: Scene) -> Array:
        return jnp.zeros(len(self.sigma_k))

    def covariance(self, scene: Scene) -> Array:
        return jnp.diag(self.sigma_k**2)

    def apply(self, x: Array, scene: Scene) -> Scene:
        coefficients = {self.name: x.reshape(-1, self.views).T}
        return scene.with_receivers([self.band], lambda own: own.changed(baselines={**own.baselines, **coefficients}))


def _sigmas_k(entry: Entry) -> np.ndarray:
    return np.repeat(positive_sigmas(entry, len(entry.periods_hz)), 2) if entry.periods_hz else positive_sigmas(entry)


def baseline_columns(entry: Entry, frequency_hz: np.ndarray) -> np.ndarray:
    """[channel, coefficient]: a sine and a cosine for each period, or the powers of the frequency mapped to ±1."""
    from_first_hz = frequency_hz - frequency_hz[0]
    if entry.periods_hz:
        phase = 2 * np.pi * from_first_hz[:, None] / entry.periods_hz
        return np.stack([np.sin(phase), np.cos(phase)], axis=2).reshape(len(frequency_hz), -1)
    powers = np.vander(2 * from_first_hz / (from_first_hz[-1] or 1) - 1, len(_sigmas_k(entry)), increasing=True)
    powers[:, 1:] -= powers[:, 1:].mean(axis=0)
    return powers


def build_baseline(entry: Entry, name: str, context: Context) -> Baseline:
    (band,) = bands_of(entry)
    return Baseline(
        name=name, sigma_k=np.repeat(_sigmas_k(entry), context.views[band]), band=band, views=context.views[band]
    )
