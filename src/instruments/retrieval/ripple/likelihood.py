"""The marginal likelihood of one band's spectrum, for a linear state and a ripple of independent shapes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Float

from instruments.sensor.spectrometer import NormalEquations, Signal, SignalJacobian
from rtcore.arrays import Array, Scalar


class Quadratic(NamedTuple):
    """χ²(step) = misfit − 2 step·gradient + step·information·step, for a step of the state."""

    misfit: Float[Array, "*batch"]
    gradient: Float[Array, "*batch state"]
    information: Float[Array, "*batch state state"]


class Blocks(NamedTuple):
    """A band's χ² in a step of the state and in each view's ripple. Φ holds the ripple's shapes, r the residual."""

    state: Quadratic
    gram: Float[Array, "*batch view shape shape"]  # ΦᵀSe⁻¹Φ
    cross: Float[Array, "*batch view shape state"]  # ΦᵀSe⁻¹K
    pull: Float[Array, "*batch view shape"]  # ΦᵀSe⁻¹r

    @classmethod
    def of(cls, whole: NormalEquations, signal: Signal, jacobian: SignalJacobian) -> "Blocks":
        """With the knots as the shapes."""
        size = signal.shape[1]
        departure = signal - whole.centre[:, :size]
        pull = whole.moment - jnp.einsum("vrs,vs->vr", whole.gram[:, :, :size], departure)
        seen = jnp.einsum("vrs,nvs->vrn", whole.gram[:, :, :size], jacobian)
        state = Quadratic(
            misfit=jnp.sum(whole.square) - jnp.sum(departure * (whole.moment + pull)[:, :size]),
            gradient=jnp.einsum("nvs,vs->n", jacobian, pull[:, :size]),
            information=jnp.einsum("nvs,vsm->nm", jacobian, seen[:, :size]),
        )
        return cls(state=state, gram=whole.gram[:, size:, size:], cross=seen[:, size:], pull=pull[:, size:])

    def in_shapes(self, shapes: Float[Array, "knot shape"]) -> "Blocks":
        return self._replace(gram=shapes.T @ self.gram @ shapes, cross=shapes.T @ self.cross, pull=self.pull @ shapes)


class Eliminated(NamedTuple):
    state: Quadratic  # with the ripple integrated out
    log_determinant: Float[Array, ""]  # by which the ripple raises that of the noise
    factor: Float[Array, "view shape shape"]
    cross: Float[Array, "view shape state"]
    pull: Float[Array, "view shape"]


def eliminated(blocks: Blocks, variances: Float[Array, " shape"], noise_variance: Scalar) -> Eliminated:
    """`noise_variance` is a factor on Se."""
    # The gradient of a plain root would be NaN for a shape that is switched off.
    sigmas = jnp.where(variances > 0, jnp.sqrt(jnp.where(variances > 0, variances, 1.0)), 0 * variances)
    weights = sigmas[:, None] / noise_variance
    factor = jnp.linalg.cholesky(weights * blocks.gram * sigmas + jnp.eye(len(sigmas)))
    columns = jnp.concatenate([blocks.pull[..., None], blocks.cross], axis=2)
    whitened = solve_triangular(factor, weights * columns, lower=True)
    pull, cross = whitened[..., 0], whitened[..., 1:]
    state = Quadratic(
        misfit=blocks.state.misfit / noise_variance - jnp.sum(pull**2),
        gradient=blocks.state.gradient / noise_variance - jnp.einsum("vmn,vm->n", cross, pull),
        information=blocks.state.information / noise_variance - jnp.einsum("vmn,vmk->nk", cross, cross),
    )
    return Eliminated(state=state, log_determinant=_log_determinant(factor), factor=factor, cross=cross, pull=pull)


class Evaluation(NamedTuple):
    """The solution under one covariance. The ripple's coefficients are in units of their prior sigmas."""

    log_likelihood: Float[Array, ""]  # without what no covariance changes
    step: Float[Array, " state"]
    coefficients: Float[Array, "view shape"]
    # The rows whose squares add up to the coefficients' posterior covariance, view by view.
    spread: Float[Array, "view row shape"]
    noise_variance: Float[Array, ""]  # the factor on Se that this solution's residual asks for

    @property
    def posterior_variances(self) -> Float[Array, "view shape"]:
        return jnp.sum(self.spread**2, axis=1)


class Likelihood(NamedTuple):
    """The state is whitened, so its prior is part of `rest`, as are the other bands."""

    blocks: Blocks
    rest: Quadratic
    channel_count: Scalar

    def at(self, variances: Float[Array, " shape"], noise_variance: Scalar) -> Evaluation:
        band = eliminated(self.blocks, variances, noise_variance)
        gradient = band.state.gradient + self.rest.gradient
        factor = jnp.linalg.cholesky(band.state.information + self.rest.information)
        step = cho_solve((factor, True), gradient)
        misfit = band.state.misfit - step @ gradient
        log_determinant = band.log_determinant + _log_determinant(factor) + self.channel_count * jnp.log(noise_variance)

        identity = jnp.broadcast_to(jnp.eye(len(variances)), band.factor.shape)
        inverse = solve_triangular(band.factor, identity, lower=True)
        state_inverse = solve_triangular(factor, jnp.eye(len(factor)), lower=True)
        spread = jnp.concatenate([inverse, state_inverse @ band.cross.swapaxes(1, 2) @ inverse], axis=1)
        coefficients = jnp.einsum("vm,vmk->vk", band.pull - band.cross @ step, inverse)

        band_misfit = band.state.misfit - step @ (2 * band.state.gradient - band.state.information @ step)
        state_freedom = jnp.sum((state_inverse @ band.state.information) * state_inverse)
        ripple_freedom = coefficients.size - jnp.sum(inverse**2)
        freedom_left = jnp.maximum(self.channel_count - state_freedom - ripple_freedom, 1.0)
        return Evaluation(
            log_likelihood=-(misfit + log_determinant) / 2,
            step=step,
            coefficients=coefficients,
            spread=spread,
            noise_variance=noise_variance * (band_misfit - jnp.sum(coefficients**2)) / freedom_left,
        )

    def without_state(
        self, noise_variance: Scalar
    ) -> tuple[Float[Array, "view shape shape"], Float[Array, "view shape"]]:
        """The ripple's Gram matrix and pull, less what the state can explain instead, as if each view were alone."""
        blocks = self.blocks
        factor = jnp.linalg.cholesky(blocks.state.information / noise_variance + self.rest.information)
        inverse = solve_triangular(factor, jnp.eye(len(factor)), lower=True)
        cross = blocks.cross @ inverse.T / noise_variance
        gradient = inverse @ (blocks.state.gradient / noise_variance + self.rest.gradient)
        return blocks.gram / noise_variance - cross @ cross.swapaxes(
            1, 2
        ), blocks.pull / noise_variance - cross @ gradient


def _log_determinant(factor: Float[Array, "*batch size size"]) -> Float[Array, ""]:
    return 2 * jnp.sum(jnp.log(jnp.diagonal(factor, axis1=-2, axis2=-1)))
