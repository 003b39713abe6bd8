import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import oem
import rtcore
from instruments import Retrieval
from instruments.retrieval.estimation import diagnostics
from reference import case_folder
from rtcore import Absorber, Atmosphere, absorption_per_m
from rtcore.models import MODELS, model_coefficients
from rtcore.planning.smooth import spectral_grid
from samples import SMALL, noisy

MIXED = {"solver.precision": "mixed"}


@pytest.mark.parametrize("changes", [{}, {"grids.line_by_line": True}], ids=["table", "line by line"])
def test_mixed_precision_gives_the_same_profile_to_a_small_part_of_its_error(small, small_k, changes):
    y_k = noisy(small_k, 3)
    double, mixed = small.retrieve(y_k), Retrieval(SMALL, MIXED | changes).retrieve(y_k)
    assert not mixed.status.any()
    assert 0 < abs((mixed.co_x - double.co_x) / double.co_eo).max() < 0.05
    np.testing.assert_allclose(mixed.co_eo, double.co_eo, rtol=1e-3)


def test_mixed_precision_holds_in_a_switched_wing_of_oxygen_and_with_damped_steps():
    """Rounded frequencies would shift this baseline, and a rounded cost would reject some last steps."""
    setup = case_folder("onsala-ssb") / "setup.toml"
    exact = Retrieval(setup)
    air = exact.atmosphere()
    level1 = [exact.simulate(air.with_vmr(CO=1.2 * air.vmr["CO"]), noise_seed=seed) for seed in range(4)]
    double, mixed = exact.retrieve(level1), Retrieval(setup, MIXED).retrieve(level1)
    for name in ("co", "poly_fit"):
        assert abs((mixed[f"{name}_x"] - double[f"{name}_x"]) / double[f"{name}_eo"]).max() < 0.05


def test_a_gpu_keeps_every_digit_of_its_products_in_float32(small_k):
    (prepared,) = next(Retrieval(SMALL, MIXED).pipeline.prepare(small_k))
    program = jax.export.export(jax.jit(diagnostics.retrieve_without_fits), platforms=["cuda"])
    module = program(prepared.planned.model, prepared.observation).mlir_module()
    products = re.findall(r"dot_general.*-> tensor<[\dx]*f32>", module)
    assert len(products) > 3
    assert all("HIGHEST" in product for product in products)


@pytest.mark.parametrize("model", [name for name in MODELS if "frequency_ghz" in model_coefficients(name, {})])
def test_a_model_s_far_lines_and_their_derivative_stay_in_the_range_of_float32(model):
    pressure_pa = np.geomspace(1e5, 0.01, 8)
    vmr = {"H2O": np.geomspace(0.02, 1e-6, 8), "O2": np.full(8, 0.21)}
    double, at_hz = Absorber.of(models=[model]), np.linspace(141.7e9, 142.7e9, 5)
    grid = spectral_grid(double, at_hz[None, [0, -1]], at_hz, 0.005, np.zeros(0, bool))

    def with_slope(absorber):
        def at(kelvin):
            return absorption_per_m(absorber, Atmosphere(pressure_pa, 0 * pressure_pa, kelvin, vmr), grid)

        return jax.jvp(at, (np.linspace(290.0, 190.0, 8),), (np.ones(8),))

    exact, found = jax.jit(lambda: [with_slope(double), with_slope(dataclasses.replace(double, precision="mixed"))])()
    np.testing.assert_allclose(found, exact, rtol=1e-3, atol=1e-7 * float(exact[0].max()))
    assert not np.array_equal(found, exact)


def test_nothing_runs_in_single_precision_without_a_word(small, small_k):
    with jax.enable_x64(False):
        for call in (lambda: small.retrieve(small_k), small.simulate, lambda: rtcore.voigt(jnp.ones(1), 1.0, 1.0)):
            with pytest.raises(rtcore.InputError, match="64-bit numbers were switched off"):
                call()
        with pytest.warns(RuntimeWarning, match="solved in float32"):
            oem.solve(lambda x: 2 * x, [1.0], [0.0], [1.0], [1.0])
