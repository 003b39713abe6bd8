import jax
import numpy as np
import pytest

from instruments.atmospheres import reference_tables
from instruments.atmospheres.climatology import _IDENTIFIERS
from instruments.atmospheres.reference_tables import read_with_joseki, reference_table


@pytest.mark.parametrize("identifier", _IDENTIFIERS.values())
def test_a_table_from_its_file_is_the_one_that_joseki_gives(identifier, monkeypatch):
    monkeypatch.setattr(reference_tables, "read_with_joseki", None)
    ours, theirs = reference_table(identifier), read_with_joseki(identifier)
    assert sorted(ours.vmr) == sorted(theirs.vmr)
    for found, expected in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs)):
        np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_joseki_itself_is_asked_if_its_files_have_moved(monkeypatch):
    monkeypatch.setattr(reference_tables, "_afgl", lambda folder, member: (folder / "gone.csv").read_text())
    assert reference_table("afgl_1986-tropical").temperature_k[0] == 299.7
