import dataclasses
import subprocess
import sys

import jax
import numpy as np
import pytest

from rtcore import Absorber, Atmosphere, LineList, LineShape, absorption_per_m
from rtcore.lines.cross_sections import cross_sections_m2

AT_HZ = 230e9 + np.random.default_rng(0).permutation(np.r_[np.geomspace(1e3, 2e9, 60), -np.geomspace(1e3, 2e9, 60)])


def air_of(count):
    pressure_pa = np.geomspace(1e5, 0.01, count)
    vmr = {"CO": np.full(count, 1e-6), "O3": np.full(count, 5e-6)}
    return Atmosphere(pressure_pa, np.linspace(0, 1e5, count), np.linspace(290.0, 180.0, count), vmr)


def lines_of(count, **more):
    generator = np.random.default_rng(1)
    return LineList.from_columns(
        species=np.where(np.arange(count) % 3, "CO", "O3"),
        frequency_hz=230e9 + np.r_[0.0, generator.normal(0, 3e8, count - 1)],
        intensity_m2hz=10 ** generator.uniform(-19, -16, count),
        lower_energy_k=generator.uniform(0, 900, count),
        air_width_hz_pa=2e4,
        self_width_hz_pa=3e4,
        temperature_exponent=0.7,
        air_shift_hz_pa=300.0,
        **more,
    )


@pytest.mark.parametrize(
    ("shape", "mixing_per_pa", "wind_m_s"),
    [
        (LineShape(), 0.0, 0.0),
        (LineShape(prefactor="vvh"), 2e-7, 0.0),
        (LineShape(cutoff_hz=5e8, mirror=False), 2e-7, 0.0),
        (LineShape(cutoff_hz=460.1e9), 2e-7, 0.0),
        (LineShape(profile="lorentz"), 0.0, 80.0),
    ],
)
def test_the_compiled_loop_gives_what_the_array_formula_does(shape, mixing_per_pa, wind_m_s):
    absorber, air = Absorber.of(lines_of(12, air_mixing_per_pa=mixing_per_pa), shape=shape), air_of(15)
    felt_hz = AT_HZ * (1 + (np.linspace(0, wind_m_s, 15) if wind_m_s else np.zeros(1))[:, None] / 3e8)
    arguments = absorber.lines, shape, air, np.array(list(air.vmr.values())), felt_hz
    plain, compiled = (cross_sections_m2(*arguments, is_large=is_large) for is_large in (False, True))
    assert not np.array_equal(plain, compiled)
    uncut = cross_sections_m2(absorber.lines, dataclasses.replace(shape, cutoff_hz=None), *arguments[2:])
    assert np.all(abs(compiled - plain) <= 1e-5 * abs(uncut))


@pytest.mark.parametrize("wind_m_s", [0.0, 80.0])
def test_numpy_s_sum_of_lorentzians_gives_what_jax_does(wind_m_s):
    absorber, air = Absorber.of(lines_of(300), shape=LineShape(profile="lorentz")), air_of(15)
    if wind_m_s:
        air = dataclasses.replace(air, wind_m_s=np.linspace(0, wind_m_s, 15))
    expected = jax.jit(absorption_per_m)(absorber, air, AT_HZ)
    np.testing.assert_allclose(
        absorption_per_m(absorber, air, AT_HZ), expected, rtol=1e-7
    )  # a shifted centre is rounded


def test_a_reverse_pass_over_a_thousand_lines_needs_little_memory():
    absorber, air = Absorber.of(lines_of(1000)), air_of(45)

    def total(widths_hz_pa):
        varied = dataclasses.replace(absorber, lines=absorber.lines | {"air_width_hz_pa": widths_hz_pa})
        return absorption_per_m(varied, air, np.linspace(229e9, 231e9, 300)).sum()

    program = jax.jit(jax.grad(total)).lower(absorber.lines["air_width_hz_pa"]).compile()
    assert program.memory_analysis().temp_size_in_bytes < 20e6


@pytest.mark.full
def test_a_small_job_does_not_import_numba():
    script = "import sys, instruments; instruments.Retrieval('coram').lines(); print(*sys.modules)"
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "rtcore.planning.tabulating" in printed.split()
    assert not {"numba", "joseki"} & set(printed.split())
