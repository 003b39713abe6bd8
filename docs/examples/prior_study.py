"""An exponential prior, an ensemble's and Tikhonov's, on the same simulated spectra."""

import numpy as np

import mesoline

retrieval = mesoline.Retrieval("mopi5-ac240", {"retrieve.o3.unit": "relative", "retrieve.o3.sigma": 0.1})
air = retrieval.atmosphere()

# Simulate ozone with three waves in altitude. Ten profiles are the ensemble, and twenty others are measured.
waves = np.sin(np.log(air.pressure_pa) * [[0.5], [1.0], [1.5]])
profiles = air.vmr["O3"] * (1 + 0.08 * np.random.default_rng(0).standard_normal((30, 3)) @ waves)
spectra = [retrieval.simulate(air.with_vmr(O3=ozone), noise_seed=seed) for seed, ozone in enumerate(profiles[10:])]

priors = {
    "exponential": {"correlation": {"shape": "exponential", "length_decades": 0.5}},
    "ensemble": {"correlation": False, "covariance": [{"ensemble": profiles[:10], "pressure_pa": air.pressure_pa}]},
    "Tikhonov": {"correlation": False, "sigma": False, "penalty": {"order": 1, "strength": 25.0}},
}
errors = {}
for name, keys in priors.items():
    level2 = mesoline.Retrieval(retrieval.setup, {"retrieve.o3": keys}, like=retrieval).retrieve(spectra)
    truths = [np.interp(-np.log(level2.o3_p), -np.log(air.pressure_pa), ozone) for ozone in profiles[10:]]
    errors[name] = float((level2.o3_x / truths - 1).sel(o3_p=slice(3000, 30)).std())
    print(f"{name}: {float(level2.o3_dof.mean()):.1f} degrees of freedom, errors of {errors[name]:.1%}")
