"""The brightness of the sky and its Jacobian, from the absorption and the transfer."""

from rtcore.sky.brightness import Sky, brightness_from_absorption_k, brightness_k

__all__ = ["Sky", "brightness_from_absorption_k", "brightness_k"]
