import dataclasses
from fractions import Fraction
from math import factorial

import numpy as np
import pytest

from rtcore import Absorber, InputError, LineShape, built_in_lines, read_lines
from rtcore.catalogues.line_csv import line_csv_text
from rtcore.zeeman.components import splitting_of, strengths

OXYGEN = built_in_lines(["O2"])
LINE = OXYGEN[OXYGEN.frequency_hz == 53066913000]


def squared_3j(j1, j2, j3, m1, m2, m3):
    """By Racah's sum."""
    if abs(m1) > j1 or abs(m3) > j3:
        return 0.0

    def product(*numbers):
        return np.prod([Fraction(factorial(round(number))) for number in numbers])

    terms = ((k, j1 + j2 - j3 - k, j1 - m1 - k, j2 + m2 - k, j3 - j2 + m1 + k, j3 - j1 - m2 + k) for k in range(3))
    total = sum((-1) ** term[0] / product(*term) for term in terms if min(term) >= 0)
    triangle = product(j1 + j2 - j3, j1 - j2 + j3, j2 + j3 - j1) / product(j1 + j2 + j3 + 1)
    return float(total**2 * triangle * product(j1 + m1, j1 - m1, j2 + m2, j2 - m2, j3 + m3, j3 - m3))


@pytest.mark.parametrize(
    ("j_upper", "j_lower"), [(1, 0), (0, 1), (1, 1), (27, 26), (5, 6), (4, 4), (1.5, 0.5), (0.5, 0.5)]
)
@pytest.mark.parametrize("step", [-1, 0, 1])
def test_strengths_are_the_squared_3j_symbols(j_upper, j_lower, step):
    expected = {m: 3 * squared_3j(j_lower, 1, j_upper, m, step, -m - step) for m in np.arange(-j_lower, j_lower + 1)}
    assert dict(zip(*strengths(j_upper, j_lower, step))) == pytest.approx({m: s for m, s in expected.items() if s})


def test_the_wing_s_few_components_have_the_moments_of_all():
    splitting = splitting_of(OXYGEN)
    for power in range(10):
        core, wing = (
            np.sum(one.weight * (one.shift_hz_t / splitting.reach_hz_t[:, None])[:, None] ** power, axis=2)
            for one in (splitting.core, splitting.wing)
        )
        np.testing.assert_allclose(wing, core, atol=1e-12)
    assert splitting.wing.shift_hz_t.shape[1] == 16


def test_the_built_in_quantum_numbers_are_those_of_their_source(shared):
    source = read_lines(shared / "spectroscopy" / "hitran2020_o2.csv.gz")
    assert np.isfinite(source.j_upper).sum() == 150
    for name in ("frequency_hz", "j_upper", "j_lower", "g_upper", "g_lower"):
        np.testing.assert_array_equal(OXYGEN.column(name), source.column(name))


def test_quantum_numbers_survive_a_csv_file_and_other_gases_have_none(tmp_path):
    (tmp_path / "lines.csv").write_text(line_csv_text(OXYGEN))
    np.testing.assert_array_equal(read_lines(tmp_path / "lines.csv").g_lower, OXYGEN.g_lower)
    assert built_in_lines(["O3"]).j_upper is None


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict.fromkeys(("j_upper", "j_lower", "g_upper", "g_lower"), np.nan), "no line has quantum numbers"),
        ({"g_lower": np.nan}, "53.066913 GHz has only some of"),
        ({"j_upper": 26.7}, "a J that is not one of"),
        ({"j_upper": 1e9, "j_lower": 1e9}, "a J that is not one of"),
        ({"j_upper": 28.0}, "no dipole transition connects"),
        ({"j_upper": 0.0, "j_lower": 0.0}, "no dipole transition connects"),
        ({"g_upper": 55.0}, "in Bohr magnetons"),
        ({"air_speed_width_hz_pa": 1e3}, "speed dependence"),
    ],
)
def test_a_line_that_cannot_be_split_is_refused_only_with_the_effect(changes, message):
    line = dataclasses.replace(LINE, **{name: np.array([value]) for name, value in changes.items()})
    with pytest.raises(InputError, match=message):
        Absorber.of(line, zeeman=True)
    assert Absorber.of(line).splitting is None


def test_the_effect_needs_lines_of_the_voigt_shape():
    with pytest.raises(InputError, match="no line has quantum numbers"):
        Absorber.of(models=["O2-PWR98"], zeeman=True)
    with pytest.raises(InputError, match='needs the shape "voigt"'):
        Absorber.of(LINE, shape=LineShape(profile="lorentz"), zeeman=True)
