"""The best elevation and bandwidth for a new CO station, by a sweep and by the gradient. All is simulated."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import mesoline

LINE_HZ = 230.538e9
DOF_FOR_EACH_GHZ = 2.0  # the price of a wider spectrometer: without one, wider is always better
station = mesoline.Retrieval("co_station.toml", {"observer.elevation_deg": 15.0})

# The sweep.
widths_ghz = np.array([0.2, 0.4, 0.6, 0.8])
variations = {
    "observer.elevation_deg": [15, 20, 25, 30, 35, 40, 50],
    "sensor.keep_hz": [[LINE_HZ - 5e8 * width, LINE_HZ + 5e8 * width] for width in widths_ghz],
}
swept = mesoline.experiment(station, None, variations).co_dof.values[..., 0] - DOF_FOR_EACH_GHZ * widths_ghz
row, column = np.unravel_index(swept.argmax(), swept.shape)
by_sweep = variations["observer.elevation_deg"][row], widths_ghz[column]
print("by the sweep: {:.0f}° and {:.2f} GHz".format(*by_sweep), f"give {swept.max():.2f}")

# The gradient. The number of channels is a shape, so the band gets soft edges instead, beyond which the noise grows.
function, _ = station.as_function(None, ["observer.elevation_deg", "noise.scale"])
distance_ghz = abs(station.simulate().f.values - LINE_HZ) / 1e9


def cost(logarithms):
    elevation_deg, width_ghz = jnp.exp(logarithms)
    weight = 1e-9 + jax.nn.sigmoid((width_ghz / 2 - distance_ghz) / 0.005)
    level2 = function({"observer.elevation_deg": elevation_deg, "noise.scale": weight**-0.5})
    return DOF_FOR_EACH_GHZ * width_ghz - level2["co_dof"]


limits = np.log([[15.0, 90.0], [0.05, 1.0]])  # the grids serve the setup's elevation, and all above it
best = scipy.optimize.minimize(jax.value_and_grad(cost), np.log([20.0, 0.5]), jac=True, bounds=limits, tol=1e-5)
by_gradient = np.exp(best.x)
print("by the gradient: {:.0f}° and {:.2f} GHz".format(*by_gradient), f"give {-best.fun:.2f}")
