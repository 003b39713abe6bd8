"""The χ² tests of Rodgers (2000), section 12.3."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from oem.algebra import invert_lower
from oem.arrays import Array, State
from oem.prior import Prior

# Of a component, over the noise. A test divides by it, so a weaker one would show only what is not linear.
_LEAST_SIGNAL = 0.1


class ChiSquare(NamedTuple):
    """The outcome of a χ² test.

    Attributes:
        statistic: the value that is tested.
        degrees_of_freedom: of the χ² distribution that it should follow.
        p_value: the chance of a larger statistic if the model and the covariances are right.
    """

    statistic: Float[Array, "*batch"]
    degrees_of_freedom: Int[Array, "*batch"]
    p_value: Float[Array, "*batch"]

    @classmethod
    def of(cls, statistic: Array, freedom: Array) -> "ChiSquare":
        """The test of a statistic. Without a degree of freedom, its p-value is NaN.

        Args:
            statistic: of any shape.
            freedom: its degrees of freedom.
        """
        p_value = jax.scipy.special.gammaincc(freedom / 2, statistic / 2)
        return cls(statistic, freedom, jnp.where(freedom > 0, p_value, jnp.nan))


def against_the_prior(
    prior: Prior,
    x: State,
    *,
    jacobian: Float[Array, "measurement state"],
    measured: Float[Array, " measurement"],
    fitted: Float[Array, " measurement"],
    count: Int[Array, ""],
) -> dict[str, ChiSquare]:
    """The tests of section 12.3.3. `measured` is y − F(xa) and `fitted` is F(x) − F(xa), whitened like the Jacobian.

    Their covariances are all diagonal in the singular vectors of the Jacobian, if that is in the prior's sigmas.
    """
    to_sigmas = jnp.linalg.qr(prior.rows())[1]  # which includes any penalty
    left, signal, right = jnp.linalg.svd(jacobian @ prior.root @ invert_lower(to_sigmas.T).T, full_matrices=False)
    is_seen, total = signal > _LEAST_SIGNAL, 1 + signal**2

    def of_seen(components: Array, variances: Array) -> ChiSquare:
        return ChiSquare.of(jnp.where(is_seen, components**2 / variances, 0.0).sum(), is_seen.sum())

    along = measured @ left
    noise_alone = measured - left @ along
    return {
        "measurement_to_prior": ChiSquare.of((along**2 / total).sum() + noise_alone @ noise_alone, count),
        "state_to_prior": of_seen(right @ to_sigmas @ prior.start_near(x).z, signal**2 / total),  # 12.12
        "fit_to_prior": of_seen(fitted @ left, signal**4 / total),  # 12.16
    }
