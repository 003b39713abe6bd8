"""One retrieval taken apart, so that any stage can be looked at or replaced."""

import jax
import jax.numpy as jnp

import oem
from instruments.forward.model import Model, Observation
from instruments.forward.scene import Scene
from instruments.retrieval.estimate import Problem
from rtcore.arrays import Array


class Stages:
    """Pass these to `oem.solve`. The measurement runs band by band, view by view, channel by channel."""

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
            tuple(band.spectrometer.noise(own) for band in model.bands for own in self._observation.sigma_k[band.name])
        )
        self.slices = {element.name: span for element, span in zip(model.retrieved, prior.spans)}
        self.frequency_hz = model.plan.grid.frequency_hz

    def scene(self, x: Array) -> Scene:
        """The sky and the receivers at a state."""
        return self._problem.scene_at(self._problem.prior.split(x), self._problem.parameters)

    def observe(self, scene: Scene, brightness_k: Array | None = None) -> Array:
        """The measurement of a scene, or of your own brightness [beam, `frequency_hz`] by its receivers."""
        return self._flat(self._model.channels_k(self._model.signals(scene, brightness_k)))

    def forward(self, x: Array) -> Array:
        return self.observe(self.scene(x))

    def jacobian(self, x: Array) -> Array:
        """[measurement, state], by the structured route."""
        problem = self._problem
        rows = self._model.signals_and_jacobian(
            lambda *own: problem.scene_at(own, problem.parameters), problem.prior.split(x)
        )[1]
        blocks = [band.spectrometer.jacobian_k(rows[band.name]).reshape(-1, len(x)) for band in self._model.bands]
        return jnp.concatenate(blocks)

    def _flat(self, by_band: dict[str, Array]) -> Array:
        return jnp.concatenate([by_band[band.name].ravel() for band in self._model.bands])
