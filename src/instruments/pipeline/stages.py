"""One retrieval taken apart, so that any stage can be looked at or replaced."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

import oem
from instruments.forward.bands import BandModel
from instruments.forward.model import ForwardModel, Observation, Spectra
from instruments.forward.scene import Scene
from instruments.retrieval.estimation.problem import Prior, Problem
from rtcore.arrays import Array, namespace, select_rows
from rtcore.support.display import describe


class Stages:
    """One spectrum's retrieval as plain JAX functions and arrays, to pass to `oem.solve`.

    The measurement vector is ordered by band, then by view, and then by channel.

    Attributes:
        y: [measurement] in K; NaN at bad channels, as a retrieval finds them.
        mask: [measurement] True at good channels.
        xa: [state] the a priori, each element in its own unit.
        prior_covariance: [state, state].
        noise_covariance: of the measurement, in K², as a structured covariance. It includes any ripple, and the
            weights of any loss.
        slices: each element's place in the state, by its prefix.
        frequency_hz: [frequency] the monochromatic grid.
    """

    def __init__(self, model: ForwardModel, observation: Observation) -> None:
        observation = jax.tree.map(np.asarray, observation)
        prior = Prior.of(model.retrieved, model.scene(observation))
        views = [(band, view) for band in model.bands for view in range(band.views)]
        y_k, noise = _flat(model, observation.y_k), tuple(_noise(model, observation, *view) for view in views)
        self.y, self.mask, self.xa = jax.device_put((y_k, np.isfinite(y_k), prior.apriori))
        self.prior_covariance = jax.device_put(prior.root @ prior.root.T)
        self.noise_covariance = jax.device_put(oem.BlockDiagonal(noise))
        self.slices = {element.name: span for element, span in zip(model.retrieved, prior.spans)}
        self._model, self._observation = jax.device_put((model, observation.without_spectra()))
        self.frequency_hz = self._model.plan.grid.frequency_hz

    def __repr__(self) -> str:
        return describe(self, measurements=len(self.y), state_size=len(self.xa), elements=list(self.slices))

    def scene(self, x: Float[Array, " state"]) -> Scene:
        """The sky and the receivers at a state.

        Args:
            x: [state].
        """
        return _scene(self._model, self._observation, x)

    def observe(
        self, scene: Scene, brightness_k: Float[Array, "beam frequency"] | None = None
    ) -> Float[Array, " measurement"]:
        """The measurement [measurement] of a scene, in K.

        Args:
            scene: as `scene` gives it, or changed.
            brightness_k: [beam, frequency] your own brightness at `frequency_hz`, for the scene's receivers to see.
        """
        return _observe(self._model, scene, brightness_k)

    def forward(self, x: Float[Array, " state"]) -> Float[Array, " measurement"]:
        """The forward model [measurement], in K.

        Args:
            x: [state].
        """
        return self.observe(self.scene(x))

    def jacobian(self, x: Float[Array, " state"]) -> Float[Array, "measurement state"]:
        """The Jacobian [measurement, state] of `forward`, by the structured route.

        Args:
            x: [state].
        """
        return _jacobian(self._model, self._observation, x)


# The model is an argument, so that all spectra and all values of a setup share these programs.


@jax.jit
def _scene(model: ForwardModel, observation: Observation, x: Float[Array, " state"]) -> Scene:
    return Problem(model, observation).scene_at(x)


@jax.jit
def _observe(model: ForwardModel, scene: Scene, brightness_k: Array | None) -> Float[Array, " measurement"]:
    return _flat(model, model.channels_k(model.signals(scene, brightness_k)))


@jax.jit
def _jacobian(
    model: ForwardModel, observation: Observation, x: Float[Array, " state"]
) -> Float[Array, "measurement state"]:
    rows = Problem(model, observation).fit_at(x, exact=True).jacobians
    return jnp.concatenate([band.spectrometer.jacobian_k(rows[band.name]).reshape(-1, len(x)) for band in model.bands])


def _noise(model: ForwardModel, observation: Observation, band: BandModel, view: int) -> oem.Banded | oem.LowRank:
    """The noise covariance of one view, with its ripple and any weights as the retrieval found them."""
    _, sigma_k, weights = select_rows(observation.measured(band.name), view)
    for ripple in (ripple for ripple in model.ripples if ripple.band == band.name):
        covariance = (observation.ripples or {})[band.name]
        knots_k = ripple.root(covariance).T
        shapes_k = band.spectrometer.channels_k(np.zeros((len(knots_k), band.spectrometer.signal_size)), knots_k)
        noise = band.spectrometer.noise(covariance.noise_factor * sigma_k, weights)
        return oem.LowRank(noise, np.where(np.isfinite(sigma_k), shapes_k, 0.0).T)
    return band.spectrometer.noise(sigma_k, weights)


def _flat(model: ForwardModel, by_band: Spectra) -> Float[Array, " measurement"]:
    return namespace(by_band).concatenate([by_band[band.name].ravel() for band in model.bands])
