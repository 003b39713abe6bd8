"""From a measurement to the engine and the arrays that retrieve it."""

import dataclasses
from typing import Any

import numpy as np

from instruments.atmospheres.places import Place
from instruments.atmospheres.source import with_troposphere
from instruments.files.measurement import Measurement
from instruments.forward.model import Observation
from instruments.planning.builder import Engine
from instruments.planning.planner import Engines
from instruments.planning.reference import reference_for
from instruments.planning.views import planned_views
from instruments.retrieval import estimate, screening
from instruments.retrieval.programs import Batching, run
from instruments.retrieval.recovery import recover
from instruments.retrieval.screening import Geometry, Spectrum
from instruments.setups.schema import MAIN
from instruments.status import Outcome, Rejected
from rtcore import Atmosphere
from rtcore.errors import InputError


@dataclasses.dataclass
class Prepared:
    """Filled in as far as the measurement got. A rejected one may still have an engine, which shapes its results."""

    measurement: Measurement
    place: Place
    geometry: Geometry | None = None
    spectra: dict[str, Spectrum] = dataclasses.field(default_factory=dict)
    atmosphere: str = ""
    recovered_shift_hz: np.ndarray | None = None
    engine: Any = None
    observation: Any = None
    rejection: Rejected | None = None


def prepare(engines: Engines, measurement: Measurement, air: Atmosphere | None, uncertainties: bool) -> Prepared:
    """`air` replaces the setup's atmosphere."""
    setup = engines.setup
    own = Prepared(measurement, screening.place_of(measurement, setup))
    try:
        screening.check_whole(measurement, setup)
        own.geometry = screening.geometry_of(measurement, setup, len(measurement.bands[MAIN].y_k))
        own.spectra = screening.spectra_of(measurement, setup, engines.channels, own.geometry.rows)
        air = with_engine(own, engines, air, uncertainties)
        shifts = {}
        if setup.recovery:
            shifts = _recovered(own, engines)
        own.observation = observation_of(own, air, shifts)
        if setup.atmosphere.troposphere_set:
            _choose_troposphere(own, engines, air)
    except Rejected as rejection:
        own.rejection = rejection.with_traceback(None)
    return own


def with_engine(own: Prepared, engines: Engines, air: Atmosphere | None, uncertainties: bool) -> Atmosphere:
    """Find the atmosphere, and give `own` the engine that serves it."""
    source, geometry = engines.atmospheres, own.geometry
    usual = source.reference
    assert geometry is not None
    try:
        air, own.atmosphere = source.at(own.place) if air is None else (source.adopted(air), "given")
    except InputError as error:
        raise Rejected(Outcome.NO_ATMOSPHERE, str(error)) from None
    views = planned_views(engines.setup, air, geometry.altitude_m, geometry.zenith_deg)
    channels = {name: spectrum.channels for name, spectrum in own.spectra.items()}
    own.engine = engines.serving(reference_for(air, usual), channels, views, len(geometry.rows), uncertainties)
    return air


def observation_of(own: Prepared, air: Atmosphere, shifts: dict[str, np.ndarray]) -> Observation:
    engine: Engine = own.engine
    assert own.geometry is not None
    used = len(own.geometry.rows)
    filled = np.minimum(np.arange(engine.view_count), used - 1)
    y_k, sigma_k = {}, {}
    for band in engine.model.bands:
        spectrum = own.spectra[band.name]
        views = band.pointing.views if band.pointing else 1
        gap = np.full((views - len(spectrum.y_k), spectrum.y_k.shape[1]), np.nan)
        y_k[band.name], sigma_k[band.name] = (np.r_[values, gap] if len(gap) else values for values in spectrum[1:])
    return Observation(
        levels=engine.levels(air),
        altitude_m=np.float64(own.geometry.altitude_m),
        zenith_deg=own.geometry.zenith_deg[filled],
        views_used=np.float64(used),
        y_k=y_k,
        sigma_k=sigma_k,
        **{name: values[filled] for name, values in shifts.items()},
    )


def _recovered(own: Prepared, engines: Engines) -> dict[str, np.ndarray]:
    assert own.geometry and own.geometry.tangent_m is not None and engines.setup.recovery
    try:
        recovered = recover(engines.setup.recovery, own.spectra[MAIN], own.geometry.tangent_m)
        own.spectra[MAIN], own.recovered_shift_hz, remainder_hz = recovered
    except Rejected as rejection:
        own.rejection = rejection.with_traceback(None)
        own.recovered_shift_hz = np.full(len(own.geometry.rows), np.nan)
        remainder_hz = own.recovered_shift_hz
    return {"known_shift_hz": remainder_hz, "lo_offset_hz": own.recovered_shift_hz}


def _choose_troposphere(own: Prepared, engines: Engines, air: Atmosphere) -> None:
    """The profile of the set that best explains the further bands (Forkman et al. 2016, section 3.3)."""
    names, lower = zip(*engines.atmospheres.tropospheres)
    trials = [
        dataclasses.replace(own.observation, levels=own.engine.levels(with_troposphere(air, one))) for one in lower
    ]
    further = [name for name, spectrum in own.spectra.items() if name != MAIN and np.isfinite(spectrum.y_k).any()]
    if not further:
        raise Rejected(
            Outcome.NO_ATMOSPHERE, "choosing a troposphere needs a sky or ground temperature. Add that band."
        )
    simulated = run(estimate.simulate, own.engine.model, trials, Batching())
    y_k, sigma_k = own.observation.y_k, own.observation.sigma_k
    misfit = sum(
        np.sum(((simulated[f"{name}_y"] - y_k[name]) / sigma_k[name])[:, np.isfinite(y_k[name])] ** 2, axis=1)
        for name in further
    )
    best = int(np.argmin(np.nan_to_num(misfit, nan=np.inf)))
    own.observation = trials[best]
    own.atmosphere = f"{own.atmosphere} + {names[best]}"
