"""Learn a prior from simulated pairs of a true profile and its spectrum, through the retrieval itself."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import mesoline
from mesoline import oem

retrieval = mesoline.Retrieval("mopi5-ac240", {"retrieve.o3.unit": "relative", "retrieve.o3.sigma": 0.3})

# The true ozone varies by 10 %, correlated over half a decade of pressure.
air = retrieval.atmosphere()
covariance = oem.correlated(0.1, np.log10(air.pressure_pa), 0.5).dense()
truths = air.vmr["O3"] * np.random.default_rng(0).multivariate_normal(np.ones(len(covariance)), covariance, 12)
spectra_k = np.concatenate([retrieval.simulate(air.with_vmr(O3=o3), noise_seed=k).y for k, o3 in enumerate(truths)])

function, values = retrieval.as_function(spectra_k, ["retrieve.o3.sigma", "retrieve.o3.correlation.length_decades"])


def loss(logarithms):
    """It is least if the profiles are close to the truth, and their error bars are honest."""
    level2 = jax.vmap(function, (None, 0))(jax.tree.map(jnp.exp, logarithms), spectra_k)
    variance = level2["o3_eo"] ** 2 + level2["o3_es"] ** 2
    return jnp.mean((level2["o3_x"] - truths) ** 2 / variance + jnp.log(variance))


logarithms, optimiser = jax.tree.map(jnp.log, values), optax.adam(optax.cosine_decay_schedule(0.25, 25), b1=0.5)
state, slopes_of = optimiser.init(logarithms), jax.jit(jax.grad(loss))
for _ in range(25):
    updates, state = optimiser.update(slopes_of(logarithms), state)
    logarithms = optax.apply_updates(logarithms, updates)
learned = {key: float(jnp.exp(value)) for key, value in logarithms.items()}
print(learned)  # mesoline.Retrieval(retrieval.setup, learned) uses them
