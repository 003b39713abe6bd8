"""A line shape of your own, with its parameter retrieved from a simulated spectrum."""

import mesoline
from mesoline import rtcore


def speed_dependent(line, offset_hz, share=0.0):
    """The width grows with the speed of a molecule, by a share of its mean."""
    return rtcore.speed_dependent_voigt(offset_hz, line.doppler_hz, line.lorentz_hz, share * line.lorentz_hz)


# A profile could imitate the shape, so this supposes that ozone is known to 1 ppbv. The spectrum is a long mean.
known = {"retrieve.o3.sigma": 1e-9, "noise.sigma_k": 0.005, "noise.simulated_k": False}
truth = {"absorption.coefficients.speed_dependent.share": 0.08}
level1 = mesoline.Retrieval("mopi5", known | truth, line_shape=speed_dependent).simulate(noise_seed=0)

share = {
    "kind": "coefficient-offset",
    "name": "share",
    "model": "speed_dependent",
    "coefficient": "share",
    "sigma": 0.1,
}
level2 = mesoline.Retrieval("mopi5", known | {"retrieve": [share]}, line_shape=speed_dependent).retrieve(level1)
print(f"share: {level2.share_x.item():.4f} ± {level2.share_eo.item():.4f}")
