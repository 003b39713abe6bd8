import numpy as np
import pytest

from instruments.records.store import Store


@pytest.mark.parametrize("rows", [slice(None), 1, np.array([2, 0])])
def test_zeros_and_mirror_images_take_no_disk_and_come_back(tmp_path, rows):
    generator, store = np.random.default_rng(0), Store(tmp_path / "record")
    lower = np.tril(generator.random((3, 100, 100)))
    lower[0, 7, 3] = lower[1, 90, 2] = 0.0
    lower[2, 0, 50] = np.nan
    table = {
        "root": lower,
        "gram": generator.random((3, 2, 100, 100)),
        "cost": np.arange(3.0),
        "none": 0 * lower[:, 1:, :9],
    }
    table["gram"] += table["gram"].swapaxes(-1, -2).copy()
    store.save("table", table, symmetric=["gram"])
    loaded = store.load("table", rows)
    assert list(loaded) == list(table)
    for key, values in table.items():
        np.testing.assert_array_equal(loaded[key], values[rows])
    assert (tmp_path / "record-table").stat().st_size < 0.55 * sum(values.nbytes for values in table.values())
