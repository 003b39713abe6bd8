import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

from instruments import Element, Retrieval, record
from samples import SMALL


@record
class Squeeze(Element):
    def apriori(self, scene):
        return jnp.ones(1)

    def covariance(self, scene):
        return jnp.eye(1)

    def apply(self, x, scene):
        return scene.with_air(dataclasses.replace(scene.sky.air, pressure_pa=x[0] * scene.sky.air.pressure_pa))


def test_an_element_that_changes_the_pressure_is_refused_since_its_jacobian_would_be_wrong():
    with pytest.raises(ValueError, match="changes the pressure"):
        Retrieval(SMALL, elements=[Squeeze("squeeze")]).retrieve(np.full(400, 50.0))
