"""One retrieval taken apart, so that any stage can be looked at or replaced."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

import oem
from instruments.forward.bands import Band
from instruments.forward.jacobian import signals_and_jacobian
from instruments.forward.model import Model, Observation, Spectra
from instruments.forward.scene import Scene
from instruments.retrieval.problem import Problem
from rtcore.arrays import Array


class Stages:
    """One spectrum's retrieval as plain JAX functions and arrays, to pass to `oem.solve`.

    The measurement runs band by band, view by view, channel by channel.

    Attributes:
        y: [measurement] in K; NaN at bad channels, as a retrieval finds them.
        mask: [measurement] True at good channels.
        xa: [state] the a priori, each element in its own unit.
        prior_covariance: [state, state].
        noise_covariance: of the measurement, in K², as a structured covariance. It includes any ripple.
        slices: each element's place in the state, by its prefix.
        frequency_hz: [frequency] the monochromatic grid.
    """

    def __init__(self, model: Model, observation: Observation) -> None:
        self._model = model
        self._observation = jax.tree.map(jnp.asarray, observation)
        self._problem = Problem(model, self._observation)
        prior = self._problem.prior
        self.y = self._flat(observation.y_k)
        self.mask = jnp.isfinite(self.y)
        self.xa = prior.apriori
        self.prior_covariance = prior.root @ prior.root.T
        self.noise_covariance = oem.BlockDiagonal(
            tuple(
                self._noise(band, sigma_k) for band in model.bands for sigma_k in self._observation.sigma_k[band.name]
            )
        )
        self.slices = {element.name: span for element, span in zip(model.retrieved, prior.spans)}
        self.frequency_hz = model.plan.grid.frequency_hz

    def scene(self, x: Float[Array, " state"]) -> Scene:
        """The sky and the receivers at a state.

        Args:
            x: [state].
        """
        return self._problem.scene_at(self._problem.prior.split(x))

    def observe(
        self, scene: Scene, brightness_k: Float[Array, "beam frequency"] | None = None
    ) -> Float[Array, " measurement"]:
        """The measurement [measurement] of a scene, in K.

        Args:
            scene: as `scene` gives it, or changed.
            brightness_k: [beam, frequency] your own brightness at `frequency_hz`, for the scene's receivers to see.
        """
        return self._flat(self._model.channels_k(self._model.signals(scene, brightness_k)))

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
        problem = self._problem
        _, rows = signals_and_jacobian(self._model, lambda *states: problem.scene_at(states), problem.prior.split(x))
        blocks = [band.spectrometer.jacobian_k(rows[band.name]).reshape(-1, len(x)) for band in self._model.bands]
        return jnp.concatenate(blocks)

    def _noise(self, band: Band, sigma_k: Float[Array, " channel"]) -> oem.Banded | oem.LowRank:
        """One view's, with its ripple as a retrieval found it."""
        for ripple in (ripple for ripple in self._model.ripples if ripple.band == band.name):
            covariance = self._observation.ripples[band.name]
            knots_k = ripple.root(covariance).T
            shapes_k = band.spectrometer.channels_k(jnp.zeros((len(knots_k), band.spectrometer.signal_size)), knots_k)
            noise = band.spectrometer.noise(covariance.noise_factor * sigma_k)
            return oem.LowRank(noise, jnp.where(jnp.isfinite(sigma_k), shapes_k, 0.0).T)
        return band.spectrometer.noise(sigma_k)

    def _flat(self, by_band: Spectra) -> Float[Array, " measurement"]:
        return jnp.concatenate([by_band[band.name].ravel() for band in self._model.bands])
