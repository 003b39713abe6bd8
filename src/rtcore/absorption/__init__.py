"""The absorption coefficient of the air, from lines and complete models together."""

from rtcore.absorption.coefficients import Absorber, absorption_per_m

__all__ = ["Absorber", "absorption_per_m"]
