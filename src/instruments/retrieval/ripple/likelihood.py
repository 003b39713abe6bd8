"""The marginal likelihood of one band's spectrum, for a linear state and a ripple of independent shapes."""

from typing import NamedTuple

from jaxtyping import Float

from oem.algebra import cholesky, invert_lower, log_determinant, solve_factorised
from oem.quadratic import Quadratic
from rtcore.arrays import Array, Scalar, namespace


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
        return namespace(self.spread).einsum("vrs,vrs->vs", self.spread, self.spread)


class Likelihood(NamedTuple):
    """The likelihood of one band. The state is whitened, and `rest` holds its prior and the other bands."""

    band: Quadratic  # of each view, in a step of the state and then in the ripple's shapes
    rest: Quadratic
    channel_count: Scalar

    def in_shapes(self, shapes: Float[Array, "knot shape"]) -> "Likelihood":
        """Change the ripple's variables from the knots to these shapes."""
        return self._replace(band=self.band.substitute(shapes))

    def at(self, variances: Float[Array, " shape"], noise_variance: Scalar) -> Evaluation:
        """Evaluate the likelihood for these variances of the shapes. `noise_variance` is a factor on Se."""
        xp, ripple = namespace(self.rest), self.band.eliminate(variances**0.5, noise_variance)
        band = ripple.rest.total()
        whole = band + self.rest
        factor = cholesky(whole.information)
        step = solve_factorised(factor, whole.gradient)
        misfit = band.misfit - step @ whole.gradient
        of_noise = log_determinant(ripple.factor) + self.channel_count * xp.log(noise_variance)

        inverse, state_inverse = invert_lower(ripple.factor), invert_lower(factor)
        coefficients = ripple.best_at(step)
        state_freedom = xp.sum((state_inverse @ band.information) * state_inverse)
        ripple_freedom = coefficients.size - xp.vdot(inverse, inverse)
        freedom_left = xp.maximum(self.channel_count - state_freedom - ripple_freedom, 1.0)
        return Evaluation(
            log_likelihood=-(misfit + of_noise + log_determinant(factor)) / 2,
            step=step,
            coefficients=coefficients,
            spread=xp.concatenate([inverse, state_inverse @ ripple.cross.mT @ inverse], axis=1),
            noise_variance=noise_variance * (band.recentre(step).misfit - xp.sum(coefficients**2)) / freedom_left,
        )

    def without_state(
        self, noise_variance: Scalar
    ) -> tuple[Float[Array, "view shape shape"], Float[Array, "view shape"]]:
        """The ripple's Gram matrix and gradient, minus what the state can explain. Each view is taken by itself."""
        size, band = len(self.rest.gradient), self.band / noise_variance
        of_state = band.first(size).total() + self.rest
        inverse = invert_lower(cholesky(of_state.information))
        cross = band.information[:, size:, :size] @ inverse.T
        gram = band.information[:, size:, size:] - cross @ cross.mT
        return gram, band.gradient[:, size:] - cross @ (inverse @ of_state.gradient)
