"""Which sigma and correlation length does the data support?"""

import numpy as np

import mesoline
from mesoline import oem

retrieval = mesoline.Retrieval("mopi5-ac240", {"retrieve.o3.unit": "relative", "retrieve.o3.sigma": 0.3})

# Simulate spectra whose ozone varies by 10 %, correlated over half a decade of pressure.
air = retrieval.atmosphere()
covariance = oem.correlated(0.1, np.log10(air.pressure_pa), 0.5).dense()
factors = np.random.default_rng(0).multivariate_normal(np.ones(len(covariance)), covariance, 60)
spectra = [
    retrieval.simulate(air.with_vmr(O3=factor * air.vmr["O3"]), noise_seed=seed) for seed, factor in enumerate(factors)
]

fit = mesoline.fit_covariances(retrieval, spectra, ["o3.sigma", "o3.length"])
prior = fit.setup.retrieve[0]
print(f"sigma {prior.sigma[0]:.3f}, length {prior.correlation.length_decades:.2f} decades")
print("relative errors:", fit.relative_errors)
