import numpy as np
import pytest

from rtcore import InputError, LineList, built_in_lines
from rtcore.absorption.overlaps import join_catalogues, notes_on_double_counting
from rtcore.models import model_coefficients


def lines(offsets_mhz, intensities, energy_k=25.3, species="ClO", isotopologue=1, centre_hz=204e9):
    return LineList.from_columns(
        species=species,
        isotopologue=isotopologue,
        frequency_hz=centre_hz + 1e6 * np.array(offsets_mhz, float),
        intensity_m2hz=1e-18 * np.array(intensities, float),
        lower_energy_k=energy_k,
        air_width_hz_pa=2e4,
        self_width_hz_pa=2e4,
        temperature_exponent=0.7,
    )


TRIPLET = lines([-1, 0, 0], [2, 4, 4])


@pytest.mark.parametrize(
    ("earlier", "later", "intensities"),
    [
        (lines([0], [7]), lines([0.4], [7.3], energy_k=25.4), [7]),
        (TRIPLET, TRIPLET, [2, 4, 4]),
        (TRIPLET, lines([-0.2], [10.4]), [2, 4, 4]),
        (lines([-0.2], [10.4]), TRIPLET, [10.4]),
        (lines([0], [4.1]), TRIPLET, [4.1, 2, 4]),
        (TRIPLET, lines([0, 50], [4.1, 1]), [2, 4, 4, 1]),
    ],
)
def test_a_line_in_two_catalogues_counts_once(earlier, later, intensities):
    joined, (note,) = join_catalogues([("a.csv", earlier), ("b.csv", later)])
    np.testing.assert_allclose(1e18 * joined.intensity_m2hz, intensities)
    assert note.startswith("b.csv repeats")


@pytest.mark.parametrize(
    "other",
    [lines([20], [4]), lines([0], [4], energy_k=900), lines([0], [4], isotopologue=2), lines([0], [4], species="O3")],
)
def test_other_lines_and_the_components_within_one_catalogue_all_count(other):
    joined, notes = join_catalogues([("a", TRIPLET), ("b", other)])
    assert (len(joined), notes) == (4, [])


@pytest.mark.parametrize("earlier", [TRIPLET, lines([0], [20])])
def test_what_may_or_may_not_be_the_same_line_is_refused(earlier):
    with pytest.raises(InputError, match=r"a and b both hold the ClO line.*Keep them in one"):
        join_catalogues([("a", earlier), ("b", lines([2], [6]))])


@pytest.mark.parametrize(
    ("models", "count"),
    [
        ({"O2-PWR93": {}, "O2-PWR98": {}}, 1),
        ({"N2-SelfContStandardType": {}, "N2-SelfContMPM93": {}}, 1),
        ({"H2O-PWR98": {}, "H2O-SelfContStandardType": {}}, 1),
        ({"H2O-PWR98": {"self_continuum": 0}, "H2O-SelfContStandardType": {}}, 0),
        ({"O2-PWR93": {"scale": 0.5}, "O2-PWR98": {"scale": 0.5}}, 0),
        ({"H2O-ForeignContStandardType": {}, "H2O-SelfContStandardType": {}, "N2-SelfContMPM93": {}}, 0),
    ],
)
def test_two_models_of_one_thing_are_warned_of(models, count):
    assert (
        len(notes_on_double_counting({name: model_coefficients(name, changes) for name, changes in models.items()}))
        == count
    )


def test_the_built_in_catalogue_has_no_line_twice():
    """Without a nuclear quadrupole or an unpaired spin, lines coincide only if they are equally strong."""
    plain = built_in_lines(["CO", "N2O", "OCS", "O2", "HOCl", "O3"])
    plain = plain[(plain.species != "O3") | (plain.isotopologue < 4)]
    plain = plain[(plain.species != "O2") | (plain.isotopologue < 3)]
    plain = plain[np.lexsort((plain.frequency_hz, plain.isotopologue, plain.species))]
    coincides = (abs(np.diff(plain.frequency_hz)) < 3e5) & (abs(np.diff(plain.lower_energy_k)) < 0.05)
    assert not np.diff(plain.intensity_m2hz)[coincides].any()
    assert np.sum((plain.species == "N2O") & (plain.isotopologue == 4)) == 273
