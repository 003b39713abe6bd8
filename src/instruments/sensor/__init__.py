"""The parts of the radiometer: antenna, receiver, channels and their noise.

`planning` fits these parts to a setup. `forward` applies them in turn, from monochromatic brightness to channels.
"""
