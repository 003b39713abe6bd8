"""The shapes in the annotations are really checked while the tests run."""

import dataclasses

import numpy as np
import pytest
from jaxtyping import TypeCheckError

import instruments
import rtcore
import shape_checks


def test_a_function_refuses_axes_of_differing_length():
    with pytest.raises(TypeCheckError, match="temperature_k"):
        rtcore.hydrostatic_altitude_m(np.array([1e5, 1e4, 1e3]), np.full(1, 250.0), 1e5, 0.0)


def test_a_record_refuses_axes_of_differing_length():
    air = instruments.climatology("afgl-tropical")
    shape_checks.call_counts.clear()
    with pytest.raises(TypeCheckError, match="vmr"):
        dataclasses.replace(air, vmr={}).with_vmr(O3=np.zeros(3))
