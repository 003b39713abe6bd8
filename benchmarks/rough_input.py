"""Simulated spectra with standing waves, rough ripple and spikes: do the errors cover the truth, and do the fits pass?

python benchmarks/rough_input.py [--write]
"""

import jax
import numpy as np

from instruments import Retrieval
from tables import markdown, publish

COUNT = 300
# Without a date, so that no known period helps.
INSTRUMENTS = {"somora": "o3", "mopi5": "o3", "coram": "co"}


def standing_waves_k(frequency_hz, generator, count=5, amplitude_k=0.15):
    phases = 2 * np.pi * (frequency_hz[:, None] / generator.uniform(60e6, 400e6, count) + generator.random(count))
    return amplitude_k * np.sin(phases).sum(axis=1)


def rough_ripple_k(frequency_hz, generator, sigma_k=0.2, length_hz=60e6):
    """Matérn-3/2, drawn by its spectrum on four times the band."""
    step_hz, size = frequency_hz[1] - frequency_hz[0], 4 * len(frequency_hz)
    rates, decay = 2 * np.pi * np.fft.rfftfreq(size, step_hz), np.sqrt(3) / length_hz
    gain = sigma_k * np.sqrt(4 * decay**3 / step_hz) / (decay**2 + rates**2)
    return np.fft.irfft(gain * np.fft.rfft(generator.standard_normal(size)))[: len(frequency_hz)]


def spikes_k(frequency_hz, generator):
    """Six spikes of 5 to 50 K, and three neighbours raised by 10 K."""
    added_k = np.zeros(len(frequency_hz))
    added_k[generator.integers(len(added_k), size=6)] = generator.uniform(5, 50, 6) * generator.choice([-1, 1], 6)
    added_k[generator.integers(len(added_k) - 3) :][:3] = 10.0
    return added_k


FAULTS = {
    "Clean": [],
    "Five waves": [standing_waves_k],
    "Rough ripple": [rough_ripple_k],
    "Waves, ripple, spikes": [standing_waves_k, rough_ripple_k, spikes_k],
}


def drawn(retrieval, gas, count, generator):
    """Spectra with noise, and the true profiles, of states from the prior.

    The continuum is drawn from a fifth of its prior, which reaches below zero.
    """
    simulated = retrieval.simulate(noise_seed=0)
    stages = retrieval.stages(simulated)
    departures = generator.multivariate_normal(0 * stages.xa, stages.prior_covariance, count, method="cholesky")
    departures[:, stages.slices["h2o_continuum"]] /= 5
    states = np.asarray(stages.xa) + departures
    spectra_k = np.asarray(jax.jit(lambda rows: jax.lax.map(stages.forward, rows))(states))
    noise_k = retrieval.setup.noise.simulated_k * generator.standard_normal(spectra_k.shape)
    return simulated.f.values, spectra_k + noise_k, states[:, stages.slices[gas]], stages.xa[stages.slices[gas]]


def main():
    rows, clean = [], []
    for name, gas in INSTRUMENTS.items():
        generator = np.random.default_rng(0)
        retrieval, plain = Retrieval(name), Retrieval(name, {"retrieve.ripple": False})
        frequency_hz, clean_k, true_states, apriori_state = drawn(plain, gas, COUNT, generator)
        for label, faults in FAULTS.items():
            spectra_k = clean_k + [sum(fault(frequency_hz, generator) for fault in faults) + 0 * y_k for y_k in clean_k]
            level2, without = (one.retrieve(spectra_k, spectra=False) for one in (retrieval, plain))
            x, error = level2[f"{gas}_x"].values, np.hypot(level2[f"{gas}_eo"], level2[f"{gas}_es"]).values
            truth = true_states / np.asarray(apriori_state) * level2[f"{gas}_xa"].values
            seen = level2[f"{gas}_mr"].mean("time").values > 0.8
            rows.append(
                [
                    f"`{name}`",
                    label,
                    f"{np.mean((abs(x - truth) < error)[:, seen]):.0%}",
                    f"{level2[f'{gas}_dof'].mean():.2f}",
                    f"{np.mean(level2.status.values != 0):.1%}",
                    f"{np.mean(level2.quality.values != 0):.1%}",
                    f"{np.mean(without.status.values != 0):.1%}",
                ]
            )
            if not faults:
                moved = abs(x - without[f"{gas}_x"].values) / error
                lost = 1 - level2[f"{gas}_dof"].values / without[f"{gas}_dof"].values
                clean.append([f"`{name}`", f"{moved.max():.3f} sigma", f"{lost.max():.1%}"])
    header = ["Setup", "Added", "Within one sigma", "Degrees of freedom", "Failed", "Doubted", "Failed without ripple"]
    publish("validation.md", "rough", markdown(header, rows))
    publish("validation.md", "clean", markdown(["Setup", "Largest move", "Largest loss of freedom"], clean))


if __name__ == "__main__":
    main()
