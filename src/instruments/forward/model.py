"""The forward model: from one spectrum's circumstances to a scene, and from a scene to every band's signal."""

import dataclasses
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from instruments.forward.bands import BandModel
from instruments.forward.element import Element, apply_at_apriori
from instruments.forward.links import Links
from instruments.forward.scene import Scene
from instruments.sensor.ripple import Ripple, RippleCovariance
from instruments.setups.schema import MAIN
from oem.iteration import Options
from rtcore import Absorber, Atmosphere, Observer, Sky, brightness_k
from rtcore.arrays import Array, Scalar, namespace, record, static
from rtcore.atmosphere import ABUNDANT_GASES
from rtcore.lines.table import LineTable
from rtcore.planning.plan import SkyPlan
from rtcore.zeeman.field import MagneticField

Signals: TypeAlias = dict[str, Float[Array, "_view _signal"]]  # by band
Spectra: TypeAlias = dict[str, Float[Array, "_view _channel"]]  # by band


@record
class Observation:
    """All values that differ from spectrum to spectrum. They are arguments of a program, and are never compiled in."""

    levels: Atmosphere
    altitude_m: Scalar
    zenith_deg: Float[Array, " view"]
    views_used: Scalar  # the rest only fill the scan up to the model's size
    y_k: Spectra
    sigma_k: Spectra  # NaN at bad channels
    drift: dict[str, Float[Array, " 2"]]  # by band: the offset in Hz and the slope of its stated frequencies
    known_shift_hz: Float[Array, " view"] | None = None
    lo_offset_hz: Float[Array, " view"] | None = None
    antenna_stretch: Float[Array, "view 2"] | None = dataclasses.field(default=None, kw_only=True)  # of the first band
    azimuth_deg: Float[Array, " view"] | None = None  # only with a horizontal wind or the Zeeman effect
    latitude_deg: Scalar | None = None  # only if its rays keep to great circles
    ripples: dict[str, RippleCovariance] | None = None  # by band, if they are known and not to be searched for
    magnetic_field_t: MagneticField | None = None  # only with the Zeeman effect
    weights: Spectra | None = None  # only with a robust loss: each channel's variance is divided by its weight
    sigma_factors: dict[str, Array] = dataclasses.field(default_factory=dict)  # as in a `Scene`
    instruments: dict[str, "Observation"] | None = None  # for a joint model: each one's own, without its spectra

    def measured(self, band: str) -> tuple[Array, Array, Array | None]:
        """A band's values, their sigmas, and any weights."""
        return self.y_k[band], self.sigma_k[band], None if self.weights is None else self.weights[band]

    def without_spectra(self) -> "Observation":
        return dataclasses.replace(self, y_k={}, sigma_k={}, weights=None)


@record
class ForwardModel:
    """All that many spectra have in common: the grids, the absorber, the bands and the elements of the state."""

    plan: SkyPlan
    absorber: Absorber
    observer: Observer
    bands: tuple[BandModel, ...]
    fixed: tuple[Element, ...]
    uncertain: tuple[Element, ...]
    retrieved: tuple[Element, ...]
    ripples: tuple[Ripple, ...]
    tolerance: Scalar
    apriori_change: Scalar  # the share by which an error budget raises each gas's a priori
    unit: str = static()
    options: Options = static()
    fold_uncertainties: bool = static()
    links: Links | None = None  # if the prior links measurements
    segment_count: Array | None = None  # of the path, if that is padded
    kept_variance: Scalar = 1.0  # the share of Gaussian noise's χ² that remains under the weights of a robust loss
    uses_numba: bool = static(default=False)  # for the Jacobian of rays that look down, in a program for a CPU

    @property
    def is_built_in(self) -> bool:
        """Whether all its elements are ours."""
        return all(element.is_built_in for element in (*self.fixed, *self.uncertain, *self.retrieved))

    @property
    def main_bands(self) -> tuple[str, ...]:
        """The name of each instrument's first band."""
        return (MAIN,)

    @property
    def looks_down(self) -> bool:
        return self.observer.may_look_down

    def with_numba(self) -> "ForwardModel":
        return dataclasses.replace(self, uses_numba=True)

    def with_table(self, table: LineTable) -> "ForwardModel":
        grid = dataclasses.replace(self.plan.grid, table=table)
        return dataclasses.replace(self, plan=dataclasses.replace(self.plan, grid=grid))

    def scene(self, observation: Observation) -> Scene:
        """The scene before any uncertain or retrieved element acts."""
        air = observation.levels.sample(self.plan.positions)
        xp = namespace(air.pressure_pa)
        pointings = [band.pointing for band in self.bands if band.pointing]
        view_of_beam = np.concatenate([pointing.view_numbers() for pointing in pointings])
        polarisations = [seen for one in pointings if (seen := one.polarisations(observation.azimuth_deg)) is not None]
        beams_deg = [
            pointing.zenith_deg(observation.zenith_deg, observation.antenna_stretch if place == 0 else None)
            for place, pointing in enumerate(pointings)
        ]
        observer = dataclasses.replace(
            self.observer,
            altitude_m=observation.altitude_m,
            zenith_deg=xp.concatenate(beams_deg),
            azimuth_deg=None if observation.azimuth_deg is None else observation.azimuth_deg[view_of_beam],
            latitude_deg=observation.latitude_deg,
            polarisation=xp.concatenate(polarisations) if polarisations else None,
        )
        # A trace gas changes its own width by under 1e-4. Holding that at the a priori makes absorption linear in it.
        traces = {name: air.vmr[name] for name in self.absorber.species if name not in ABUNDANT_GASES}
        receivers = {band.name: band.receiver for band in self.bands if band.receiver}
        if observation.known_shift_hz is not None:
            shifts = {"shift_hz": observation.known_shift_hz, "lo_offset_hz": observation.lo_offset_hz}
            receivers[MAIN] = receivers[MAIN].changed(**shifts)
        for name, (offset_hz, slope) in observation.drift.items():
            receivers[name] = receivers[name].changed(shift_hz=receivers[name].shift_hz + offset_hz, stretch=1 + slope)
        scene = Scene(
            Sky(
                air=air,
                absorber=self.absorber,
                observer=observer,
                broadening_vmr=traces,
                unit=self.unit,
                magnetic_field_t=observation.magnetic_field_t,
            ),
            receivers,
            observation.levels,
            observation.sigma_factors,
        )
        return apply_at_apriori(scene, self.fixed)

    def signals(self, scene: Scene, brightness: Float[Array, "beam frequency"] | None = None) -> Signals:
        """The signal of each band. A given `brightness`, on the plan's grid, replaces that of the scene's sky."""
        brightness = brightness_k(scene.sky, self.plan.grid) if brightness is None else brightness
        return {band.name: band.signal_and_response(scene, brightness, self.plan.spline)[0] for band in self.bands}

    def channels_k(self, signals: Signals) -> Spectra:
        return {band.name: band.spectrometer.channels_k(signals[band.name]) for band in self.bands}
