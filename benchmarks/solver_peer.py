"""`oem` beside pyOptimalEstimation, on a non-linear problem. Exit status 1 if they disagree.

pip install pyOptimalEstimation
python benchmarks/solver_peer.py [--write]
"""

import contextlib
import io
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
from pyOptimalEstimation import optimalEstimation

import oem
from tables import publish

TIMES = np.linspace(0, 10, 40)


def damped_wave(x):
    amplitude, rate, frequency, offset = jnp.asarray(x)
    return amplitude * jnp.exp(-rate * TIMES) * jnp.cos(frequency * TIMES) + offset


def main():
    xa, prior = np.array([1.5, 0.4, 1.0, 0.0]), np.diag([1.0, 0.2, 0.2, 0.5]) ** 2
    noise = np.asarray(oem.correlated(0.05, TIMES, 0.3).dense())
    y = damped_wave([2.0, 0.25, 1.15, 0.3]) + np.random.default_rng(0).multivariate_normal(0 * TIMES, noise)
    ours = oem.solve(damped_wave, y, xa, prior, noise, tolerance=1e-10)
    peer = optimalEstimation(
        list("arfo"),
        xa,
        prior,
        [f"y{k}" for k in range(len(y))],
        np.asarray(y),
        noise,
        lambda x: pd.Series(np.asarray(damped_wave(x.values)), [f"y{k}" for k in range(len(y))]),
        perturbation=1e-6,
        convergenceFactor=1e8,
    )
    with contextlib.redirect_stdout(io.StringIO()):
        converged = peer.doRetrieval(maxIter=50)
    state = abs((peer.x_op.values - ours.x) / ours.error).max()
    covariance = abs((peer.S_op.values - ours.covariance) / np.outer(ours.error, ours.error)).max()
    publish(
        "validation.md",
        "solver",
        f"The states differ by {state:.0e} sigma, the posterior covariances by {covariance:.0e} of their scale, "
        f"and the degrees of freedom by {abs(peer.dgf - ours.dof):.0e}.",
    )
    return not (converged and ours.converged and state < 1e-3 and covariance < 1e-3)


if __name__ == "__main__":
    sys.exit(main())
