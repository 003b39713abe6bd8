import dataclasses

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


def moist_air(pressure_pa, temperature_k, water_vmr, oxygen_vmr=0.20946):
    one = np.ones(1)
    vmr = {"H2O": water_vmr * one, "O2": oxygen_vmr * one, "N2": 0.78 * one}
    return Atmosphere(pressure_pa * one, 0 * one, temperature_k * one, vmr, liquid_water_kg_m3=one)


def model_per_m(name, air, frequency_ghz):
    return absorption_per_m(Absorber.of(models=[name]), air, 1e9 * frequency_ghz)[0]


@pytest.mark.parametrize("gas", ["H2O", "O2"])
def test_the_2022_models_equal_those_that_arts_publishes(shared, gas):
    table = np.genfromtxt(shared / "arts-published/pwr2022_absorption.csv", delimiter=",", names=True)
    ours = model_per_m(f"{gas}-PWR2022", moist_air(1e4, 250.0, 5e-3, oxygen_vmr=0.21), table["f_ghz"])
    np.testing.assert_allclose(ours, table[f"{gas.lower()}_per_m"], rtol=1e-3)


def test_with_its_choice_of_the_unknown_exponents_water_vapour_equals_arts_closely(shared):
    table = np.genfromtxt(shared / "arts-published/pwr2022_absorption.csv", delimiter=",", names=True)
    absorber = Absorber.of(models=["H2O-PWR2022"])
    line = absorber.models["H2O-PWR2022"]
    line["x2_air"][0], line["x2_self"][0] = line["x_air"][0], line["x_self"][0]
    ours = absorption_per_m(absorber, moist_air(1e4, 250.0, 5e-3), 1e9 * table["f_ghz"])[0]
    np.testing.assert_allclose(ours, table["h2o_per_m"], rtol=1e-7)


@pytest.mark.parametrize("name", ["H2O-PWR2022", "O2-PWR2022", "N2-SelfContPWR2022"])
def test_the_2022_models_equal_pyrtlib(shared, name):
    rows = np.genfromtxt(shared / "cases/pyrtlib_r22_absorption.csv", delimiter=",", names=True)
    ours = [
        model_per_m(name, moist_air(*row[["pressure_pa", "temperature_k", "h2o_vmr"]]), row["f_ghz"]) for row in rows
    ]
    np.testing.assert_allclose(np.ravel(ours), rows[f"{name.partition('-')[0].lower()}_per_m"], rtol=5e-3)


@pytest.mark.parametrize(
    ("name", "coldest_k", "share"), [("liquidcloud-PWR2015", 0, 1e-9), ("liquidcloud-TKC2016", 273, 0.06)]
)
def test_liquid_water_equals_pyrtlibs_rosenkranz_and_the_other_model_comes_close(shared, name, coldest_k, share):
    """The two are meant to differ in supercooled water."""
    rows = np.genfromtxt(shared / "cases/pyrtlib_r15_liquid.csv", delimiter=",", names=True)
    rows = rows[rows["temperature_k"] > coldest_k]
    ours = [model_per_m(name, moist_air(8e4, row["temperature_k"], 0.0), row["f_ghz"]) for row in rows]
    np.testing.assert_allclose(np.ravel(ours), rows["m2_per_kg"], rtol=share)


@pytest.mark.parametrize("name", [name for name in MODELS if name.startswith("liquid")])
def test_clear_air_stays_clear_at_any_temperature(name):
    kelvin = np.arange(70.0, 1000.0, 0.5)
    air = Atmosphere(0 * kelvin + 1e3, 0 * kelvin, kelvin, {}, liquid_water_kg_m3=0 * kelvin)
    assert not absorption_per_m(Absorber.of(models=[name]), air, FREQUENCY_HZ).any()


@pytest.mark.parametrize("name", [name for name in MODELS if name[-4:] in ("2022", "2015", "2016")])
def test_the_slope_by_every_coefficient_and_by_the_air_equals_finite_differences(name):
    absorber = Absorber.of(models=[name])
    usual = absorber.models[name]
    keys = sorted(set(usual) - {"frequency_ghz", "replaced"})

    def per_m(factors):
        models = {name: usual | {key: usual[key] * factor for key, factor in zip(keys, factors)}}
        air = dataclasses.replace(AIR, temperature_k=AIR.temperature_k * factors[-2])
        air = air.with_vmr(H2O=AIR.vmr["H2O"] * factors[-1])
        return absorption_per_m(dataclasses.replace(absorber, models=models), air, np.array([22e9, 57e9, 184e9]))

    ones = np.ones(len(keys) + 2)
    expected = np.stack([per_m(ones + step) - per_m(ones - step) for step in 1e-6 * np.eye(len(ones))], -1) / 2e-6
    scale = per_m(ones)[..., None]
    np.testing.assert_allclose(jax.jit(jax.jacfwd(per_m))(ones) / scale, expected / scale, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", ["O2-PWR93", "O2-PWR2022"])
def test_a_large_grid_is_summed_line_by_line_with_the_same_values_and_slopes(name):
    absorber, frequency_hz = Absorber.of(models=[name]), np.linspace(50e9, 70e9, 4001)

    def warmed(warming_k):
        air = dataclasses.replace(AIR, temperature_k=AIR.temperature_k + warming_k)
        return absorption_per_m(absorber, air, frequency_hz)

    assert "scan" in str(jax.make_jaxpr(warmed)(0.0))
    values, slopes = jax.jit(lambda: jax.jvp(warmed, (0.0,), (1.0,)))()
    np.testing.assert_allclose(values, warmed(0.0), rtol=1e-11)
    np.testing.assert_allclose(slopes, (warmed(0.01) - warmed(-0.01)) / 0.02, rtol=0, atol=1e-6 * abs(slopes).max())
