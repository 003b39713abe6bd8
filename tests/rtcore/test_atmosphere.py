import dataclasses

import numpy as np
import pytest

from rtcore import Atmosphere, InputError

AIR = Atmosphere(
    pressure_pa=np.array([1e5, 1e4, 1e3]),
    altitude_m=np.array([0.0, 16e3, 31e3]),
    temperature_k=np.array([288.0, 217.0, 228.0]),
    vmr={"O3": np.array([3e-8, 1e-6, 7e-6])},
)


def test_lists_from_the_top_down_become_arrays_from_the_bottom_up():
    given = Atmosphere([1000, 100000], [31000, 0], [228, 288], {"O3": [7e-6, 3e-8]}).validated()
    assert given.pressure_pa.tolist() == [1e5, 1e3]
    assert given.vmr["O3"].tolist() == [3e-8, 7e-6]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"pressure_pa": np.array([1e5])}, "has 1 levels"),
        ({"temperature_k": np.array([288.0, 217.0])}, "temperature_k needs a finite value at each"),
        ({"pressure_pa": np.array([1e5, 1e4, 0.0])}, "positive number"),
        ({"vmr": {"O3": np.array([1e-6, -1e-6, 1e-6])}}, "negative mixing ratio"),
        ({"altitude_m": np.array([0.0, 31e3, 16e3])}, "altitudes must rise"),
        ({"liquid_water_kg_m3": np.array([0.2, 0.0, 0.0])}, "g/m³"),
    ],
)
def test_an_implausible_atmosphere_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        dataclasses.replace(AIR, **changes).validated()


def test_levels_are_interpolated_in_log_pressure_and_never_extrapolated():
    assert AIR.on_pressures([10**4.5]).temperature_k == pytest.approx((288 + 217) / 2)
    with pytest.raises(InputError, match="reach outside"):
        AIR.on_pressures([1e4, 1e2])
