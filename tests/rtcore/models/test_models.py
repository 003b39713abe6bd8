import jax
import numpy as np
import pytest

from rtcore import Absorber, Atmosphere, InputError, LineShape, absorption_per_m
from rtcore.models import MODELS

AIR = Atmosphere(
    pressure_pa=np.array([9e4, 5e4]),
    altitude_m=np.array([1e3, 5.5e3]),
    temperature_k=np.array([280.0, 255.0]),
    vmr={"H2O": np.array([1e-2, 1e-3]), "O2": np.full(2, 0.21), "N2": np.full(2, 0.78)},
    liquid_water_kg_m3=np.full(2, 1e-4),
)
FREQUENCY_HZ = np.array([22e9, 110e9, 230e9])


@pytest.mark.parametrize("name", MODELS)
def test_a_model_absorbs_alike_in_numpy_and_jax_and_follows_its_scale(name):
    in_numpy = absorption_per_m(Absorber.of(models=[name]), AIR, FREQUENCY_HZ)
    doubled = jax.jit(absorption_per_m)(Absorber.of(models={name: {"scale": 2.0}}), AIR, FREQUENCY_HZ)
    assert in_numpy.min() > 0
    np.testing.assert_allclose(doubled, 2 * in_numpy, rtol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"models": ["H2O-PWR99"]}, "Did you mean 'H2O-PWR98'"),
        ({"models": {"H2O-PWR98": {"w_air": 1.0}}}, "a value for each line"),
        ({"shape": LineShape("voight")}, "Choose from: voigt"),
    ],
)
def test_a_wrong_model_or_shape_is_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Absorber.of(**arguments)
