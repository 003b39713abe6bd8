"""The troposphere's opacity in the fitted model, which archives list beside each profile."""

import dataclasses

from jaxtyping import Float

from instruments.sensor.spectrometer import Spectrometer
from rtcore import Absorber, Sky, absorption_per_m
from rtcore.arrays import Array, add_up
from rtcore.transfer.rays import segment_nodes, trace

_TOP_PA = 1e4


def has_troposphere(sky: Sky) -> bool:
    """Whether the model has a troposphere to report.

    A setup for corrected spectra has none, and nor has a limb view.
    """
    return not sky.observer.may_look_down and bool(sky.absorber.models or "H2O" in sky.absorber.species)


def opacity(sky: Sky, zenith_deg: Float[Array, " view"], spectrometer: Spectrometer) -> Float[Array, ""]:
    """The opacity along the first view in the middle of a band, up to 100 hPa.

    Lines count only if water vapour is among their gases.
    """
    absorber, frequency_hz = sky.absorber, (spectrometer.nodes_hz.min() + spectrometer.nodes_hz.max()) / 2
    if "H2O" not in absorber.species:
        absorber = Absorber({}, absorber.models, absorber.shape, (), own=absorber.own)
    per_m = absorption_per_m(absorber, sky.air, frequency_hz)[:, 0] * (sky.air.pressure_pa > _TOP_PA)
    ray = trace(dataclasses.replace(sky.observer, zenith_deg=zenith_deg[:1], azimuth_deg=None), sky.air.altitude_m)
    length_m = ray.outward.length_m[..., 0].sum(axis=0)
    return add_up(length_m[node] @ values for node, values in enumerate(segment_nodes(per_m)))
