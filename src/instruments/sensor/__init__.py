"""The radiometer, part by part: antenna, receiver, channels and their noise.

`planning` fits these parts to a setup, and `forward` chains them from monochromatic brightness to channels.
"""
