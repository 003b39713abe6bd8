import numpy as np
import pytest
import xarray as xr

from instruments.files import product
from instruments.files.product import Product, time_variable, variable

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


def test_the_quick_dataset_is_the_one_that_xarray_s_constructor_gives(monkeypatch):
    quick = SAMPLE.to_xarray()
    product._assembled_dataset(SAMPLE.variables, {})  # this version of xarray takes the quick way
    monkeypatch.setattr(product, "_assembled_dataset", lambda *_: xr.gone)
    usual = SAMPLE.to_xarray()
    xr.testing.assert_identical(quick, usual)
    assert {name: one.dtype for name, one in quick.variables.items()} == {
        name: one.dtype for name, one in usual.variables.items()
    }
    assert quick.x.sel(p=10.0, time="2020-01-01") == 1
    quick.x.attrs["units"] = "K"
    assert SAMPLE.variables["x"].attrs["units"] == "1"


def test_sizes_that_conflict_are_still_refused():
    with pytest.raises(ValueError, match="conflicting sizes"):
        Product(SAMPLE.variables | {"y": variable("p", [1.0], "1", "too short")}, {}).to_xarray()
