import numpy as np

from instruments import load_setup
from instruments.sensor.receiver import Receiver
from rtcore.planning.spline import Spline
from samples import SMALL


def test_a_receiver_mixes_its_sidebands_behind_its_window():
    changes = {"sensor.mixer": {"lo_hz": 229e9, "image_gain": 0.2}, "sensor.window.transmittance": 0.9}
    sensor = load_setup(SMALL, changes).sensor
    knots_hz, nodes_hz = np.linspace(227e9, 231e9, 9), np.array([230.1e9, 230.7e9])
    found_k = Receiver.of(sensor).spectrum_k(knots_hz[None] / 1e9, Spline.through([knots_hz]), nodes_hz, 1.0, "planck")
    sky_k = (0.8 * nodes_hz + 0.2 * (458e9 - nodes_hz)) / 1e9
    np.testing.assert_allclose(found_k[0], 0.9 * sky_k + 0.1 * sensor.window.temperature_k)
