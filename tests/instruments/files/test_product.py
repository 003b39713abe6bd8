import numpy as np
import pytest

from instruments.files.datasets.product import Product, time_variable, variable

SAMPLE = Product(
    {
        "time": time_variable(["2020-01-01", "NaT"]),
        "start": variable("time", np.array(["2019-12-31", "NaT"], "M8[ms]"), None, "start"),
        "p": variable("p", [100.0, 10.0, 1.0], "Pa", "pressure"),
        "name": variable("name", ["a", "bc"], None, "name"),
        "x": variable("time p", np.ones((2, 3), "i1"), "1", "value", flag_values=np.arange(2)),
        "alt": variable("", 3.0, "m", "altitude"),
    },
    {"title": "a sample"},
)


def test_a_dataset_is_indexed_by_its_coordinates_and_has_attributes_of_its_own():
    dataset = SAMPLE.to_xarray()
    assert (dataset.time.dtype, dataset.x.dtype, list(dataset.indexes)) == ("M8[ns]", "i1", ["time", "p", "name"])
    assert dataset.x.sel(p=10.0, time="2020-01-01") == 1
    dataset.x.attrs["units"] = "K"
    assert SAMPLE.variables["x"].attrs["units"] == "1"


def test_sizes_that_conflict_are_refused():
    with pytest.raises(ValueError, match="conflicting sizes"):
        Product(SAMPLE.variables | {"y": variable("p", [1.0], "1", "too short")}, {}).to_xarray()
